"""An interval that holds however often a growing sample is looked at.

It is the asymptotic confidence sequence of Waudby-Smith and others, "Doubly robust confidence
sequences for sequential causal inference". With r in proportion to the rows, the critical value is
sqrt((1 + 1/r) (log(1 + r) - 2 log alpha)).
"""

import math
from dataclasses import replace

from effectflow.inference.intervals import analytic_row
from effectflow.schemas.fits import Estimate
from effectflow.schemas.results import Row

_HIGHEST_LEVEL = 1 - 1e-15


def narrowest_at(level: float) -> float:
    """The r with the least critical value, which solves r - log(1 + r) = -2 log alpha."""
    ratio = target = -2 * math.log1p(-level)
    for _ in range(100):
        ratio = target + math.log1p(ratio)
    return ratio


def boundary(level: float, ratio: float) -> float:
    """The critical value of a normal statistic."""
    return math.sqrt((1 + 1 / ratio) * (math.log1p(ratio) - 2 * math.log1p(-level)))


def fixed_level(level: float, rows: int, planned_rows: int) -> float:
    """The level at which an ordinary interval is as wide as the sequence's is now."""
    critical = boundary(level, narrowest_at(level) * rows / planned_rows)
    return min(math.erf(critical / math.sqrt(2)), _HIGHEST_LEVEL)


def sequential_row(estimate: Estimate, level: float, rows: int, planned_rows: int) -> Row:
    """The headline with the sequence's interval, which is narrowest at `planned_rows`.

    Student's t, or an interval of another form, is taken at the same tail probability. The p-value
    is the least alpha at which this sequence leaves out zero, so it too is valid at any look.
    """
    from scipy.special import ndtr, ndtri, stdtr, stdtrit

    ratio = narrowest_at(level) * rows / planned_rows
    critical = boundary(level, ratio)
    tail, freedom = float(ndtr(-critical)), estimate.degrees_of_freedom
    row = analytic_row(replace(estimate, name="sequential"), level)
    if estimate.interval is not None:
        wanted = 1 - 2 * tail
        ends = (
            estimate.interval.limits(wanted) if wanted < _HIGHEST_LEVEL else (-math.inf, math.inf)
        )
        statistic = -ndtri(row.p_value / 2)
    else:
        statistic = max(abs(estimate.value) - estimate.max_bias, 0) / estimate.std_error
        if math.isfinite(freedom):
            critical = -stdtrit(freedom, tail) if tail > 1e-300 else math.inf
            statistic = -ndtri(stdtr(freedom, -statistic))
        half = float(critical) * estimate.std_error + estimate.max_bias
        ends = estimate.value - half, estimate.value + half
    exponent = (math.log1p(ratio) - statistic**2 * ratio / (1 + ratio)) / 2
    update = {"conf_low": ends[0], "conf_high": ends[1], "p_value": math.exp(min(exponent, 0))}
    return Row.model_validate(dict(row) | update)
