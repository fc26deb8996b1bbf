"""An estimate together with each row's influence on it."""

import math
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import ClassVar

import numpy as np

from effectflow.schemas.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Effect:
    """The value less the truth is about the sum of `influence`. Arithmetic is the delta method.

    The other fields are for the small-sample correction, which sees an estimate as a signed sum of
    weighted means. `cells` says which mean a row belongs to, and `weights` gives its weight there.
    Without them, the estimate is taken for one mean under the sampling weights.

    The entries are the sample's rows, unless `clusters` gives each one's cluster. An entry that
    stands for several rows has the sum of their squared weights in `squares`.
    """

    value: float
    influence: Floats
    weights: Floats | None = None
    cells: Ints | None = None
    clusters: Ints | None = None
    squares: Floats | None = None

    __array_priority__: ClassVar[int] = 100  # NumPy leaves `array * effect` to this class

    def _mapped(self, value: float, slope: float) -> "Effect":
        """A function of this effect, given its value and its derivative."""
        weights = None if self.weights is None else slope * self.weights
        squares = None if self.squares is None else slope**2 * self.squares
        return Effect(value, slope * self.influence, weights, self.cells, self.clusters, squares)

    def _joined(self, value: float, other: "Effect") -> "Effect":
        """The sum of both influences. A row goes to the cell in which it weighs more."""
        influence = self.influence + other.influence
        if self.weights is None or other.weights is None:
            own = other if self.weights is None else self
            return Effect(value, influence, own.weights, own.cells, own.clusters, own.squares)
        assert self.cells is not None and other.cells is not None
        mine, cells, squares = np.abs(self.weights) >= np.abs(other.weights), self.cells, None
        if other.cells is not cells:
            cells = np.where(mine, cells, other.cells + cells.max() + 1)
        if self.squares is not None and other.squares is not None:
            squares = np.where(mine, self.squares, other.squares)
        weights = np.where(mine, self.weights, other.weights)
        return Effect(value, influence, weights, cells, self.clusters, squares)

    def __add__(self, other: "Effect | float") -> "Effect":
        if isinstance(other, Effect):
            return self._joined(self.value + other.value, other)
        return self._mapped(self.value + _number(other), 1.0)

    def __mul__(self, other: "Effect | float") -> "Effect":
        if isinstance(other, Effect):
            value = self.value * other.value
            return self._mapped(value, other.value)._joined(value, other._mapped(value, self.value))
        return self._mapped(self.value * _number(other), _number(other))

    def __truediv__(self, other: "Effect | float") -> "Effect":
        if not isinstance(other, Effect):
            return self * (1 / _number(other))
        value = self.value / other.value
        below = other._mapped(value, -value / other.value)
        ratio = self._mapped(value, 1 / other.value)._joined(value, below)
        if ratio.weights is None and isinstance(other, Mean):
            # A ratio of two means is a weighted mean, whose weights are the denominator's terms.
            weights = np.abs(other.shares * other.values)
            cells = np.zeros(len(weights), dtype=np.intp)
            return replace(ratio, weights=weights / weights.sum(), cells=cells)
        return ratio

    def __neg__(self) -> "Effect":
        return self._mapped(-self.value, -1.0)

    def __sub__(self, other: "Effect | float") -> "Effect":
        return self + -other

    def __rsub__(self, other: float) -> "Effect":
        return -self + other

    def __rtruediv__(self, other: float) -> "Effect":
        return self**-1 * other

    def __pow__(self, power: float) -> "Effect":
        value = math.pow(self.value, _number(power))
        return self._mapped(value, power * math.pow(self.value, power - 1))

    __radd__ = __add__
    __rmul__ = __mul__

    def log(self) -> "Effect":
        if not self.value > 0:
            raise ValueError(f"the logarithm of {self.value:.4g} is undefined")
        return self._mapped(math.log(self.value), 1 / self.value)

    def exp(self) -> "Effect":
        return self._mapped(math.exp(self.value), math.exp(self.value))

    def in_cells(self, weights: Floats, cells: Ints) -> "Effect":
        """The same estimate, to be corrected as a contrast of these weighted means."""
        return Effect(self.value, self.influence, weights, cells, self.clusters)

    def weighting(self) -> tuple[Floats, Ints]:
        """The weights and the cells of an effect that has them."""
        assert self.weights is not None and self.cells is not None
        return self.weights, self.cells


@dataclass(frozen=True, eq=False)
class Mean(Effect):
    """A weighted mean. It keeps its terms, for any ratio that divides by it."""

    values: Floats = field(kw_only=True)
    shares: Floats = field(kw_only=True)


def mean_of(values: Floats, weights: Floats) -> Mean:
    """The weighted mean of a value for each row."""
    shares = weights / weights.sum()
    value = float(shares @ values)
    influence = values - value
    influence *= shares
    return Mean(value, influence, values=values, shares=shares)


def _number(value: object) -> float:
    if not isinstance(value, Real):
        raise TypeError(
            f"an Effect combines with numbers and other Effects, not with {type(value).__name__}; "
            "take the mean of an array first"
        )
    return float(value)
