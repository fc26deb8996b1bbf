"""What if a confounder was missed?

Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long story short", bound the bias by
√(σ²ν²)·√(c_y·c_d/(1 - c_d)). σ² is the outcome's residual variance, and ν² the mean square of the
weight that multiplies a residual. The confounder would explain the share c_y of the first, and the
share c_d of what the second would be if it were known.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from effectflow.inference.errors import cluster_sums
from effectflow.inference.intervals import critical_value
from effectflow.schemas.arrays import Floats
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.naming import mention
from effectflow.schemas.sample import Sample
from effectflow.scores.effect import Effect
from effectflow.scores.yardstick import Yardstick, strongest_covariate

_CONTOURS = (0.5, 1.0, 1.5)  # biases, as multiples of the estimate


@dataclass(frozen=True)
class BiasBounds:
    """The estimate, and `scale` = √(σ²ν²), with the covariance of the two."""

    estimate: float
    scale: float
    covariance: Floats
    critical: float

    @classmethod
    def of(
        cls, sample: Sample, fit: Fit, noise: Effect, weight: Effect, level: float
    ) -> "BiasBounds":
        """`noise` is σ², and `weight` is ν²."""
        headline = fit.estimates[0]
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
        f"variation in both {mention(treatment)} and {mention(outcome)} to bring the estimate to "
        "zero"
    )
    if known:
        return f"Random assignment rules out confounding; if it failed, {found}."
    if yardstick is not None:
        found += (
            f"; the strongest measured covariate, {mention(yardstick.covariate)}, explains "
            f"{_percent(yardstick.treatment_share)} and {_percent(yardstick.outcome_share)}"
        )
    return f"A{found[1:]}."


def confounder_findings(
    sample: Sample, bounds: BiasBounds, strength: float, known: bool = False
) -> Findings:
    """The robustness value, the bounds at a stated strength, and at a measured covariate's.

    `known` says that the treatment was assigned at random, with known chances.
    """
    yardstick = strongest_covariate(sample)
    if not bounds.scale > 0:
        return Findings(
            {"sensitivity_verdict": "The models leave nothing for a confounder to explain."}
        )
    robustness = bounds.robustness()
    diagnostics: dict[str, Any] = {
        "robustness_value": robustness,
        "robustness_value_interval": bounds.robustness("conf_"),
        "sensitivity_bounds": {"strength": strength, **bounds.at(strength, strength)},
        "sensitivity_verdict": _verdict(sample, robustness, yardstick, known),
    }
    marks = {"The stated strength": (strength, strength)}
    if yardstick is not None:
        shares = (yardstick.outcome_share, yardstick.treatment_share)
        diagnostics["strongest_covariate"] = {**vars(yardstick), **bounds.at(*shares)}
        marks[f"As strong as {mention(yardstick.covariate)}"] = (shares[1], shares[0])
    chart = _chart(bounds.estimate, bounds.scale, robustness, marks)
    return Findings(diagnostics, charts=(chart,))


def _chart(
    estimate: float, scale: float, robustness: float, marks: Mapping[str, tuple[float, float]]
) -> Chart:
    """Contours of the bound that is nearer zero. `scale` is the bias per unit of strength, and a
    mark has a share of the treatment and a share of the outcome."""
    reach = min(max(2.5 * robustness, 1.2 * np.max(list(marks.values()))), 0.99)
    unit = estimate if robustness > reach / 20 else np.copysign(scale * reach / 3, estimate)
    layers = []
    for multiple in _CONTOURS:
        ratio = (multiple * unit / scale) ** 2
        if (start := ratio / (reach + ratio)) < reach:
            x = np.geomspace(start, reach, 60)
            label = f"The effect could be {estimate - multiple * unit:z.3g}"
            layers.append(Layer(kind="line", label=label, x=100 * x, y=100 * ratio * (1 - x) / x))
    layers += [
        Layer(kind="points", label=name, x=[100 * x], y=[100 * y]) for name, (x, y) in marks.items()
    ]
    return Chart(
        name="sensitivity",
        title="What if a confounder was missed?",
        caption="Each curve joins the strengths at which a missed confounder could move the "
        "estimate to the value shown. Strength is the share that it would explain of the "
        "variation that the covariates leave unexplained.",
        x_label="Share of the treatment explained, %",
        y_label="Share of the outcome explained, %",
        layers=tuple(layers),
    )
