"""The diagnostics and warnings that come with every estimate."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from effectflow.designs.ate.estimators import DEFAULT_CLIP, FLOOR, Target, clip_bounds
from effectflow.inference.errors import cluster_sums
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import Estimator
from effectflow.schemas.fits import Findings
from effectflow.schemas.results import StudyWarning
from effectflow.schemas.sample import Sample

ARMS = ("untreated", "treated")
# The residual estimator has no outcome model to stand in for missing counterparts.
_MOST_UNMATCHED = {"augmented": 0.05, "residual": 0.01}
_MOST_CLIPPED = 0.1
_FEW_EFFECTIVE = 30
_LARGEST_RESIDUALS = 5


def merged(*parts: Findings) -> Findings:
    """Several findings as one, in order."""
    diagnostics = {key: value for part in parts for key, value in part.diagnostics.items()}
    return Findings(diagnostics, tuple(warning for part in parts for warning in part.warnings))


def effective_size(weights: Floats) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def overlap(sample: Sample, raw: Floats, weights: Floats, target: Target) -> Findings:
    """How far the arms overlap, from the headline's propensities before clipping and its weights.

    A row is unmatched when its propensity is beyond 1% or 99% at an end that the estimand divides
    by. That doesn't depend on `clip`, so no setting can silence the warning.
    """
    treated, clipped, estimand = sample.roles["treatment"], target.clipped(raw), target.estimand
    moved = np.abs(clipped - raw) > 2 * FLOOR
    unmatched = np.abs(np.clip(raw, *clip_bounds(estimand, None)) - raw) > 2 * FLOOR
    population = sample.weights * treated if estimand == "att" else sample.weights
    arms = {name: treated == arm for arm, name in enumerate(ARMS)}
    diagnostics: dict[str, Any] = {
        "overlap": [
            {
                "arm": name,
                "rows": int(rows.sum()),
                "clipped": int(moved[rows].sum()),
                "lowest_propensity": clipped[rows].min(),
                "highest_propensity": clipped[rows].max(),
                "largest_weight": weights[rows].max(),
            }
            for name, rows in arms.items()
        ],
        "clip_bounds": [round(bound, 11) for bound in target.bounds],
        "rows_clipped": int(moved.sum()),
        "unmatched_share": float(np.average(unmatched, weights=population)),
        "effective_sample_size": {name: effective_size(weights[r]) for name, r in arms.items()},
    }
    units = {n: effective_size(cluster_sums(weights * r, sample.clusters)) for n, r in arms.items()}
    return Findings(diagnostics, tuple(_overlap_warnings(sample, diagnostics, units, target)))


def _overlap_warnings(
    sample: Sample, found: dict[str, Any], units: dict[str, float], target: Target
) -> Iterator[StudyWarning]:
    estimand = target.estimand
    if found["unmatched_share"] > _MOST_UNMATCHED[target.estimator]:
        who, where, remedy = "treated rows", f"above {1 - DEFAULT_CLIP:g}", ""
        if estimand == "ate":
            who, where = "rows", f"below {DEFAULT_CLIP:g} or {where}"
            remedy = ", or estimand: att if every treated row has untreated counterparts"
        yield StudyWarning(
            code="poor_overlap",
            message=f"The arms overlap too little to estimate the {estimand.upper()}: "
            f"{found['unmatched_share']:.0%} of the {who} have a propensity {where}, and almost "
            "no counterpart in the other arm. For them the estimate is an extrapolation, which "
            f"the interval doesn't allow for. Use estimand: overlap{remedy}.",
        )
    elif found["rows_clipped"] > _MOST_CLIPPED * sample.n:
        yield StudyWarning(
            code="many_rows_clipped",
            message=f"The propensity was clipped in {found['rows_clipped']:,} of {sample.n:,} "
            "rows, so the weights no longer balance the arms. Lower 'clip', or remove it.",
        )
    name = min(units, key=units.__getitem__)
    if units[name] < _FEW_EFFECTIVE:
        yield StudyWarning(
            code="small_effective_sample",
            message=f"After weighting, the {name} arm is worth about {units[name]:.0f} equally "
            f"weighted {'clusters' if sample.clustered else 'rows'}, so the interval may be too "
            "short. Add data"
            + ("." if estimand == "overlap" else ", or use estimand: overlap for evener weights."),
        )


def log_loss(sample: Sample, propensity: Floats | float) -> float:
    """The mean negative log likelihood of the treatments."""
    own = np.where(sample.roles["treatment"] == 1, propensity, 1 - propensity)
    return float(-np.average(np.log(np.maximum(own, FLOOR)), weights=sample.weights))


def out_of_fold_fit(sample: Sample, propensity: Floats, means: Floats) -> Findings:
    """How well the nuisances predict rows that they didn't see, beside a constant."""
    treated, share = sample.roles["treatment"] == 1, sample.weights / sample.weights.sum()
    squares = share * (sample.outcome - np.where(treated, means[1], means[0])) ** 2
    variance = share @ (sample.outcome - share @ sample.outcome) ** 2
    diagnostics = {
        "propensity_log_loss": log_loss(sample, propensity),
        "constant_log_loss": log_loss(sample, float(share @ treated)),
        "outcome_mse": squares.sum(),
        "outcome_r_squared": 1 - squares.sum() / variance,
    }
    largest = np.partition(squares, -_LARGEST_RESIDUALS)[-_LARGEST_RESIDUALS:].sum()
    # In a small sample, a few rows hold half of the squares even under normal noise.
    if sample.n < 100 or largest <= max(squares.sum() / 2, 1e-18 * variance):
        return Findings(diagnostics)
    message = (
        f"{_LARGEST_RESIDUALS} rows hold {largest / squares.sum():.0%} of the unexplained "
        f"variance of {sample.names['outcome']!r}. With tails this heavy, a mean effect may not "
        "exist and its interval is unreliable. Check those rows' outcome and covariates for "
        "errors, or transform or cap the extreme values."
    )
    return Findings(diagnostics, (StudyWarning(code="heavy_tails", message=message),))


def splits(values: Sequence[float], errors: Sequence[float], headline: Estimator) -> Findings:
    """The augmented estimate's spread over the random splits."""
    spread = float(np.std(values, ddof=1)) if len(values) > 1 else None
    diagnostics = {"split_estimates": values, "split_spread": spread}
    if headline != "augmented" or spread is None or spread <= np.median(errors):
        return Findings(diagnostics)
    message = (
        f"The estimate runs from {min(values):.4g} to {max(values):.4g} over the splits, more "
        "than its sampling error explains. Raise 'repeats' or 'folds', or use simpler models."
    )
    return Findings(diagnostics, (StudyWarning(code="unstable_splits", message=message),))
