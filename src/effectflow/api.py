"""Estimation in the calling process, with no servers and no tracking."""

from functools import partial
from typing import Any

from effectflow.pipeline import Analysis, prepare
from effectflow.readers.sources import Snapshot, snapshot_of
from effectflow.result import Result
from effectflow.runner import LocalRunner, Progress
from effectflow.schemas.errors import InputError
from effectflow.schemas.settings import Settings
from effectflow.studies import parse_settings


def estimate(data: Any, *, workers: int | None = None, **settings: Any) -> Result:
    """Estimate a causal effect from a data frame, or from the path of a data file.

    The keywords are a study file's settings, such as `design`, `outcome` and `covariates`.
    `workers` caps the threads used, and changes no number. Bad input raises `InputError`.
    """
    if workers is not None and not (isinstance(workers, int) and workers >= 1):
        raise InputError(f"'workers' must be a whole number of at least 1, not {workers!r}.")
    parsed = parse_settings(settings)
    return analyse(snapshot_of(data), parsed, workers)


def analyse(
    snapshot: Snapshot,
    settings: Settings,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run a study's stages here. The diagnostic stages wait until someone reads their findings."""
    data = prepare(LocalRunner(workers, progress), snapshot, settings)
    analysis = Analysis.of(data, settings)
    runner = LocalRunner(workers, progress)
    return Result(
        analysis.estimate(runner),
        diagnose=partial(analysis.diagnose, runner),
        row_values=partial(analysis.row_values, runner),
    )
