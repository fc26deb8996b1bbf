"""The commands that look after a workspace."""

import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from effectflow.cli import terminal
from effectflow.schemas.errors import InputError

if TYPE_CHECKING:
    from effectflow.service.up import Service

_PORT = click.IntRange(0, 65535)


@click.command()
@click.argument("targets", nargs=-1, type=click.Path(path_type=Path), metavar="[STUDY|DIR]...")
@click.option("--prefect-port", type=_PORT, help="Default: 4200. 0 takes any free port.")
@click.option("--mlflow-port", type=_PORT, help="Default: 5000. 0 takes any free port.")
def up(targets: tuple[Path, ...], prefect_port: int | None, mlflow_port: int | None) -> None:
    """Start the Prefect and MLflow servers on loopback, and serve the studies' schedules.

    With no study named, it serves those of the last time, or else those in this folder. Changes
    to the files take effect within seconds.
    """
    from effectflow.service.up import started
    from effectflow.workspace.paths import Workspace

    workspace = Workspace.current()
    _stop_once_on_any_signal()
    click.echo(f"Starting in {workspace.root} ...", err=True)
    try:
        with started(workspace, targets, prefect_port, mlflow_port) as service:
            _show_service(service)
            service.watch(lambda line: terminal.say(f"{time.strftime('%F %T')} {line}"))
    except KeyboardInterrupt:
        click.echo("Stopped.", err=True)


def _show_service(service: "Service") -> None:
    from effectflow.reports import text
    from effectflow.service.up import MLFLOW, PREFECT
    from effectflow.tracking import dashboard, pages

    prefect = service.addresses[PREFECT].rstrip("/").removesuffix("/api")
    mlflow = service.addresses[MLFLOW].rstrip("/")
    if mlflow.startswith("http"):
        mlflow = dashboard.runs_link(mlflow, service.status.experiments)
    terminal.say(f"Prefect: {prefect}\nMLflow:  {mlflow}")
    terminal.say(f"Studies: {pages.index_of(service.workspace)}\n")
    rows = list(service.status.runs.items())
    terminal.say(text.table([("Study", "Runs"), *rows], 2) if rows else "No study is served yet.")
    for problem in service.status.problems:
        terminal.say(f"\nWarning: {problem}", err=True)
    terminal.say("\nReady. Ctrl-C stops everything.")


def _stop_once_on_any_signal() -> None:
    """A second Ctrl-C must not cut the shutdown short."""
    names = ("SIGINT", "SIGTERM", "SIGHUP")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    if len(numbers) > 2 and signal.getsignal(numbers[2]) == signal.SIG_IGN:  # under nohup
        numbers.pop()

    def stop(*_: Any) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in numbers:
        signal.signal(number, stop)


@click.command()
@click.argument("name")
@click.option("--limit", type=click.IntRange(1), default=20, show_default=True, help="Runs shown.")
@click.option("--plot", type=click.Path(path_type=Path), help="Draw it in a .png, .svg or .pdf.")
@terminal.json_option
def history(name: str, limit: int, plot: Path | None, as_json: bool) -> None:
    """List and draw a study's past runs, and say what changed. NAME may be its file."""
    from effectflow.reports import history_text
    from effectflow.schemas.results import FORMAT_VERSION
    from effectflow.tracking import pages
    from effectflow.tracking.history import history as past_runs
    from effectflow.tracking.store import Store
    from effectflow.workspace.memory import salvage
    from effectflow.workspace.paths import Workspace

    workspace, file = Workspace.current(), None
    if name.lower().endswith((".yaml", ".yml")) and Path(name).is_file():
        name, file = salvage(workspace, Path(name)).name, Path(name)
    found = past_runs(workspace, name, limit, file)
    if plot is not None:
        _draw_history(name, history_text.series(found["runs"]), plot)
    page = pages.path_of(workspace, name)
    if not page.exists():  # its runs are from an earlier release, or from a colleague
        with suppress(OSError):
            pages.rewrite(Store(workspace), name)
    if as_json:
        content = {"name": name, **found, "page": str(page) if page.exists() else None}
        terminal.print_json({"format_version": FORMAT_VERSION, **content})
        return
    click.echo(history_text.summary(found["runs"], found["warnings"]))
    if page.exists():
        terminal.say(f"\nPage: {page}\nAll studies: {pages.index_of(workspace)}")


def _draw_history(name: str, runs: list[Any], path: Path) -> None:
    from effectflow.reports import history_text

    if path.suffix.lower() not in (".png", ".svg", ".pdf") or not path.parent.is_dir():
        raise InputError("--plot takes a .png, .svg or .pdf file, in a folder that exists.")
    if not runs:
        raise InputError(f"No run of {name!r} has an estimate, so there is nothing to draw.")
    history_text.figure(name, runs).savefig(path, dpi=150)


@click.group(invoke_without_command=True)
@terminal.json_option
@click.pass_context
def cache(context: click.Context, as_json: bool) -> None:
    """Show the cache's size, or prune it."""
    from effectflow.workspace.cache import limits, usage
    from effectflow.workspace.paths import Workspace

    if context.invoked_subcommand is not None:
        if as_json:
            raise click.UsageError("--json goes with 'effectflow cache' alone.")
        return
    folder = Workspace.current().state / "cache"
    found, (gigabytes, days) = usage(folder), limits()
    if as_json:
        terminal.print_json({"folder": str(folder), "entries": found.entries, "bytes": found.bytes})
    else:
        click.echo(f"{folder}: {found.entries:,} stages, {found.bytes / 1e6:,.1f} MB")
        click.echo(f"Every run prunes it to {gigabytes:g} GB and {days:g} days.")


@cache.command()
@click.option("--gigabytes", type=click.FloatRange(0), help="Keep at most this much.")
@click.option("--days", type=click.FloatRange(0), help="Keep what was used in this many days.")
@click.option("--all", "everything", is_flag=True, help="Keep only what a live run is using.")
def prune(gigabytes: float | None, days: float | None, everything: bool) -> None:
    """Remove cached stages, the least recently used first. Results and reports stay."""
    from effectflow.workspace import cache as store
    from effectflow.workspace.liveness import earliest_start
    from effectflow.workspace.paths import Workspace

    if everything and (gigabytes is not None or days is not None):
        raise click.UsageError("Give --all or a limit, not both.")
    workspace, defaults = Workspace.current(), (0.0, 0.0) if everything else store.limits()
    size = defaults[0] if gigabytes is None else gigabytes
    age = defaults[1] if days is None else days
    in_use = min(earliest_start(workspace), time.time())
    removed = store.prune(workspace.state / "cache", size, age, in_use)
    click.echo(f"Removed {removed.entries:,} stages, {removed.bytes / 1e6:,.1f} MB.")
