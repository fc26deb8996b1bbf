"""The commands that need no server, and track nothing."""

from pathlib import Path

import click

from effectflow.cli import terminal
from effectflow.designs import NAMES
from effectflow.schemas.errors import InputError

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("folder", type=_PATH)
@click.option("--design", type=click.Choice(NAMES), help="The kind of study.")
@click.option("--data", type=_PATH, help="Start from this file, and guess its columns' roles.")
def init(folder: Path, design: str | None, data: Path | None) -> None:
    """Write a commented study file: for your own data, or with sample data that it runs on."""
    if design is None and data is None:
        raise click.UsageError(
            f"Give --data FILE, or --design with one of {', '.join(NAMES)} for sample data."
        )
    study, sample = folder / "study.yaml", folder / "data.csv"
    for path in (study,) if data else (study, sample):
        if path.exists():
            raise InputError(f"{path} already exists. Choose another folder, or move that file.")
    if folder.is_file():
        raise InputError(f"{folder} is a file. Name a folder.")
    if data is None:
        _write_starter(str(design), study, sample)
        click.echo(f"Wrote {study} and {sample}. Next: effectflow run {study}")
        return
    from effectflow.starting.draft import draft

    content, columns = draft(data, folder, design)
    folder.mkdir(parents=True, exist_ok=True)
    study.write_text(content, encoding="utf-8")
    todo = "Check its guesses" if design else "Choose its design and check its guesses"
    click.echo(f"{columns}\n\nWrote {study}. {todo}, then: effectflow check {study}")


def _write_starter(design: str, study: Path, sample: Path) -> None:
    from importlib.resources import files

    from effectflow.designs import get_design
    from effectflow.designs.scenarios import get_scenario

    study.parent.mkdir(parents=True, exist_ok=True)
    get_scenario(get_design(design).starter).draw().round(6).to_csv(sample, index=False)
    study.write_bytes(files(f"effectflow.designs.{design}").joinpath("starter.yaml").read_bytes())


@click.command()
@click.argument("study", type=_PATH)
@terminal.study_options
def check(
    study: Path, data: Path | None, assignments: tuple[str, ...], as_of: str | None, as_json: bool
) -> None:
    """Validate a study and its data, and show what was understood."""
    from effectflow.analysis.dating import ROLLING_WINDOW, rolls
    from effectflow.analysis.pipeline import Intake
    from effectflow.analysis.runner import LocalRunner
    from effectflow.analysis.snapshots import take_snapshot
    from effectflow.analysis.studies import load_study
    from effectflow.analysis.sweeps import check_variants
    from effectflow.reports import text
    from effectflow.schemas.as_of import shown
    from effectflow.schemas.plain import plain
    from effectflow.schemas.results import FORMAT_VERSION, warnings_of
    from effectflow.tracking import schedules
    from effectflow.validation.glance import glance_cells, glances

    loaded = load_study(study, terminal.overrides(assignments), data, as_of)
    schedules.check(loaded.header.schedule)
    snapshot = take_snapshot(loaded.header.data)
    runner = LocalRunner()
    if loaded.header.has_variants:
        found = check_variants(runner, snapshot, loaded)
        intake = Intake(snapshot, tuple(column.name for column in found.summary.columns))
    else:
        layout = loaded.settings.layout()
        intake = Intake(snapshot, layout.wanted(), [layout])
        found = intake.prepare(runner, loaded.settings)
    seen = [] if snapshot.partitioned else list(glances(intake.table(runner), found))
    warnings = found.warnings
    if loaded.settings.planned_rows and rolls(loaded):
        warnings += warnings_of([ROLLING_WINDOW])
    if as_json:
        content = {"n": found.summary.rows_used, "data": found.summary, "warnings": warnings}
        values = [glance._asdict() for glance in seen]
        terminal.print_json(plain({"format_version": FORMAT_VERSION, **content, "values": values}))
    else:
        click.echo(text.understanding(found.summary, glance_cells(seen), warnings))
        date = f" as of {shown(loaded.as_of.moment)}" if loaded.dated else ""
        first = " The first of its variants is shown." if loaded.header.has_variants else ""
        click.echo(f"\nThe study {loaded.name} is ready to run{date}.{first}")


@click.command()
@click.argument("study", type=_PATH)
@terminal.study_options
@terminal.workers_option
@click.option(
    "--save",
    type=_PATH,
    multiple=True,
    help="Write a .json, .html, .csv, .md, .tex or .docx, or the main figure as .pdf.",
)
@click.option("--table", help="The table that --save writes, such as balance or descriptives.")
@click.option("--rows", type=_PATH, help="Write each row's influence and weights to a CSV file.")
def estimate(
    study: Path,
    data: Path | None,
    assignments: tuple[str, ...],
    as_of: str | None,
    as_json: bool,
    workers: int | None,
    save: tuple[Path, ...],
    table: str | None,
    rows: Path | None,
) -> None:
    """Estimate in this process, with no servers and no tracking."""
    from effectflow.analysis.api import analyse_study
    from effectflow.analysis.studies import load_study
    from effectflow.results.presentation import check_destination
    from effectflow.results.result import Result

    loaded = load_study(study, terminal.overrides(assignments), data, as_of)
    for path in filter(None, [*save, rows]):
        check_destination(path)
        if path.exists():
            raise InputError(f"{path} already exists. Choose another name, or remove it.")
    if table is not None and (
        not save or any(path.suffix.lower() in (".json", ".pdf") for path in save)
    ):
        raise InputError("--table needs --save with a .csv, .md, .tex, .html or .docx file.")
    if rows and (loaded.header.has_variants or rows.suffix.lower() != ".csv"):
        raise InputError(
            "--rows takes a .csv file, and a study without 'sweep' or 'specifications'."
        )
    with terminal.progress() as show:
        result = analyse_study(loaded, workers, show)
        content = result.to_dict()
    if as_json:
        terminal.print_json(content)
    else:
        click.echo(result.summary())
    for path in save:
        result.save(path, table)
    if rows and isinstance(result, Result):
        result.rows().to_csv(rows)
    raise click.exceptions.Exit(terminal.status_of(result))
