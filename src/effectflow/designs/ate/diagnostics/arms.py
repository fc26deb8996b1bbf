"""Compared with what? Each arm's adjusted mean, and their ratio."""

import math
from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.ate import estimators
from effectflow.designs.ate.estimators import ARMS, Target, response
from effectflow.inference.intervals import critical_value
from effectflow.inference.rare_events import Rate
from effectflow.learners.training import Training
from effectflow.numerics.linear import effective_size, two_values
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import correct
from effectflow.scores.contrasts import arm_shares, doubly_robust
from effectflow.scores.effect import Effect

_FEW_EVENTS = 25  # effective events in an arm, below which its limits are Wilson's


@dataclass(frozen=True)
class _Mean:
    """An arm's mean with its interval. `rare` says that the limits are Wilson's."""

    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    rare: bool = False


def _arm_effects(data: Training, fit: Fit, shares: Floats, target: Target) -> list[Effect]:
    """Each arm's half of the augmented estimate, moved so that the two differ by the table's row,
    which may be the median of several splits."""
    everyone = data.weights * estimators.population(
        data.arms, fit.rows["propensity"], target.estimand
    )
    means = np.column_stack([fit.rows[f"{name}_mean"] for name in ARMS])
    arms = [doubly_robust(data.y, data.arms, means, shares, everyone, s) for s in ((1, 0), (0, 1))]
    own = arms[1].value - arms[0].value
    gap = next((item.value for item in fit.estimates if item.name == "augmented"), own) - own
    moves = (-gap, 0.0) if target.estimand == "att" else (-gap / 2, gap / 2)
    return [replace(arm, value=arm.value + move) for arm, move in zip(arms, moves, strict=True)]


def _mean(sample: Sample, effect: Effect, target: Target, level: float) -> _Mean:
    """Only the arm's own rows have weight in its mean."""
    found, shares = correct(effect, sample, target.small_sample), effect.weighting()[0]
    mean, error = effect.value, found.std_error
    critical, size = critical_value(level, 0.0, found.degrees_of_freedom), effective_size(shares)
    plain = _Mean(mean, error, mean - critical * error, mean + critical * error)
    if not (values := two_values(sample.outcome)) or not target.small_sample:
        return plain
    low, span = values[0], values[1] - values[0]
    rate = min(max((mean - low) / span, 0), 1)
    if rate * (1 - rate) * error > 0:
        size = min(size, rate * (1 - rate) * (span / error) ** 2)
    if size * min(rate, 1 - rate) >= _FEW_EVENTS:
        return plain
    mean, (fall, rise) = low + span * rate, Rate(span, rate, size).distances(critical)
    return _Mean(mean, error, max(mean - fall, low), min(mean + rise, values[1]), rare=True)


def _ratio_from_limits(base: _Mean, top: _Mean) -> tuple[float, float]:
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


def _log_ratio_margin(
    sample: Sample, fit: Fit, arms: list[Effect], shares: Floats, target: Target, level: float
) -> float:
    """By the delta method. It is stretched as the difference's error is, by the spread over splits
    and by any fixed effects."""
    gap = (arms[1] - arms[0]).in_cells(shares, arms[0].weighting()[1])
    log = replace(
        gap, influence=arms[1].influence / arms[1].value - arms[0].influence / arms[0].value
    )
    found, error = (correct(effect, sample, target.small_sample) for effect in (log, gap))
    full = next((e.std_error for e in fit.estimates if e.name == "augmented"), error.std_error)
    stretch = full / (error.std_error or math.inf)
    return critical_value(level, 0.0, found.degrees_of_freedom) * found.std_error * stretch


def arm_means(sample: Sample, fit: Fit, target: Target, level: float) -> Findings:
    """The means that the estimand's population would have without and with the treatment."""
    data = response(sample)
    shares = arm_shares(data.arms, fit.rows["weight"])
    arms = _arm_effects(data, fit, shares, target)
    base, top = (_mean(sample, arm, target, level) for arm in arms)
    named, keys = dict(zip(ARMS, (base, top), strict=True)), ("estimate", "conf_low", "conf_high")
    diagnostics: dict[str, object] = {
        "arm_means": {name: mean.estimate for name, mean in named.items()},
        "arm_intervals": [
            {"arm": name, **{key: getattr(mean, key) for key in keys}}
            for name, mean in named.items()
        ],
    }
    if sample.outcome.min() < 0:
        return Findings(diagnostics)
    defined = base.estimate > 0 and sample.outcome[data.arms == 0].any()
    if not defined or (top.estimate <= 0 and not top.rare):
        return Findings(
            {**diagnostics, "risk_ratio_unavailable": "an arm's mean is not above zero"}
        )
    ratio = top.estimate / base.estimate
    if base.rare or top.rare:
        ends = _ratio_from_limits(base, top)
    else:
        margin = min(_log_ratio_margin(sample, fit, arms, shares, target, level), 700)
        ends = ratio * math.exp(-margin), ratio * math.exp(margin)
    return Findings({**diagnostics, "risk_ratio": dict(zip(keys, (ratio, *ends), strict=True))})
