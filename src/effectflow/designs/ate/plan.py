"""The stages of an `ate` study, and what each waits for."""

from collections.abc import Mapping

from effectflow.designs.ate import broken_line, comparisons, known, levels, readout
from effectflow.designs.ate.checks import needs_no_model, regressions_fit
from effectflow.designs.ate.diagnostics import balance, link, sensitivity
from effectflow.designs.ate.estimators import Target, response
from effectflow.designs.ate.final import final, subgroup
from effectflow.designs.ate.fitting import Models, fit_models, supplied_models
from effectflow.designs.ate.pairs import ArmsFit
from effectflow.designs.ate.targeting import validation
from effectflow.designs.ate.targeting.model import fit_effects, stored_model
from effectflow.designs.protocol import Plan
from effectflow.inference.bootstrap import quick_draws
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.fits import Findings
from effectflow.schemas.sample import Sample
from effectflow.stages import Stage


def plan(sample: Sample, settings: ATESettings) -> Plan:
    """Fit the models, then estimate."""
    return _plan(sample, settings, fit_models(sample, settings))


def plan_supplied(sample: Sample, settings: ATESettings, given: Mapping[str, Floats]) -> Plan:
    """The same, with the user's predictions in the models' place."""
    return _plan(sample, settings, supplied_models(sample, settings, given))


def _plan(sample: Sample, settings: ATESettings, models: Models) -> Plan:
    target, checks = Target.of(sample, settings), models.checks
    if settings.known_propensity is not None:
        check, blind = known.sample_ratio, sample.without_outcome()
        checks = [Stage("nuisance", "the known propensity", check, blind, models.propensity).output]
    shared = (sample, target, models.propensity, models.outcomes)
    whole = (models.assignment, models.index, models.within)
    folds = None if models.folds is None else models.folds.output
    fit = Stage("final", "", final, *shared, *whole, folds, checks)
    experiment = target.known or needs_no_model(sample, settings)
    asked = (target, settings.level, settings.planned_rows, settings.seed, experiment)
    summaries = [Stage("summary", "arms", readout.summarise, sample, fit.output, *asked)]
    model = None
    if settings.targeting:
        fitted = (models.propensity, models.outcomes)
        found = Stage("summary", "each row's effect", fit_effects, sample, *fitted, settings.seed)
        judged = (sample, target, *fitted, found.output, settings.level)
        summaries.append(Stage("summary", "targeting", validation.findings, *judged))
        model = Stage("summary", "model", stored_model, sample, found.output, settings.missing)
    quick = settings.control_level is not None or broken_line.serves(sample, settings)
    return Plan(
        fit,
        _diagnostics(sample, settings, fit.output, models),
        _comparisons(sample, target, fit.output, models),
        resample=(quick_draws, (fit.output,)) if quick else None,
        summaries=summaries,
        model=model,
        skippable=("imbalance", "constant_in_one_arm"),
        folds=models.folds,
        confounded=settings.known_propensity is None and settings.estimator == "augmented",
        within=None
        if settings.estimator == "residual"
        else lambda rows: Stage("final", "subgroup", subgroup, rows, *shared),
    )


def _comparisons(
    sample: Sample, target: Target, fit: ArmsFit, models: Models
) -> list[Stage[Findings]]:
    if target.quantile is not None or "denominator" in sample.roles:
        fitted = (sample, target, models.propensity, models.outcomes)
        return [
            Stage("diagnostics", "weighted and raw difference", comparisons.unmodelled, *fitted)
        ]
    model: tuple[comparisons.ArmRegression, ...] | levels.Within | None = models.within
    if model is None and regressions_fit(sample):
        label = "least squares, all rows"
        model = Stage("diagnostics", label, comparisons.arm_regressions, response(sample)).output
    label = "regression and raw difference"
    stages = [Stage("diagnostics", label, comparisons.unweighted, sample, fit, model, target)]
    if models.logits is not None:
        arguments = (sample, target, models.logits, models.outcomes)
        stages.insert(0, Stage("diagnostics", "with a logit", comparisons.with_logit, *arguments))
    return stages


def _diagnostics(
    sample: Sample, settings: ATESettings, fit: ArmsFit, models: Models
) -> list[Stage[Findings]]:
    target, level = Target.of(sample, settings), settings.level
    blind, covariates = sample.without_outcome(), sample.covariates("propensity_covariates")
    stages = [Stage("diagnostics", "balance", balance.weighting, blind, fit, target)]
    if models.assignment and models.index and (covariates.names or covariates.absorbed):
        arguments = (models.assignment, models.index, level, settings.seed)
        stages.append(Stage("diagnostics", "link", link.index_and_link, *arguments))
    if len(target.floors) == 2 and settings.plain_mean:
        asked = (sample, fit, target, settings.confounder_strength, level)
        stages.append(Stage("diagnostics", "sensitivity", sensitivity.analysis, *asked))
    return stages
