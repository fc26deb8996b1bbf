"""The charts that both discontinuity designs draw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyvander

from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.discontinuity.sides import Side
from effectflow.designs.discontinuity.window import MIN_ROWS, Window
from effectflow.inference.errors import cluster_sums
from effectflow.inference.intervals import critical_value
from effectflow.reports.formats import percent
from effectflow.schemas.arrays import Floats
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import mention
from effectflow.schemas.results import Row

_BINS = 20  # on each side, at most
_ROWS_PER_BIN = 10
_BANDWIDTHS_SHOWN = 3
_COVARIATES_SHOWN = 20


@dataclass(frozen=True)
class _Curve:
    """One side's fit on a grid of scores, with its errors and their degrees of freedom."""

    x: Floats
    y: Floats
    errors: Floats
    freedom: int


@dataclass(frozen=True)
class Binned:
    """Binned means of a variable near the cutoff, with a window's fit on each side."""

    name: str
    score: str
    label: str
    rule: Rule
    bandwidth: float
    clustered: bool
    points: Floats
    curves: tuple[_Curve, ...]

    @classmethod
    def of(cls, name: str, window: Window, values: Floats, score: str, label: str) -> "Binned":
        sides, rule, own = window.sides, window.sides.rule, values[window.rows]
        points, curves, cutoff = [], [], rule.cutoff - rule.origin
        weights = np.array([window.coefficient_weights(k) for k in range(window.degree + 1)])
        influence = weights * window.residuals(own)
        for side, part, sign in zip(sides.both, window.parts, (-1, 1), strict=True):
            turn = sign * rule.direction
            distance, means = _binned(
                side.within(_BANDWIDTHS_SHOWN * window.bandwidth, "uniform"), values
            )
            points.append([cutoff + turn * distance, means])
            grid = np.linspace(0, min(window.bandwidth, side.distance[-1]), 20)
            powers, terms = polyvander(grid, window.degree), influence[:, part]
            if sides.clustered:
                clusters = np.unique(window.clusters[part], return_inverse=True)[1]
                terms = np.array([cluster_sums(each, clusters) for each in terms])
            rows, groups = part.stop - part.start, terms.shape[1]
            factor = groups / max(groups - 1, 1) * (rows - 1) / (rows - len(weights))
            errors = np.sqrt(factor * np.abs((powers @ (terms @ terms.T) * powers).sum(axis=1)))
            fitted = powers @ (weights[:, part] @ own[part])
            curves.append(_Curve(cutoff + turn * grid, fitted, errors, groups - 1))
        told = (name, score, label, rule, window.bandwidth, sides.clustered)
        return cls(*told, np.hstack(points), tuple(curves))

    def chart(self, level: float) -> Chart:
        """The figure. A side whose rows are all in one cluster has no band."""
        parts = []
        for own in self.curves:
            reach = own.errors * (critical_value(level, 0, own.freedom) if own.freedom else np.nan)
            # The missing value at the end keeps the two sides apart.
            parts.append(np.c_[[own.x, own.y, own.y - reach, own.y + reach], [np.nan] * 4])
        x, y, low, high = np.hstack(parts)
        band = f"{percent(level)} band"
        noise = "noise shared within clusters" if self.clustered else "noise in independent rows"
        return Chart(
            name=self.name,
            title=f"The {self.name} near the cutoff",
            caption=f"Binned means of {self.label}, with the local fit within the bandwidth of "
            f"{self.rule.length(self.bandwidth, 4)}. A real change shows in the points as well as "
            f"in the lines. The {band} holds at each score on its own, and allows for {noise}, but "
            "not for bias from curvature or for estimating any covariates' part. So judge the "
            "effect by its interval, not by whether the bands overlap.",
            x_label=self.rule.axis(self.score),
            y_label=self.label,
            layers=(
                Layer(kind="points", label="Binned means", x=self.points[0], y=self.points[1]),
                Layer(kind="line", label="Local fit", x=x, y=y),
                Layer(kind="x_rule", label="Cutoff", x=[self.rule.cutoff - self.rule.origin]),
                Layer(kind="band", label=band, x=x, low=low, high=high),
            ),
        )


def binned_findings(plots: Sequence[Binned], level: float) -> Findings:
    """The figures, with their bands at the study's level."""
    return Findings(charts=tuple(plot.chart(level) for plot in plots))


def _binned(side: Side, values: Floats) -> tuple[Floats, Floats]:
    """The mean distance and value in bins of about equal size that keep tied rows together."""
    count = int(np.clip(len(side) // _ROWS_PER_BIN, 1, _BINS))
    starts = np.unique(
        np.searchsorted(side.distance, side.distance[np.arange(count) * len(side) // count])
    )
    shown = np.diff(starts, append=len(side)) >= MIN_ROWS
    total, distance, value = (
        np.add.reduceat(side.weights * terms, starts)[shown]
        for terms in (1, side.distance, values[side.rows])
    )
    return distance / total, value / total


def density_chart(score: Floats, rule: Rule, name: str) -> Chart:
    """A histogram with an edge between the sides, and as many grid points in every bin."""
    above = rule.assigned(score) == (rule.direction == 1)
    middle = (score[above].min() + score[~above].max()) / 2
    step = np.median(np.diff(np.unique(score)))
    low, high = np.quantile(score, [0.01, 0.99])
    bins = np.clip(len(score) // _ROWS_PER_BIN, 2, 2 * _BINS)
    width = step * max(1, round((max(high, middle) - min(low, middle)) / bins / step))
    before, after = (max(1, int((gap + step) / width)) for gap in (middle - low, high - middle))
    counts, edges = np.histogram(score, middle + width * np.arange(-before, after + 1))
    return Chart(
        name="density",
        title="The density of the score",
        caption=f"Rows in each bin of {mention(name)}. A pile on one side of the cutoff, with a "
        "dip on the other, suggests that people placed themselves.",
        x_label=rule.axis(mention(name)),
        y_label="Rows",
        layers=(
            Layer(kind="histogram", label="Rows", x=edges - rule.origin, y=counts),
            Layer(kind="x_rule", label="Cutoff", x=[rule.cutoff - rule.origin]),
        ),
    )


def intervals(
    x: Sequence[float], rows: Sequence[Row], scales: Sequence[float] | float = 1
) -> Layer:
    """Estimates with their intervals, each divided by its scale."""
    y, low, high = np.divide(
        [[getattr(row, field) for row in rows] for field in ("estimate", "conf_low", "conf_high")],
        scales,
    )
    label, unbounded = "Estimate and interval", bool(np.isinf([low, high]).any())
    return Layer(kind="points", label=label, x=x, y=y, low=low, high=high, open_ended=unbounded)


def balance_chart(rows: Sequence[Row], scales: Sequence[float]) -> Chart:
    """The first few covariates' changes, in standard deviations."""
    shown = min(len(rows), _COVARIATES_SHOWN)
    which = "each covariate" if shown == len(rows) else f"the {shown} least balanced covariates"
    return Chart(
        name="balance",
        title="Covariate balance at the cutoff",
        caption=f"The change at the cutoff in {which}. The intervals are not adjusted for the "
        f"number of covariates ({len(rows):,}), so a few can miss zero by chance.",
        y_label="Change, in standard deviations",
        layers=(
            intervals(range(shown), rows[:shown], scales[:shown]),
            Layer(kind="y_rule", label="No change", y=[0]),
        ),
        categories=tuple(mention(row.estimator) for row in rows[:shown]),
        horizontal=True,
    )


def sensitivity_chart(
    setting: str, values: Sequence[float], rows: Sequence[Row], used: float, advice: str
) -> Chart:
    """The estimate and its interval at several values of one setting."""
    return Chart(
        name=f"{setting}_sensitivity",
        title=f"Sensitivity to '{setting}'",
        caption=f"The estimate and its interval at other values of '{setting}'. {advice}",
        x_label=setting,
        y_label="Estimated effect",
        layers=(
            intervals(values, rows),
            Layer(kind="x_rule", label="Value used", x=[used]),
            Layer(kind="y_rule", label="No effect", y=[0]),
        ),
    )
