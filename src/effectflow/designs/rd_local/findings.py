"""The tuning values and the warnings that come with every local estimate."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np

from effectflow.designs.rd_local.problem import Local, Problem
from effectflow.inference.intervals import p_value
from effectflow.schemas.errors import listing
from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.rd_local import Selection
from effectflow.schemas.results import StudyWarning
from effectflow.schemas.sample import Sample

WEAK_F = 10
ROWS_PER_COVARIATE = 10
HIGH_LEVERAGE = 0.1
FEW_CLUSTERS = 10  # on one side, within the bandwidth


def final_findings(
    sample: Sample, problem: Problem, local: Local, rule: Selection, rule_of_thumb: bool
) -> Findings:
    """Describe the fit, and warn of what makes its interval doubtful."""
    method, names, kept = local.method, problem.terms.names, local.adjustment.kept
    assert method.bandwidth is not None
    untreated, treated = (
        side.within(method.bandwidth, method.kernel) for side in problem.sides.both
    )
    curvature: Any = method.curvature
    squares = local.weights**2
    found: dict[str, Any] = {
        "bandwidth": method.bandwidth,
        "curvature": curvature[0] if curvature and not problem.fuzzy else curvature,
        "max_bias": None if method.robust else local.headline.max_bias,
        "selected": list(compress(names, kept)),
        **(
            {}
            if method.robust
            else {"curvature_source": "rule of thumb" if rule_of_thumb else "given"}
        ),
        **local.details,
        "rows_untreated": len(untreated),
        "rows_treated": len(treated),
        "scores_untreated": untreated.distinct(),
        "scores_treated": treated.distinct(),
        "leverage": float(squares.max() / squares.sum()),
    }
    if sample.clustered:
        found["clusters_untreated"] = len(np.unique(sample.clusters[untreated.rows]))
        found["clusters_treated"] = len(np.unique(sample.clusters[treated.rows]))
    if not kept.all():
        found["dropped_in_window"] = list(compress(names, ~kept))
    warnings: list[StudyWarning] = []
    if local.first_stage is not None:
        first = _first_stage(local.first_stage, sample.names["treatment"])
        found |= first.diagnostics
        warnings += first.warnings
    return Findings(found, (*warnings, *_warnings(found, rule)))


def _first_stage(first: Estimate, treatment: str) -> Findings:
    exact = first.std_error <= 1e-9 * abs(first.value)
    statistic = None if exact else (first.value / first.std_error) ** 2
    found = {
        "first_stage": first.value,
        "first_stage_std_error": first.std_error,
        "first_stage_f_statistic": statistic,
    }
    if statistic is None or (
        statistic >= WEAK_F and p_value(statistic**0.5, first.max_bias / first.std_error) < 0.05
    ):
        return Findings(found)
    bias = f", bias up to {first.max_bias:.3g}" if first.max_bias else ""
    message = (
        f"The change in {treatment!r} at the cutoff is only {first.value:.3g} (error "
        f"{first.std_error:.3g}{bias}, F = {statistic:.1f}). The estimate divides by it, so its "
        "interval may not cover. Remove 'treatment' to report the effect of crossing the cutoff "
        "instead, or add data."
    )
    return Findings(found, (StudyWarning(code="weak_first_stage", message=message),))


def _warnings(found: dict[str, Any], rule: Selection) -> Iterator[StudyWarning]:
    rows, covariates = found["rows_untreated"] + found["rows_treated"], len(found["selected"])
    if covariates * ROWS_PER_COVARIATE > rows:
        yield StudyWarning(
            code="many_covariates",
            message=f"The fit has {covariates:,} covariates for the {rows:,} rows within its "
            "bandwidth. It overfits, so the interval is too short. Use selection: plugin, and "
            "force in fewer covariates.",
        )
    if rule == "cv":
        yield StudyWarning(
            code="cv_selection",
            message="Cross-validation selects too many covariates for inference: in Kreiß and "
            "Rothe's simulations its 95% intervals covered 73% to 88% of the time. Report "
            "selection: plugin or bootstrap.",
        )
    clusters = [found.get(f"clusters_{side}", FEW_CLUSTERS) for side in ("untreated", "treated")]
    if min(clusters) < FEW_CLUSTERS:
        yield StudyWarning(
            code="few_clusters_in_window",
            message=f"Within the bandwidth there are {clusters[0]:,} clusters on the untreated "
            f"side and {clusters[1]:,} on the treated side, so the interval is too short. Raise "
            "'bandwidth'. If the clusters are the score's values, remove 'cluster': honest "
            "intervals already allow for a discrete score.",
        )
    if found["leverage"] > HIGH_LEVERAGE:
        yield StudyWarning(
            code="high_leverage",
            message=f"One of the {rows:,} rows within the bandwidth carries "
            f"{found['leverage']:.0%} of the estimate's variance, so the normal approximation "
            "may be poor. Check the result with a larger 'bandwidth'.",
        )
    if "dropped_in_window" in found:
        yield StudyWarning(
            code="covariates_dropped_in_window",
            message=f"Dropped {listing(found['dropped_in_window'])}: within the bandwidth, "
            "constant or a linear function of the score, its side and other covariates. Check "
            "that they were fixed before treatment, or remove them.",
        )
