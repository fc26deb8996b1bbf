"""The first stages of all comparisons, in a few batches."""

from typing import Any, NamedTuple

import numpy as np

from effectflow.designs.did import parametric
from effectflow.designs.did.parts import Part
from effectflow.designs.event_study.comparisons.schedule import Schedule
from effectflow.designs.event_study.comparisons.timeline import LEFT_OUT
from effectflow.numerics.ordering import canonical_order, oriented, ranked_columns
from effectflow.schemas.arrays import Floats
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Trial, out_of_fold
from effectflow.scores.folds import Folds, assign_folds

FEWEST_TO_LEARN = 10  # rows in each cell; a smaller comparison keeps the parametric first stage


class Logit(NamedTuple):
    """All that is kept of a parametric first stage. Its regressions cost less to redo."""

    coefficients: Floats


class Learned(NamedTuple):
    """Predictions out of fold, by repeat, row and cell. `means` has them for each period."""

    chances: Floats
    means: list[Floats]
    checks: tuple[Check, ...]


# For each job's position in the schedule, the first stage of each of its parts.
Batch = dict[int, list[Logit | Learned]]


def split(sample: Sample, schedule: Schedule, folds: int, repeats: int, seed: int) -> Folds:
    """Each row's fold, which all comparisons share. A cluster or unit stays in one."""
    timeline, clusters = schedule.timeline, sample.independent
    cohorts = (np.cumsum(np.r_[1, timeline.sizes] > 0) - 1)[timeline.starts - LEFT_OUT]
    if timeline.shape != "panel":
        strata = cohorts * len(timeline.calendar) + timeline.periods
        return assign_folds(clusters, folds, repeats, seed, strata)
    rows = _units_in_order(sample, timeline.starts)
    _, firsts, codes = np.unique(clusters[rows], return_index=True, return_inverse=True)
    ranks = np.argsort(np.argsort(firsts))
    dealt = np.empty((repeats, len(ranks)), dtype=np.int16)
    dealt[:, codes] = assign_folds(ranks[codes], folds, repeats, seed, cohorts[rows])
    return np.ascontiguousarray(dealt[:, clusters])


def _units_in_order(sample: Sample, starts: np.ndarray) -> np.ndarray:
    """A row of each unit, in an order that doesn't depend on the units' labels."""
    last = np.zeros(int(sample.roles["unit"].max()) + 1, dtype=np.intp)
    last[sample.roles["unit"]] = np.arange(sample.n)
    columns = ranked_columns(sample.covariates().matrix, sample.weights)
    keys = [*columns, oriented(starts.astype(float), sample.weights), np.arange(sample.n)]
    return last[canonical_order((key[last] for key in keys), len(last))]


def fit_logits(schedule: Schedule, batch: int, batches: int) -> Batch:
    """The parametric first stage's logits, which no outcome changes."""
    return {
        position: [_logit(part) for part in schedule.parts(schedule.jobs[position])]
        for position in range(batch, len(schedule.jobs), batches)
    }


def _logit(part: Part) -> Logit:
    return Logit(parametric.logit_coefficients(part, parametric.design_of(part)))


def purged(part: Part, outcome: Floats) -> Floats:
    """What a first stage learns from: the outcome less the absorbed categories' effects."""
    if not part.fixed_effects:
        return outcome
    from effectflow.designs.did.fixed_effects import adjustment

    return adjustment.purged(part, outcome)


def fit_learners(
    sample: Sample,
    schedule: Schedule,
    folds: Folds,
    learner: Any,
    seed: int,
    batch: int,
    batches: int,
    trial: Trial | None = None,
) -> Batch:
    """Cross-fit a learner in each comparison of the batch."""
    source, fits = schedule.source, Batch()
    arranged, count = source.arranged(sample.outcome), int(folds.max()) + 1
    of_cluster = np.empty((len(folds), int(sample.independent.max()) + 1), dtype=np.int16)
    of_cluster[:, sample.independent] = folds
    for position in range(batch, len(schedule.jobs), batches):
        job, fits[position] = schedule.jobs[position], []
        for part in schedule.parts(job):
            own = of_cluster[:, part.clusters]
            if not _can_learn(part, own, count):
                fits[position].append(_logit(part))
                continue
            outcomes = source.outcomes(arranged, part, job.comparison.periods)
            fits[position].append(_learned(part, outcomes, own, learner, seed, trial))
    return fits


def _can_learn(part: Part, folds: Folds, count: int) -> bool:
    """Whether every fold has rows, and leaves enough of each cell to learn from."""
    counts = part.counts()
    for repeat in folds:
        keys = repeat * np.intp(part.classes) + part.cells
        held = np.bincount(keys, minlength=count * part.classes).reshape(count, -1)
        if not held.any(axis=1).all() or (counts - held).min() < FEWEST_TO_LEARN // 2:
            return False
    return bool(counts.min() >= FEWEST_TO_LEARN)


def _learned(
    part: Part, outcomes: Floats, folds: Folds, learner: Any, seed: int, trial: Trial | None
) -> Learned:
    chances, *means = (
        out_of_fold(part.training(target), folds, learner, seed, True, trial)
        for target in (None, *(purged(part, row) for row in outcomes))
    )
    return Learned(chances.values, [found.values for found in means], chances.checks)
