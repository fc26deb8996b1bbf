"""The values of a ratio that the data can't rule out, however near zero its denominator is.

This is Anderson and Rubin's set. An effect τ is kept if the instrument's effect on Y - τD could
be zero, allowing for any bounded bias. Nothing is divided by the instrument's effect on D.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from effectflow.inference.intervals import p_value
from effectflow.schemas.fits import Estimate
from effectflow.schemas.lazy import cached_property

WEAK_F = 10
SAFE_F = 100  # times the squared correlation of the two errors: the delta method then covers
_ANGLES = np.tan(np.linspace(-np.pi / 2, np.pi / 2, 49)[1:-1])
_FAR = 1e9  # in units of the set's own scale


@dataclass(frozen=True)
class Ratio:
    """An instrument's effects on the outcome Y and the treatment D, as an interval for their ratio.

    The set of effects may be two rays. Its `limits` and its `p_value` are then those of the
    shortest interval that holds it, which is the whole line.
    """

    reduced_form: Estimate
    first_stage: Estimate
    covariance: float

    @property
    def value(self) -> float:
        return self.reduced_form.value / self.first_stage.value

    @property
    def f_statistic(self) -> float:
        first = self.first_stage
        exact = first.std_error <= 1e-9 * abs(first.value)
        return math.inf if exact else (first.value / first.std_error) ** 2

    @property
    def first_stage_p_value(self) -> float:
        """The test of no first stage. The set is unbounded at any level that it doesn't pass."""
        return self._chance(0, 1)

    @property
    def weak(self) -> bool:
        return self.f_statistic < WEAK_F or self.first_stage_p_value >= 0.05

    @property
    def needed(self) -> bool:
        """Whether the delta method is unsafe. That takes a stronger first stage, the more closely
        the error in Y - τD follows the error in D."""
        if self.weak or math.isinf(self.f_statistic):
            return self.weak
        take_up = self.first_stage.std_error**2
        shared = (self.covariance - self.value * take_up) ** 2
        return self.f_statistic * self._variance(1, self.value) * take_up < SAFE_F * shared

    def _variance(self, scale: float, effect: float) -> float:
        outcome, treatment = self.reduced_form.std_error, self.first_stage.std_error
        squares = (scale * outcome) ** 2 + (effect * treatment) ** 2
        return max(squares - 2 * scale * effect * self.covariance, 1e-14 * squares)

    def _chance(self, scale: float, effect: float) -> float:
        """The p-value of no effect on scale·Y - effect·D."""
        outcome, treatment = self.reduced_form, self.first_stage
        gap = scale * outcome.value - effect * treatment.value
        bias = scale * outcome.max_bias + abs(effect) * treatment.max_bias
        if not (error := math.sqrt(self._variance(scale, effect))):
            return float(abs(gap) <= bias)
        return p_value(gap / error, bias / error, outcome.degrees_of_freedom)

    @cached_property
    def _grid(self) -> list[tuple[float, float]]:
        """Effects with their p-values: around the estimate, around the effect whose test is the
        sharpest, at zero where the bias has a corner, and far out."""
        width = math.sqrt(self._variance(1, self.value)) / abs(self.first_stage.value)
        points = [self.value + 2 * width * _ANGLES, np.array([0.0, self.value])]
        if math.isfinite(self.f_statistic):
            sharpest = self.covariance / self.first_stage.std_error**2
            spread = math.sqrt(self._variance(1, sharpest)) / self.first_stage.std_error
            points.append(sharpest + spread * _ANGLES)
        effects = np.unique(np.concatenate(points))
        far = _FAR * np.abs(effects).max()
        return [(effect, self._chance(1, effect)) for effect in [-far, *effects.tolist(), far]]

    def pieces(self, level: float) -> list[tuple[float, float]]:
        """The set, as intervals in order. An outer end may be infinite."""
        risk = 1 - level
        ends = [-math.inf] if self._grid[0][1] > risk else []
        for (low, below), (high, above) in pairwise(self._grid):
            if (below > risk) != (above > risk):
                ends.append(self._edge(*((low, high) if below > risk else (high, low)), risk))
        ends += [math.inf] * (len(ends) % 2)
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _edge(self, inside: float, outside: float, risk: float) -> float:
        while abs(inside - outside) > 1e-13 * abs(inside) + 1e-300:
            middle = (inside + outside) / 2
            if self._chance(1, middle) > risk:
                inside = middle
            else:
                outside = middle
        return inside

    def limits(self, level: float) -> tuple[float, float]:
        pieces = self.pieces(level)
        return pieces[0][0], pieces[-1][1]

    def p_value(self) -> float:
        return max(chance for effect, chance in self._grid if effect * self.value <= 0)
