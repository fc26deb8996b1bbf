"""Cubic B-splines on equally spaced knots, in closed form.

It is several times as fast as the general recursion. The tests check it against SciPy.
"""

import numpy as np

from effectflow.schemas.arrays import Floats

# Row j holds the coefficients of 1, t, t^2 and t^3 in the j-th spline that is nonzero on a span.
_PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


class Basis:
    """The `intervals` + 3 splines on [-bound, bound], at given points. Points outside are moved
    to the nearest end."""

    def __init__(self, points: Floats, bound: float, intervals: int) -> None:
        self._per_unit = intervals / (2 * bound)
        position = (np.clip(points, -bound, bound) + bound) * self._per_unit
        self._span = np.minimum(position.astype(np.intp), intervals - 1)
        self._t = position - self._span

    def write(self, out: Floats, scale: Floats) -> None:
        """Fill a contiguous (splines, points) array with the values, each point's times `scale`."""
        count = len(scale)
        powers = np.empty((4, count))
        powers[0] = scale
        for power in (1, 2, 3):
            np.multiply(powers[power - 1], self._t, out=powers[power])
        out.fill(0)
        flat, first = out.reshape(-1), self._span * count + np.arange(count)
        for j, values in enumerate(_PIECES @ powers):
            flat[j * count :][first] = values

    def _polynomials(self, coefficients: Floats) -> Floats:
        by_span = [coefficients[j : len(coefficients) - 3 + j] for j in range(4)]
        return (_PIECES.T @ by_span).take(self._span, axis=1)

    def value(self, coefficients: Floats) -> Floats:
        """A spline's values."""
        a, b, c, d = self._polynomials(coefficients)
        return a + self._t * (b + self._t * (c + self._t * d))

    def slope(self, coefficients: Floats) -> Floats:
        """A spline's first derivative."""
        _, b, c, d = self._polynomials(coefficients)
        return (b + self._t * (2 * c + 3 * self._t * d)) * self._per_unit
