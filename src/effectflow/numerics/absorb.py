"""Weighted least squares on categories, with no dummies.

A category is each row's code, counted from 0.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from effectflow.numerics.linear import REDUNDANT, cross_products, gram_inverse, squares
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError

_TOLERANCE = 1e-11
_MOST_STEPS = 20_000


class Levels:
    """The normal equations of a regression on categories, set up once for any number of columns.

    The largest category's effects are means, given the others'. Substituting them leaves a small
    system, whose matrix comes from the categories' cross-tabulations and not from the rows.
    """

    def __init__(self, categories: Sequence[Ints], weights: Floats) -> None:
        self.categories, self.weights = list(categories), weights
        totals = [np.bincount(codes, weights) for codes in categories]
        self._inverses = [1 / np.where(total > 0, total, np.inf) for total in totals]
        if len(categories) < 2:
            return
        from scipy.sparse import block_array, csr_array, diags_array

        def table(one: int, other: int) -> Any:
            if one == other:
                return diags_array(totals[one])
            return csr_array((weights, (categories[one], categories[other])))

        self._largest, *self._rest = sorted(range(len(totals)), key=lambda k: -len(totals[k]))
        self._across = block_array([[table(self._largest, k) for k in self._rest]], format="csr")
        among = [[table(j, k) for k in self._rest] for j in self._rest]
        self._among = block_array(among, format="csr")

    def effects(self, values: Floats) -> list[Floats]:
        """Each category's effects, with no intercept."""
        weighted = values * self.weights
        sums = [np.bincount(codes, weighted) for codes in self.categories]
        if len(sums) == 1:
            return [sums[0] * self._inverses[0]]
        inverse, across, back = self._inverses[self._largest], self._across, self._across.T
        totals = np.concatenate([sums[k] for k in self._rest])
        rest = solve_levels(
            lambda effects: self._among @ effects - back @ (inverse * (across @ effects)),
            totals - back @ (inverse * sums[self._largest]),
            np.concatenate([self._inverses[k] for k in self._rest]),
            float(weighted @ values),
        )
        parts = np.split(rest, np.cumsum([len(sums[k]) for k in self._rest])[:-1])
        found = dict(zip(self._rest, parts, strict=True))
        found[self._largest] = inverse * (sums[self._largest] - across @ rest)
        return [found[k] for k in range(len(sums))]

    def residuals(self, values: Floats) -> Floats:
        """The residuals of a vector, or of each column, from an intercept and the categories.

        What they explain entirely comes back as exact zeros, not as rounding error.
        """
        weights, residuals = self.weights, np.subtract(values, values[0], dtype=float, order="F")
        residuals -= weights @ residuals / weights.sum()
        for rest in (residuals.T if values.ndim == 2 else [residuals]) if self.categories else ():
            whole = squares(rest, weights)
            for effects, codes in zip(self.effects(rest), self.categories, strict=True):
                rest -= effects.take(codes)
            if squares(rest, weights) <= REDUNDANT**1.5 * whole:
                rest[:] = 0
        return residuals


def level_effects(values: Floats, categories: Sequence[Ints], weights: Floats) -> list[Floats]:
    """Each category's effects in a regression on all of them, with no intercept.

    A level without weight gets 0. Only the effects' sum over the categories is unique.
    """
    return Levels(categories, weights).effects(values)


def solve_levels(
    product: Callable[[Floats], Floats], totals: Floats, inverse: Floats, scale: float
) -> Floats:
    """Solve the levels' normal equations by conjugate gradients, or refuse.

    `product` multiplies effects by the equations' matrix, `inverse` is one over its diagonal, and
    `scale` is the sum of squares against which what is left counts as rounding.
    """
    gap = totals.copy()
    effects, direction = np.zeros(len(gap)), gap * inverse
    size = gap @ direction
    for _ in range(_MOST_STEPS):
        if size <= _TOLERANCE**2 * scale:
            return effects
        change = product(direction)
        step = size / (direction @ change)
        effects += step * direction
        gap -= step * change
        last, size = size, gap @ (gap * inverse)
        direction = gap * inverse + size / last * direction
    raise InputError(
        "The fixed effects, or the categories among the covariates, overlap so thinly that their "
        "effects can't be told apart. Remove one of those with many levels, or group its levels."
    )


def fitted(effects: Sequence[Floats], categories: Sequence[Ints]) -> Floats:
    """The sum of each row's effects."""
    total = effects[0].take(categories[0])
    for own, codes in zip(effects[1:], categories[1:], strict=True):
        total += own.take(codes)
    return total


def absorb(values: Floats, categories: Sequence[Ints], weights: Floats) -> Floats:
    """The residuals of a vector, or of each column, from an intercept and the categories."""
    return Levels(categories, weights).residuals(values)


def regress(
    columns: Floats, matrix: Floats, categories: Sequence[Ints], weights: Floats
) -> tuple[Floats, Floats]:
    """Each column's residuals from an intercept, the categories and the matrix, and its slopes."""
    levels = Levels(categories, weights)
    x, rest = levels.residuals(matrix), levels.residuals(columns)
    slopes = gram_inverse(cross_products(x, x, weights)) @ cross_products(x, rest, weights)
    rest -= x @ slopes
    return rest, slopes


def share_within(values: Floats, codes: Ints) -> float:
    """The variance within a category's levels over the whole variance. It is near 1 if the levels
    say nothing about the values, and 0 if they fix them or if every row is alone in its level."""
    sizes = np.bincount(codes)
    within = values - (np.bincount(codes, values) / np.maximum(sizes, 1))[codes]
    expected = (len(values) - np.count_nonzero(sizes)) * values.var()
    return float(within @ within / expected) if expected else 0.0
