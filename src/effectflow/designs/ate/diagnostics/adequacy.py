"""Whether the propensity's likelihood has a maximum, and whether a plain logit would do."""

import math
from typing import Any

from effectflow.inference.intervals import p_value
from effectflow.learners.index.single_index import IndexModel
from effectflow.learners.training import Training
from effectflow.schemas.fits import Findings, merged
from effectflow.schemas.results import Check
from effectflow.scores.crossfit import Predictions

_REJECTED = 0.01


def propensity_checks(
    data: Training,
    logit: IndexModel,
    model: IndexModel | None,
    folds: Predictions | None,
    plain: bool,
    relied: bool,
) -> Findings:
    """`model` is the propensity fitted on all rows, which a learner lacks. `plain` says that the
    study's propensity is the logit, and `relied` that the headline rests on `model`."""
    parts = [_separation(model or logit), _link_test(data, logit, plain)]
    if model is not None and folds is not None:
        parts.append(_convergence(model, folds.unconverged, relied))
    return merged(*parts)


def _separation(model: IndexModel) -> Findings:
    check = Check.judged(
        code="separation",
        doubt=model.separated,
        detail="The arms are separated: the covariates predict some rows' treatment with certainty."
        if model.separated
        else "The covariates decide no row's treatment with certainty.",
        remedy="Those rows have no counterpart in the other arm, and the propensity's coefficients "
        "have no finite estimate. Look for a covariate that decides the treatment, or a category "
        "that occurs in one arm only, and merge it or drop its rows.",
    )
    return Findings({"separated": model.separated}, (check,))


def _link_test(data: Training, logit: IndexModel, plain: bool) -> Findings:
    """The test is undefined when the index takes too few values to show a curve, and when it
    separates the arms completely."""
    fit = logit.linearized(data)
    statistic, freedom = fit.curvature_test(data.clusters)
    if not freedom or fit.completely_separated():
        reason = "The logit's index takes too few values to show a curve, or separates the arms."
        check = Check.not_run(code="logit_rejected", reason=reason)
        return Findings(
            {"logit_link_statistic": None, "logit_link_p_value": None}, (check,) * plain
        )
    tail = p_value(math.sqrt(statistic)) if freedom == 1 else math.exp(-statistic / 2)
    check = Check.judged(
        code="logit_rejected",
        doubt=float(f"{tail:.2g}") < _REJECTED,
        detail=f"The test of the logit's straight link has p = {tail:.2g}, against a limit of "
        f"{_REJECTED}.",
        remedy="The data reject it, so the estimate leans on the outcome models being right. Use "
        "propensity: auto or single_index.",
    )
    return Findings(
        {"logit_link_statistic": statistic, "logit_link_p_value": tail}, (check,) * plain
    )


def _convergence(model: IndexModel, unconverged: int, relied: bool) -> Findings:
    degree, failed = model.point.degree, (not model.converged) + unconverged
    diagnostics: dict[str, Any] = {"degree": degree, "converged": not (failed or model.separated)}
    if model.degree_errors:
        errors = model.degree_errors.items()
        diagnostics["degree_errors"] = [{"degree": k, "leave_one_out_mse": v} for k, v in errors]
    check = Check.judged(
        code="not_converged",
        doubt=failed,
        detail=f"The propensity model of degree {degree} "
        + (f"did not converge in {failed} of its fits." if failed else "converged in every fit."),
        remedy="The weights may be off. Lower 'degree', use fewer covariates, or transform those "
        "with extreme values.",
    )
    if model.separated:
        reason = "Where the arms are separated, the likelihood has no maximum to converge to."
        check = Check.not_run(code="not_converged", reason=reason)
    return Findings(diagnostics, (check,) * relied)
