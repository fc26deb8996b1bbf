"""The stages of a dose study, and its final stage: Robinson's partially linear model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from effectflow.designs.dose import checks, curve
from effectflow.designs.protocol import Plan
from effectflow.schemas.arrays import Floats
from effectflow.schemas.dose import DoseSettings
from effectflow.schemas.fits import Findings, Fit, merged
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions
from effectflow.scores.effect import Effect, mean_of
from effectflow.scores.folds import Folds
from effectflow.scores.models import Models, fit_models, on_rows
from effectflow.scores.nuisance import Nuisance
from effectflow.scores.sensitivity import BiasBounds, confounder_findings
from effectflow.scores.slopes import Averager, Controls, conclude_slopes, slope
from effectflow.stages import Stage

NUISANCES = {"outcome_mean": Nuisance("outcome"), "treatment_mean": Nuisance("treatment")}


def partially_linear(
    rows: Mapping[str, Floats], fitted: Mapping[str, Floats], mean: Averager
) -> Effect:
    """The slope of the outcome's residual on the dose's."""
    dose = rows["treatment"] - fitted["treatment_mean"]
    return slope(rows["outcome"] - fitted["outcome_mean"], dose, dose, mean)


def plan(sample: Sample, settings: DoseSettings, given: Mapping[str, Floats] | None = None) -> Plan:
    """Cross-fit the outcome and the dose, or take the predictions `given`, and find the slope."""
    learns = given is not None or settings.learns(sample)
    found, folds = fit_models(
        sample, NUISANCES if learns else {}, settings, settings.nuisance, given
    )
    name = "ols" if given is None and settings.nuisance == "parametric" else "partially_linear"
    shared = (sample, found, folds.output if folds else None, name, settings.small_sample)
    fit = Stage("final", "", final, *shared)
    asked = (settings.confounder_strength, settings.level)
    diagnostics = [Stage("diagnostics", "sensitivity", sensitivity, sample, fit.output, *asked)]
    if settings.diagnostics:
        diagnostics.insert(0, curve.stage(sample, settings, fit.output, given is not None))
    return Plan(
        fit,
        diagnostics,
        skippable=("curved_response",),
        folds=folds,
        within=None
        if given is None
        else lambda rows: Stage("final", "subgroup", on_rows, rows, final, *shared),
    )


def final(
    sample: Sample, found: Sequence[Predictions], folds: Folds | None, name: str, small_sample: bool
) -> Fit:
    """The headline, and least squares beside it. With no models, the two are the same."""
    controls, rows = Controls(sample), {"outcome": sample.outcome, **sample.roles}
    outcome, dose = (controls.residuals(rows[role]) for role in ("outcome", "treatment"))
    checks.require_variation(sample, dose)
    linear = slope(outcome, dose, dose, controls.mean), controls.leverage(dose, small_sample)
    headline = textbook = conclude_slopes("ols", [linear])
    models = Models(sample, NUISANCES if found else {}, found, folds)
    if found:
        splits = []
        for fitted in map(models.values, models.splits):
            rest = rows["treatment"] - fitted["treatment_mean"]
            checks.require_variation(sample, rest)
            leverage = controls.leverage(rest, small_sample, linear=False)
            splits.append((partially_linear(rows, fitted, controls.mean), leverage))
        headline = conclude_slopes(name, splits)
        fitted = models.values(headline.split)
        outcome, dose = (rows[role] - fitted[f"{role}_mean"] for role in ("outcome", "treatment"))
    estimates = {name: headline.estimate, "ols": textbook.estimate}
    findings = merged(
        checks.findings(sample, dose), models.findings(headline, sample.weights), headline.findings
    )
    return Fit(
        tuple(replace(estimate, name=name) for name, estimate in estimates.items()),
        headline.sums[:, None],
        findings,
        rows={"outcome_residual": outcome, "treatment_residual": dose, **models.rows(headline)},
    )


def sensitivity(sample: Sample, fit: Fit, strength: float, level: float) -> Findings:
    """How strong a missed confounder would have to be."""
    outcome, dose = fit.rows["outcome_residual"], fit.rows["treatment_residual"]
    noise = mean_of((outcome - fit.estimates[0].value * dose) ** 2, sample.weights)
    bounds = BiasBounds.of(sample, fit, noise, 1 / mean_of(dose**2, sample.weights), level)
    return confounder_findings(sample, bounds, strength)


def plant(sample: Sample, settings: DoseSettings) -> tuple[Floats, Floats]:
    """Each row's mean outcome at a dose of zero, by least squares, and its dose."""
    controls, dose = Controls(sample), sample.roles["treatment"]
    outcome, rest = controls.residuals(np.column_stack([sample.outcome, dose])).T
    effect = slope(outcome, rest, rest, controls.mean).value
    return sample.outcome - outcome - effect * (dose - rest), dose
