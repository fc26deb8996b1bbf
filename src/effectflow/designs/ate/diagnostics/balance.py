"""What the weights achieve: the overlap chart, and the covariates' balance before and after.

Equal means are not enough. A U shape shows only in a covariate's square, a slope in the logarithm
of a skewed one only in its ranks, and an interaction only in a product.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from effectflow.designs.ate.diagnostics.figures import balance_chart, overlap_chart
from effectflow.designs.ate.estimators import ARMS
from effectflow.inference.intervals import critical_value
from effectflow.learners.logit import blocks
from effectflow.learners.stack.features import binned
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import Estimand
from effectflow.schemas.errors import listing
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.scores.contrasts import arm_shares

_BALANCED = 0.1
_FALSE_ALARMS = {"means": 0.03, "shapes": 0.01, "products": 0.01}
_MOST_PAIRED = 50
_MOST_PRODUCTS = 10
_MOST_SHAPES = 30
_FARTHEST_SCORE = 2.5

Row = dict[str, Any]


class _Scales:
    """Measures one term's imbalance, and how much of it chance alone could leave."""

    def __init__(self, sample: Sample, weights: Floats) -> None:
        treated = sample.roles["treatment"]
        self.arms = [np.flatnonzero(treated == arm) for arm in (0, 1)]
        before, after = (arm_shares(treated.astype(np.intp), w) for w in (sample.weights, weights))
        self.before, self.after = ([w[rows] for rows in self.arms] for w in (before, after))
        self.contrast = before * (2 * treated - 1)
        self.noise = float(np.linalg.norm(after))
        self.clusters = [sample.clusters[rows] for rows in self.arms] if sample.clustered else None
        self.count = int(sample.clusters.max()) + 1
        units = (np.bincount(sample.clusters, after * (treated == arm)) for arm in (0, 1))
        self.freedom = max(min(1 / float(unit @ unit) for unit in units) - 1, 1)

    def critical(self, family: str, tests: int) -> float:
        """Bonferroni's, so that a sound study seldom fails however many terms it has."""
        return critical_value(1 - _FALSE_ALARMS[family] / max(tests, 1), 0.0, 2 * self.freedom)

    def row(self, name: str, column: Floats, critical: float) -> Row:
        """Differences in means, over the arms' pooled standard deviation before weighting."""
        values = [column[rows] for rows in self.arms]
        means, balanced = ([w[a] @ values[a] for a in (0, 1)] for w in (self.before, self.after))
        variances = [self.before[a] @ (values[a] - means[a]) ** 2 for a in (0, 1)]
        # A column that is constant in both arms has only the gap between them as a scale.
        varies = any(np.ptp(part) for part in values)
        spread = (np.sqrt(np.mean(variances)) if varies else abs(means[1] - means[0]) / 2) or 1.0
        sums = [self.after[a] * (values[a] - balanced[a]) for a in (0, 1)]
        if self.clusters:
            zeros, ones = (1.0 * np.bincount(self.clusters[a], sums[a], self.count) for a in (0, 1))
            sums = [ones - zeros]
        noise = max(float(np.sqrt(sum(part @ part for part in sums)) / spread), self.noise)
        return {
            "covariate": name,
            "untreated_mean": means[0],
            "treated_mean": means[1],
            "before": (means[1] - means[0]) / spread,
            "after": (balanced[1] - balanced[0]) / spread,
            "limit": round(max(_BALANCED, critical * noise), 3),
        }


def _excess(row: Row) -> float:
    return float(round(abs(row["after"]), 3) / row["limit"])


def _scores(column: Floats) -> tuple[Floats, bool]:
    """Centred normal scores, and whether the column has more than two values."""
    codes, scores = binned(column)
    scores = np.clip(scores, -_FARTHEST_SCORE, _FARTHEST_SCORE)
    share = np.bincount(codes) / len(codes)
    scores -= share @ scores
    return (scores / (np.sqrt(share @ scores**2) or 1.0))[codes], len(scores) > 2


def _products(scales: _Scales, scores: dict[str, np.ndarray]) -> Iterator[Row]:
    """The pairs that differ most between the arms before weighting."""
    names, gaps = list(scores), np.zeros((len(scores),) * 2)
    for rows in blocks(len(scales.contrast)):
        part = np.array([column[rows] for column in scores.values()], dtype=float)
        gaps += (part * scales.contrast[rows]) @ part.T
    first, second = np.triu_indices(len(names), 1)
    critical = scales.critical("products", len(first))
    for pair in np.argsort(-np.abs(gaps[first, second]).round(6), kind="stable")[:_MOST_PRODUCTS]:
        one, other = names[first[pair]], names[second[pair]]
        product = scores[one].astype(float) * scores[other]
        yield scales.row(f"{one} times {other}", product, critical)


def _shapes(scales: _Scales, columns: dict[str, Floats], means: list[Row]) -> list[Row]:
    """Ranks, squares and leading products, all of normal scores: the least balanced first."""
    leading = sorted(means, key=lambda row: -abs(row["before"]))[:_MOST_PAIRED]
    paired, kept, table = {row["covariate"] for row in leading}, {}, []
    critical = scales.critical("shapes", 2 * len(columns))
    for name, column in columns.items():
        scores, many = _scores(column)
        if many:
            table.append(scales.row(f"{name} by rank", scores, critical))
            table.append(scales.row(f"{name} squared", scores * scores, critical))
        if name in paired:
            kept[name] = scores.astype(np.float32)
    ranked = sorted([*table, *_products(scales, kept)], key=lambda row: -_excess(row))
    keys = ("covariate", "before", "after", "limit")
    return [{key: row[key] for key in keys} for row in ranked[:_MOST_SHAPES]]


def weighting(sample: Sample, fit: Fit, estimand: Estimand) -> Findings:
    """Overlap and balance, under the propensities and weights of the headline estimate."""
    chart = overlap_chart(sample, fit.rows["propensity"])
    columns = {
        name: covariates.matrix[:, j]
        for covariates in sample.covariate_sets.values()
        for j, name in enumerate(covariates.names)
    }
    if not columns:
        return Findings(charts=(chart,))
    scales = _Scales(sample, fit.rows["weight"])
    critical = scales.critical("means", len(columns))
    means = [scales.row(name, column, critical) for name, column in columns.items()]
    shapes = _shapes(scales, columns, means)
    largest = {when: max(abs(row[when]) for row in means) for when in ("before", "after")}
    return Findings(
        {"balance": means, "balance_beyond_means": shapes, "largest_imbalance": largest},
        (*_constant(scales, columns, estimand), _imbalance(means + shapes)),
        (chart, balance_chart(means + [row for row in shapes if _excess(row) > 1])),
    )


def _constant(scales: _Scales, columns: dict[str, Floats], estimand: Estimand) -> Iterator[Check]:
    """It matters in an arm whose outcomes must stand in for rows unlike its own."""
    arms = {"ate": (0, 1), "att": (0,), "overlap": ()}[estimand]
    named = {
        ARMS[arm]: [name for name, x in columns.items() if not np.ptp(x[scales.arms[arm]])]
        for arm in arms
    }
    parts = [f"{listing(names)} among the {arm} rows" for arm, names in named.items() if names]
    if arms:
        yield Check.judged(
            code="constant_in_one_arm",
            doubt=parts,
            detail=f"There is no variation in {', or in '.join(parts)}."
            if parts
            else f"Every covariate varies among the {' and among the '.join(named)} rows.",
            remedy="Rows with other values have no counterpart, and the estimate assumes that "
            "those values don't affect that arm's outcome. Merge rare categories, drop those "
            "rows, or use estimand: overlap.",
        )


def _imbalance(table: list[Row]) -> Check:
    """A difference must be large, and also more than random assignment would often leave."""
    ranked = sorted(table, key=lambda row: -_excess(row))
    failed, worst = [row["covariate"] for row in ranked if _excess(row) > 1], ranked[0]
    return Check.judged(
        code="imbalance",
        doubt=failed,
        detail=f"After weighting, the least balanced term is {worst['covariate']!r}, which differs "
        f"between the arms by {abs(worst['after']):.3f} standard deviations against a limit of "
        f"{worst['limit']:.3f}, the larger of {_BALANCED} and what chance would leave.",
        remedy=f"The weights don't balance {listing(failed)}, so the estimate leans on the outcome "
        "models. Try another 'propensity', more 'propensity_covariates', or estimand: overlap.",
    )
