"""What a model learns from, and how its predictions are judged."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.sample import Covariates

TINY = 1e-12  # keeps a probability that rounds to 0 out of a logarithm or a divisor


@dataclass(frozen=True)
class Training:
    """All that one model reads: the mean of `target` in each arm, or without one each arm's chance.

    An arm is any class of rows, such as the treated, or a group in a period. `arms` index `names`,
    and a row with -1 is predicted but never trained on. `columns` names the columns of `x`, and
    `categories` has the positions of each category's dummies among them. `subgroups` are the
    covariates' own.
    """

    x: Floats
    arms: Ints
    weights: Floats
    clusters: Ints
    target: Floats | None = None
    names: tuple[str, ...] = ("untreated", "treated")
    columns: tuple[str, ...] = ()
    categories: tuple[tuple[int, ...], ...] = ()
    subgroups: Ints | None = None

    @classmethod
    def of(
        cls,
        covariates: Covariates,
        arms: np.ndarray,
        names: tuple[str, ...],
        weights: Floats,
        clusters: Ints,
        target: Floats | None = None,
    ) -> Self:
        dummies = tuple(item.columns for item in covariates.variables if item.codes is not None)
        x, arms = np.asfortranarray(covariates.matrix), arms.astype(np.intp, copy=False)
        rest = (covariates.names, dummies, covariates.subgroups)
        return cls(x, arms, weights, clusters, target, names, *rest)

    @property
    def y(self) -> Floats:
        """The target of a model of means."""
        assert self.target is not None
        return self.target

    @property
    def trained_weights(self) -> Floats:
        """The weights, with zero for the rows that are not trained on."""
        return self.weights * (self.arms >= 0)

    def x_at(self, rows: Ints) -> Floats:
        """Some rows of the covariates, still column-major."""
        return self.x.T.take(rows, axis=1).T

    def loss(self, values: Floats) -> float:
        """The log loss of chances, or the mean squared error of means, over splits and rows."""
        own = own_arm(values, self.arms)
        if self.target is None:
            return log_loss(own, self.trained_weights)
        return mean_square(self.target - own, self.trained_weights)


def own_arm(values: np.ndarray, arms: Ints) -> np.ndarray:
    """Each row's value for the arm that it is in. The last two axes are rows and arms."""
    if len(arms) and not values.strides[-2]:  # one row that stands for all
        return values[..., 0, :].take(arms, axis=-1)
    return values[..., np.arange(len(arms)), arms]


def log_loss(own: Floats, weights: Floats) -> float:
    """The mean of minus the log of the probability that each row's own arm was given."""
    return float(-np.mean(np.log(np.maximum(own, TINY)) @ weights) / weights.sum())


def mean_square(errors: Floats, weights: Floats) -> float:
    """The mean over rows, and over splits if there are several."""
    return float(np.average(errors**2, axis=-1, weights=weights).mean())
