"""The flow that runs a Monte Carlo study, in cached chunks of replications."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.runtime import flow_run

from effectflow.execution import outside
from effectflow.execution.caller import reported
from effectflow.execution.context import Run, tracked_run
from effectflow.execution.outside import finish
from effectflow.reports import exports, page, simulation_text
from effectflow.schemas.plain import plain
from effectflow.schemas.simulation import SimulationRecord, SimulationRun
from effectflow.simulation import studies
from effectflow.tasks.public import ingest
from effectflow.tracking import entries, prefect_records
from effectflow.tracking.alerts import Raised


def _run_name() -> str:
    return f"simulate {Path(flow_run.parameters['target']).name}"


@flow(name="effectflow-simulation", flow_run_name=_run_name, persist_result=False)
@reported
def simulation_flow(
    target: str,
    replications: int = 1000,
    rows: int | None = None,
    effect: float | None = None,
    overrides: dict[str, Any] | None = None,
    workers: int | None = None,
    dask: str | None = None,
) -> Any:
    """Measure bias, spread and coverage on a named scenario, or on a study file's own design."""
    asked = studies.request(target, overrides or {}, replications, rows, effect)
    settings = plain(asked.settings) | {"replications": replications, "rows": asked.rows}
    # An experiment of its own keeps simulated estimates out of the study's history.
    tags = {"effectflow.kind": "simulation", "effectflow.overridden": "true"}
    name = f"{asked.name} (simulation)"
    with tracked_run(name, settings, tags, workers, dask, asked.study) as run:
        runner = run.runner()
        if asked.study is None:
            record = studies.of_scenario(runner, asked)
        else:
            snapshot = ingest(asked.study.header.data).snapshot
            record = studies.of_study(runner, asked, snapshot)

        def result() -> SimulationRun:
            return SimulationRun(**dict(record), run=run.record(runner))

        outside.last_task(partial(run.save, _files(record), partial(_track, run, record), result))
        return result()


def _files(record: SimulationRecord) -> dict[str, str]:
    return {
        "result.json": exports.json_text(record.model_dump(mode="json")),
        "report.html": page.of_simulation(record, page.Origin(f"Simulation of {record.name}")),
    }


def _track(run: Run, record: SimulationRecord) -> Sequence[Raised]:
    description = exports.markdown_text(simulation_text.sentence(record))
    prefect_records.publish_table(
        run.tracked.experiment, simulation_text.cells(record), description
    )
    return finish(run.tracked, entries.of_simulation(record, run.folder), None)
