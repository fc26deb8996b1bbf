"""The flow that runs a study file: the seven public tasks, in order."""

import os
from datetime import date, datetime
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.runtime import flow_run

from effectflow.analysis.dating import ROLLING_WINDOW, rolls
from effectflow.execution.caller import Request, handed, reported, scheduled_time
from effectflow.execution.context import broken_run, tracked_run
from effectflow.flows.sweep import track_sweep
from effectflow.readers.study_file import parse_overrides
from effectflow.schemas.as_of import AsOf, shown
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
from effectflow.tracking import notices, schedules
from effectflow.tracking.learners import logged_settings
from effectflow.tracking.store import WINDOW
from effectflow.workspace.memory import salvage
from effectflow.workspace.paths import Workspace


def _request(study: str, overrides: Any, data: str | None, as_of: Any) -> Request:
    if isinstance(overrides, str):
        overrides = parse_overrides(overrides)
    return handed.get() or Request.of(study, overrides, data or None, as_of or None)


def _run_name() -> str:
    given = flow_run.parameters
    overrides, data = given.get("overrides"), given.get("data")
    try:
        request = _request(given["study"], overrides, data, given.get("as_of"))
        name, as_of, overridden = request.study.name, request.study.as_of, request.overridden
    except InputError:  # the flow itself reports a bad study
        name = salvage(Workspace.current(), Path(given["study"])).name
        as_of, overridden = AsOf.of(scheduled_time()), bool(overrides or data)
    return f"{name} {shown(as_of.moment)}" + " overridden" * overridden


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
    overrides: str | dict[str, Any] | None = "",  # as text, Prefect's form has a box for it
    data: str | None = None,
    workers: int | None = None,
    dask: str | None = None,
    as_of: str | datetime | date | None = "",
) -> Any:
    """Estimate the effect that a study file describes, and record the run in MLflow.

    Args:
        study: The study file's path.
        overrides: Settings that replace the file's, such as level=0.9; seed=2.
        data: A data file to use instead of the study's.
        workers: The number of stages to run at once.
        dask: "local" for a local Dask cluster, or a scheduler's address.
        as_of: The date to run for, such as 2026-03-08. By default it is the run's scheduled time.
    """
    try:
        request = _request(study, overrides, data, as_of)
        schedules.check(request.study.header.schedule)
    except InputError:
        with broken_run(Path(study), _tags(study, "study", bool(overrides or data)), as_of):
            raise
    loaded, sweep = request.study, request.study.header.has_variants
    blocks = {"sweep": loaded.header.sweep, "specifications": loaded.header.specifications}
    tags = _tags(study, "sweep" if sweep else "study", request.overridden)
    settings = logged_settings(loaded.settings) | plain({k: v for k, v in blocks.items() if v})
    # They are logged as written, so that a new date is not taken for a change of settings.
    settings |= plain(loaded.written)
    if loaded.dated:  # a path with a date is another file each time, and need not grow
        moves = rolls(loaded) or not (loaded.written or loaded.header.data.as_of)
        tags[WINDOW] = "rolling" if moves else "growing"
    with tracked_run(loaded.name, settings, tags, workers, dask, loaded, request.alerts) as run:
        if loaded.settings.planned_rows and loaded.header.data.as_of and rolls(loaded):
            notices.warn(f"{ROLLING_WINDOW.detail} {ROLLING_WINDOW.remedy}")
        table = ingest(request.frame or loaded.header.data)
        if sweep:
            return track_sweep(run, loaded, table.snapshot)
        sample = validate(table, **loaded.given)
        folds = split(sample)
        nuisances = fit_nuisances(folds)
        fit = final_stage(nuisances)
        result = infer(fit)
        return track(result, name=loaded.name)
