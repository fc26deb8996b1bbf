"""The stages of an `ate` study, and what each waits for."""

from typing import Any

from effectflow.designs.ate import comparisons
from effectflow.designs.ate.checks import regressions_fit
from effectflow.designs.ate.diagnostics import arms, balance, link, prediction, sensitivity
from effectflow.designs.ate.estimators import Target
from effectflow.designs.ate.final import final
from effectflow.designs.ate.fitting import Fitted, fit_models
from effectflow.designs.ate.nuisances import Response
from effectflow.designs.ate.within import within
from effectflow.designs.protocol import Plan
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.sample import Sample
from effectflow.stages import Stage


def _comparisons(
    sample: Sample, target: Target, fit: Stage[Fit], fitted: Fitted
) -> list[Stage[Findings]]:
    model: Stage[Any] | None = fitted.within
    if model is None and regressions_fit(sample):
        name = "least squares, all rows"
        model = Stage("diagnostics", name, comparisons.arm_regressions, Response.of(sample))
    name = "regression and raw difference"
    stages = [Stage("diagnostics", name, comparisons.unweighted, sample, fit, model, target)]
    if fitted.logits is not None:
        arguments = (sample, target, fitted.logits, fitted.outcomes)
        stages.insert(0, Stage("diagnostics", "with a logit", comparisons.with_logit, *arguments))
    return stages


def _diagnostics(
    sample: Sample, settings: ATESettings, fit: Stage[Fit], fitted: Fitted
) -> list[Stage[Findings]]:
    target, level = Target.of(sample, settings), settings.level
    blind, covariates = sample.without_outcome(), sample.covariates("propensity_covariates")
    stages = [
        Stage("diagnostics", "arms", arms.arm_means, sample, fit, target, level),
        Stage("diagnostics", "balance", balance.weighting, blind, fit, settings.estimand),
    ]
    if fitted.model is not None and (covariates.names or covariates.absorbed):
        arguments = (fitted.assignment, fitted.model, level, settings.seed)
        stages.append(Stage("diagnostics", "link", link.index_and_link, *arguments))
    asked = (target, settings.confounder_strength, level)
    stages.append(Stage("diagnostics", "sensitivity", sensitivity.analysis, sample, fit, *asked))
    return stages


def finish(sample: Sample, settings: ATESettings, fitted: Fitted) -> Plan:
    """The stages that follow the nuisances."""
    target, checks = Target.of(sample, settings), fitted.checks
    if settings.known_propensity is not None:
        name, check = "the known propensity", prediction.known_propensity_check
        checks = [
            *checks,
            Stage("nuisance", name, check, sample.without_outcome(), fitted.propensity),
        ]
    shared = (sample, target, fitted.propensity, fitted.outcomes)
    whole = (fitted.assignment, fitted.model, fitted.within)
    fit = Stage("final", "", final, *shared, *whole, fitted.folds, checks)
    return Plan(
        fit,
        _diagnostics(sample, settings, fit, fitted),
        _comparisons(sample, target, fit, fitted),
        skippable=("imbalance", "constant_in_one_arm"),
        folds=fitted.folds,
        within=lambda rows: Stage("final", "subgroup", within, rows, *shared, *whole),
    )


def plan(sample: Sample, settings: ATESettings) -> Plan:
    """Fit the models, then estimate."""
    return finish(sample, settings, fit_models(sample, settings))
