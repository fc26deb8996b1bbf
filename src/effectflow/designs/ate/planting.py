"""A version of the user's own study in which the effect is known."""

import numpy as np

from effectflow.designs.ate import levels
from effectflow.numerics.linear import gram_inverse, standardize
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.sample import Sample


def plant(sample: Sample, settings: ATESettings) -> tuple[Floats, Floats]:
    """Each row's mean outcome without the treatment, from one linear regression, and its treatment.

    The planted effect is the same for every row, so all three estimands equal it. For a ratio
    it is the same for every unit of the denominator.
    """
    arms = sample.roles["treatment"]
    treated = (arms == 1) * 1.0
    if (amounts := sample.roles.get("denominator")) is not None:
        weights = sample.weights * (arms == 0)
        return amounts * (weights @ sample.outcome) / (weights @ amounts), amounts * treated
    if sample.covariates().absorbed:
        within = levels.regression(sample, "covariates")
        return sample.outcome - within.residuals - within.effect * treated, treated
    others = [arms == arm for arm in range(2, len(sample.levels["treatment"]))]
    columns = np.column_stack([sample.covariates().matrix, *others, treated])
    design = standardize(columns, sample.weights)
    weighted = design.T * sample.weights
    mean = np.average(sample.outcome, weights=sample.weights)
    slopes = gram_inverse(weighted @ design) @ (weighted @ (sample.outcome - mean))
    return mean + design[:, :-1] @ slopes[:-1] + slopes[-1] * design[:, -1].min(), treated
