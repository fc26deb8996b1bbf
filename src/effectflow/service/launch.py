"""Starting a tracked run. A new study with bad input is refused without waiting for a server."""

import json
import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from effectflow.analysis.pipeline import prepare
from effectflow.analysis.runner import LocalRunner
from effectflow.analysis.snapshots import take_snapshot
from effectflow.analysis.studies import is_frame
from effectflow.execution.caller import Request, handing_over, scheduled_time
from effectflow.execution.workers import LOCAL, check_workers
from effectflow.partitions.intake import refuse_settings
from effectflow.readers.sources import Snapshot
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import IncompleteSweepError, InputError
from effectflow.schemas.plain import plain
from effectflow.schemas.study import Study
from effectflow.service.session import Session
from effectflow.stages import Stage
from effectflow.tracking import alerts, notices, webhooks
from effectflow.workspace import cache
from effectflow.workspace.keys import Keys
from effectflow.workspace.memory import is_followed, salvage
from effectflow.workspace.paths import Workspace

if TYPE_CHECKING:
    from effectflow.results.result import Result
    from effectflow.results.sweep_result import SweepResult
    from effectflow.schemas.simulation import SimulationRun

_PASSWORD = re.compile(r"://[^/\s]*:\S*@|(?i:\b(password|pwd)=)")


def run(
    study: str | Path | Mapping[str, Any],
    *,
    data: Any = None,
    workers: int | None = None,
    dask: bool | str = False,
    as_of: Any = None,
    **settings: Any,
) -> "Result | SweepResult":
    """Run a study as a cached Prefect flow, and record it in MLflow.

    `study` is a study file, or a mapping with the same keys. `data` is a frame, a path or a `data`
    mapping to use instead of the study's, and other keywords replace its settings. `dask` is True
    for a local cluster of `workers` processes, or a scheduler's address. `as_of` is the date that
    the run is for. Bad input raises `InputError`. If only the tracking fails, `TrackingError`
    holds the result.
    """
    with notices.collected() as lines:
        try:
            with Session() as session:
                cluster = LOCAL if dask is True else dask or None
                return run_study(session, study, settings, data, workers, cluster, as_of)
        finally:
            for line in lines:
                print(line, file=sys.stderr)


def run_study(
    session: Session,
    study: str | Path | Mapping[str, Any],
    overrides: Mapping[str, Any],
    data: Any,
    workers: int | None,
    dask: str | None,
    as_of: Any = None,
) -> "Result | SweepResult":
    """Run one study in a session that others may share."""
    parameters = flow_parameters(overrides, workers, dask)
    if (as_of := scheduled_time() if as_of is None else as_of) is not None:
        moment = AsOf.of(as_of)  # a mistyped date is no failure of the study
        parameters["as_of"] = str(moment if getattr(as_of, "tzinfo", None) else as_of)
    file = Path(study).absolute() if isinstance(study, str | os.PathLike) else None
    if file and not overrides and data is None and is_followed(session.workspace, file):
        return _run_followed(session, file, parameters)
    request = Request.of(study, overrides, data, as_of)
    check_early(session, request.study, request.frame)
    shown = request.study.name if isinstance(study, Mapping) else str(request.study.path)
    path = None if data is None else request.study.header.data.path
    with handing_over(request):
        return _call(session, study=shown, data=path, **parameters)


def _call(session: Session, **parameters: Any) -> "Result | SweepResult":
    try:
        return session.call("effectflow.flows.study", "study_flow", **parameters)
    except IncompleteSweepError as error:
        return error.result


def _run_followed(
    session: Session, file: Path, parameters: Mapping[str, Any]
) -> "Result | SweepResult":
    """Nothing is refused early, so that each failure is in the history, and raises its alert."""
    begun = len(session.outcomes)
    try:
        return _call(session, study=str(file), **parameters)
    except Exception as error:
        known, alert = salvage(session.workspace, file), alerts.failure(type(error).__name__)
        if len(session.outcomes) == begun and (variable := known.webhook_env):
            notices.warn(
                webhooks.post(variable, known.name, alert.event, alert.message, alert.payload)
            )
        raise


def run_simulation(
    session: Session,
    target: str,
    overrides: Mapping[str, Any],
    workers: int | None,
    dask: str | None,
    **sizes: Any,
) -> "SimulationRun":
    """Run a Monte Carlo study of a named scenario or a study file."""
    from effectflow.simulation.studies import request

    parameters = flow_parameters(overrides, workers, dask)
    if study := request(target, overrides, **sizes).study:
        check_early(session, study)
        target = str(study.path)
    flow = "effectflow.flows.simulation", "simulation_flow"
    return session.call(*flow, target=target, **sizes, **parameters)


def flow_parameters(
    overrides: Mapping[str, Any], workers: int | None, dask: str | None
) -> dict[str, Any]:
    """The parameters that all flows take. Prefect stores and shows them."""
    check_workers(workers, dask)
    cache.limits()
    shown = {key: plain(value) for key, value in overrides.items() if not is_frame(value)}
    for key, value in shown.items():
        if _PASSWORD.search(json.dumps(value)):
            raise InputError(
                f"The override {key!r} holds a password, which Prefect's UI would show. Keep the "
                "address in an environment variable, and name that in the study file."
            )
    return {"overrides": shown or None, "workers": plain(workers), "dask": dask}


class _CacheReader(LocalRunner):
    """Takes values from the cache where it can, and adds none to it."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._folder = workspace.state / "cache"

    def run(self, stages: Sequence[Stage[Any]]) -> list[Any]:
        entries = [cache.Entry(self._folder, Keys().of(stage)) for stage in stages]
        if all(entry.is_intact() for entry in entries):
            return [cache.load(entry) for entry in entries]
        return super().run(stages)


def check_early(session: Session, study: Study, frame: Snapshot | None = None) -> None:
    """Validate the data before paying for a server. A query is left to the flow, which retries."""
    if session.must_start_server and not (study.header.has_variants or study.header.data.is_query):
        try:
            snapshot = frame or take_snapshot(study.header.data)
            if snapshot.partitioned:  # its passes over the data belong in the flow
                refuse_settings(snapshot, study.settings)
            else:
                prepare(_CacheReader(session.workspace), snapshot, study.settings)
        except InputError:
            raise
        except Exception:  # the flow meets the same fault, and records it as a failed run
            return
