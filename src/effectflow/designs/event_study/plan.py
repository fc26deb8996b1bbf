"""The stages of an `event_study`, and what each waits for."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from effectflow.designs.event_study import figures, nuisances
from effectflow.designs.event_study.averages.statistics import EventFit
from effectflow.designs.event_study.comparisons.schedule import Choices, Schedule, schedule_of
from effectflow.designs.event_study.final import final
from effectflow.designs.event_study.tables import tables
from effectflow.designs.event_study.trends.parallel import pre_trend_test
from effectflow.designs.event_study.trends.sensitivity import sensitivity
from effectflow.designs.event_study.twfe import two_way_fixed_effects
from effectflow.designs.panels.calendar import calendar_of
from effectflow.designs.panels.covariates import changing_covariates
from effectflow.designs.panels.starts import adoption_of, has_unseen_starts
from effectflow.designs.protocol import Plan
from effectflow.schemas.arrays import Bools
from effectflow.schemas.event_study import EventStudySettings
from effectflow.schemas.fits import Findings
from effectflow.schemas.learners import learner_name
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Learning, Trial
from effectflow.scores.folds import Folds
from effectflow.stages import Stage, Step

T = TypeVar("T")
_LAST_BASE = {"base_period": "last"}
_MOST_BATCHES = 8
_ROWS_FOR_ONE_SPLIT = 10_000


def learner_of(sample: Sample, settings: EventStudySettings) -> Any:
    """What is cross-fitted, if anything."""
    learned = settings.nuisance != "parametric" and sample.covariates().names
    return settings.nuisance if learned else None


def splitting_of(sample: Sample, settings: EventStudySettings) -> tuple[int, int]:
    """The folds and the repeats. Many comparisons already average over their splits' noise."""
    few = sample.n <= _ROWS_FOR_ONE_SPLIT and _periods(sample) == 2
    return settings.folds or 5, settings.repeats or (3 if few else 1)


def plan(sample: Sample, settings: EventStudySettings) -> Plan:
    """Find the comparisons, fit their first stages in batches, and average their effects."""
    schedule, folds, stage = _estimation(sample, settings, "")
    fit, outcome = stage.output, sample.names["outcome"]
    tested = bounded = fit
    all_bases, last = settings.base_period == "all", settings.model_copy(update=_LAST_BASE)
    if all_bases:  # the test and the bounds read each period's gap from the last earlier one
        tested = bounded = _estimation(sample, last, "from the last base")[2].output
    narrowed = settings.same_cohorts or settings.event_times or settings.cohorts
    if settings.diagnostics and not narrowed and has_unseen_starts(sample):
        # The bounds need every cohort's base period at one event time.
        bounded = _estimation(sample, last, "for the bounds", exact=False)[2].output
    sizes = (settings.smoothness, settings.relative_magnitudes, settings.level, all_bases)
    regression = (sample, schedule, settings.small_sample)
    changing = []
    if "unit" in sample.roles and (sample.covariates().names or sample.covariates().absorbed):
        changing.append(
            Stage("diagnostics", "changing covariates", _changing, sample, schedule, fit)
        )
    return Plan(
        stage,
        diagnostics=[
            Stage("diagnostics", "before treatment", pre_trend_test, tested, settings.seed),
            Stage("diagnostics", "sensitivity", sensitivity, bounded, outcome, *sizes),
            Stage("diagnostics", "cohorts", figures.cohorts, sample, schedule),
            *changing,
        ],
        comparisons=[
            Stage("diagnostics", "two-way fixed effects", two_way_fixed_effects, *regression)
        ],
        summaries=[
            Stage(
                "inference", "bands", tables, fit, outcome, settings.level, settings.seed, all_bases
            )
        ],
        skippable=("pre_trends", *["changing_covariates"] * len(changing)),
        folds=folds,
        common=partial(_never_treated, sample),
        courses=EventFit.courses,
    )


def _estimation(
    sample: Sample, settings: EventStudySettings, purpose: str, exact: bool = True
) -> tuple[Schedule, Stage[Folds] | None, Stage[EventFit]]:
    """The stages up to the final one. A further fit for the diagnostics states its `purpose`."""

    def stage(step: Step, label: str, function: Callable[..., T], *arguments: Any) -> Stage[T]:
        if purpose:
            step, label = "diagnostics", f"{label} {purpose}".strip()
        return Stage(step, label, function, *arguments)

    blind = sample.without_outcome()
    kinds = (settings.comparison == "never_treated", settings.base_period == "all")
    choices = Choices(settings.anticipation, *kinds, settings.cohorts, exact)
    schedule = stage("split", "comparisons", schedule_of, blind, choices).output
    learner, folds, repeats = learner_of(sample, settings), None, 1
    fitting: tuple[Any, ...] = (nuisances.fit_logits, schedule)
    if learner is not None:
        count, repeats = splitting_of(sample, settings)
        folds = stage(
            "split", "folds", nuisances.split, blind, schedule, count, repeats, settings.seed
        )
        fitting = (nuisances.fit_learners, sample, schedule, folds.output, learner, settings.seed)
    # A few stages, however many the comparisons. Without covariates there is nothing to fit.
    count = min(_MOST_BATCHES, _periods(sample) - 1) if sample.covariates().names else 0

    def batch(number: int, *trial: Trial) -> Stage[nuisances.Batch]:
        return stage("nuisance", f"batch {number + 1} of {count}", *fitting, number, count, *trial)

    first = [
        (batch(k) if learner is None else Learning(batch(k), learner, partial(batch, k))).output
        for k in range(count)
    ]
    method = (None if learner is None else learner_name(learner), repeats)
    rest = (settings.event_times, settings.same_cohorts, settings.small_sample)
    return schedule, folds, stage("final", "", final, sample, schedule, first, *method, *rest)


def _changing(sample: Sample, schedule: Schedule, fit: EventFit) -> Findings:
    timeline = schedule.timeline
    treated = timeline.periods >= timeline.starts
    return changing_covariates(sample, timeline.periods, treated, fit, "List it in 'time_varying'")


def _never_treated(sample: Sample) -> Bools:
    calendar, _, starts = adoption_of(sample)
    return starts >= len(calendar)


def _periods(sample: Sample) -> int:
    return len(calendar_of(sample)[0])
