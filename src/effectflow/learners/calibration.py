"""Whether a user's estimator gives probabilities that can be taken at their word."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from effectflow.learners.estimators import LEAST_CHANCE, built, gives_probabilities
from effectflow.learners.training import Training, own_arm
from effectflow.numerics.linear import two_values
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.learners import Learner, learner_name
from effectflow.schemas.results import Check

_GROUPS = 5
_SMALL_GAP = 0.03
_FALSE_ALARMS = 0.01


def _gaps(
    chance: Floats, happened: np.ndarray, weights: Floats, clusters: Ints
) -> Iterator[tuple[float, float, float]]:
    """The mean chance, the share that happened and its error: overall, and in fifths."""
    edges = np.quantile(chance, np.arange(1, _GROUPS) / _GROUPS)
    groups = np.searchsorted(edges, chance)
    for rows in (groups >= 0, *(groups == group for group in np.unique(groups))):
        share, said = weights[rows] / weights[rows].sum(), chance[rows]
        gaps = happened[rows] - said
        sums = np.bincount(clusters[rows], share * (gaps - share @ gaps))
        variance = max(sums @ sums, share**2 @ (said * (1 - said)))
        yield float(share @ said), float(share @ happened[rows]), float(np.sqrt(variance))


def calibration_checks(data: Training, predicted: Floats, learner: Learner) -> tuple[Check, ...]:
    """From one split's chances, or from a classifier's means of a target with two values.

    Built-in learners need no check.
    """
    learner = built(learner, classify=data.target is None)
    if not hasattr(learner, "get_params"):
        return ()
    own = data.arms >= 0
    rest = (data.weights[own], data.clusters[own], learner)
    if data.target is None:
        return (_check(predicted[own], data.arms[own], *rest),)
    if not gives_probabilities(learner) or (values := two_values(data.target[own])) is None:
        return ()
    chance = np.clip((own_arm(predicted, data.arms)[own] - values[0]) / np.ptp(values), 0, 1)
    check = _check(np.column_stack([1 - chance, chance]), data.target[own] == values[1], *rest)
    return (Check(code="outcome_calibration", **check.model_dump(exclude={"code"})),)


def _check(
    chances: Floats, labels: np.ndarray, weights: Floats, clusters: Ints, learner: Learner
) -> Check:
    """From out-of-fold chances with shape (rows, classes)."""
    classes = range(chances.shape[1]) if chances.shape[1] > 2 else (1,)
    found = [gap for k in classes for gap in _gaps(chances[:, k], labels == k, weights, clusters)]
    critical = NormalDist().inv_cdf(1 - _FALSE_ALARMS / (2 * len(found)))
    limits = [round(max(_SMALL_GAP, critical * error), 3) for *_, error in found]
    gaps = [round(abs(said - seen), 3) for said, seen, _ in found]
    worst = int(np.argmax(np.divide(gaps, limits)))
    detail = (
        f"Where {learner_name(learner)} gives a mean chance of {found[worst][0]:.3f}, the true "
        f"share is {found[worst][1]:.3f}, a gap of {gaps[worst]:.3f} against a limit of "
        f"{limits[worst]:.3f}"
    )
    outside = 0
    if not gives_probabilities(learner):
        outside = int((chances.min(axis=1) <= 2 * LEAST_CHANCE).sum())
        detail += f", and {outside:,} of its predictions leave the range 0 to 1, where none should"
    return Check.judged(
        code="poor_calibration",
        doubt=gaps[worst] > limits[worst] or outside,
        detail=f"{detail}.",
        remedy="Its numbers are not probabilities, so what is built on them may be biased. Use a "
        "classifier without 'class_weight', wrap it in CalibratedClassifierCV, or use auto.",
    )
