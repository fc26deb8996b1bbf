"""How strong a confounder each measured covariate is, as a yardstick for a missed one."""

from dataclasses import dataclass

import numpy as np

from effectflow.learners.stack.features import binned
from effectflow.numerics.absorb import absorb
from effectflow.numerics.linear import gram_inverse
from effectflow.schemas.arrays import Floats
from effectflow.schemas.sample import Covariates, Sample

_MOST_ROWS = 100_000
_ROWS_PER_COLUMN = 10
_LARGEST_SHARE = 0.99


@dataclass(frozen=True)
class Yardstick:
    """What a covariate adds to the fit of each, over what all the covariates leave unexplained."""

    covariate: str
    outcome_share: float
    treatment_share: float


def _terms(covariates: Covariates) -> tuple[list[Floats], list[int]]:
    """The columns, with each one's variable. With rows enough, a number also has its normal score
    and that score's square, so that a U shape counts."""
    columns, owners = [], []
    curved = 3 * len(covariates.names) * _ROWS_PER_COLUMN <= len(covariates.matrix)
    for owner, variable in enumerate(covariates.variables):
        own = [covariates.matrix[:, j] for j in variable.columns]
        if curved and variable.codes is None:
            codes, scores = binned(own[0])
            own += [scores[codes], scores[codes] ** 2] if len(scores) > 2 else []
        columns += own
        owners += [owner] * len(own)
    return columns, owners


def _gains(gram: Floats, owners: np.ndarray, rows: float) -> Floats:
    """For the last column's regression on the others: each variable's gain in the sum of squares,
    less what its coefficients would gain by chance, over the residual sum of squares."""
    inverse = gram_inverse(gram[:-1, :-1])
    slopes = inverse @ gram[:-1, -1]
    left = max(gram[-1, -1] - slopes @ gram[:-1, -1], 1e-12 * gram[-1, -1]) or np.inf
    gains = []
    for owner in range(owners.max() + 1):
        own = np.flatnonzero(owners == owner)
        gain = slopes[own] @ gram_inverse(inverse[np.ix_(own, own)]) @ slopes[own]
        gains.append(gain / left - len(own) / (rows - len(slopes)))
    return np.clip(gains, 0, _LARGEST_SHARE)


def strongest_covariate(sample: Sample) -> Yardstick | None:
    """The one whose like, if missed, could cause the most bias. Its shares come from least squares
    with and without it, so that no model need be fitted again."""
    covariates = sample.covariates()
    levels = sum(len(variable.levels) for variable in covariates.absorbed)
    step = -(-sample.n // max(_MOST_ROWS, 40 * levels))
    rows = np.arange(0, sample.n, step)
    if not 0 < 2 * len(covariates.names) < len(rows):
        return None
    covariates, weights = covariates.take(rows) if step > 1 else covariates, sample.weights[rows]
    columns, owners = _terms(covariates)
    columns += [sample.roles["treatment"][rows], sample.outcome[rows]]
    values, root = np.empty((len(columns), len(rows))), np.sqrt(weights)
    for j in range(len(values)):
        values[j] = absorb(columns.pop(0), covariates.absorbed_codes, weights) * root
    gram = values @ values.T
    treatment, outcome = (_gains(g, np.array(owners), len(rows)) for g in (gram[:-1, :-1], gram))
    bias = outcome * treatment / (1 - treatment)
    best = int(np.lexsort((outcome + treatment, bias))[-1])
    return Yardstick(covariates.variables[best].name, float(outcome[best]), float(treatment[best]))
