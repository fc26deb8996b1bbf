"""What if a confounder was missed?

Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long story short", bound the bias by
√(σ²ν²)·√(c_y·c_d/(1 - c_d)). σ² is the outcome's residual variance, and ν² the mean square of the
weight that multiplies a residual. The confounder would explain the share c_y of the first, and the
share c_d of what the second would be if it were known.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from effectflow.designs.ate.diagnostics.figures import sensitivity_chart
from effectflow.designs.ate.diagnostics.yardstick import Yardstick, strongest_covariate
from effectflow.designs.ate.estimators import Target
from effectflow.inference.errors import cluster_sums
from effectflow.inference.intervals import critical_value
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import Estimand
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.sample import Sample
from effectflow.scores.effect import Effect, mean_of


def _weight_square(sample: Sample, propensity: Floats, estimand: Estimand) -> Effect:
    """ν², in the form that is insensitive to small errors in the propensity if that is positive."""
    treated, weights = sample.roles["treatment"], sample.weights
    if estimand == "overlap":
        return 1 / mean_of((treated - propensity) ** 2, weights)
    counted = tilt = np.ones(1)
    if estimand == "att":
        counted, tilt = (v / np.average(treated, weights=weights) for v in (treated, propensity))
    else:
        propensity = _normalised(treated, propensity, weights)
    squares = (tilt / np.where(treated == 1, propensity, 1 - propensity)) ** 2
    steady = mean_of(2 * counted * tilt / (propensity * (1 - propensity)) - squares, weights)
    return steady if steady.value > 0 else mean_of(squares, weights)


def _normalised(treated: Floats, propensity: Floats, weights: Floats) -> Floats:
    """The propensities whose inverses are the estimate's normalised weights, if there are such."""
    ones = np.average(treated / propensity, weights=weights)
    zeros = np.average((1 - treated) / (1 - propensity), weights=weights)
    scaled = np.where(treated == 1, propensity * ones, 1 - (1 - propensity) * zeros)
    return scaled if scaled.min() > 0 and scaled.max() < 1 else propensity


@dataclass(frozen=True)
class BiasBounds:
    """The estimate, and `scale` = √(σ²ν²), with the covariance of the two."""

    estimate: float
    scale: float
    covariance: Floats
    critical: float

    @classmethod
    def of(cls, sample: Sample, fit: Fit, estimand: Estimand, level: float) -> "BiasBounds":
        rows, headline = fit.rows, fit.estimates[0]
        own = np.where(sample.roles["treatment"] == 1, rows["treated_mean"], rows["untreated_mean"])
        noise = mean_of((sample.outcome - own) ** 2, sample.weights)
        weight = _weight_square(sample, rows["propensity"], estimand)
        scale = math.sqrt(noise.value * weight.value)
        moves = noise.value * weight.influence + weight.value * noise.influence
        sums = cluster_sums(moves / (2 * scale or math.inf), sample.clusters)
        both = np.array([fit.influence[:, 0], sums])
        critical = critical_value(level, 0.0, headline.degrees_of_freedom)
        if headline.interval is not None:  # its longer side stands in
            ends = np.subtract(headline.interval.limits(level), headline.value)
            critical = max(critical, float(np.abs(ends).max()) / headline.std_error)
        return cls(headline.value, scale, both @ both.T, critical)

    def at(self, outcome_share: float, treatment_share: float) -> dict[str, float]:
        """How far the effect could lie either way, and the same with its sampling error."""
        strength = math.sqrt(outcome_share * treatment_share / (1 - treatment_share))
        low, high = (self.estimate + way * strength * self.scale for way in (-1, 1))
        below, above = (
            self.critical * math.sqrt(max(slopes @ self.covariance @ slopes, 0))
            for slopes in np.array([[1, -strength], [1, strength]])
        )
        return {"low": low, "high": high, "conf_low": low - below, "conf_high": high + above}

    def robustness(self, prefix: str = "") -> float:
        """The least c_y = c_d at which the bounds, or with "conf_" their interval, hold zero."""
        safe, enough = 0.0, 1 - 1e-12
        for _ in range(50):
            share = (safe + enough) / 2
            ends = self.at(share, share)
            holds = ends[f"{prefix}low"] <= 0 <= ends[f"{prefix}high"]
            safe, enough = (safe, share) if holds else (share, enough)
        return safe


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.1 <= share < 0.99 else f"{share:.1%}"


def _verdict(sample: Sample, robustness: float, yardstick: Yardstick | None, known: bool) -> str:
    treatment, outcome = sample.names["treatment"], sample.names["outcome"]
    found = (
        f"a missed confounder would have to explain {_percent(robustness)} of the remaining "
        f"variation in both {treatment} and {outcome} to bring the estimate to zero"
    )
    if known:
        return f"Random assignment rules out confounding; if it failed, {found}."
    if yardstick is not None:
        found += (
            f"; the strongest measured covariate, {yardstick.covariate}, explains "
            f"{_percent(yardstick.treatment_share)} and {_percent(yardstick.outcome_share)}"
        )
    return f"A{found[1:]}."


def analysis(sample: Sample, fit: Fit, target: Target, strength: float, level: float) -> Findings:
    """The robustness value, the bounds at a stated strength, and at a measured covariate's."""
    bounds, yardstick = (
        BiasBounds.of(sample, fit, target.estimand, level),
        strongest_covariate(sample),
    )
    if not bounds.scale > 0:
        return Findings(
            {"sensitivity_verdict": "The models leave nothing for a confounder to explain."}
        )
    robustness = bounds.robustness()
    diagnostics: dict[str, Any] = {
        "robustness_value": robustness,
        "robustness_value_interval": bounds.robustness("conf_"),
        "sensitivity_bounds": {"strength": strength, **bounds.at(strength, strength)},
        "sensitivity_verdict": _verdict(sample, robustness, yardstick, target.known),
    }
    marks = {"The stated strength": (strength, strength)}
    if yardstick is not None:
        shares = (yardstick.outcome_share, yardstick.treatment_share)
        diagnostics["strongest_covariate"] = {**vars(yardstick), **bounds.at(*shares)}
        marks[f"As strong as {yardstick.covariate}"] = (shares[1], shares[0])
    chart = sensitivity_chart(bounds.estimate, bounds.scale, robustness, marks)
    return Findings(diagnostics, charts=(chart,))
