"""Adjusting within the levels of `by`, whatever the learner.

A model of all the rows doesn't know the level, and the covariates may act differently in each. So
each level gets a stack of its own. That counts only where it predicts better out of fold,
so a column that doesn't matter changes no prediction.
"""

from dataclasses import replace
from itertools import chain

import numpy as np

from effectflow.learners.interface import predict_stacked
from effectflow.learners.stack.weights import least_log_loss, least_squares
from effectflow.learners.training import Training, own_arm
from effectflow.numerics.linear import standardize
from effectflow.schemas.arrays import Floats, Ints
from effectflow.scores.folds import Folds

_FEWEST_ROWS = 40
_FEWEST_IN_ARM = 5
_MOST_PAIRED = 20  # covariates, for their products to be tested
_BAR = 3.5  # standard errors, by which a level's own model must explain the residuals


def best_average(data: Training, first: Floats, second: Floats) -> Floats:
    """The average of two sets of predictions that has the least loss in the first split."""
    both = np.array([own_arm(values[0], data.arms) for values in (first, second)])
    weights = data.trained_weights / data.trained_weights.sum()
    if data.target is None:
        shares = least_log_loss(both, weights)[0]
    else:
        errors = data.target - both
        shares = least_squares(errors / (np.abs(errors).max() or 1), weights)[0]
    return shares[0] * first + shares[1] * second


def within_subgroups(data: Training, folds: Folds, seed: int, values: Floats) -> tuple[Floats, int]:
    """The predictions `values` with the levels' own models, and how many levels have one.

    A level has one if it passes the bar, or if all the levels together do.
    """
    assert data.subgroups is not None
    levels = []
    for level in range(data.subgroups.max() + 1):
        rows = np.flatnonzero((data.subgroups == level) & (folds[0] >= 0))
        counts = np.bincount(data.arms[rows] + 1, minlength=len(data.names) + 1)[1:]
        if counts.sum() < _FEWEST_ROWS or counts.min() < _FEWEST_IN_ARM:
            continue
        if np.ptp(folds[0, rows]):
            levels.append((rows, _squared_scores(_level(data, rows), values[0, rows])))
    everywhere = bool(levels) and _stand_out(np.concatenate([squares for _, squares in levels]))
    own, gains = [], np.zeros(len(data.arms))
    for rows in (rows for rows, squares in levels if everywhere or _stand_out(squares)):
        part, pooled = _level(data, rows), values[:, rows]
        dealt = np.unique(folds[0, rows], return_inverse=True)[1]
        found = _own_model(part, dealt, seed, pooled)
        gains[rows] = _gains(part, pooled[0], found[0])
        own.append((rows, best_average(part, pooled, found), _passes(gains[rows], part.clusters)))
    together, values = _passes(gains, data.clusters), values.copy()
    for rows, average, alone in own:
        if together or alone:
            values[:, rows] = average
    return values, sum(together or alone for _, _, alone in own)


def _level(data: Training, rows: Ints) -> Training:
    return replace(
        data,
        x=data.x_at(rows),
        arms=data.arms[rows],
        weights=data.weights[rows],
        clusters=np.unique(data.clusters[rows], return_inverse=True)[1],
        target=None if data.target is None else data.target[rows],
    )


def _squared_scores(data: Training, pooled: Floats) -> Floats:
    """Tests of the residuals against a constant and the covariates' lines, squares and products.

    They cost far less than a model, and spare one to a level that shows no need of it.
    """
    residuals = (data.arms[:, None] == np.arange(len(data.names))) * 1.0
    if data.target is None:
        residuals -= pooled
    else:
        residuals *= data.target[:, None] - pooled
    residuals *= data.trained_weights[:, None]
    lines = np.clip(standardize(data.x, data.weights), -3, 3)
    blocks = [np.ones((len(lines), 1)), lines, lines**2 - 1]
    pairs = range(1, lines.shape[1] if lines.shape[1] <= _MOST_PAIRED else 0)
    squares = []
    for terms in chain(blocks, (lines[:, :j] * lines[:, [j]] for j in pairs)):
        spread = (residuals**2).T @ terms**2
        squares.append(((residuals.T @ terms) ** 2)[spread > 0] / spread[spread > 0])
    return np.concatenate(squares)


def _stand_out(squares: Floats) -> bool:
    """Whether the largest of some squared scores, or their sum, is more than chance would give."""
    count = max(len(squares), 1)
    return bool(
        squares.max(initial=0) > 2 * np.log(count) + 4 or squares.sum() > count + 5 * np.sqrt(count)
    )


def _own_model(data: Training, folds: Ints, seed: int, pooled: Floats) -> Floats:
    """A level's chances, or its departures from the pooled means. One split serves for all.

    The pooled predictions are no covariate: how they differ between folds gives the folds away.
    """
    if data.target is None:
        return predict_stacked("auto", data, folds[None], seed, {}).values
    rest = replace(data, target=data.target - own_arm(pooled[0], data.arms))
    if not np.ptp(rest.y[data.arms >= 0]):
        return pooled
    return pooled + predict_stacked("auto", rest, folds[None], seed, {}).values


def _gains(data: Training, pooled: Floats, found: Floats) -> Floats:
    """Each row's residual under the pooled model, times the change that its level's model makes."""
    change = found - pooled
    if data.target is None:
        terms = own_arm(change, data.arms) - (pooled * change).sum(axis=1)
    else:
        terms = (data.target - own_arm(pooled, data.arms)) * own_arm(change, data.arms)
    return data.trained_weights * terms


def _passes(gains: Floats, clusters: Ints) -> bool:
    sums = np.bincount(clusters, gains)
    return bool(sums.sum() > _BAR * np.sqrt(len(sums)) * sums.std())
