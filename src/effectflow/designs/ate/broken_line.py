"""What `auto` fits in a large experiment with one covariate: a line in each of its bins.

The known propensity makes the estimate valid under any outcome model, so a model only shortens the
interval. With one covariate, a broken line leaves the stack nothing to add, and all its folds and
arms come from one table of sums.
"""

import numpy as np

from effectflow.learners.stack.features import binned
from effectflow.learners.training import Training, own_arm
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions
from effectflow.scores.folds import Folds

FEWEST_CLUSTERS = 100_000
_MOST_BINS = 64
_ROWS_IN_BIN = 1000  # of the smallest arm, so that a line's own noise adds 0.25% to the variance
_RIDGE = 5.0  # in rows; it holds a slope that few rows, or only close ones, speak for


def serves(sample: Sample, settings: ATESettings) -> bool:
    """Whether the broken line stands in for the stack."""
    experiment = settings.known_propensity is not None and settings.learner == "auto"
    single = len(sample.covariates().names) == 1
    return experiment and single and sample.independent.max() + 1 >= FEWEST_CLUSTERS


def bins_of(data: Training) -> tuple[Ints, Floats]:
    """Each row's bin, of about equal sizes, and its covariate standardised within the bin."""
    totals, squares = (np.bincount(data.arms, w) for w in (data.weights, data.weights**2))
    smallest = (totals**2 / squares).min() * (data.clusters.max() + 1) / len(data.arms)
    count, column = np.clip(smallest // _ROWS_IN_BIN, 1, _MOST_BINS), data.x[:, 0]
    fine = binned(column)[0].astype(np.intp)
    sizes = np.bincount(fine)
    ranks = (np.cumsum(sizes) - sizes / 2) / len(column)
    coarse = np.unique(np.floor(ranks * count), return_inverse=True)[1]
    bins, sizes = coarse[fine], np.bincount(coarse, sizes)
    centred = column - (np.bincount(bins, column) / sizes)[bins]
    spreads = np.sqrt(np.bincount(bins, centred**2) / sizes)
    varies = spreads > 1e-9 * np.abs(column).max()  # else it is the rounding of one value's mean
    return bins, centred / np.where(varies, spreads, np.inf)[bins]


def broken_line(data: Training, folds: Folds) -> Predictions:
    """Each arm's out-of-fold means, reported as a stack with a single member."""
    (bins, x), count = bins_of(data), len(data.names)
    shape = (count, int(folds.max()) + 1, int(bins.max()) + 1)
    values = np.empty((len(folds), count, len(x)))
    for own, out in zip(folds, values, strict=True):
        cells = own.astype(np.intp) * shape[2] + bins
        levels, slopes = _lines(data, x, data.arms * (shape[1] * shape[2]) + cells, shape)
        for arm in range(count):
            np.multiply(slopes[arm].take(cells), x, out=out[arm])
            out[arm] += levels[arm].take(cells)
    values = values.transpose(0, 2, 1)
    errors = ((data.y - own_arm(values, data.arms)) ** 2).mean(axis=0)
    losses, totals = (np.bincount(data.arms, w) for w in (data.weights * errors, data.weights))
    members = tuple(
        {"model": name, "member": member, "weight": 1.0, "loss": float(loss)}
        for name, loss in zip(data.names, losses / totals, strict=True)
        for member in ("broken_line", "stack")
    )
    return Predictions("stacked", values, float(losses.sum() / totals.sum()), members)


def _lines(data: Training, x: Floats, cells: Ints, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The intercept and the slope for each arm, fold and bin, from the other folds' rows.

    A bin with no such row gets its arm's mean.
    """

    def outside(terms: Floats) -> Floats:
        sums = np.bincount(cells, terms, int(np.prod(shape))).reshape(shape)
        return (1 - np.eye(shape[1])) @ sums

    weighted = data.weights * x
    terms = (data.weights, weighted, weighted * x, data.weights * data.y, weighted * data.y)
    size, sum_x, sum_xx, sum_y, sum_xy = map(outside, terms)
    overall = sum_y.sum(axis=2, keepdims=True) / size.sum(axis=2, keepdims=True)
    divisor = np.where(size > 0, size, 1)
    mean_x, mean_y = sum_x / divisor, np.where(size > 0, sum_y / divisor, overall)
    slopes = (sum_xy - sum_x * mean_y) / (sum_xx - sum_x * mean_x + _RIDGE)
    return mean_y - slopes * mean_x, slopes
