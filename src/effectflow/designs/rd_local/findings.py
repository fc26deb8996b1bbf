"""The tuning values and the warnings that come with every local estimate."""

import math
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from effectflow.designs.discontinuity.serial import serial_findings, series_of
from effectflow.designs.discontinuity.sides import Sides
from effectflow.designs.discontinuity.tuning import quartic_curvature
from effectflow.designs.discontinuity.wording import beside
from effectflow.designs.rd_local.covariates.nested import ROWS_PER_COVARIATE
from effectflow.designs.rd_local.first_stage import first_stage_findings
from effectflow.designs.rd_local.honest import tune
from effectflow.designs.rd_local.problem import Local, Problem
from effectflow.inference.few_clusters import cluster_findings
from effectflow.inference.small_sample import Correction, Pieces
from effectflow.reports.formats import figure
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings, merged
from effectflow.schemas.naming import mention, quoted_list, worded
from effectflow.schemas.rd_local import Selection
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample

HIGH_LEVERAGE = {False: 0.1, True: 0.4}  # without and with Student's t, which allows for it
_OVERWHELMING = 2 / 3  # beyond this share, the error is little more than one row's residual
_MOSTLY_BIAS = 1.645  # in standard errors: the bias is then half of a 95% interval
FEW_CLUSTERS = {True: 5, False: 10}  # on a side of the window, with and without `small_sample`


def final_findings(
    sample: Sample, problem: Problem, local: Local, rule: Selection, rule_of_thumb: bool
) -> Findings:
    """Describe the fit, and check what could make its interval doubtful."""
    support = _support(problem.sides, local)
    rows = support["rows_untreated"] + support["rows_treated"]
    parts = [
        Findings(_tuning(problem, local, rule_of_thumb)),
        _covariates(problem, local, rule, rows),
        Findings({**local.details, **support}),
        _leverage(local, support, rows),
        _clusters(sample, problem.sides, local, support),
        _serial(problem, local),
        _mostly_bias(sample, problem, local),
    ]
    if local.ratio is not None:
        parts.append(first_stage_findings(local.ratio, sample.names["treatment"]))
    return merged(*parts)


def _tuning(problem: Problem, local: Local, rule_of_thumb: bool) -> dict[str, Any]:
    bandwidth, curvature, sides = local.method.bandwidth, local.method.curvature, problem.sides
    if curvature is None:
        return {"bandwidth": bandwidth, "curvature": None, "max_bias": None}
    found = {
        "bandwidth": bandwidth,
        "curvature": curvature[0] if len(curvature) == 1 else curvature,
        "curvature_source": "rule of thumb" if rule_of_thumb else "given",
        "max_bias": local.headline.max_bias,
    }
    if rule_of_thumb and (tails := len(sides) - len(sides.without_tails())):
        whole = quartic_curvature(sides, problem.adjusted(local.adjustment)).tolist()
        found["rows_in_tails"] = tails
        found["curvature_with_tails"] = whole[0] if len(whole) == 1 else whole
    return found


def _support(sides: Sides, local: Local) -> dict[str, Any]:
    """How much data lies within the bandwidth, and how much rests on one row."""
    assert local.method.bandwidth is not None
    found: dict[str, Any] = {}
    for name, side in zip(("untreated", "treated"), sides.both, strict=True):
        inside = side.within(local.method.bandwidth, local.method.kernel)
        found |= {f"rows_{name}": len(inside), f"scores_{name}": inside.distinct()}
        if sides.clustered:
            found[f"clusters_{name}"] = len(np.unique(sides.clusters[inside.rows]))
    if sides.hole is not None:
        found["rows_in_doughnut"] = len(sides.clusters) - len(sides)
    squares = local.weights**2
    return found | {"leverage": float(squares.max() / squares.sum())}


def _leverage(local: Local, support: dict[str, Any], rows: int) -> Findings:
    """Student's t allows for a heavy row, unless that row is most of the estimate."""
    percent, freedom = 100 * support["leverage"], local.headline.degrees_of_freedom
    limit = 100 * HIGH_LEVERAGE[math.isfinite(freedom)]
    found = (
        f"The heaviest of the {rows:,} rows within the bandwidth carries "
        f"{beside(percent, limit)}% of the estimate's variance"
    )
    allowed = limit < percent <= 100 * _OVERWHELMING and math.isfinite(freedom)
    check = Check.judged(
        code="high_leverage",
        doubt=percent > limit and not allowed,
        detail=f"{found}, and the interval is widened for that."
        if allowed
        else f"{found}, against a limit of {limit:g}%.",
        remedy="The interval leans on the errors' being normal. Check the result with a larger "
        "'bandwidth'.",
    )
    return Findings(checks=(check,), remarks=(check.detail,) * allowed)


def _mostly_bias(sample: Sample, problem: Problem, local: Local) -> Findings:
    """Say so when the worst bias outweighs the noise, and say what would narrow the interval."""
    found, method, rule = local.headline, local.method, problem.sides.rule
    if found.max_bias <= _MOSTLY_BIAS * found.std_error or found.interval is not None:
        return Findings()
    assert method.bandwidth is not None and method.curvature is not None
    bound, chord = method.curvature[0], method.bandwidth**2 / 8
    try:
        best = tune(problem, replace(method, bandwidth=None), method.bandwidth).bandwidth
    except InputError:  # advice must not stop a study whose own bandwidth works
        best = None
    ways = "give a smaller 'curvature'"
    if best is not None and best < 0.9 * method.bandwidth:
        ways = f"lower 'bandwidth' to about {rule.length(best, 2)}, or {ways}"
    return Findings(
        remarks=(
            "The allowance for bias makes most of that interval: the curvature bound allows a "
            f"bias of {figure(found.max_bias)}, and the standard error is "
            f"{figure(found.std_error)}.",
            worded(
                f"To narrow it, {ways} if you can defend one: {figure(bound)} lets the mean of "
                f"{mention(sample.names['outcome'])} bend {figure(bound * chord)} away from a "
                f"straight line within {rule.length(method.bandwidth, 3)} of the cutoff."
            ),
        )
    )


def _covariates(problem: Problem, local: Local, rule: Selection, rows: int) -> Findings:
    """A learner's predictions are no covariates of the user's, so they aren't named."""
    own = np.array([term.kind != "learned" for term in problem.terms.items], dtype=bool)
    names, kept = problem.terms.names, local.adjustment.kept
    selected, dropped = list(compress(names, kept & own)), list(compress(names, ~kept & own))
    found = {"selected": selected, **({"dropped_in_window": dropped} if dropped else {})}
    checks = [_cv_check()] if rule == "cv" else []
    if own.any():
        checks += [_size_check(len(selected), rows), _dropped_check(dropped)]
    return Findings(found, tuple(checks))


def _size_check(covariates: int, rows: int) -> Check:
    return Check.judged(
        code="many_covariates",
        doubt=covariates * ROWS_PER_COVARIATE > rows,
        detail=f"The fit has {covariates:,} covariates for the {rows:,} rows within its "
        f"bandwidth, which can bear {rows // ROWS_PER_COVARIATE:,}.",
        remedy="It overfits, so the interval may be too short. Use selection: plugin, and force "
        "in fewer covariates.",
    )


def _cv_check() -> Check:
    return Check(
        code="cv_selection",
        detail="Cross-validation selects too many covariates for inference: in Kreiß and Rothe's "
        "simulations its 95% intervals covered 73% to 88% of the time.",
        remedy="Report selection: plugin or bootstrap.",
    )


def _dropped_check(dropped: list[str]) -> Check:
    which = f"Dropped {quoted_list(dropped)}" if dropped else "No covariate was dropped"
    return Check.judged(
        code="covariates_dropped_in_window",
        doubt=dropped,
        detail=f"{which} for being, within the bandwidth, constant or a linear function of the "
        "score, its side and other covariates.",
        remedy="Check that they were fixed before treatment, or remove them.",
    )


def _clusters(sample: Sample, sides: Sides, local: Local, support: dict[str, Any]) -> Findings:
    treated = sides.rule.assigned(sample.roles["score"][local.rows]).astype(np.intp)
    effective = Pieces.of(local.weights, treated, sides.clusters[local.rows]).effective_clusters
    freedom = local.headline.degrees_of_freedom
    found = cluster_findings(sample, Correction(local.influence, freedom, effective))
    if not sides.clustered:
        return found
    counts = support["clusters_untreated"], support["clusters_treated"]
    corrected = local.method.small_sample
    meaning = "is widened, but rests on very few" if corrected else "is too short"
    check = Check.judged(
        code="few_clusters_in_window",
        doubt=min(counts) < FEW_CLUSTERS[corrected],
        detail=f"Within the bandwidth there are {counts[0]:,} clusters on the untreated side and "
        f"{counts[1]:,} on the treated side, and each needs {FEW_CLUSTERS[corrected]}.",
        remedy=f"The interval {meaning}. Raise 'bandwidth'. If the clusters are the score's "
        "values and share no shocks, remove 'cluster': a discrete score doesn't need it.",
    )
    return merged(found, Findings(checks=(check,)))


def _serial(problem: Problem, local: Local) -> Findings:
    if (series := series_of(problem.sides)) is None:
        return Findings()
    outcome, *treatment = problem.adjusted(local.adjustment)
    values = outcome - local.headline.value * treatment[0] if treatment else outcome
    return serial_findings(series.dependence(values), local.method.small_sample)
