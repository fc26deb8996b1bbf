"""The parametric first stage: a logit for the cells and least squares in each, on all rows.

Nothing is cross-fitted, so the influence values allow for fitting both models, as in Sant'Anna and
Zhao (2020). The error then holds if either model is right. `linearized` takes many outcomes at
once, since they share the logit and the cross-products.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from effectflow.designs.did import estimators
from effectflow.designs.did.parts import SIGNS, Part
from effectflow.learners.logit import class_probabilities, fit_logit
from effectflow.learners.training import TINY, log_loss, mean_square, own_arm
from effectflow.numerics.linear import REDUNDANT, gram_inverse, standardize
from effectflow.schemas.arrays import Floats, Ints
from effectflow.scores.crossfit import Predictions
from effectflow.scores.effect import Effect

METHOD = "parametric"
# A cell's odds, summed, should give the target cell's weight. Far less means a separated logit.
_SEPARATED = 1e-3

Members = slice | Ints


class Linearized(NamedTuple):
    """An estimate and a row of influence values for each outcome, and the balancing weights."""

    values: Floats
    influence: Floats
    weights: Floats


def design_of(part: Part) -> Floats:
    """A row of ones, then a row for each standardised covariate."""
    matrix = part.covariates.matrix
    design = np.ones((matrix.shape[1] + 1, len(matrix)))
    if matrix.shape[1]:
        design[1:] = standardize(matrix, part.weights).T
    return design


def logit_coefficients(part: Part, design: Floats) -> Floats:
    """A row for each cell. Where the covariates tell the target cell from another without fail,
    the logit has no use for that cell's rows, and the slopes are left at zero."""
    coefficients = fit_logit(design.T, part.cells, part.weights)
    fitted = class_probabilities(design.T, coefficients)
    odds = fitted[:, -1] / np.maximum(own_arm(fitted, part.cells), TINY)
    totals = np.bincount(part.cells, part.weights * odds)
    if totals.min() < _SEPARATED * totals[-1]:
        coefficients = np.zeros_like(coefficients)
        coefficients[:, 0] = np.log(part.shares())
    return coefficients


def chances(part: Part) -> Predictions:
    """The logit's probabilities. Their loss is in sample."""
    design = design_of(part)
    fitted = class_probabilities(design.T, logit_coefficients(part, design))
    return Predictions(METHOD, fitted[None], log_loss(own_arm(fitted, part.cells), part.weights))


def means(part: Part, outcome: Floats) -> Predictions:
    """Each cell's least squares fit. Its loss is in sample."""
    design, columns = design_of(part)[1:], []
    for rows in _members(part):
        line = _Line.of(design[:, rows], part.weights[rows])
        level, slopes = line.fit(outcome[None, rows])
        columns.append(level + slopes[0] @ (design - line.centre[:, None]))
    fitted = np.column_stack(columns)
    errors = outcome - own_arm(fitted, part.cells)
    return Predictions(METHOD, fitted[None], mean_square(errors, part.weights))


def doubly_robust(
    part: Part, outcome: Floats, chances: Floats, means: Floats, clip: float | None
) -> Effect:
    """`estimators.doubly_robust`, with an influence that allows for the fits."""
    found = linearized(part, design_of(part), outcome[None], chances, clip)
    effect = estimators.doubly_robust(part, outcome, chances, means, clip)
    return replace(effect, influence=found.influence[0])


def stationary(
    part: Part, outcome: Floats, chances: Floats, means: Floats, clip: float | None
) -> Effect:
    """`estimators.stationary`, with an influence that allows for the fits."""
    found = linearized(part, design_of(part), outcome[None], chances, clip, pooled=True)
    effect = estimators.stationary(part, outcome, chances, means, clip)
    return replace(effect, influence=found.influence[0])


class _Line(NamedTuple):
    """Least squares in one cell. A column that is constant there gets no slope."""

    shares: Floats
    centre: Floats
    centred: Floats
    solver: Floats

    @classmethod
    def of(cls, design: Floats, weights: Floats) -> "_Line":
        shares = weights / weights.sum()
        centre = design @ shares
        centred = design - centre[:, None]
        weighted = centred * shares
        gram = weighted @ centred.T
        varies = np.diag(gram) > REDUNDANT**2
        return cls(
            shares, centre, centred, gram_inverse(gram * varies * varies[:, None]) @ weighted
        )

    def fit(self, outcomes: Floats) -> tuple[Floats, Floats]:
        """Each outcome's mean, and its slopes."""
        level = outcomes @ self.shares
        return level, outcomes @ self.solver.T - np.outer(level, self.solver.sum(axis=1))


def _members(part: Part) -> list[Members]:
    """Each cell's rows: a slice where they lie together, which spares copying them."""
    if (part.cells[1:] >= part.cells[:-1]).all():
        ends = np.searchsorted(part.cells, np.arange(part.classes + 1)).tolist()
        return [slice(*ends[cell : cell + 2]) for cell in range(part.classes)]
    return [np.flatnonzero(part.cells == cell) for cell in range(part.classes)]


def linearized(
    part: Part,
    design: Floats,
    outcomes: Floats,
    chances: Floats | None,
    clip: float | None,
    pooled: bool = False,
) -> Linearized:
    """The doubly robust estimator, or if `pooled` the stationary one, for each row of `outcomes`.

    Without covariates there are no `chances`, and it is a difference between the cells' means.
    """
    members, signs = _members(part), SIGNS[part.kind]
    sides = _sides(part, pooled)
    population = part.weights * (part.cells >= sides[-1][0])
    population /= population.sum()
    weights = _weights(part, members, chances, clip, pooled)
    covariates, influence = design[1:], np.empty(outcomes.shape)
    target = covariates @ population
    values, gaps = np.zeros(len(outcomes)), np.zeros((len(outcomes), len(covariates)))
    pulls = []
    for rows, sign in zip(members, signs, strict=True):
        line, own = _Line.of(covariates[:, rows], part.weights[rows]), weights[rows]
        level, slopes = line.fit(outcomes[:, rows])
        imbalance = target - line.centre - line.centred @ own
        residuals = outcomes[:, rows] - level[:, None]
        if len(covariates):
            residuals -= slopes @ line.centred
        left = residuals @ own
        values += sign * (level + slopes @ (target - line.centre) + left)
        gaps += sign * slopes
        pulls.append((residuals - left[:, None]) * (sign * own))
        influence[:, rows] = pulls[-1]
        if len(covariates):
            influence[:, rows] += residuals * (sign * (imbalance @ line.solver))
    for rows in members[sides[-1][0] :] if len(covariates) else ():
        influence[:, rows] += gaps @ ((covariates[:, rows] - target[:, None]) * population[rows])
    if chances is not None and np.ptp(chances[:, -1]) > 0:
        gradient = _logit_gradient(part, design, chances, clip, sides, members, pulls)
        influence += _through_logit(part, design, chances, gradient)
    return Linearized(values, influence, weights)


def _sides(part: Part, pooled: bool) -> list[list[int]]:
    """For each cell, the cells whose probability divides its weight. The last are the target's."""
    if pooled and part.kind == "cross_sections":
        return [[0, 1], [0, 1], [2, 3], [2, 3]]
    return [[cell] for cell in range(part.classes)]


def _weights(
    part: Part, members: Sequence[Members], chances: Floats | None, clip: float | None, pooled: bool
) -> Floats:
    if chances is not None:
        pool = pooled and part.kind == "cross_sections"
        balance = estimators.pooled_weights if pool else estimators.balancing_weights
        return balance(part, chances, clip)
    weights = part.weights.copy()
    for rows in members:
        weights[rows] /= weights[rows].sum()
    return weights


def _logit_gradient(
    part: Part,
    design: Floats,
    chances: Floats,
    clip: float | None,
    sides: Sequence[list[int]],
    members: Sequence[Members],
    pulls: Sequence[Floats],
) -> Floats:
    """Each estimate's derivative in the logit's coefficients of every cell but the last.

    A weight is a ratio of two sums of probabilities. The derivative of a sum's logarithm in one
    cell's score is that cell's share of the sum, less its probability; a floor's is zero.
    """
    floors = estimators.floors(part, clip)
    gradient = np.zeros((len(pulls[0]), part.classes - 1, len(design)))
    for rows, side, pull in zip(members, sides, pulls, strict=True):
        if side == sides[-1]:
            continue
        fitted = chances[rows].T
        above, below = (np.maximum(fitted[cells].sum(axis=0), TINY) for cells in (sides[-1], side))
        floored = below < floors[side].sum()
        for cell, chance in enumerate(fitted[:-1]):
            lower = np.where(floored, chance, (cell in side) * chance / below)
            change = (cell in sides[-1]) * chance / above - lower
            gradient[:, cell] += pull @ (design[:, rows] * change).T
    return gradient


def _through_logit(part: Part, design: Floats, chances: Floats, gradient: Floats) -> Floats:
    """Each row's influence on the estimates by way of the logit's coefficients."""
    free, width = part.classes - 1, len(design)
    hessian = np.zeros((free, width, free, width))
    for a in range(free):
        for b in range(a + 1):
            curvature = part.weights * chances[:, a] * ((a == b) - chances[:, b])
            hessian[a, :, b] = hessian[b, :, a] = (design * curvature) @ design.T
    steps = gradient.reshape(len(gradient), -1) @ gram_inverse(hessian.reshape(free * width, -1))
    scores = [design * (part.weights * ((part.cells == a) - chances[:, a])) for a in range(free)]
    return steps @ (scores[0] if free == 1 else np.vstack(scores))
