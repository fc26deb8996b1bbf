"""Cross-fitting: each row is predicted by a model that was fitted on the other folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from effectflow.learners.calibration import calibration_checks
from effectflow.learners.interface import HeldOut, is_stack, predict_fold, predict_stacked
from effectflow.learners.training import Training
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.learners import Learner, learner_name
from effectflow.schemas.results import Check
from effectflow.scores.folds import Folds, Splitting
from effectflow.stages import Stage

# Four probabilities that were each rounded to three places can be this far from summing to 1.
_ROUNDING = 2.001e-3


@dataclass(frozen=True)
class Predictions:
    """Each arm's chance or mean at each row, with shape (splits, rows, arms).

    `method` names what made them, and `loss` is their log loss or mean squared error. A stack lists
    its `members`, and a user's estimator has `checks` of its probabilities.
    """

    method: str
    values: Floats
    loss: float
    members: tuple[Mapping[str, Any], ...] = ()
    checks: tuple[Check, ...] = ()
    unconverged: int = 0

    def split(self, number: int) -> Floats:
        """One split's predictions. Those that needed no splitting serve every split."""
        return self.values[number % len(self.values)]


def cross_fit(
    label: str,
    data: Training,
    splitting: Splitting,
    learner: Learner,
    *,
    member: tuple[str, Predictions] | None = None,
    reseed: bool = False,
) -> Stage[Predictions]:
    """The stages that cross-fit one model: one for each fold, and one that joins them.

    `data` and `learner` may be the outputs of earlier stages. The stack is a single stage, which
    takes the named predictions of `member` as a further member. With `reseed`, each repeat's
    learner has a seed of its own.
    """
    folds, seed = splitting.stage.output, splitting.seed
    if is_stack(learner):
        return Stage("nuisance", f"{label}, stacked", _stacked, data, folds, seed, *member or ())
    fits = [
        Stage(
            "nuisance", f"{label}, fold {k + 1}", _fold, data, folds, k, learner, seed, reseed
        ).output
        for k in range(splitting.count)
    ]
    return Stage("nuisance", label, _gathered, data, folds, fits, learner)


def out_of_fold(
    data: Training, folds: Folds, learner: Learner, seed: int, reseed: bool = False
) -> Predictions:
    """What `cross_fit` computes, at once: for a stage that fits many small models."""
    if is_stack(learner):
        return _stacked(data, folds, seed)
    fits = [_fold(data, folds, fold, learner, seed, reseed) for fold in range(folds.max() + 1)]
    return _gathered(data, folds, fits, learner)


def _fold(
    data: Training, folds: Folds, fold: int, learner: Learner, seed: int, reseed: bool
) -> list[HeldOut]:
    """One fold's predictions in each repeat."""
    fits = []
    for repeat, held in enumerate(folds == fold):
        rows = np.flatnonzero(~held & (data.arms >= 0)), np.flatnonzero(held)
        fits.append(predict_fold(learner, data, *rows, seed + repeat * reseed))
    return fits


def _gathered(
    data: Training, folds: Folds, fits: Sequence[list[HeldOut]], learner: Learner
) -> Predictions:
    """The folds' predictions, each in its rows' places. A row that is in no fold gets zeros."""
    values = np.zeros((*folds.shape, len(data.names)))
    for fold, repeats in enumerate(fits):
        for repeat, fit in enumerate(repeats):
            values[repeat, folds[repeat] == fold] = fit.values
    return Predictions(
        learner_name(learner),
        values,
        data.loss(values),
        checks=calibration_checks(data, values[0], learner),
        unconverged=sum(not fit.converged for repeats in fits for fit in repeats),
    )


def _stacked(
    data: Training, folds: Folds, seed: int, name: str = "", member: Predictions | None = None
) -> Predictions:
    further = {} if member is None else {name: member.values[..., -1]}
    found = predict_stacked(data, folds, seed, further)
    return Predictions("stacked", found.values, data.loss(found.values), found.members)


def constant(data: Training) -> Predictions:
    """With no covariates there is nothing to learn: each arm has its share, or its mean."""
    own = data.arms >= 0
    arms, weights, count = data.arms[own], data.weights[own], len(data.names)
    totals = np.bincount(arms, weights, count)
    if data.target is None:
        means = totals / totals.sum()
    else:
        means = np.bincount(arms, weights * data.target[own], count) / totals
    values = np.tile(means, (1, len(own), 1))
    return Predictions("cell_means", values, data.loss(values))


def supplied(data: Training, columns: Mapping[str, Floats]) -> Predictions:
    """Predictions that were made elsewhere, which count as one split.

    `columns` has one for each arm, under the name that the user gave it. Of two arms' chances, the
    second is enough.
    """
    given = list(columns.values())
    if data.target is None and len(given) == 1:
        given.insert(0, 1 - given[0])
    values = np.column_stack(given)
    if data.target is None:
        totals = values.sum(axis=1)
        if wrong := int((np.abs(totals - 1) > _ROUNDING).sum()):
            raise InputError(
                f"{listing(columns)} must sum to 1 in each row, and in {wrong:,} of "
                f"{len(values):,} they don't: one sum is {totals[np.abs(totals - 1).argmax()]:.4g}."
                " Predict them with one multiclass model, or divide each row's by their sum."
            )
    return Predictions("supplied", values[None], data.loss(values))
