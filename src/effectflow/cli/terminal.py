"""What every command shares: options, progress, output and exit statuses."""

import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from effectflow.schemas.errors import InputError, ServiceError
from effectflow.schemas.redaction import redact

if TYPE_CHECKING:
    from effectflow.schemas.results import RunRecord

F = TypeVar("F", bound=Callable[..., Any])

FAILED, BAD_INPUT = 1, 2


class Commands(click.Group):
    """Turns an error into a message and an exit status. EFFECTFLOW_DEBUG keeps the traceback."""

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except click.ClickException as error:
            vars(error).update(message=redact(error.message))
            raise
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            context.exit(report_error(error))


def report_error(error: BaseException, prefix: str = "") -> int:
    """Print an error without a traceback, and return its exit status."""
    if os.environ.get("EFFECTFLOW_DEBUG"):
        raise error
    if isinstance(error, InputError | ServiceError):
        message = str(error)
    elif isinstance(error, MemoryError):
        message = "The study ran out of memory. Use fewer rows or covariates, or raise the limit."
    elif isinstance(error, OSError) and error.strerror:
        message = error.strerror + (f": {error.filename}" if error.filename else "")
    else:
        message = f"{type(error).__name__}: {error}\nSet EFFECTFLOW_DEBUG=1 to see the traceback."
    say(f"Error: {prefix}{message}", err=True)
    return BAD_INPUT if isinstance(error, InputError | MemoryError) else FAILED


def say(message: str, err: bool = False) -> None:
    """Print text that may quote a user's, without credentials or control characters."""
    shown = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in redact(message))
    click.echo(shown, err=err)


def status_of(result: Any) -> int:
    """The exit status for a result. A sweep with failed variants is not done."""
    if failures := getattr(result, "failures", None):
        click.echo(f"Error: {len(failures)} of the sweep's variants failed.", err=True)
        return FAILED
    return 0


def whereabouts(run: "RunRecord") -> str:
    """Where a tracked run's report is, and how much of the run was cached."""
    cached = f"{sum(stage.cached for stage in run.stages)} of {len(run.stages)} stages were cached."
    tracked = f"MLflow run {run.mlflow_run_id}. " if run.mlflow_run_id else ""
    return f"Report: {run.report}\n{tracked}{cached}"


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
workers_option = click.option(
    "--workers", type=click.IntRange(1), help="Stages to run at once. Default: one per core."
)
set_option = click.option(
    "--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Override a setting."
)


def study_options(command: F) -> F:
    """The options of every command that takes a study."""
    data = click.option("--data", type=click.Path(path_type=Path), help="Use this data file.")
    as_of = click.option("--as-of", metavar="DATE", help="The date to run for. Default: now.")
    return data(set_option(as_of(json_option(command))))


def overrides(assignments: Sequence[str]) -> dict[str, Any]:
    """The values given with `--set`."""
    from effectflow.readers.study_file import parse_override

    return dict(map(parse_override, assignments))


def print_json(content: Any) -> None:
    """Print strict JSON on standard output."""
    click.echo(json.dumps(content, indent=2, allow_nan=False))


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Show the current stage on standard error: a bar on a terminal, and in a log a line now and
    then."""
    if not sys.stderr.isatty():
        yield _occasional_lines()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), BarColumn(), TimeElapsedColumn()
    text = TextColumn("{task.description}", markup=False)
    with Progress(*columns, text, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda name, done, total: bar.update(
            task, description=name, completed=done, total=total + 1
        )


def _occasional_lines(seconds: float = 30) -> Callable[[str, int, int], None]:
    from time import monotonic

    last = monotonic()

    def show(name: str, done: int, total: int) -> None:
        nonlocal last
        if monotonic() - last > seconds:
            last = monotonic()
            click.echo(f"{done} of {total} stages done; now {name}", err=True)

    return show
