"""The seven public tasks. Each runs its stages as cached tasks within it.

A step itself is never cached or persisted: its record holds the data, and costs nothing to make
again from the stages.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

from prefect import Task
from prefect.cache_policies import NO_CACHE

from effectflow.analysis.dating import dated_data, dated_settings
from effectflow.analysis.pipeline import prepare
from effectflow.analysis.predictions import read_predictions
from effectflow.analysis.steps import readers_of
from effectflow.analysis.studies import parse_settings
from effectflow.execution import outside
from effectflow.execution.caller import scheduled_time
from effectflow.execution.context import tidy_as_guest
from effectflow.execution.stage_tasks import Ledger
from effectflow.execution.workers import check_workers
from effectflow.partitions.intake import Surveyed, require_rows
from effectflow.results.result import Result
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.plain import plain
from effectflow.tasks import reporting
from effectflow.tasks.progression import Progression, RowValues, Trail, stage_runner
from effectflow.tasks.records import Fit, Folds, Nuisances, Sample, Table
from effectflow.tracking.learners import logged_settings

P = ParamSpec("P")
R = TypeVar("R")

_MADE_BY = {
    Table: "ingest",
    Sample: "validate",
    Folds: "split",
    Nuisances: "fit_nuisances",
    Fit: "final_stage",
    Result: "infer",
}


def _step(function: Callable[P, R]) -> Task[P, R]:
    name = function.__name__
    retries = outside.through_outages() if name == "ingest" else {}
    return Task(
        function, task_run_name=name, cache_policy=NO_CACHE, persist_result=False, **retries
    )


def _require(step: str, given: object, *kinds: type) -> None:
    if type(given) not in kinds:
        maker = _MADE_BY.get(type(given))
        found = f"what {maker} returns" if maker else f"a {type(given).__name__}"
        wanted = _MADE_BY[kinds[0]]
        raise InputError(
            f"{step} takes what {wanted} returns, and was given {found}. The order is "
            f"{', '.join(_MADE_BY.values())}, track."
        )


@_step
def ingest(data: Any, *, as_of: Any = None) -> Table:
    """Take the data as it is now: a pandas or Polars frame, a path, or a study's `data` mapping.

    A query runs every time, and is retried through a brief outage. All later steps are cached on
    the content. `as_of` is the date for the path or the query, and for the later steps. By default
    it is the scheduled time of a deployment's run, or else now.
    """
    moment = AsOf.of(scheduled_time() if as_of is None else as_of)
    data = dated_data(data, moment)
    snapshot = outside.fetch(data)
    return Table(snapshot.name, str(snapshot.digest), snapshot, reporting.described(data), moment)


@_step
def validate(
    table: Table, *, workers: int | None = None, as_of: Any = None, **settings: Any
) -> Sample:
    """Read and check the columns that a study needs.

    The keywords are a study's settings, such as `design`, `outcome` and `covariates`. `workers`
    caps the stages that run at once, here and in the later steps. `as_of` replaces the table's.
    """
    _require("validate", table, Table)
    check_workers(workers, None)
    moment = table.as_of if as_of is None else AsOf.of(as_of)
    dated = dated_settings(settings, moment)
    written, settings = {key: settings[key] for key in dated}, settings | dated
    parsed = parse_settings(settings)
    with stage_runner(Ledger(), workers) as runner:
        data = prepare(runner, table.snapshot, parsed)
        study = Progression(data, settings, parsed, runner.ledger(), workers)
    study.source, study.digest = table.described, table.digest
    study.as_of, study.written = moment, written
    return Sample(study)


@_step
def split(sample: Sample, **settings: Any) -> Folds:
    """Divide the rows into folds. The record's `fold` gives each row's."""
    _require("split", sample, Sample)
    study = sample._study.at("split", settings)
    with study.computing() as (analysis, runner):
        runner.wait(analysis.split_stages())
        folds = analysis.plan.folds
        return Folds(study, None if folds is None else runner.run([folds])[0][0])


@_step
def fit_nuisances(folds: Folds, **settings: Any) -> Nuisances:
    """Fit the first stages, with the folds and models side by side."""
    _require("fit_nuisances", folds, Folds)
    study = folds._study.at("fit_nuisances", settings)
    with study.computing() as (analysis, runner):
        runner.wait(analysis.nuisance_stages())
    return Nuisances(study, folds._assigned)


@_step
def final_stage(nuisances: Nuisances | Folds, *, predictions: Any = None, **settings: Any) -> Fit:
    """Estimate the effect and its standard error.

    To use out-of-fold predictions made elsewhere, pass `split`'s record, and `predictions`: a
    mapping or a frame with a number for each row under each name that the design needs.
    """
    _require(
        "final_stage", nuisances, *([Nuisances] if predictions is None else [Folds, Nuisances])
    )
    study = nuisances._study.at("final_stage", settings)
    if predictions is not None:
        require_rows(study.data, "way to match 'predictions' to the rows")
        study.predictions = read_predictions(predictions, study.data, study.settings)
        readers = readers_of(study.settings.design)
        if unused := [name for name in study.given if readers[name] == "fit_nuisances"]:
            raise InputError(
                f"'predictions' stand in for the fitted models, so {listing(unused)} would have "
                "no effect. Remove one or the other."
            )
    with study.computing() as (analysis, runner):
        headline = runner.run([analysis.plan.final])[0].estimates[0]
    return Fit(study, nuisances._assigned, float(headline.value), float(headline.std_error))


@_step
def infer(fit: Fit, **settings: Any) -> Result:
    """Add the intervals, the bootstrap and the checks. The result is that of `estimate`."""
    _require("infer", fit, Fit)
    study = fit._study.at("infer", settings)
    with study.computing() as (analysis, runner):
        runner.start(analysis.stages())
        record = analysis.diagnose(runner, analysis.estimate(runner))
        predictor = analysis.predictor(runner)
        final = runner.entry(analysis.plan.final)
        data = next(key for key, stage in study.ledger.stages.items() if stage.name == "validate")
        values = None if isinstance(study.data, Surveyed) else analysis.row_values(runner)
        rows = RowValues(values, replace(final, key=data), final)
    tidy_as_guest()
    parameters = logged_settings(study.settings) | plain(study.written)
    ledger = Ledger(study.ledger.stages)
    trail = Trail(study.source, study.digest, plain(study.given), parameters, ledger, study.as_of)
    return Result(record, row_values=rows, trail=trail, predictor=predictor)


@_step
def track(
    result: Result,
    name: str | None = None,
    *,
    tags: Mapping[str, Any] | None = None,
    alert: Mapping[str, Any] | None = None,
    track_labels: bool = True,
    as_of: Any = None,
) -> Result:
    """Write the report, and record the result in the MLflow experiment `name`.

    `tags`, `alert` and `track_labels` are those of a study file, and `as_of` replaces that of the
    earlier steps. It returns the result with `run` filled in. If only MLflow fails,
    `TrackingError` holds that.
    """
    _require("track", result, Result)
    return reporting.tracked(result, name, as_of, tags=tags, alert=alert, track_labels=track_labels)
