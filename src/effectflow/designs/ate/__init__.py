"""Average treatment effects with a single-index propensity score.

Huang, Gao and Oka, "Semiparametric single-index estimation for average treatment effects".
See docs/methods/ate.md.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from effectflow.designs.ate import balance, estimators, link, nuisances
from effectflow.designs.ate.final import Target, final
from effectflow.designs.ate.findings import ARMS
from effectflow.designs.ate.narrative import describe
from effectflow.designs.ate.nuisances import Assignment, HeldOut, Response
from effectflow.designs.protocol import Design, Plan
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Sample
from effectflow.stages import Stage

_SMALLEST_ARM = 5


def check(sample: Sample, settings: ATESettings) -> dict[str, int]:
    """Refuse arms that are too small to model, and return their sizes."""
    treated, column = sample.roles["treatment"], sample.names["treatment"]
    sizes = {name: int((treated == arm).sum()) for arm, name in enumerate(ARMS)}
    needed = max(_SMALLEST_ARM, settings.folds)
    if min(sizes.values()) < needed:
        raise InputError(
            f"{column!r} has {sizes['treated']:,} treated and {sizes['untreated']:,} untreated "
            f"rows. Each arm needs at least {_SMALLEST_ARM}, and one for each of the "
            f"{settings.folds} 'folds'. Add data, or use fewer folds."
        )
    for arm, name in enumerate(ARMS):
        if not np.ptp(sample.clusters[treated == arm]):
            raise InputError(
                f"All {sizes[name]:,} {name} rows lie in one cluster of "
                f"{sample.names['cluster']!r}, so the effect can't be told from that cluster's own "
                "level. Cluster at a finer level, or add clusters."
            )
    _check_width(sample, settings)
    return sizes


def _check_width(sample: Sample, settings: ATESettings) -> None:
    """An unpenalised model needs more training rows than coefficients."""
    treated, kept = sample.roles["treatment"], 1 - 1 / settings.folds
    # The treated arm's model cancels out of the ATT.
    arms = (0,) if settings.estimand == "att" else (0, 1)
    rows = int(min((treated == arm).sum() for arm in arms) * kept)
    width = len(sample.covariates().names)
    if settings.learner == "linear" and settings.estimator == "augmented" and width + 1 >= rows:
        raise InputError(
            f"A linear outcome model can't fit {width:,} covariate columns to the {rows:,} rows "
            "that one arm has outside a fold. Use fewer 'covariates', or learner: lasso."
        )
    rows, width = int(sample.n * kept), len(sample.covariates("propensity_covariates").names)
    if settings.parametric and 2 * width >= rows:
        raise InputError(
            f"With {width:,} covariate columns and {rows:,} rows outside a fold, the propensity "
            "model would separate the arms by chance. Use fewer 'propensity_covariates', or "
            "propensity: lasso."
        )


def plan(sample: Sample, settings: ATESettings) -> Plan:
    """Split, fit the propensity and the outcome models around each fold, then estimate."""
    assignment, response, seed = Assignment.of(sample), Response.of(sample), settings.seed
    splitting = (assignment.treated, sample.clusters, settings.folds, settings.repeats, seed)
    folds = Stage("split", nuisances.split, *splitting)

    def per_fold(
        name: str, function: Callable[..., HeldOut], data: object, *rest: object
    ) -> list[Stage[HeldOut]]:
        return [
            Stage(f"nuisance: {name}, fold {fold + 1}", function, data, folds, fold, *rest)
            for fold in range(settings.folds)
        ]

    logit = Stage("nuisance: logit, all rows", nuisances.logit, assignment)
    logits = per_fold("logit", nuisances.index_fold, assignment, logit)
    model: Stage[Any] | None = None
    if settings.logit:
        model, propensities = logit, logits
    elif settings.parametric:
        name = "nuisance: propensity, all rows"
        model = Stage(name, nuisances.index_model, assignment, logit, settings.degree)
        propensities = per_fold("propensity", nuisances.index_fold, assignment, model)
    else:
        learner = settings.propensity
        propensities = per_fold("propensity", nuisances.learner_fold, assignment, learner, seed)
    outcomes = per_fold("outcome", nuisances.outcome_fold, response, settings.learner, seed)
    regressions = Stage("nuisance: least squares, all rows", estimators.arm_regressions, response)
    target = Target(settings.estimand, settings.estimator, settings.centre, settings.clip)
    fitted = (logit, model, regressions, propensities, logits, outcomes)
    fit = Stage("final", final, sample, target, folds, *fitted)
    blind = sample.without_outcome()
    diagnostics = [Stage("diagnostics: balance", balance.weighting, blind, fit, settings.estimand)]
    names = sample.covariates("propensity_covariates").names
    if model is not None and names:
        arguments = (assignment, names, model, settings.level, seed)
        diagnostics.append(Stage("diagnostics: link", link.index_and_link, *arguments))
    return Plan(fit, diagnostics)


DESIGN = Design(ATESettings, check, plan, describe, starter="ate.curved")
