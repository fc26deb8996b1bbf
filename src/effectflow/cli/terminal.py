"""What every command shares: options, progress, output and exit statuses."""

import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from effectflow.schemas.errors import InputError, ServiceError

F = TypeVar("F", bound=Callable[..., Any])

FAILED, BAD_INPUT = 1, 2


class Commands(click.Group):
    """Turns an error into a message and an exit status. EFFECTFLOW_DEBUG keeps the traceback."""

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get("EFFECTFLOW_DEBUG"):
                raise
            context.exit(report_error(error))


def report_error(error: BaseException, prefix: str = "") -> int:
    """Print an error without a traceback, and return its exit status."""
    if isinstance(error, InputError | ServiceError):
        message = str(error)
    elif isinstance(error, OSError) and error.strerror:
        message = error.strerror + (f": {error.filename}" if error.filename else "")
    else:
        message = f"{type(error).__name__}: {error}\nSet EFFECTFLOW_DEBUG=1 to see the traceback."
    click.echo(f"Error: {prefix}{message}", err=True)
    return BAD_INPUT if isinstance(error, InputError) else FAILED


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
    return data(set_option(json_option(command)))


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
