"""What `ate` adds to the shared fixed effects: a regression, and their part in the error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from effectflow.inference.small_sample import WHOLE
from effectflow.numerics.absorb import regress
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.sample import Sample


@dataclass(frozen=True)
class Within:
    """Least squares with every level's intercept.

    `treatment_levels` and `outcome_levels` are each row's intercept in a regression of the
    treatment on the covariates, and of the outcome on both. `effect` is the latter's coefficient
    on the treatment, and the sum of `weights` times `residuals` is its error.
    """

    treatment_levels: Floats
    outcome_levels: Floats
    effect: float
    weights: Floats
    residuals: Floats


def regression(sample: Sample, setting: str) -> Within:
    """The regression on the covariates and absorbed categories that a setting lists."""
    covariates, weights = sample.covariates(setting), sample.weights
    both = np.column_stack([sample.roles["treatment"], sample.outcome])
    rest, slopes = regress(both, covariates.matrix, covariates.absorbed_codes, weights)
    levels = both - rest - covariates.matrix @ slopes
    levels -= weights @ levels / weights.sum()
    pull = weights * rest[:, 0] / (weights @ rest[:, 0] ** 2 or np.inf)
    effect = float(pull @ rest[:, 1])
    outcome_levels = levels[:, 1] - effect * levels[:, 0]
    return Within(levels[:, 0], outcome_levels, effect, pull, rest[:, 1] - effect * rest[:, 0])


def for_errors(weights: Floats, sample: Sample, categories: Sequence[Ints]) -> Floats:
    """The weights that residuals get in an error, given those that outcomes get in the estimate.

    A level's intercept takes up part of each cluster's noise. This is CR2 for those intercepts. It
    changes nothing where a level lies within one cluster.
    """
    for codes in categories:
        keys = sample.clusters.astype(np.int64) * (int(codes.max()) + 1) + codes
        pieces = np.unique(keys, return_inverse=True)[1] if sample.clustered else sample.clusters
        mass = np.bincount(pieces, sample.weights)[pieces]
        share = mass / np.bincount(codes, sample.weights)[codes]
        boost = 1 / np.sqrt(np.where(share > WHOLE, 1, 1 - share)) - 1
        weights = weights + boost * np.bincount(pieces, weights)[pieces] * sample.weights / mass
    return weights
