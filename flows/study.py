"""The flow that runs a study file: the seven public tasks, in order."""

import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.runtime import flow_run

from effectflow.execution.caller import Request, handed, reported
from effectflow.execution.context import broken_run, tracked_run
from effectflow.flows.sweep import track_sweep
from effectflow.schemas.errors import InputError
from effectflow.schemas.plain import plain
from effectflow.tasks.public import (
    final_stage,
    fit_nuisances,
    infer,
    ingest,
    split,
    track,
    validate,
)
from effectflow.tracking import schedules
from effectflow.tracking.learners import logged_settings
from effectflow.workspace.memory import salvage
from effectflow.workspace.paths import Workspace


def _request(study: str, overrides: dict[str, Any] | None, data: str | None) -> Request:
    return handed.get() or Request.of(study, overrides, data or None)


def _run_name() -> str:
    given = flow_run.parameters
    try:
        name = _request(given["study"], given.get("overrides"), given.get("data")).study.name
    except InputError:  # the flow itself reports a bad study
        name = salvage(Workspace.current(), Path(given["study"])).name
    return f"{name} {datetime.now(UTC):%Y-%m-%d %H:%M:%S}"


def _tags(study: str, kind: str, overridden: bool) -> dict[str, str]:
    return {
        "effectflow.kind": kind,
        "effectflow.overridden": "true" if overridden else "false",
        "mlflow.source.name": os.path.realpath(study) if Path(study).is_file() else study,
    }


@flow(name="effectflow-study", flow_run_name=_run_name, persist_result=False)
@reported
def study_flow(
    study: str,
    overrides: dict[str, Any] | None = None,
    data: str | None = None,
    workers: int | None = None,
    dask: str | None = None,
) -> Any:
    """Estimate the effect that a study file describes, and record the run in MLflow.

    Args:
        study: The study file's path.
        overrides: Settings that replace the file's, such as {"level": 0.9}.
        data: A data file to use instead of the study's.
        workers: The number of stages to run at once.
        dask: "local" for a local Dask cluster, or a scheduler's address.
    """
    try:
        request = _request(study, overrides, data)
        schedules.check(request.study.header.schedule)
    except InputError:
        with broken_run(Path(study), _tags(study, "study", bool(overrides or data))):
            raise
    loaded, sweep = request.study, request.study.header.sweep
    tags = _tags(study, "sweep" if sweep else "study", request.overridden)
    settings = logged_settings(loaded.settings) | plain({"sweep": sweep} if sweep else {})
    with tracked_run(loaded.name, settings, tags, workers, dask, loaded) as run:
        table = ingest(request.frame or loaded.header.data)
        if sweep:
            return track_sweep(run, loaded, table.snapshot)
        sample = validate(table, **loaded.given)
        folds = split(sample)
        nuisances = fit_nuisances(folds)
        fit = final_stage(nuisances)
        result = infer(fit)
        return track(result, name=loaded.name)
