"""Adjustment by a cross-fitted learner.

Noack, Olma and Rothe, "Flexible covariate adjustments in regression discontinuity designs". Any
function of the covariates may be taken from the outcome, since it doesn't jump at the cutoff. The
best is the mean of the two sides' regressions there. The learner estimates it twice, from all rows
and from those near the cutoff, and the final regression weighs the two beside the linear terms.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.polynomial.polynomial import polyvander

from effectflow.designs.discontinuity.serial import series_of
from effectflow.designs.discontinuity.sides import Sides
from effectflow.designs.rd_local.covariates.levels import Absorbed, absorbed
from effectflow.designs.rd_local.covariates.terms import list_terms
from effectflow.designs.rd_local.nuisances import Selected, problem_of
from effectflow.designs.rd_local.problem import Problem
from effectflow.learners.interface import is_stack
from effectflow.learners.training import Training
from effectflow.numerics.absorb import absorb
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.learners import Learner
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import out_of_fold
from effectflow.scores.folds import Folds, assign_folds

Reach = Literal["wide", "near"]
REACHES: tuple[Reach, ...] = ("wide", "near")
FOLDS = 5
_ROWS = {"wide": 25_000, "near": 250}  # on a side, unless the pilot's window holds more
_FAR_WEIGHT = 0.01
_DEGREE = 4


def split_folds(sample: Sample, sides: Sides, seed: int) -> Folds:
    """Each row's fold, even across the two sides. Rows in a doughnut are in none.

    A series is cut into blocks, or the learner would read a row's noise from its neighbours.
    """
    if series_of(sides) is not None:
        blocks = np.full((1, sample.n), -1, dtype=np.int16)
        for side in sides.both:
            steps = np.unique(side.distance, return_inverse=True)[1]
            blocks[0, side.rows] = FOLDS * steps // (steps[-1] + 1)
        return blocks
    strata = np.full(sample.n, 2)
    strata[sides.untreated.rows], strata[sides.treated.rows] = 0, 1
    folds = assign_folds(sample.clusters, FOLDS, 1, seed, strata)
    folds[:, strata == 2] = -1
    return folds


def learn(
    sample: Sample,
    sides: Sides,
    folds: Folds,
    pilot: float,
    selected: Selected,
    learner: Learner,
    reach: Reach,
    seed: int,
) -> Floats:
    """Out-of-fold predictions of the outcome and of any treatment, for every row on a side."""
    problem = problem_of(sample, sides, selected)
    training = _training(sides, pilot, reach)
    if reach == "near" and 2 * training.sum() > _training(sides, pilot, "wide").sum():
        return np.empty((0, sample.n))  # it would see much the same rows
    # A classifier takes the outcome as it is.
    targets = problem.targets if hasattr(learner, "predict_proba") else _detrended(problem)
    return np.array(
        [_cross_fitted(sample, sides, folds, training, y, learner, seed) for y in targets]
    )


def absorb_levels(sample: Sample, sides: Sides) -> Absorbed:
    """The terms for the categories with many levels."""
    rows = np.concatenate([side.rows for side in sides.both])
    return absorbed(sample, rows, partial(_detrended, problem_of(sample, sides, Selected())))


def with_predictions(selected: Selected, *predictions: Floats) -> Selected:
    """The selection, and the learner's predictions as further terms."""
    return replace(selected, learned=np.vstack(predictions))


def _training(sides: Sides, pilot: float, reach: Reach) -> Bools:
    marked = np.zeros(len(sides.clusters), dtype=bool)
    for side in sides.both:
        farthest = side.distance[min(_ROWS[reach], len(side)) - 1]
        marked[side.within(max(pilot, farthest), "uniform").rows] = True
    return marked


def _detrended(problem: Problem, categories: Sequence[Ints] = ()) -> Floats:
    """The targets less the score's own part, so that the learner can't take up the effect.

    That part is a quartic on each side, fitted beside the selected terms and any categories. It is
    in the score's rank, which no long tail can distort.
    """
    sides = problem.sides
    rows = np.concatenate([side.rows for side in sides.both])
    trend = np.zeros((len(rows), 2, _DEGREE + 1))
    for k, part in enumerate((slice(len(sides.untreated)), slice(len(sides.untreated), None))):
        distance = sides.both[k].distance
        ranks = np.searchsorted(distance, distance) / len(distance)
        trend[part, k] = polyvander(2 * ranks - 1, _DEGREE)
    design = np.hstack([trend.reshape(len(rows), -1), problem.terms.at(rows).T])
    weights = np.concatenate([side.weights for side in sides.both])
    within = absorb(design, categories, weights) if categories else design
    weighted = within.T * weights
    values = problem.targets[:, rows] - problem.targets[:, rows[:1]]
    slopes = np.linalg.lstsq(weighted @ within, weighted @ values.T, 1e-12)[0]
    size, rest = trend[0].size, np.zeros_like(problem.targets)
    rest[:, rows] = values - (design[:, :size] @ slopes[:size]).T
    # A treatment that follows the side exactly leaves only rounding.
    rest[np.abs(rest).max(axis=1) <= 1e-9 * np.ptp(values, axis=1)] = 0
    return rest


def _columns(sample: Sample) -> tuple[Floats, list[str]]:
    """`covariates` in their own order, and then any that are only forced."""
    terms = list_terms(sample, None)
    return terms.matrix.T, [term.name for term in sorted(terms.items, key=lambda t: t.column)]


def _cross_fitted(
    sample: Sample,
    sides: Sides,
    folds: Folds,
    training: Bools,
    target: Floats,
    learner: Learner,
    seed: int,
) -> Floats:
    """A learner sees the `training` rows of both sides together. The stack models each side apart
    and takes their mean, and keeps the other rows with little weight."""
    rows, predictions = np.flatnonzero(folds[0] >= 0), np.zeros(sample.n)
    if not target.any():
        return predictions
    (x, columns), weights = _columns(sample), sample.weights[rows]
    arms: np.ndarray = training[rows] - 1
    names: tuple[str, ...] = ("both",)
    if is_stack(learner):
        arms, names = sides.rule.assigned(sample.roles["score"][rows]), ("untreated", "treated")
        weights = weights * np.where(training[rows], 1, _FAR_WEIGHT)
    clusters = np.unique(sample.clusters[rows], return_inverse=True)[1]
    data = Training.of(sample.covariates(), arms, names, weights, clusters, target[rows])
    data = replace(data, x=x[rows], columns=tuple(columns))
    predictions[rows] = out_of_fold(data, folds[:, rows], learner, seed).values[0].mean(axis=1)
    return predictions
