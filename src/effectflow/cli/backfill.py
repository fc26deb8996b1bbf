"""The command that runs a study for past dates."""

from collections import Counter
from pathlib import Path
from typing import Any

import click

from effectflow.cli import terminal
from effectflow.cli.tracked import dask_option
from effectflow.schemas.redaction import redact


@click.command()
@click.argument("study", type=click.Path(path_type=Path))
@click.option("--from", "start", required=True, metavar="DATE", help="The first date.")
@click.option("--to", "end", required=True, metavar="DATE", help="The last date, also included.")
@click.option("--every", help="Such as 6h or '1 week'. Default: the schedule, or else 1 day.")
@click.option("--redo", is_flag=True, help="Run the dates that are done again too.")
@terminal.json_option
@terminal.workers_option
@dask_option
def backfill(
    study: Path, start: str, end: str, every: str | None, redo: bool, as_json: bool, **pool: Any
) -> None:
    """Run a study for each date of a period. It sends no alerts, and goes on past a failure."""
    from effectflow.execution.workers import check_workers
    from effectflow.schemas.as_of import shown
    from effectflow.schemas.results import FORMAT_VERSION
    from effectflow.service import backfill as dates
    from effectflow.service.session import Session
    from effectflow.tracking import notices, pages

    check_workers(**pool)
    planned, runs, failed = dates.plan(study, start, end, every), [], []
    with notices.collected() as lines, Session() as session:
        finished = set() if redo else dates.done(session, planned)
        for number, at in enumerate(planned.dates, 1):
            run: dict[str, Any] = {"status": "skipped"}
            if at not in finished:
                run = _outcome(lambda at=at: dates.run_date(session, study, at, **pool))
            runs.append({"as_of": at.moment.isoformat(), **run})
            failed += [shown(at.moment)] * (run["status"] == "failed")
            place = f"{number} of {len(planned.dates)}"
            terminal.say(f"{place}  {shown(at.moment)}  {_in_words(run)}", err=True)
    if planned.ahead:
        lines.append(f"Warning: {planned.ahead} of the dates lie in the future, and were not run.")
    for line in lines:
        terminal.say(line, err=True)
    if as_json:
        listed = [run["as_of"] for run in runs if run["status"] == "failed"]
        content = {"name": planned.study.name, "runs": runs, "failed": listed}
        terminal.print_json({"format_version": FORMAT_VERSION, **content})
    else:
        counts = Counter(run["status"] for run in runs)
        terminal.say(", ".join(f"{count} {status}" for status, count in counts.items()) + ".")
        if (page := pages.path_of(session.workspace, planned.study.name)).exists():
            terminal.say(f"Page: {page}")
    if failed:
        again = "The same command tries only those again." if not redo else ""
        terminal.say(f"Error: These dates failed: {', '.join(failed)}. {again}".strip(), err=True)
        raise click.exceptions.Exit(terminal.FAILED)


def _outcome(work: Any) -> dict[str, Any]:
    from effectflow.schemas.results import HEADLINE

    try:
        content = work().to_dict()
    except Exception as error:
        return {"status": "failed", "error": redact(str(error)) or type(error).__name__}
    return {
        "status": "finished",
        **{key: content.get(key) for key in HEADLINE},
        "warnings": [warning["code"] for warning in content.get("warnings", ())],
        "mlflow_run_id": content["run"]["mlflow_run_id"],
    }


def _in_words(run: dict[str, Any]) -> str:
    from effectflow.reports.history_text import answer

    if run["status"] != "finished":
        return f"failed: {run['error']}" if "error" in run else "skipped: it is done"
    doubts = f"  doubts: {', '.join(run['warnings'])}" if run["warnings"] else ""
    return (answer(run) or "finished") + doubts
