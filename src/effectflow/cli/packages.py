"""The commands that write a replication package, and check one."""

from pathlib import Path

import click

from effectflow.cli import terminal

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("study", type=_PATH)
@click.argument("folder", type=_PATH)
@terminal.study_options
@terminal.workers_option
@click.option("--no-data", is_flag=True, help="Leave the data out, and record only its digest.")
def export(
    study: Path,
    folder: Path,
    data: Path | None,
    assignments: tuple[str, ...],
    as_of: str | None,
    as_json: bool,
    workers: int | None,
    no_data: bool,
) -> None:
    """Write a replication package: the study, its data, versions and outputs."""
    from effectflow.analysis.studies import load_study
    from effectflow.replication import package

    loaded = load_study(study, terminal.overrides(assignments), data, as_of)
    with terminal.progress() as show:
        content = package.export(loaded, folder, not no_data, workers, show)
    if as_json:
        terminal.print_json(content)
        return
    held = "only the data's digest" if no_data else "all of the data (--no-data leaves it out)"
    terminal.say(f"Wrote {folder}, with {held}.\nTo check it: effectflow replicate {folder}")


@click.command()
@click.argument("folder", type=_PATH, default=".")
@click.option("--data", type=_PATH, help="The data, if the package leaves it out.")
@terminal.json_option
@terminal.workers_option
def replicate(folder: Path, data: Path | None, as_json: bool, workers: int | None) -> None:
    """Rerun a replication package, and fail if its data or any number differs."""
    from effectflow.replication import rerun

    with terminal.progress() as show:
        verdict = rerun.replicate(folder, data, workers, show)
    if as_json:
        terminal.print_json(verdict.model_dump(mode="json"))
    if not (as_json and verdict.replicated):
        terminal.say(str(verdict), err=not verdict.replicated)
    raise click.exceptions.Exit(0 if verdict.replicated else terminal.FAILED)
