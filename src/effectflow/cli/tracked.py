"""The commands that run flows."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from effectflow.cli import terminal
from effectflow.schemas.errors import InputError, TrackingError
from effectflow.schemas.redaction import redact

dask_option = click.option(
    "--dask",
    is_flag=False,
    flag_value="local",
    metavar="[ADDRESS]",
    help="Run on Dask: a local cluster, or the scheduler at ADDRESS.",
)


def _placed(dask: str | None, targets: tuple[Any, ...]) -> tuple[str | None, tuple[Any, ...]]:
    """In `--dask study.yaml` the word after the flag is no address, so give it back."""
    if dask not in (None, "local") and (":" not in str(dask) or Path(str(dask)).exists()):
        return "local", (dask, *targets)
    return dask, targets


@click.command()
@click.argument("studies", nargs=-1, metavar="STUDY...")
@terminal.study_options
@terminal.workers_option
@dask_option
def run(
    studies: tuple[str, ...],
    data: Path | None,
    assignments: tuple[str, ...],
    as_of: str | None,
    as_json: bool,
    workers: int | None,
    dask: str | None,
) -> None:
    """Run studies as Prefect flows: cached, tracked in MLflow, with a report."""
    from effectflow.service.session import Session

    dask, studies = _placed(dask, studies)
    if not studies:
        raise click.UsageError("Name a study file. 'effectflow init' writes one.")
    several = len(studies) > 1
    with Session() as session:
        from effectflow.service.launch import run_study

        work = partial(run_study, session, data=data, workers=workers, dask=dask)
        work = partial(work, overrides=terminal.overrides(assignments), as_of=as_of)
        done = [_run_one(work, study, several, as_json) for study in studies]
    statuses, contents = zip(*done, strict=True)
    if as_json and several:
        from effectflow.schemas.results import FORMAT_VERSION

        terminal.print_json({"format_version": FORMAT_VERSION, "results": contents})
    elif as_json and "error" not in contents[0]:
        terminal.print_json(contents[0])
    raise click.exceptions.Exit(terminal.FAILED if terminal.FAILED in statuses else max(statuses))


def _run_one(
    work: Callable[[Path], Any], study: str, several: bool, as_json: bool
) -> tuple[int, dict[str, Any]]:
    """Run a study and say how it went. Returns its exit status, and its JSON content."""
    from effectflow.execution.progress import watched_by
    from effectflow.tracking.notices import collected

    result = failure = None
    try:
        with collected() as notices, terminal.progress() as show, watched_by(show):
            result = work(Path(study))
    except Exception as error:
        result, failure = getattr(error, "result", None), error
    if result is not None and result.run is not None and not as_json:
        heading = f"\n{study}\n" if several else ""
        click.echo(f"{heading}{result.summary()}\n\n{terminal.whereabouts(result.run)}")
    for line in notices:
        terminal.say(line, err=as_json or not line.startswith("ALERT"))
    if failure is None:
        assert result is not None
        return terminal.status_of(result), result.to_dict()
    described = {"study": redact(study), "error": redact(str(failure))}
    status = terminal.report_error(failure, f"{study}: " if several else "")
    return status, result.to_dict() if result else described


@click.command()
@click.argument("targets", nargs=-1, metavar="NAME|STUDY")
@click.option("--list", "listed", is_flag=True, help="List the named scenarios.")
@click.option("--replications", default=1000, show_default=True, help="Data sets to draw.")
@click.option("--rows", type=click.IntRange(1, 10**8), help="A scenario's rows per data set.")
@click.option("--effect", type=float, help="The effect to plant in a study. Default: its own.")
@terminal.set_option
@terminal.json_option
@terminal.workers_option
@dask_option
def simulate(
    targets: tuple[str, ...],
    listed: bool,
    assignments: tuple[str, ...],
    as_json: bool,
    workers: int | None,
    dask: str | None,
    **sizes: Any,
) -> None:
    """Measure bias and coverage by Monte Carlo: on a named scenario, or on your own study."""
    dask, targets = _placed(dask, targets)
    if listed:
        return _list_scenarios(as_json)
    if len(targets) != 1:
        raise InputError("Name one scenario or study file. --list shows the scenarios.")
    from effectflow.execution.progress import watched_by
    from effectflow.reports import simulation_text
    from effectflow.service.launch import run_simulation
    from effectflow.service.session import Session
    from effectflow.tracking.notices import collected

    overrides, failure = terminal.overrides(assignments), None
    try:
        with (
            collected() as notices,
            Session() as session,
            terminal.progress() as show,
            watched_by(show),
        ):
            found = run_simulation(session, targets[0], overrides, workers, dask, **sizes)
    except TrackingError as error:
        found, failure = error.result, error
    for line in notices:
        terminal.say(line, err=True)
    if as_json:
        terminal.print_json(found.model_dump(mode="json"))
    else:
        click.echo(f"{simulation_text.summary(found)}\n\n{terminal.whereabouts(found.run)}")
    if failure:
        raise failure
    return None


def _list_scenarios(as_json: bool) -> None:
    from effectflow.designs.scenarios import scenarios
    from effectflow.reports import text

    described = {name: scenario.description for name, scenario in scenarios().items()}
    if as_json:
        terminal.print_json({"scenarios": described})
    else:
        click.echo(text.table(list(described.items()), 2))
