"""The simpler estimates that are shown beside the headline."""

from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.ate import estimators, levels
from effectflow.designs.ate.diagnostics.prediction import log_loss
from effectflow.designs.ate.estimators import Target, concluded, population, response
from effectflow.designs.ate.final import augmented, usable
from effectflow.designs.ate.pairs import ArmsFit, Metric
from effectflow.learners.logit import blocks
from effectflow.learners.training import Training
from effectflow.numerics.linear import gram_inverse
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import Estimand
from effectflow.schemas.fits import Findings
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions, constant
from effectflow.scores.effect import Effect, mean_of


@dataclass(frozen=True)
class ArmRegression:
    """Least squares in one arm, on covariates centred at the arm's mean."""

    centre: Floats
    mean: float
    slopes: Floats
    inverse: Floats


def arm_regressions(data: Training) -> tuple[ArmRegression, ...]:
    """Least squares on all untreated rows, and on all treated rows."""
    fitted = []
    for arm in (0, 1):
        rows = np.flatnonzero(data.arms == arm)
        share = data.weights * (data.arms == arm) / data.weights[rows].sum()
        centre, mean = share @ data.x, float(share @ data.y)
        gram, moment = np.zeros((len(centre),) * 2), np.zeros(len(centre))
        for block in blocks(len(rows)):
            part = data.x.T[:, rows[block]] - centre[:, None]
            scaled = part * share[rows[block]]
            gram += scaled @ part.T
            moment += scaled @ (data.y[rows[block]] - mean)
        varies = np.diag(gram) > (1e-12 * centre) ** 2
        inverse = gram_inverse(gram * np.outer(varies, varies))
        fitted.append(ArmRegression(centre, mean, inverse @ moment, inverse))
    return tuple(fitted)


def regression_adjusted(
    data: Training, arms: tuple[ArmRegression, ...], chances: Floats, estimand: Estimand
) -> Effect:
    """The population's mean difference between the two arms' linear regressions."""
    target = data.weights * population(data.arms, chances, estimand)
    typical = target @ data.x / target.sum()
    means, influence = [], np.zeros(len(target))
    for arm, model in enumerate(arms):
        means.append(model.mean + data.x @ model.slopes - model.centre @ model.slopes)
        reach = model.inverse @ (typical - model.centre)
        weights = data.weights * (data.arms == arm)
        implied = weights / weights.sum() * (1 + data.x @ reach - model.centre @ reach)
        influence += (2 * arm - 1) * implied * (data.y - means[arm])
    return mean_of(means[1] - means[0], target) + Effect(0.0, influence)


def with_logit(
    sample: Sample, target: Target, logits: Predictions, outcomes: Predictions
) -> Findings:
    """The augmented estimate with a plain logit as its propensity."""
    found = augmented(sample, target, logits, outcomes, response(sample), "augmented_logit")
    diagnostics = {"logit_log_loss": log_loss(response(sample), logits.split(found.split))}
    return Findings(diagnostics, estimates=usable(sample, [found.estimate]))


def unweighted(
    sample: Sample,
    fit: ArmsFit,
    model: tuple[ArmRegression, ...] | levels.Within | None,
    target: Target,
) -> Findings:
    """The regression-adjusted estimate, if there is a regression, and the raw difference."""
    data, effects = response(sample), {}
    if isinstance(model, levels.Within):
        weights = levels.for_errors(model.weights, sample, sample.covariates().absorbed_codes)
        effects["regression_adjusted"] = Effect(model.effect, weights * model.residuals)
    elif model is not None:
        adjusted = regression_adjusted(data, model, fit.chances, target.estimand)
        effects["regression_adjusted"] = adjusted
    effects["raw_difference"] = raw = estimators.raw_difference(data)
    estimates = (
        concluded(name, [effect.in_cells(*raw.weighting())], sample, target).estimate
        for name, effect in effects.items()
    )
    return Findings(estimates=usable(sample, estimates))


def unmodelled(
    sample: Sample, target: Target, propensities: Predictions, outcomes: Predictions
) -> Findings:
    """A ratio's or a quantile's effect under the weights alone, and with no adjustment at all."""
    data = response(sample)
    chances = {"weighted": propensities, "raw_difference": constant(replace(data, target=None))}
    metrics = {k: Metric(sample, target, data, own, outcomes) for k, own in chances.items()}
    estimates = (own.unmodelled().concluded(name).estimate for name, own in metrics.items())
    return Findings(estimates=usable(sample, estimates))
