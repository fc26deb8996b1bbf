"""One rotation of the folds through their three jobs: Algorithm 1 of the paper.

With S the treatment, X the covariates, Q the score and Z its covariates, the model is
Y = alpha S + X beta + b(eta) + noise, where eta = Q - Z gamma. Every regression is solved from
weighted cross-products. Arrays hold a variable per row and an observation per column.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from effectflow.designs.rd_global.spline import Basis
from effectflow.numerics.linear import gram_inverse, weighted_quantile
from effectflow.schemas.arrays import Floats, Ints

_BLOCK = 8192  # observations per cross-product, so that memory doesn't grow with the spline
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
class Rows:
    """Standardised data. `linear` is (Y, S, X), and `scoring` is (Q, 1, Z)."""

    linear: Floats
    scoring: Floats
    weights: Floats

    def take(self, index: Ints) -> "Rows":
        """Some of the observations."""
        linear, scoring = self.linear.take(index, axis=1), self.scoring.take(index, axis=1)
        return Rows(linear, scoring, self.weights[index])

    def blocks(self) -> Iterator["Rows"]:
        for start in range(0, len(self.weights), _BLOCK):
            part = slice(start, start + _BLOCK)
            yield Rows(self.linear[:, part], self.scoring[:, part], self.weights[part])

    def residual(self, gamma: Floats) -> Floats:
        """eta, for given coefficients of the score regression."""
        return self.scoring[0] - gamma @ self.scoring[1:]

    def scoring_gram(self) -> Floats:
        """The weighted cross-products of (Q, 1, Z)."""
        return sum(  # np.dot frees the GIL, which `@` doesn't when its result is small
            (np.dot(b.scoring * b.weights, b.scoring.T) for b in self.blocks()),
            np.zeros((len(self.scoring),) * 2),
        )


@dataclass(frozen=True)
class Equation:
    """An outcome equation: (Y, S, X, splines), and then b'(eta) Z if b's `spline` is given.

    An observation's weight is divided by the spline with the coefficients `variance`, and is 0
    where eta is beyond the bound.
    """

    gamma: Floats
    bound: float
    variance: Floats
    spline: Floats | None = None

    def designs(self, rows: Rows) -> Iterator[Floats]:
        """Blocks of the variables, times the root of the weight."""
        size, splines = len(rows.linear), len(self.variance)
        slopes = 0 if self.spline is None else len(self.gamma)
        constant = np.ptp(self.variance) == 0
        for block in rows.blocks():
            residual = block.residual(self.gamma)
            basis = Basis(residual, self.bound, splines - 3)
            variance = self.variance[0] if constant else basis.value(self.variance)
            root = np.sqrt(block.weights / variance) * (np.abs(residual) <= self.bound)
            design = np.empty((size + splines + slopes, len(root)))
            np.multiply(block.linear, root, out=design[:size])
            basis.write(design[size : size + splines], root)
            if self.spline is not None:
                slope = root * basis.slope(self.spline)
                np.multiply(block.scoring[1:], slope, out=design[size + splines :])
            yield design


CrossProducts = Callable[[Rows, Equation], Floats]


def cross_products(rows: Rows, equation: Equation) -> Floats:
    """The weighted cross-products of an equation's variables."""
    return sum((np.dot(design, design.T) for design in equation.designs(rows)), np.zeros(()))


@dataclass(frozen=True)
class Nuisance:
    """What the first two folds hand to the third.

    `linear` holds the second fold's (alpha, beta), and `spline` the coefficients of b.
    `variance` holds those of the outcome's residual variance, all equal if it is constant.
    """

    gamma: Floats
    bound: float
    linear: Floats
    spline: Floats
    variance: Floats
    score_variance: float

    @property
    def intervals(self) -> int:
        return len(self.spline) - 3

    @property
    def equation(self) -> Equation:
        """The outcome equation of (2.7)."""
        return Equation(self.gamma, self.bound, self.variance, self.spline)


def fit_nuisance(
    first_gram: Floats,
    second: Rows,
    tuning: Tuning,
    bound: float | None = None,
    products: CrossProducts = cross_products,
) -> Nuisance:
    """Steps 2 and 3: the score regression on the first fold, and the spline on the second."""
    if first_gram[1, 1] <= 0 or not second.weights.any():
        raise UnidentifiedError
    gamma = gram_inverse(first_gram[1:, 1:]) @ first_gram[1:, 0]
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
    coefficients = gram_inverse(penalized) @ gram[1:, 0]
    contrast = np.r_[1, -coefficients]
    variance = np.full(splines, contrast @ gram @ contrast / total)
    score_variance = float(second.weights @ residual**2 / second.weights.sum())
    if variance[0] < _TINY:
        raise UnidentifiedError
    linear, spline = coefficients[:-splines], coefficients[-splines:]
    if tuning.local_variance:
        variance = _local_variance(second, equation, contrast, variance[0])
    return Nuisance(gamma, bound, linear, spline, variance, score_variance)


def _local_variance(rows: Rows, equation: Equation, contrast: Floats, constant: float) -> Floats:
    """Remark 3.8: each spline's weighted mean of squared residuals, which is always positive."""
    splines = len(contrast) - len(rows.linear)
    squares, mass = np.zeros((2, splines))
    for design in equation.designs(rows):
        root = design[-splines:].sum(axis=0)
        mass += design[-splines:] @ root
        squares += design[-splines:] @ ((contrast @ design) ** 2 / np.where(root > 0, root, 1))
    prior = SHRINKAGE * mass.mean()
    return (squares + prior * constant) / (mass + prior)


@dataclass(frozen=True)
class Solution:
    """The stacked regression's coefficients, alpha first, and alpha's row of the inverse."""

    coefficients: Floats
    sensitivity: Floats

    @property
    def effect(self) -> float:
        return float(self.coefficients[0])


def solve_stacked(
    third: Rows, third_gram: Floats, nuisance: Nuisance, products: CrossProducts = cross_products
) -> Solution:
    """Step 4: equation (2.7) on the third fold, each block divided by its residual deviation."""
    if not third.weights.any():
        raise UnidentifiedError
    gram = products(third, nuisance.equation)
    left, right, shift = gram[1:, 1:], gram[1:, 0], slice(-len(nuisance.gamma), None)
    scoring = third_gram[1:] / nuisance.score_variance
    left[shift, shift] += scoring[:, 1:]
    right[shift] -= scoring[:, 0] - scoring[:, 1:] @ nuisance.gamma
    inverse = gram_inverse(left)
    # alpha is estimable only if the inverse reproduces its unit vector.
    if abs(inverse[0] @ left[:, 0] - 1) > 1e-5:
        raise UnidentifiedError
    return Solution(inverse @ right, inverse[0])


def influence(third: Rows, nuisance: Nuisance, solution: Solution) -> Floats:
    """Each observation's term in the sandwich, with its two equations summed."""
    contrast, shift = np.r_[1, -solution.coefficients], slice(-len(nuisance.gamma), None)
    outcome_part = np.concatenate(
        [
            (solution.sensitivity @ design[1:]) * (contrast @ design)
            for design in nuisance.equation.designs(third)
        ]
    )
    residual = third.residual(nuisance.gamma - solution.coefficients[shift])
    lever = solution.sensitivity[shift] @ third.scoring[1:]
    return outcome_part - third.weights * lever * residual / nuisance.score_variance
