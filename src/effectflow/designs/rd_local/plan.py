"""The stages of an `rd_local` study, and what each waits for."""

from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.discontinuity.sides import split_doughnut
from effectflow.designs.protocol import Plan
from effectflow.designs.rd_local import learning, nuisances
from effectflow.designs.rd_local.covariates.levels import as_fitted, many_levels
from effectflow.designs.rd_local.covariates.terms import has_covariates
from effectflow.designs.rd_local.diagnostics import diagnostic_stages, skippable
from effectflow.designs.rd_local.final import final, read_set
from effectflow.designs.rd_local.problem import Method
from effectflow.schemas.rd_local import RDLocalSettings
from effectflow.schemas.sample import Sample
from effectflow.stages import Stage


def plan(sample: Sample, settings: RDLocalSettings) -> Plan:
    """Choose a pilot bandwidth, select covariates, run any learner, then fit and check."""
    sample = as_fitted(sample, settings)
    method, choice = Method.of(settings), nuisances.Choice.of(settings)
    scores, rule = sample.without_outcome(), Rule.of(settings)
    sides = Stage("split", "sides", split_doughnut, scores, rule, settings.doughnut).output
    pilot, folds = None, None
    selected = nuisances.Selected()
    absorbed = None
    if settings.absorbs and many_levels(sample):
        absorbed = Stage("nuisance", "fixed effects", learning.absorb_levels, sample, sides).output
    if has_covariates(sample) or absorbed:
        early = method.for_pilot()
        pilot = Stage("nuisance", "pilot bandwidth", nuisances.pilot, sample, sides, early).output
        selected = Stage(
            "nuisance", "selection", nuisances.select, sample, sides, pilot, early, choice, absorbed
        ).output
    if pilot is not None and has_covariates(sample) and settings.learner is not None:
        folds = Stage("split", "folds", learning.split_folds, scores, sides, settings.seed)
        inputs = (sample, sides, folds.output, pilot, selected, settings.learner)
        predictions = [
            Stage(
                "nuisance", f"learner, {reach}", learning.learn, *inputs, reach, settings.seed
            ).output
            for reach in learning.REACHES
        ]
        selected = Stage(
            "nuisance", "terms", learning.with_predictions, selected, *predictions
        ).output
    fit = Stage("final", "", final, sample, sides, pilot, selected, method, choice.rule)
    return Plan(
        fit,
        diagnostic_stages(sample, settings, sides, pilot, fit.output),
        summaries=[Stage("summary", "set", read_set, fit.output, settings.level)]
        if settings.treatment
        else (),
        skippable=skippable(sample, settings),
        folds=folds,
    )
