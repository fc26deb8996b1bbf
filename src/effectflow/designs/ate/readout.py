"""Compared with what? Each arm's level, its effect beside the other arms', and its lift."""

import math
from dataclasses import dataclass
from typing import Any

from effectflow.designs.ate.diagnostics.figures import effects_chart
from effectflow.designs.ate.estimators import Target, arm_names
from effectflow.designs.ate.pairs import ArmsFit, Pair
from effectflow.inference.intervals import analytic_row, critical_value
from effectflow.inference.permutation import Permutation
from effectflow.inference.rare_events import Rate
from effectflow.inference.sequential import fixed_level, sequential_row
from effectflow.inference.simultaneous import joint_p_value, pointwise_level
from effectflow.numerics.linear import two_values
from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.sample import Sample

_FEW_EVENTS = 25  # effective events in an arm, below which its limits are Wilson's
_KEYS = ("estimate", "conf_low", "conf_high")


@dataclass(frozen=True)
class _Level:
    """An arm's level with its interval. `rare` says that the limits are Wilson's."""

    estimate: float
    conf_low: float
    conf_high: float
    rare: bool = False


@dataclass(frozen=True)
class _Scale:
    """What is known of the outcome: its two `values` if it is a rate, and whether it is `signed`.
    `nil` says that it is zero throughout the control."""

    values: tuple[float, float] | None
    signed: bool
    nil: bool

    def levels(self, pair: Pair, level: float) -> list[_Level]:
        return [self._level(*own, level) for own in zip(pair.levels, pair.sizes, strict=True)]

    def _level(self, found: Estimate, size: float, level: float) -> _Level:
        mean, error = found.value, found.std_error
        critical = critical_value(level, 0.0, found.degrees_of_freedom)
        plain = _Level(mean, mean - critical * error, mean + critical * error)
        if self.values is None:
            return plain
        low, span = self.values[0], self.values[1] - self.values[0]
        rate = min(max((mean - low) / span, 0), 1)
        if rate * (1 - rate) * error > 0:
            size = min(size, rate * (1 - rate) * (span / error) ** 2)
        if size * min(rate, 1 - rate) >= _FEW_EVENTS:
            return plain
        mean, (fall, rise) = low + span * rate, Rate(span, rate, size).distances(critical)
        return _Level(mean, max(mean - fall, low), min(mean + rise, self.values[1]), rare=True)

    def ratio(self, pair: Pair, level: float) -> tuple[float, ...] | None:
        """The arm's level over the control's, and its limits, if no outcome is negative."""
        base, top = self.levels(pair, level)
        if self.signed or self.nil or base.estimate <= 0:
            return None
        if base.rare or top.rare:
            return top.estimate / base.estimate, *_ratio_from_limits(base, top)
        if (log := pair.log_ratio) is None:
            return None
        margin = min(critical_value(level, 0.0, log.degrees_of_freedom) * log.std_error, 700)
        return tuple(math.exp(log.value) * math.exp(way * margin) for way in (0, -1, 1))

    def lift(self, pair: Pair, level: float) -> tuple[float, ...] | None:
        """The effect over the control's level, and its limits, if that level is above zero."""
        base, effect = pair.levels[0].value, pair.effect
        if self.nil or base <= 0:
            return None
        if isinstance(effect.interval, Permutation):  # the lone cluster's noise is nearly all
            return tuple(end / base for end in (effect.value, *effect.interval.limits(level)))
        if ratio := self.ratio(pair, level):
            return tuple(value - 1 for value in ratio)
        return _fieller(pair, level)


def _ratio_from_limits(base: _Level, top: _Level) -> tuple[float, float]:
    """The ratios r at which top - r·base has zero at an end of its interval, with the arms'
    distances added in squares. It holds even when the treated arm has no events."""
    product = top.estimate * base.estimate

    def terms(top_end: float, base_end: float) -> tuple[float, float, float]:
        constant = top_end * (2 * top.estimate - top_end)
        leading = base_end * (2 * base.estimate - base_end)
        return constant, product + math.sqrt(max(product**2 - constant * leading, 0)), leading

    constant, middle, _ = terms(max(top.conf_low, 0), base.conf_high)
    _, upper, leading = terms(top.conf_high, base.conf_low)
    return constant / (middle or math.inf), upper / leading if leading > 0 else math.inf


def _fieller(pair: Pair, level: float) -> tuple[float, float, float]:
    """The lifts r at which effect - r·base passes its test of zero. They have no limits if the
    control's level may itself be zero."""
    effect, base = pair.effect, pair.levels[0]
    critical = critical_value(level, 0.0, effect.degrees_of_freedom)
    lift, above, below = (
        value / base.value
        for value in (effect.value, critical * effect.std_error, critical * base.std_error)
    )
    if (leading := 1 - below**2) <= 0:
        return lift, -math.inf, math.inf
    middle = lift - pair.correlation * above * below
    half = math.sqrt(max(middle**2 - leading * (lift**2 - above**2), 0))
    return lift, (middle - half) / leading, (middle + half) / leading


def _lift(scale: _Scale, pair: Pair, level: float, looks: float | None) -> dict[str, float] | None:
    """`looks` is the level at which the interval holds at any look. A lift that has no limits even
    at one look says nothing, and is left out."""
    if (found := scale.lift(pair, level)) is None or found[1:] == (-math.inf, math.inf):
        return None
    lift = dict(zip(_KEYS, found, strict=True))
    if looks is not None and (wider := scale.lift(pair, looks)):
        lift |= {"sequential_low": wider[1], "sequential_high": wider[2]}
    return lift


def summarise(
    sample: Sample,
    fit: ArmsFit,
    target: Target,
    level: float,
    planned_rows: int | None,
    seed: int,
    experiment: bool,
) -> Findings:
    """The table of arms, their levels and the headline's lift. An `experiment` gets their chart."""
    rate = target.small_sample and "denominator" not in sample.roles
    nil = not sample.outcome[sample.roles["treatment"] == 0].any()
    scale = _Scale(two_values(sample.outcome) if rate else None, sample.outcome.min() < 0, nil)
    rows = fit.rows_used or sample.n
    looks = None if planned_rows is None else fixed_level(level, rows, planned_rows)
    joint, table = pointwise_level(fit.correlations, level, seed), []
    effects = [fit.estimates[0], *(pair.effect for pair in fit.pairs[1:])]
    for name, pair, effect in zip(sample.levels["treatment"][1:], fit.pairs, effects, strict=True):
        row, band = analytic_row(effect, level), analytic_row(effect, joint)
        own: dict[str, Any] = {
            "level": name,
            **row.model_dump(exclude={"estimator"}),
            "n": rows,
        }
        own |= {"band_low": band.conf_low, "band_high": band.conf_high}
        own["p_adjusted"] = joint_p_value(fit.correlations, row.p_value, seed)
        if planned_rows is not None:
            row = sequential_row(effect, level, rows, planned_rows)
            own |= {"sequential_low": row.conf_low, "sequential_high": row.conf_high}
            own["sequential_p_value"] = row.p_value
        table.append(own | {"lift": _lift(scale, pair, level, looks), "warnings": pair.doubts})
    levels = [scale.levels(pair, level) for pair in fit.pairs]
    named = dict(zip(arm_names(sample), [levels[0][0], *(own[1] for own in levels)], strict=True))
    diagnostics: dict[str, object] = {
        "arms": table,
        "arm_means": {name: own.estimate for name, own in named.items()},
        "arm_intervals": [
            {"arm": name, **{key: getattr(own, key) for key in _KEYS}}
            for name, own in named.items()
        ],
    }
    if table[0]["lift"] is None:
        diagnostics["lift_unavailable"] = "the control's level is not clearly above zero"
    else:
        diagnostics["lift"] = table[0]["lift"]
    plain_mean = "denominator" not in sample.roles and target.quantile is None
    if plain_mean and (scale.values or (not rate and two_values(sample.outcome))) == (0, 1):
        diagnostics["outcome_is_rate"] = True
    if ratio := scale.ratio(fit.pairs[0], level):
        diagnostics["risk_ratio"] = dict(zip(_KEYS, ratio, strict=True))
    elif not scale.signed:
        diagnostics["risk_ratio_unavailable"] = "an arm's mean is not above zero"
    charts = (effects_chart(table, sample.levels["treatment"][0]),)
    return Findings(diagnostics, charts=charts * (experiment or len(table) > 1))
