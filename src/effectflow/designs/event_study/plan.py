"""The stages of an `event_study`, and what each waits for."""

from typing import Any

from effectflow.designs.event_study import figures, nuisances
from effectflow.designs.event_study.comparisons.schedule import Schedule, schedule_of
from effectflow.designs.event_study.final import final
from effectflow.designs.event_study.tables import tables
from effectflow.designs.event_study.trends.parallel import pre_trend_test
from effectflow.designs.event_study.trends.sensitivity import sensitivity
from effectflow.designs.event_study.twfe import two_way_fixed_effects
from effectflow.designs.protocol import Plan
from effectflow.schemas.event_study import EventStudySettings
from effectflow.schemas.learners import learner_name
from effectflow.schemas.sample import Sample
from effectflow.scores.folds import Folds
from effectflow.stages import Stage

_MOST_BATCHES = 8
_ROWS_FOR_ONE_SPLIT = 10_000


def learner_of(sample: Sample, settings: EventStudySettings) -> Any:
    """What is cross-fitted, if anything."""
    learned = settings.nuisance != "parametric" and sample.covariates().names
    return settings.nuisance if learned else None


def splitting_of(sample: Sample, settings: EventStudySettings) -> tuple[int, int]:
    """The folds and the repeats. Many comparisons already average over their splits' noise."""
    few = len(sample.labels["period"].words) == 2 and sample.n <= _ROWS_FOR_ONE_SPLIT
    return settings.folds or 5, settings.repeats or (3 if few else 1)


def plan(sample: Sample, settings: EventStudySettings) -> Plan:
    """Find the comparisons, fit their first stages in batches, and average their effects."""
    blind, outcome = sample.without_outcome(), sample.names["outcome"]
    design = (settings.anticipation, settings.comparison == "never_treated")
    schedule = Stage("split", "comparisons", schedule_of, blind, *design).output
    learner, folds, repeats = learner_of(sample, settings), None, 1
    if learner is not None:
        count, repeats = splitting_of(sample, settings)
        splitting = (count, repeats, settings.seed)
        folds = Stage("split", "folds", nuisances.split, blind, schedule, *splitting)
    first = _first_stages(sample, settings, schedule, folds)
    method = (None if learner is None else learner_name(learner), repeats)
    rest = (settings.same_cohorts, settings.small_sample)
    stage = Stage("final", "", final, sample, schedule, first, *method, *rest)
    fit = stage.output
    sizes = (settings.smoothness, settings.relative_magnitudes)
    regression = (sample, schedule, settings.small_sample)
    return Plan(
        stage,
        diagnostics=[
            Stage("diagnostics", "before treatment", pre_trend_test, fit, settings.seed),
            Stage("diagnostics", "sensitivity", sensitivity, fit, outcome, *sizes, settings.level),
            Stage("diagnostics", "cohorts", figures.cohorts, sample, schedule),
        ],
        comparisons=[
            Stage("diagnostics", "two-way fixed effects", two_way_fixed_effects, *regression)
        ],
        summaries=[
            Stage("inference", "bands", tables, fit, outcome, settings.level, settings.seed)
        ],
        skippable=("pre_trends",),
        folds=folds,
    )


def _first_stages(
    sample: Sample,
    settings: EventStudySettings,
    schedule: Schedule,
    folds: Stage[Folds] | None,
) -> list[nuisances.Batch]:
    """A few stages, however many the comparisons. Without covariates there is nothing to fit."""
    if not sample.covariates().names:
        return []
    count = min(_MOST_BATCHES, len(sample.labels["period"].words) - 1)
    labels = [f"batch {batch + 1} of {count}" for batch in range(count)]
    if folds is None:
        return [
            Stage("nuisance", label, nuisances.fit_logits, schedule, batch, count).output
            for batch, label in enumerate(labels)
        ]
    job = (sample, schedule, folds.output, settings.nuisance, settings.seed)
    return [
        Stage("nuisance", label, nuisances.fit_learners, *job, batch, count).output
        for batch, label in enumerate(labels)
    ]
