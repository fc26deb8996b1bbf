"""What the weights achieve: the overlap chart, and the covariates' balance before and after.

Equal means are not enough. A U shape shows only in a covariate's square, a slope in the logarithm
of a skewed one only in its ranks, and an interaction only in a product.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from effectflow.designs.ate.diagnostics.figures import balance_chart, overlap_chart
from effectflow.designs.ate.estimators import Target, arm_names, balancing_weights
from effectflow.designs.ate.pairs import ArmsFit
from effectflow.inference.intervals import critical_value
from effectflow.learners.logit import blocks
from effectflow.learners.stack.features import binned
from effectflow.numerics.linear import effective_size
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import listing
from effectflow.schemas.fits import Findings, merged
from effectflow.schemas.naming import quoted, quoted_list
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample

_BALANCED = 0.1
_GROSS = 0.25  # a limit above this can't tell balance from its lack
_MOSTLY_LOST = 0.5
_BY_CHANCE = 0.01
_FALSE_ALARMS = {"means": 0.03, "shapes": 0.01, "products": 0.01}
_MOST_PAIRED = 50
_MOST_PRODUCTS = 10
_MOST_SHAPES = 30
_FARTHEST_SCORE = 2.5

Row = dict[str, Any]


class _Scales:
    """Measures one term's imbalance, and how much of it chance alone could leave."""

    def __init__(self, sample: Sample, weights: Floats, arm: int) -> None:
        self.arms = [np.flatnonzero(sample.roles["treatment"] == own) for own in (0, arm)]
        parts = ([w[rows] for rows in self.arms] for w in (sample.weights, weights))
        self.before, self.after = ([w / (w.sum() or 1) for w in own] for own in parts)
        self.noise = float(np.linalg.norm(np.concatenate(self.after)))
        self.clusters = [sample.clusters[rows] for rows in self.arms] if sample.clustered else None
        self.count = int(sample.clusters.max()) + 1
        units = map(np.bincount, self.clusters, self.after) if self.clusters else self.after
        self.freedom = max(min(1 / float(unit @ unit) for unit in units) - 1, 1)
        names = arm_names(sample)
        self.names, self.comparisons = (names[0], names[arm]), len(names) - 1

    def critical(self, family: str, tests: int) -> float:
        """Bonferroni's, so that a sound study seldom fails however many terms it has."""
        share = _FALSE_ALARMS[family] / (max(tests, 1) * self.comparisons)
        return critical_value(1 - share, 0.0, 2 * self.freedom)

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
            "covariate": name if self.comparisons == 1 else f"{name}, in {self.names[1]}",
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
    if len(scores) < 2:
        return
    names, gaps = list(scores), np.zeros((len(scores),) * 2)
    contrast = np.zeros(len(scores[names[0]]))
    contrast[scales.arms[0]], contrast[scales.arms[1]] = -scales.before[0], scales.before[1]
    for rows in blocks(len(contrast)):
        part = np.array([column[rows] for column in scores.values()], dtype=float)
        gaps += (part * contrast[rows]) @ part.T
    first, second = np.triu_indices(len(names), 1)
    critical = scales.critical("products", len(first))
    for pair in np.argsort(-np.abs(gaps[first, second]).round(6), kind="stable")[:_MOST_PRODUCTS]:
        one, other = names[first[pair]], names[second[pair]]
        product = scores[one].astype(float) * scores[other]
        yield scales.row(f"{one} times {other}", product, critical)


def _shapes(scales: _Scales, columns: dict[str, Floats], means: list[Row]) -> list[Row]:
    """Ranks, squares and leading products, all of normal scores: the least balanced first."""
    gaps = {name: abs(row["before"]) for name, row in zip(columns, means, strict=True)}
    paired, kept, table = sorted(gaps, key=lambda name: -gaps[name])[:_MOST_PAIRED], {}, []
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


def weighting(sample: Sample, fit: ArmsFit, target: Target) -> Findings:
    """Overlap and balance, under the propensities and weights of the headline estimate."""
    chart = overlap_chart(sample, fit.rows["propensity"])
    columns = {
        name: covariates.matrix[:, j]
        for covariates in sample.covariate_sets.values()
        for j, name in enumerate(covariates.names)
    }
    if not columns:
        return Findings(charts=(chart,))
    arms = sample.roles["treatment"].astype(np.intp)
    means, shapes, thin = list[Row](), list[Row](), list[str]()
    for arm in range(1, len(target.floors)):
        weights = sample.weights * balancing_weights(arms, fit.chances, target.estimand, arm)
        scales = _Scales(sample, weights, arm)
        critical = scales.critical("means", len(columns))
        own = [scales.row(name, column, critical) for name, column in columns.items()]
        means, shapes = means + own, shapes + _shapes(scales, columns, own)
        thin += [] if target.known else _too_few(scales, own)
    largest = {when: max(abs(row[when]) for row in means) for when in ("before", "after")}
    return merged(
        _constant(sample, columns, target),
        Findings(
            {"balance": means, "balance_beyond_means": shapes, "largest_imbalance": largest},
            (_imbalance(means + shapes, thin),),
            (chart, balance_chart(means + [row for row in shapes if _excess(row) > 1])),
        ),
    )


def _constant(sample: Sample, columns: dict[str, Floats], target: Target) -> Findings:
    """It matters in an arm whose outcomes must stand in for rows unlike its own.

    A rare value often misses a small arm by chance, and always by chance in an experiment. The
    interval then holds, so that is only a remark.
    """
    names, clusters = arm_names(sample), sample.clusters
    arms = names[: {"ate": len(names), "att": 1, "overlap": 0}[target.estimand]]
    parts, least = [], 1.0
    for arm, name in enumerate(arms):
        rows = np.flatnonzero(sample.roles["treatment"] == arm)
        fixed = [term for term, x in columns.items() if not np.ptp(x[rows])]
        parts += [f"{quoted_list(fixed)} among the {name} rows"] * bool(fixed)
        for term in fixed:
            elsewhere = 1 - len(np.unique(clusters[rows])) / (clusters.max() + 1)
            others = np.unique(clusters[columns[term] != columns[term][rows[0]]])
            least = min(least, max(elsewhere, 1 - len(rows) / sample.n) ** len(others))
    doubt = not target.known and least * len(columns) * len(arms) < _BY_CHANCE
    found = f"There is no variation in {', or in '.join(parts)}"
    detail = f"{found}." if doubt else f"{found}, as can happen by chance to a rare value."
    check = Check.judged(
        code="constant_in_one_arm",
        doubt=doubt and parts,
        detail=detail
        if parts
        else f"Every covariate varies among the {' and among the '.join(arms)} rows.",
        remedy="Rows with other values have no counterpart, and the estimate assumes that "
        "those values don't affect that arm's outcome. Merge rare categories, drop those "
        "rows, or use estimand: overlap.",
    )
    return Findings(checks=(check,) * bool(arms), remarks=(detail,) * bool(parts and not doubt))


def _too_few(scales: _Scales, means: list[Row]) -> list[str]:
    """A sentence, if the weights have thrown away so much of an arm that a gross difference passes
    for chance. An arm that was small to begin with is only a small study."""
    sizes = [effective_size(shares) for shares in scales.after]
    arm, worst = int(np.argmin(sizes)), max(means, key=lambda row: abs(row["after"]))
    kept = sizes[arm] / effective_size(scales.before[arm])
    if kept >= _MOSTLY_LOST or round(abs(worst["after"]), 3) <= _GROSS:
        return []
    return [
        f"The {len(scales.arms[arm]):,} {scales.names[arm]} rows are worth only {sizes[arm]:,.0f} "
        f"after weighting, which is too few to show balance: {quoted(worst['covariate'])} still "
        f"differs by {abs(worst['after']):.3f} standard deviations, against a limit of {_GROSS}."
    ]


def _imbalance(table: list[Row], thin: list[str]) -> Check:
    """A difference must be large, and also more than random assignment would often leave."""
    ranked = sorted(table, key=lambda row: -_excess(row))
    failed, worst = [row["covariate"] for row in ranked if _excess(row) > 1], ranked[0]
    if thin and not failed:
        remedy = (
            "Few rows resemble the other arm's, so the estimate leans on the outcome models. Add "
            "comparable rows, or use estimand: overlap."
        )
        return Check.judged(code="imbalance", doubt=True, detail=thin[0], remedy=remedy)
    return Check.judged(
        code="imbalance",
        doubt=failed,
        detail=f"After weighting, the least balanced term is {quoted(worst['covariate'])}, which "
        f"differs between the arms by {abs(worst['after']):.3f} standard deviations against a "
        f"limit of {worst['limit']:.3f}, the larger of {_BALANCED} and what chance would leave.",
        remedy=f"The weights don't balance {listing(failed)}, so the estimate leans on the outcome "
        "models. Try another 'propensity', more 'propensity_covariates', or estimand: overlap.",
    )
