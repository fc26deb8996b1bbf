"""An interval for an outcome with two values, of which one is rare in some cell.

A cell with no events has no estimated variance, though its rate is uncertain. So take Wilson's
limits for each cell's rate at its effective size, and add their distances in squares (Newcombe).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.inference.intervals import critical_value, p_value, student_equivalent
from effectflow.numerics.linear import two_values
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.naming import marked, quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample

VERY_FEW = 5
_MATTERS = 0.1  # the share of its distance by which an end must move, at the 95% level
_PRIOR_EVENTS = 10  # with this many events, half of an apparent gain in precision is believed
_FARTHEST = 37.0  # beyond this, a normal tail is too small for a float
_MOST_LISTED = 4


@dataclass(frozen=True)
class Rate:
    """A share of events among `size` effective rows. The estimate holds `coefficient` times it."""

    coefficient: float
    rate: float
    size: float

    @property
    def variance(self) -> float:
        return self.coefficient**2 * self.rate * (1 - self.rate) / self.size

    def distances(self, z: float) -> tuple[float, float]:
        """How far Wilson's limits let the estimate fall, and rise."""
        rate, pull = self.rate, z * z / self.size
        shift = self.coefficient * (0.5 - rate) * pull / (1 + pull)
        half = abs(self.coefficient) * math.sqrt(pull * (rate * (1 - rate) + pull / 4)) / (1 + pull)
        return half - shift, half + shift


@dataclass(frozen=True)
class Newcombe:
    """The interval around `estimate`, which is never shorter than that estimate's own until it
    is cut to the effects that are possible: those within `span` of zero."""

    estimate: Estimate
    rates: tuple[Rate, ...]
    span: float

    def distances(self, z: float) -> tuple[float, float]:
        """From the estimate to each end, at a normal critical value."""
        falls, rises = zip(*(rate.distances(z) for rate in self.rates), strict=True)
        fall, rise = math.hypot(*falls), math.hypot(*rises)
        stretch = student_equivalent(z, self.estimate.degrees_of_freedom) / z
        stretch *= max(1, 2 * z * self.estimate.std_error / (fall + rise))
        bias = self.estimate.max_bias
        return _with_bias(fall * stretch, bias, z), _with_bias(rise * stretch, bias, z)

    def limits(self, level: float) -> tuple[float, float]:
        value, (fall, rise) = self.estimate.value, self.distances(critical_value(level))
        return max(value - fall, min(-self.span, value)), min(value + rise, max(self.span, value))

    def p_value(self) -> float:
        value, low, high = self.estimate.value, 0.0, _FARTHEST
        for _ in range(45):
            z = (low + high) / 2
            reaches = self.distances(z)[0 if value > 0 else 1] >= abs(value)
            low, high = (low, z) if reaches else (z, high)
        return p_value(low)


def _with_bias(distance: float, bias: float, z: float) -> float:
    """A small bias acts like that much more noise, and a large one is simply added."""
    return min(math.hypot(distance, z * bias), distance + bias)


def rare_events(
    sample: Sample,
    estimate: Estimate,
    weights: Floats,
    cells: Ints,
    signs: Sequence[float],
    *,
    names: Sequence[str] = ("untreated", "treated"),
    outcome: Floats | None = None,
    changes: Sequence[int] = (),
    small_sample: bool = True,
) -> tuple[Estimate, Findings]:
    """The estimate with an interval for few events where it needs one, and the check on them.

    The estimate adds each cell's weighted outcomes with that cell's sign, so `weights` are in its
    scale. `outcome` is the sample's unless given. In the cells that `changes` lists, it is a
    unit's change between two periods. An interval that the estimate already has is kept.
    """
    if (values := two_values(sample.outcome)) is None:
        return estimate, Findings()
    low, span = values[0], values[1] - values[0]
    outcome = sample.outcome if outcome is None else outcome
    rates, counts = [], {}
    for cell, (sign, name) in enumerate(zip(signs, names, strict=True)):
        rows = np.flatnonzero((cells == cell) & (weights != 0))
        if not len(rows):
            continue
        events = (outcome[rows] - (0 if cell in changes else low)) / span
        rates += _rates(events, weights[rows], sign * span, cell in changes)
        seen = int((np.abs(events) > 1e-9).sum())
        counts[name] = min(seen, len(rows) - seen), len(rows)
    if small_sample and estimate.interval is None:
        estimate = _repaired(estimate, rates, span)
    check = _check(sample.names["outcome"], counts, bool(changes), small_sample)
    if small_sample and check.verdict == "doubt":  # the interval holds, so the reader is only told
        said = Check(code=check.code, verdict="fine", detail=check.detail)
        return estimate, Findings(
            checks=(said,), remarks=(f"{marked(check.detail)} {check.remedy}",)
        )
    return estimate, Findings(checks=(check,))


def events_check(
    sample: Sample, cells: Ints, names: Sequence[str], weights: Floats
) -> tuple[Check, ...]:
    """The check alone, for an estimate that is no contrast of rates and so can't be repaired."""
    if (values := two_values(sample.outcome)) is None:
        return ()
    used = weights > 0
    rows = np.bincount(cells[used], minlength=len(names))
    seen = np.bincount(cells[used & (sample.outcome == values[1])], minlength=len(names))
    return (counted_check(sample.names["outcome"], names, seen, rows),)


def counted_check(
    outcome: str, names: Sequence[str], seen: Ints, rows: Ints, fewest: int = VERY_FEW
) -> Check:
    """The same, from each cell's number of events and of rows."""
    counts = {
        name: (int(min(a, n - a)), int(n)) for name, a, n in zip(names, seen, rows, strict=True)
    }
    check = _check(outcome, counts, changes=False, repaired=False, least=fewest)
    remedy = "This design's interval doesn't allow for so few events, and is too short. Add data."
    return check.model_copy(update={"remedy": remedy}) if check.remedy else check


def _rates(events: Floats, weights: Floats, scale: float, changed: bool) -> list[Rate]:
    """A cell's rate or, for changes, its rate of rises less its rate of falls."""
    total = float(weights.sum())
    size = total**2 / float(weights @ weights)
    return [
        Rate(
            way * scale * abs(total),
            float(np.clip(weights @ np.maximum(way * events, 0) / total, 0, 1)),
            size,
        )
        for way in ((1, -1) if changed else (1,))
    ]


def _repaired(estimate: Estimate, rates: Sequence[Rate], span: float) -> Estimate:
    """Sizes are divided by the design effect: the estimate's variance over the binomial one.
    Clusters raise that and covariates lower it, which a few events can't show reliably."""
    binomial = sum(rate.variance for rate in rates)
    effect = estimate.std_error**2 / binomial if binomial > 1e-18 * span**2 else 1.0
    events = sum(rate.size * min(rate.rate, 1 - rate.rate) for rate in rates)
    effect += max(1 - effect, 0) * _PRIOR_EVENTS / (_PRIOR_EVENTS + events)
    interval = Newcombe(estimate, tuple(replace(r, size=r.size / effect) for r in rates), span)
    z = critical_value(0.95)
    critical = student_equivalent(z, estimate.degrees_of_freedom)
    distances = interval.distances(z)
    plain = _with_bias(critical * estimate.std_error, estimate.max_bias, z)
    possible = abs(estimate.value) + plain <= span
    if possible and max(abs(distance - plain) for distance in distances) <= _MATTERS * plain:
        return estimate
    if estimate.std_error < 1e-6 * sum(distances):  # no cell has both values
        estimate = replace(estimate, std_error=sum(distances) / (2 * critical))
    return replace(estimate, interval=interval)


def _check(
    outcome: str,
    counts: dict[str, tuple[int, int]],
    changes: bool,
    repaired: bool,
    least: int = VERY_FEW,
) -> Check:
    fewest = sorted(counts.items(), key=lambda item: item[1])[:_MOST_LISTED]
    listed = ", ".join(
        f"{events:,} of {rows:,} ({name.replace('_', ' ')})" for name, (events, rows) in fewest
    )
    what = "value or change" if changes else "value"
    return Check.judged(
        code="few_events",
        doubt=fewest[0][1][0] < least,
        detail=f"Within each group, the rarer {what} of {quoted(outcome)} occurs in {listed} rows; "
        f"fewer than {least} is very few.",
        remedy="The interval allows for this, but the estimate and its standard error rest on a "
        "handful of events. Quote the interval and the counts."
        if repaired
        else "With so few events the interval is too short. Set small_sample: true.",
    )
