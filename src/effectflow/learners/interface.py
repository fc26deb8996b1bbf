"""The one way in which every learner is asked for predictions.

A learner is `auto` or `fixed_stack`, which are stacks; one of the names in `models`;
a scikit-learn estimator; or a `Refittable` model. Predictions always have a row per row and a
column per arm.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from effectflow.learners import stack
from effectflow.learners.models import predict_mean, predict_probabilities
from effectflow.learners.training import Training
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.learners import Learner

GROWS_FROM = 10_000  # rows; on fewer, `auto` is `fixed_stack`


class HeldOut(NamedTuple):
    """Predictions for rows that the model did not see."""

    values: Floats
    converged: bool = True


@runtime_checkable
class Refittable(Protocol):
    """A model that was fitted to all the rows, and starts from there on some of them."""

    def held_out(self, data: Training, train: Ints, held: Ints) -> HeldOut: ...


def is_stack(learner: Learner) -> bool:
    return isinstance(learner, str) and learner in ("auto", "fixed_stack")


def predict_fold(learner: Learner, data: Training, train: Ints, held: Ints, seed: int) -> HeldOut:
    """Fit to the rows `train`, and predict the rows `held`. An arm with no rows gets zeros."""
    if isinstance(learner, Refittable):
        return learner.held_out(data, train, held)
    new, count, rest = data.x_at(held), len(data.names), (seed, data.columns)
    if data.target is None:
        seen = (data.x_at(train), data.arms[train], count, data.weights[train])
        return HeldOut(predict_probabilities(learner, *seen, new, *rest))
    values = np.zeros((len(held), count))
    for arm in range(count):
        rows = train[data.arms[train] == arm]
        if len(rows) and len(held):
            own = (data.x_at(rows), data.target[rows], data.weights[rows])
            values[:, arm] = predict_mean(learner, *own, new, *rest)
    return HeldOut(values)


def predict_stacked(
    learner: str, data: Training, folds: np.ndarray, seed: int, further: Mapping[str, Floats]
) -> stack.Stacked:
    """The stack takes all folds at once, because their predictions together set its weights.

    `further` members of a stack of chances bring their own out-of-fold predictions.
    """
    rest = (data.arms, data.names, data.weights, folds, seed)
    growing = learner == "auto" and len(data.arms) >= GROWS_FROM
    features = stack.Features.of(data.x, data.clusters, data.categories, fine=growing)
    if data.target is None:
        return stack.stacked_probabilities(features, *rest, further, growing)
    return stack.stacked_means(features, data.target, *rest, growing)
