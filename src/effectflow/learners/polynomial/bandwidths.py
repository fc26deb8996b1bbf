"""Choose bandwidths by cross-validation: leave-one-out, or rescaled (Section D.4)."""

from collections.abc import Callable

import numpy as np

from effectflow.learners.polynomial.points import Bandwidth, Points
from effectflow.learners.polynomial.search import minimize
from effectflow.learners.polynomial.smoothing import local_logit, local_regression
from effectflow.learners.training import log_loss, mean_square, own_arm
from effectflow.schemas.arrays import Bools, Floats
from effectflow.schemas.did import Criterion

# Newton's last step while searching. The error left in the log odds is about its square.
_SEARCH_TOLERANCE = 0.15
# A propensity's loss is flat near its minimum, and costs the most to evaluate.
_PROPENSITY_STEPS = (8,)
_OUTCOME_STEPS = (8, 4, 2)

Chooser = Callable[[Points, Points], Bandwidth]


def _score(probabilities: Floats, target: Points, criterion: Criterion) -> float:
    """The propensities' part of (D.23), or of (D.22)."""
    cells = target.response.astype(np.intp)
    if criterion == "likelihood":
        return log_loss(own_arm(probabilities, cells), target.weights)
    errors = probabilities - np.eye(probabilities.shape[1])[cells]
    return mean_square(errors.T, target.weights)


def for_propensity(
    source: Points, target: Points, classes: int, order: int, criterion: Criterion
) -> Bandwidth:
    """The bandwidth at which fits on `source` best predict the cells of `target`.

    Each pass starts from the coefficients of the best pass so far, which is its neighbour.
    """
    least, start = np.inf, None

    def loss(bandwidth: Bandwidth) -> float:
        nonlocal least, start
        fit = local_logit(source, target, classes, bandwidth, order, start, _SEARCH_TOLERANCE)
        value = _score(fit.values, target, criterion)
        if value < least * (1 - 1e-9):
            least, start = value, fit.coefficients
        return value

    return minimize(loss, source, _PROPENSITY_STEPS)


def for_outcome(source: Points, target: Points, order: int) -> Bandwidth:
    """The bandwidth at which fits on `source` best predict the responses of `target`."""
    # Without this floor, an outcome that the fit reproduces would be tuned on rounding errors.
    floor = 1e-9 * float(target.weights @ target.response**2)

    def loss(bandwidth: Bandwidth) -> float:
        errors = target.response - local_regression(source, target, bandwidth, order).values
        return floor + float(target.weights @ errors**2)

    return minimize(loss, source, _OUTCOME_STEPS)


def cross_validated(
    choose: Chooser, points: Points, training: Bools | None, order: int
) -> Bandwidth:
    """Leave one out or, given a training set, tune on it and rescale to the whole sample."""
    if training is None or training.all() or not training.any():
        return choose(points, points)
    h, a, b = choose(points.take(np.flatnonzero(training)), points.take(np.flatnonzero(~training)))
    share = float(np.average(training, weights=points.weights))
    shrink = share ** (1 / (2 * order + len(points.continuous) + 2))
    return Bandwidth(h * shrink, a * shrink ** (order + 1), b * shrink ** (order + 1))
