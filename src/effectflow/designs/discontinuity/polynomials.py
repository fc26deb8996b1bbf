"""Polynomial regressions on many rows."""

import numpy as np
from numpy.polynomial.polynomial import polyvander

from effectflow.designs.discontinuity.sides import Side
from effectflow.schemas.arrays import Floats

_BLOCK = 8192  # rows whose powers stay in the processor's cache
_WELL_CONDITIONED = 1e6  # up to here, normal equations keep ten digits


def cross_products(
    points: Floats, weights: Floats, values: Floats, degree: int
) -> tuple[Floats, Floats]:
    """The weighted products of the points' powers with themselves, and with each row of values."""
    gram, moments = np.zeros((degree + 1, degree + 1)), np.zeros((degree + 1, len(values)))
    for start in range(0, len(points), _BLOCK):
        part = slice(start, start + _BLOCK)
        powers = polyvander(points[part], degree)
        weighted = powers.T * weights[part]
        gram += weighted @ powers
        moments += weighted @ values[:, part].T
    return gram, moments


def side_polynomial(side: Side, values: Floats, degree: int) -> tuple[Floats, float]:
    """Weighted least squares on all of a side, in a variable that runs from -1 to 1 over it.

    Returns the coefficients, a row per power, and the distance that one unit of it stands for.
    """
    half = float(side.distance[-1] - side.distance[0]) / 2
    points, own = (side.distance - side.distance[0]) / half - 1, values.take(side.rows, axis=1)
    own -= own[:, :1].copy()
    left, right = cross_products(points, side.weights, own, degree)
    if np.linalg.cond(left) > _WELL_CONDITIONED:  # a long tail crowds the other rows into one end
        root = np.sqrt(side.weights)
        left, right = polyvander(points, degree) * root[:, None], (own * root).T
    return np.linalg.lstsq(left, right, 1e-15)[0].astype(float, copy=False), half
