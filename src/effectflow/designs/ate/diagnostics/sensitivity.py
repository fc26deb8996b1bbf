"""What if a confounder was missed? The two variances that `scores.sensitivity` needs."""

import numpy as np

from effectflow.designs.ate.estimators import Target
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import Estimand
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.sample import Sample
from effectflow.scores.effect import Effect, mean_of
from effectflow.scores.sensitivity import BiasBounds, confounder_findings


def _weight_square(sample: Sample, propensity: Floats, estimand: Estimand) -> Effect:
    """ν², in the form that is insensitive to small errors in the propensity if that is positive."""
    treated, weights = sample.roles["treatment"], sample.weights
    if estimand == "overlap":
        return 1 / mean_of((treated - propensity) ** 2, weights)
    counted = tilt = np.ones(1)
    if estimand == "att":
        counted, tilt = (v / np.average(treated, weights=weights) for v in (treated, propensity))
    else:
        propensity = _normalised(treated, propensity, weights)
    squares = (tilt / np.where(treated == 1, propensity, 1 - propensity)) ** 2
    steady = mean_of(2 * counted * tilt / (propensity * (1 - propensity)) - squares, weights)
    return steady if steady.value > 0 else mean_of(squares, weights)


def _normalised(treated: Floats, propensity: Floats, weights: Floats) -> Floats:
    """The propensities whose inverses are the estimate's normalised weights, if there are such."""
    ones = np.average(treated / propensity, weights=weights)
    zeros = np.average((1 - treated) / (1 - propensity), weights=weights)
    scaled = np.where(treated == 1, propensity * ones, 1 - (1 - propensity) * zeros)
    return scaled if scaled.min() > 0 and scaled.max() < 1 else propensity


def analysis(sample: Sample, fit: Fit, target: Target, strength: float, level: float) -> Findings:
    """How strong a missed confounder would have to be."""
    rows = fit.rows
    own = np.where(sample.roles["treatment"] == 1, rows["treated_mean"], rows["untreated_mean"])
    noise = mean_of((sample.outcome - own) ** 2, sample.weights)
    weight = _weight_square(sample, rows["propensity"], target.estimand)
    bounds = BiasBounds.of(sample, fit, noise, weight, level)
    return confounder_findings(sample, bounds, strength, target.known)
