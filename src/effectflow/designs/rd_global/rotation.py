"""One rotation of the folds through their three jobs: Algorithm 1 of the paper.

With S the treatment, X the covariates, Q the score and Z its covariates, the model is
Y = alpha S + X beta + b(eta) + noise, where eta = Q - Z gamma. If the effect varies, alpha and S
are vectors. Every regression is solved from weighted cross-products. Arrays hold a variable per
row and an observation per column.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from effectflow.designs.rd_global.equations import CrossProducts, Equation, Rows, cross_products
from effectflow.designs.rd_global.spline import Basis
from effectflow.numerics.absorb import fitted, level_effects
from effectflow.numerics.linear import gram_solve, weighted_quantile
from effectflow.schemas.arrays import Floats

# A penalty on the spline's second differences, per unit of weight. It decides the slope in knot
# spans that are empty, and is too small to matter in those that aren't.
BENDING = 1e-6
# The local variance is shrunk toward the constant one by this share of an average span's weight.
SHRINKAGE = 0.1
_TINY = 1e-12


class UnidentifiedError(ArithmeticError):
    """These rows can't separate the effect from the covariates and the spline."""


@dataclass(frozen=True)
class Tuning:
    """The spline's knot intervals, the quantile that bounds it, and the variance model."""

    intervals: int
    trim: float
    local_variance: bool


@dataclass(frozen=True)
class FirstStage:
    """What the first two folds hand to the third.

    `linear` holds the second fold's (alpha, beta), and `spline` the coefficients of b.
    `variance` holds those of the outcome's residual variance, all equal if it is constant.
    `first_gram` is kept for the rotation that has the first fold as its third.
    """

    gamma: Floats
    bound: float
    linear: Floats
    spline: Floats
    variance: Floats
    score_variance: float
    first_gram: Floats

    @property
    def intervals(self) -> int:
        return len(self.spline) - 3

    @property
    def equation(self) -> Equation:
        """The outcome equation of (2.7)."""
        return Equation(self.gamma, self.bound, self.variance, self.spline)

    def level_part(self, rows: Rows) -> Floats | float:
        """What the absorbed categories add to each observation's outcome."""
        if not rows.levels:
            return 0.0
        rest = rows.linear[0] - self.mean(replace(rows, levels=()))
        return fitted(level_effects(rest, rows.levels, rows.weights), rows.levels)

    def mean(self, rows: Rows) -> Floats:
        """Each observation's fitted outcome."""
        spline = self.equation.basis(rows)[0].value(self.spline)
        return self.linear @ rows.linear[1:] + spline + self.level_part(rows)


def fit_nuisance(
    first_gram: Floats,
    second: Rows,
    tuning: Tuning,
    bound: float | None = None,
    products: CrossProducts = cross_products,
) -> FirstStage:
    """Steps 2 and 3: the score regression on the first fold, and the spline on the second."""
    if first_gram[1, 1] <= 0 or not second.weights.any():
        raise UnidentifiedError
    gamma = gram_solve(first_gram[1:, 1:], first_gram[1:, 0])
    residual = second.residual(gamma)
    if bound is None:
        # The slack keeps the row that sets the bound inside it, whatever the rounding.
        bound = weighted_quantile(np.abs(residual), second.weights, tuning.trim) * (1 + 1e-9)
    if bound < _TINY**0.5:
        raise UnidentifiedError
    size, splines = len(second.linear), tuning.intervals + 3
    equation = Equation(gamma, bound, np.ones(splines))
    gram = products(second, equation)
    total = gram[size:, size:].sum()  # the splines sum to 1 at every point
    if total <= 0:
        raise UnidentifiedError
    bends = np.diff(np.eye(splines), 2, axis=0)
    penalized = gram[1:, 1:].copy()
    penalized[-splines:, -splines:] += BENDING * total * bends.T @ bends
    coefficients = gram_solve(penalized, gram[1:, 0])
    contrast = np.r_[1, -coefficients]
    variance = np.full(splines, _noise(gram, contrast, size))
    score_variance = float(second.weights @ residual**2 / second.weights.sum())
    linear, spline = coefficients[:-splines], coefficients[-splines:]
    if tuning.local_variance:
        variance = _local_variance(second, equation, contrast, variance[0])
    return FirstStage(gamma, bound, linear, spline, variance, score_variance, first_gram)


def _noise(gram: Floats, contrast: Floats, size: int) -> float:
    """The residual variance. A fold whose outcome is constant, as when it has none of a few
    events, can't measure it, and takes the standardised outcome's own variance."""
    total = gram[size:, size:].sum()
    if (variance := float(contrast @ gram @ contrast / total)) >= _TINY:
        return variance
    if gram[0, 0] / total - (gram[0, size:].sum() / total) ** 2 >= _TINY:
        raise UnidentifiedError
    return 1.0


def _local_variance(rows: Rows, equation: Equation, contrast: Floats, constant: float) -> Floats:
    """Remark 3.8: each spline's weighted mean of squared residuals, which is always positive."""
    splines = len(contrast) - len(rows.linear)
    squares, mass = np.zeros((2, splines))
    for block, design in zip(rows.blocks(), equation.designs(rows), strict=True):
        residual = block.residual(equation.gamma)
        values = np.empty((splines, len(residual)))
        Basis(residual, equation.bound, splines - 3).write(values, np.ones(len(residual)))
        mass += values @ equation.root(block) ** 2
        squares += values @ (contrast @ design) ** 2
    prior = SHRINKAGE * mass.mean()
    return (squares + prior * constant) / (mass + prior)


@dataclass(frozen=True)
class Solution:
    """The stacked regression's coefficients, alpha first, and alpha's rows of the inverse."""

    coefficients: Floats
    sensitivity: Floats

    @property
    def effect(self) -> float:
        return float(self.coefficients[0])


def solve_stacked(
    third: Rows,
    third_gram: Floats,
    nuisance: FirstStage,
    products: CrossProducts = cross_products,
    effects: int = 1,
) -> Solution:
    """Step 4: equation (2.7) on the third fold, each block divided by its residual deviation."""
    if not third.weights.any():
        raise UnidentifiedError
    gram = products(third, nuisance.equation)
    left, right, shift = gram[1:, 1:], gram[1:, 0], slice(-len(nuisance.gamma), None)
    scoring = third_gram[1:] / nuisance.score_variance
    left[shift, shift] += scoring[:, 1:]
    right[shift] -= scoring[:, 0] - scoring[:, 1:] @ nuisance.gamma
    return solve(left, right, effects)


def solve(left: Floats, right: Floats, effects: int) -> Solution:
    """Solve normal equations, whose first so many coefficients must be identified."""
    found = gram_solve(left, np.column_stack([right, np.eye(len(left), effects)])).T
    # A coefficient is estimable only if the inverse reproduces its unit vector.
    if np.abs(np.einsum("ij,ij->i", found[1:], left[:effects]) - 1).max() > 1e-5:
        raise UnidentifiedError
    return Solution(found[0], found[1:])


class Influence(NamedTuple):
    """Each observation's term in the sandwich, with a row per effect. `lever` and `residual`
    are the outcome equation's factors of the first row, each times the root of the weight."""

    terms: Floats
    lever: Floats
    residual: Floats


def outcome_influence(rows: Rows, equation: Equation, solution: Solution) -> Influence:
    """The outcome equation's part of the sandwich."""
    factors = np.vstack(
        [np.r_[1, -solution.coefficients], np.insert(solution.sensitivity, 0, 0, 1)]
    )
    both = np.concatenate([factors @ design for design in equation.designs(rows)], axis=1)
    return Influence(both[1:] * both[0], both[1], both[0])


def influence(third: Rows, nuisance: FirstStage, solution: Solution) -> Influence:
    """The stacked regression's sandwich, with each observation's two equations summed."""
    found, shift = outcome_influence(third, nuisance.equation, solution), -len(nuisance.gamma)
    residual = third.residual(nuisance.gamma - solution.coefficients[shift:])
    lever = solution.sensitivity[:, shift:] @ third.scoring[1:]
    found.terms[:] -= lever * (third.weights * residual / nuisance.score_variance)
    return found
