"""The diagnostics and warnings that come with every estimate."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from effectflow.designs.ate.estimators import DEFAULT_CLIP, FLOOR, clip_bounds
from effectflow.designs.ate.nuisances import HeldOut, Logit
from effectflow.designs.ate.single_index import IndexModel
from effectflow.inference.errors import cluster_sums
from effectflow.inference.intervals import p_value
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import Estimand, Estimator
from effectflow.schemas.fits import Findings
from effectflow.schemas.results import StudyWarning
from effectflow.schemas.sample import Sample

ARMS = ("untreated", "treated")
_MOST_UNMATCHED = 0.05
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


def overlap(
    sample: Sample, raw: Floats, weights: Floats, estimand: Estimand, bounds: tuple[float, float]
) -> Findings:
    """How far the arms overlap, from the headline's propensities before clipping and its weights.

    A row is unmatched when its propensity is beyond 1% or 99% at an end that the estimand divides
    by. That doesn't depend on `clip`, so no setting can silence the warning.
    """
    treated, clipped = sample.roles["treatment"], np.clip(raw, *bounds)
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
        "clip_bounds": [round(bound, 11) for bound in bounds],
        "rows_clipped": int(moved.sum()),
        "unmatched_share": float(np.average(unmatched, weights=population)),
        "effective_sample_size": {name: effective_size(weights[r]) for name, r in arms.items()},
    }
    units = {n: effective_size(cluster_sums(weights * r, sample.clusters)) for n, r in arms.items()}
    return Findings(diagnostics, tuple(_overlap_warnings(sample, diagnostics, units, estimand)))


def _overlap_warnings(
    sample: Sample, found: dict[str, Any], units: dict[str, float], estimand: Estimand
) -> Iterator[StudyWarning]:
    if found["unmatched_share"] > _MOST_UNMATCHED:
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


def _chi_squared_tail(statistic: float, freedom: int) -> float | None:
    """For the two, one or no degrees of freedom that the link test can have."""
    return (None, p_value(math.sqrt(statistic)), math.exp(-statistic / 2))[freedom]


def propensity_model(
    logit: Logit, model: IndexModel | None, folds: Sequence[HeldOut], plain: bool
) -> Findings:
    """The degree, the test of the logit's link, and whether the likelihood has a maximum."""
    separated = (model or logit.model).separated
    tail = _chi_squared_tail(logit.statistic, logit.degrees_of_freedom)
    diagnostics: dict[str, Any] = {
        "separated": separated,
        "logit_link_statistic": None if tail is None else logit.statistic,
        "logit_link_p_value": tail,
    }
    warnings = []
    if separated:
        message = (
            "The covariates predict some rows' treatment with certainty, so those rows have no "
            "counterpart in the other arm, and the propensity's coefficients have no finite "
            "estimate. Look for a covariate or category that occurs in one arm only, and merge "
            "it or drop its rows."
        )
        warnings.append(StudyWarning(code="separation", message=message))
    if model is None:
        return Findings(diagnostics, tuple(warnings))
    failed = (not model.converged) + sum(fold.unconverged for fold in folds)
    diagnostics |= {"degree": model.point.degree, "converged": not (failed or separated)}
    if model.degree_errors:
        errors = model.degree_errors.items()
        diagnostics["degree_errors"] = [{"degree": k, "leave_one_out_mse": v} for k, v in errors]
    if failed and not separated:
        fits = 1 + sum(len(fold.predictions) for fold in folds)
        message = (
            f"The propensity model of degree {model.point.degree} did not converge in {failed} of "
            f"{fits} fits, so the weights may be off. Lower 'degree', use fewer covariates, or "
            "transform those with extreme values."
        )
        warnings.append(StudyWarning(code="not_converged", message=message))
    if plain and tail is not None and tail < 0.01:
        message = (
            f"The data reject the logit's straight link (p = {tail:.2g}), so the estimate leans "
            "on the outcome models being right. Use propensity: single_index."
        )
        warnings.append(StudyWarning(code="logit_rejected", message=message))
    return Findings(diagnostics, tuple(warnings))


def out_of_fold_fit(sample: Sample, propensity: Floats, logit: Floats, means: Floats) -> Findings:
    """How well the nuisances predict rows that they didn't see, beside simpler models."""
    treated, share = sample.roles["treatment"] == 1, sample.weights / sample.weights.sum()

    def log_loss(fitted: Floats | float) -> float:
        return float(-share @ np.log(np.maximum(np.where(treated, fitted, 1 - fitted), FLOOR)))

    squares = share * (sample.outcome - np.where(treated, means[1], means[0])) ** 2
    variance = share @ (sample.outcome - share @ sample.outcome) ** 2
    diagnostics = {
        "propensity_log_loss": log_loss(propensity),
        "logit_log_loss": log_loss(logit),
        "constant_log_loss": log_loss(float(share @ treated)),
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
