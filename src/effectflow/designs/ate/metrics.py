"""What is compared between the arms: the outcome's mean, a ratio of two sums, or a quantile.

Each is a function of doubly robust means, so weights, covariates and clusters carry through.
"""

from dataclasses import dataclass, field

import numpy as np

from effectflow.inference.errors import std_error
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions
from effectflow.scores.effect import Effect

_REACH = 1.96  # standard errors each way, over which a quantile function's slope is measured
_SMOOTH = 20  # with fewer distinct values within that reach, ties make the function a staircase


@dataclass(frozen=True)
class Ratios(Predictions):
    """The predictions of an outcome, with those of its denominator."""

    denominators: Floats = field(kw_only=True)


@dataclass(frozen=True)
class Weighting:
    """`shares` sum to 1 in each arm, and make it resemble the rows' weights in `population`."""

    arms: Ints
    shares: Floats
    population: Floats
    _within: dict[int, Floats] = field(default_factory=dict, init=False)

    def within(self, arm: int) -> Floats:
        """One arm's shares, with zeros for the other rows."""
        if arm not in self._within:
            self._within[arm] = self.shares * (self.arms == arm)
        return self._within[arm]

    def mean(self, values: Floats, fitted: Floats, arm: int) -> Effect:
        """The population's mean if all were in one arm. `fitted` has a column for each arm.

        This is `doubly_robust` with a single sign, which needs no other arm's values.
        """
        own, means, total = self.within(arm), fitted[:, arm], self.population.sum()
        typical, influence = float(self.population @ means / total), values - means
        left = float(own @ influence)
        influence -= left
        influence *= own
        spread = means - typical
        spread *= self.population
        spread /= total
        influence += spread
        return Effect(typical + left, influence, own, self.arms)


def ratio(
    sample: Sample, weighting: Weighting, fitted: Floats, denominators: Floats, arm: int
) -> Effect:
    """The outcome's mean over the denominator's. The treatment may move both."""
    amounts = sample.roles["denominator"]
    below = weighting.mean(amounts, denominators, arm)
    pull = below.weighting()[0] * amounts
    if not (below.value > 0 and pull.any()):
        raise InputError(
            f"The adjusted mean of the denominator {sample.names['denominator']!r} is not above "
            f"zero in the arm {sample.levels['treatment'][arm]!r}, so it has no ratio. Add data, "
            "or use fewer covariates."
        )
    above = weighting.mean(sample.outcome, fitted, arm)
    value, influence = above.value / below.value, below.influence
    influence *= -value  # the delta method, in place
    influence += above.influence
    influence /= below.value
    pull /= pull.sum()
    return Effect(value, influence, pull, weighting.arms)


@dataclass(frozen=True)
class Distribution:
    """One arm's distinct outcomes in order, and the share of its weight at or below each."""

    values: Floats
    running: Floats

    @classmethod
    def of(cls, outcome: Floats, weights: Floats) -> "Distribution":
        values = outcome[weights > 0]
        weights = weights[weights > 0]
        if weights.min() == weights.max():  # sorting alone is several times faster
            values = np.sort(values)
        else:
            order = np.argsort(values)
            values, weights = values[order], weights[order]
        last, running = np.r_[values[1:] != values[:-1], True], np.cumsum(weights)
        return cls(values[last], running[last] / running[-1])

    def place(self, share: float) -> int:
        """The position of the smallest value with at least this share at or below it."""
        # The slack keeps an exact tie from tipping over when the weights are rescaled.
        return min(int(np.searchsorted(self.running, share - 1e-10)), len(self.values) - 1)

    def slope(self, share: float, reach: float) -> float:
        """The quantile function's rise for each unit of share, within `reach` of `share`.

        This is Woodruff's inversion, which needs no density. Where ties make a staircase, the
        estimate can be a whole step off, so the longer side counts for both. Within one step, the
        slope is that of a ramp through the steps' middles, which is small but not zero.
        """
        ends = max(share - reach, 0), min(share + reach, 1)
        low, at, high = (self.place(point) for point in (ends[0], share, ends[1]))
        rises, masses = np.diff(self.values[[low, at, high]]), np.diff(self.running, prepend=0)
        ramp = np.ptp(np.interp(ends, self.running - masses / 2, self.values))
        rise = rises.sum()
        if high - low < _SMOOTH and masses[low : high + 1].max() > reach / 2:
            rise = max(2 * rises.max(), ramp or self._least_step(at) * reach)
        return float(rise / (ends[1] - ends[0]))

    def _least_step(self, at: int) -> float:
        steps = np.diff(self.values[max(at - 1, 0) : at + 2])
        return float(steps.min()) if len(steps) else 0.0


def quantile(
    sample: Sample, weighting: Weighting, fitted: Floats, share: float, arm: int
) -> Effect:
    """The inverse of an arm's doubly robust distribution function.

    `fitted` has each row's chance of lying at or below a first guess of the quantile. The gap
    between its mean in the population and in the weighted arm shifts the whole function.
    """
    own, outcome = weighting.within(arm), sample.outcome
    spread, chances = Distribution.of(outcome, own), fitted[:, arm]
    wanted = float(share - np.average(chances, weights=weighting.population) + own @ chances)
    wanted = min(max(wanted, 0), 1)
    at = spread.place(wanted)
    value, before = spread.values[at], spread.running[at - 1] if at else 0.0
    # The rows at the quantile count as below it by the fraction that makes up the share.
    part = (wanted - before) / (spread.running[at] - before)
    below = weighting.mean((outcome < value) + part * (outcome == value), fitted, arm)
    error = std_error(below.influence, sample.clusters)
    slope = spread.slope(wanted, _REACH * max(error, own.max() / _REACH))
    return Effect(float(value), -slope * below.influence, own, weighting.arms)
