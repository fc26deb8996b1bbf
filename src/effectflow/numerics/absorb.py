"""Weighted least squares on categories, with no dummies.

A category is each row's code, counted from 0.
"""

from collections.abc import Callable, Sequence

import numpy as np

from effectflow.numerics.linear import REDUNDANT, gram_inverse
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError

_TOLERANCE = 1e-11
_MOST_STEPS = 20_000
_BLOCK = 65_536  # rows that are weighted at once


def level_effects(values: Floats, categories: Sequence[Ints], weights: Floats) -> list[Floats]:
    """Each category's effects in a regression on all of them, with no intercept.

    A level without weight gets 0. Only the effects' sum over the categories is unique.
    """
    totals = [np.bincount(codes, weights) for codes in categories]
    sizes, diagonal = [len(total) for total in totals], np.concatenate(totals)
    inverse = 1 / np.where(diagonal > 0, diagonal, np.inf)
    bounds = np.cumsum(sizes)[:-1]

    def summed(rows: Floats) -> Floats:
        weighted = rows * weights
        return np.concatenate([np.bincount(codes, weighted) for codes in categories])

    if len(categories) == 1:
        return [summed(values) * inverse]

    def product(effects: Floats) -> Floats:
        return summed(fitted(np.split(effects, bounds), categories))

    scale = float(weights @ values**2)
    return np.split(solve_levels(product, summed(values), inverse, scale), bounds)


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
        "The categories among the covariates overlap so thinly that their effects can't be told "
        "apart. Remove one of those with many levels, or group its levels."
    )


def fitted(effects: Sequence[Floats], categories: Sequence[Ints]) -> Floats:
    """The sum of each row's effects."""
    total = effects[0][categories[0]]
    for own, codes in zip(effects[1:], categories[1:], strict=True):
        total += own[codes]
    return total


def absorb(values: Floats, categories: Sequence[Ints], weights: Floats) -> Floats:
    """The residuals of a vector, or of each column, from an intercept and the categories.

    What they explain entirely comes back as exact zeros, not as rounding error.
    """
    if values.ndim == 2:
        residuals = np.empty(values.shape, order="F")
        for column in range(values.shape[1]):
            residuals[:, column] = absorb(values[:, column], categories, weights)
        return residuals
    centred = values - values[0]
    centred = centred - weights @ centred / weights.sum()
    if not len(categories):
        return centred
    rest = centred - fitted(level_effects(centred, categories, weights), categories)
    explained = weights @ rest**2 <= REDUNDANT**1.5 * (weights @ centred**2)
    return np.zeros(len(rest)) if explained else rest


def regress(
    columns: Floats, matrix: Floats, categories: Sequence[Ints], weights: Floats
) -> tuple[Floats, Floats]:
    """Each column's residuals from an intercept, the categories and the matrix, and its slopes."""
    x, rest = absorb(matrix, categories, weights), absorb(columns, categories, weights)
    gram, moments = np.zeros((x.shape[1],) * 2), np.zeros((x.shape[1], rest.shape[1]))
    for start in range(0, len(x), _BLOCK):
        rows = slice(start, start + _BLOCK)
        weighted = x[rows].T * weights[rows]
        gram += weighted @ x[rows]
        moments += weighted @ rest[rows]
    slopes = gram_inverse(gram) @ moments
    rest -= x @ slopes
    return rest, slopes
