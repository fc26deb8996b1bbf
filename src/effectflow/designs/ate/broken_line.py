"""What `auto` fits in a large experiment with one covariate: a line in each of its bins.

The known propensity makes the estimate valid under any outcome model, so a model only shortens the
interval. With one covariate, a broken line leaves the stack nothing to add, and all its folds and
arms come from one table of sums.
"""

import numpy as np

from effectflow.learners.stack.features import binned
from effectflow.learners.training import Training, own_arm
from effectflow.numerics.linear import effective_size
from effectflow.numerics.ordering import oriented
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions
from effectflow.scores.folds import Folds

_BINS = 64
_SMALLEST_ARM = 25_000  # effective rows, with which the lines' own noise adds 0.3% to the error
_RIDGE = 5.0  # in rows; it holds a slope that few rows, or only close ones, speak for


def serves(sample: Sample, settings: ATESettings) -> bool:
    """Whether the broken line stands in for the stack, in which a small arm borrows its curve."""
    experiment = settings.known_propensity is not None and settings.learner == "auto"
    if not experiment or len(sample.covariates().names) != 1:
        return False
    share = np.bincount(sample.roles["treatment"].astype(np.intp)).min() / sample.n
    size = min(effective_size(sample.weights), sample.independent.max() + 1)
    return bool(share * size >= _SMALLEST_ARM)


def bins_of(data: Training) -> tuple[Ints, Floats]:
    """Each row's bin, of about equal sizes, and its covariate standardised within the bin."""
    column = oriented(data.x[:, 0], None)  # so that its sign can't move a row on a bin's edge
    fine = binned(column)[0].astype(np.intp)
    sizes = np.bincount(fine)
    ranks = (np.cumsum(sizes) - sizes / 2) / len(column)
    coarse = np.unique(np.floor(ranks * _BINS), return_inverse=True)[1]
    bins, sizes = coarse[fine], np.bincount(coarse, sizes)
    members = np.empty(len(sizes))
    members[bins] = column
    centred = column - members[bins]  # exactly zero in a bin with one value
    centred -= (np.bincount(bins, centred) / sizes)[bins]
    spreads = np.sqrt(np.bincount(bins, centred**2) / sizes)
    return bins, centred / np.where(spreads > 0, spreads, 1)[bins]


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
