"""Estimation in the calling process, with no servers and no tracking."""

from collections.abc import Mapping
from functools import partial
from typing import Any, overload

import numpy as np

from effectflow.analysis.dating import dated_data, dated_settings
from effectflow.analysis.pipeline import Analysis, prepare
from effectflow.analysis.runner import LocalRunner, Progress
from effectflow.analysis.snapshots import snapshot_of, take_snapshot
from effectflow.analysis.studies import FRAME, load_study, parse_settings
from effectflow.analysis.sweeps import run_sweep
from effectflow.readers.sources import Snapshot
from effectflow.reports.page import Origin
from effectflow.results.result import Result
from effectflow.results.sweep_result import SweepResult
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import InputError
from effectflow.schemas.settings import Settings
from effectflow.schemas.study import SPECIFICATIONS, Header, Study


@overload
def estimate(
    data: Any,
    *,
    workers: int | None = None,
    as_of: Any = None,
    specifications: None = None,
    **settings: Any,
) -> Result: ...
@overload
def estimate(
    data: Any,
    *,
    workers: int | None = None,
    as_of: Any = None,
    specifications: Mapping[str, Any],
    **settings: Any,
) -> SweepResult: ...
def estimate(
    data: Any,
    *,
    workers: int | None = None,
    as_of: Any = None,
    specifications: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Result | SweepResult:
    """Estimate a causal effect from a data frame, a file's path, or a study's `data` mapping.

    The keywords are a study file's settings, such as `design`, `outcome` and `covariates`.
    `workers` caps the threads used, and changes no number. `as_of` is the date that `where`, a
    path or a query means by that word, by default now. `specifications` names changes to the
    settings, and gives a `SweepResult`. Bad input raises `InputError`.
    """
    if workers is not None and not (isinstance(workers, int | np.integer) and workers >= 1):
        raise InputError(f"'workers' must be a whole number of at least 1, not {workers!r}.")
    moment = AsOf.of(as_of)
    # A study file's other keys mean nothing here, and are refused below.
    if specifications is not None and not settings.keys() & Header.model_fields.keys():
        given = {**settings, "data": FRAME, SPECIFICATIONS: specifications}
        study = load_study(given, as_of=as_of)
        snapshot = snapshot_of(dated_data(data, study.as_of))
        return SweepResult(run_sweep(LocalRunner(workers), snapshot, study))
    parsed = parse_settings(settings | dated_settings(settings, moment))
    return analyse(snapshot_of(dated_data(data, moment)), parsed, workers)


def analyse_study(
    study: Study, workers: int | None, progress: Progress, snapshot: Snapshot | None = None
) -> Result | SweepResult:
    """Run a study file here, with every variant if it has several."""
    snapshot = snapshot or take_snapshot(study.header.data)
    origin = Origin(study.name, study.resolved())
    if study.header.has_variants:
        return SweepResult(run_sweep(LocalRunner(workers, progress), snapshot, study), origin)
    return analyse(snapshot, study.settings, workers, progress, origin)


def analyse(
    snapshot: Snapshot,
    settings: Settings,
    workers: int | None = None,
    progress: Progress | None = None,
    origin: Origin | None = None,
) -> Result:
    """Run a study's stages here. The diagnostic stages wait until someone reads their findings."""
    data = prepare(LocalRunner(workers, progress), snapshot, settings)
    analysis = Analysis.of(data, settings)
    runner = LocalRunner(workers, progress)
    return Result(
        analysis.estimate(runner),
        origin,
        diagnose=partial(analysis.diagnose, runner),
        row_values=partial(analysis.row_values, runner),
        predictor=analysis.predictor(runner),
    )
