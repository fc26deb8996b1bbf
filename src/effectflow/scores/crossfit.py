"""Cross-fitting: each row is predicted by a model that was fitted on the other folds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import numpy as np

from effectflow.learners.calibration import calibration_checks
from effectflow.learners.interface import HeldOut, is_stack, predict_fold, predict_stacked
from effectflow.learners.training import Training
from effectflow.numerics.linear import two_values
from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.learners import Learner, learner_name
from effectflow.schemas.results import Check
from effectflow.scores.folds import Folds, Splitting
from effectflow.scores.subgroups import best_average, within_subgroups
from effectflow.stages import Partial, Stage

# Four probabilities that were each rounded to three places can be this far from summing to 1.
_ROUNDING = 2.001e-3
_FEWEST_KEPT = 100  # rows of an arm or of a rare outcome, in a trial on fewer rows

T = TypeVar("T")
Trial = Literal["fewer_rows", "with_stack"]


@dataclass(frozen=True)
class Predictions:
    """Each arm's chance or mean at each row, with shape (splits, rows, arms).

    `method` names what made them, and `loss` is their log loss or mean squared error. A stack lists
    its `members`, and a user's estimator has `checks` of its probabilities. `apart`
    counts the levels of `by` that have a model of their own.
    """

    method: str
    values: Floats
    loss: float
    members: tuple[Mapping[str, Any], ...] = ()
    checks: tuple[Check, ...] = ()
    unconverged: int = 0
    apart: int = 0

    def split(self, number: int) -> Floats:
        """One split's predictions. Those that needed no splitting serve every split."""
        return self.values[number % len(self.values)]


class Learning(Stage[T]):
    """A stage that cross-fits a learner. `again` gives what stands in for it in a trial of
    `scores.learning`: a stage that passes the trial on to `out_of_fold`.

    A model of fixed size doesn't move with the rows, so any but the default also meets the default.
    """

    def __init__(
        self, stage: Stage[T], learner: Learner, again: Callable[[Trial], Stage[T]]
    ) -> None:
        vars(self).update(vars(stage))
        usual: dict[str, tuple[Trial, ...]] = {"auto": ("fewer_rows",), "linear": ("with_stack",)}
        self.trials = usual.get(learner_name(learner), ("fewer_rows", "with_stack"))
        if isinstance(learner, Stage):  # a parametric model, which starts from all the rows
            self.trials = ()
        self.again = again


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
    job = (data, folds, learner, seed, reseed)
    if is_stack(learner):
        name, further = member or ("", None)

        def stack(trial: Trial | None) -> Stage[Predictions]:
            return Stage("nuisance", f"{label}, stacked", out_of_fold, *job, trial, name, further)

        return Learning(stack(None), learner, stack)
    fits = [
        Partial(
            "nuisance", f"{label}, fold {k + 1}", _fold, data, folds, k, learner, seed, reseed
        ).output
        for k in range(splitting.count)
    ]
    stage = Stage("nuisance", label, _gathered, data, folds, fits, learner, seed)

    def again(trial: Trial) -> Stage[Predictions]:
        if trial == "with_stack":
            return Stage("nuisance", "", _with_stack, data, folds, seed, learning.output)
        return Stage("nuisance", "", out_of_fold, *job, trial)

    return (learning := Learning(stage, learner, again))


def out_of_fold(
    data: Training,
    folds: Folds,
    learner: Learner,
    seed: int,
    reseed: bool = False,
    trial: Trial | None = None,
    name: str = "",
    member: Predictions | None = None,
) -> Predictions:
    """What `cross_fit` computes, at once: for a stage that fits many small models."""
    if trial == "with_stack":
        return _with_stack(data, folds, seed, out_of_fold(data, folds, learner, seed, reseed))
    if trial == "fewer_rows":  # one split serves for all
        fewer = _quarter(data, seed)
        found = out_of_fold(fewer, folds[:1], learner, seed, reseed, None, name, member)
        return replace(found, values=found.values.repeat(len(folds), axis=0))
    if is_stack(learner):
        further = {} if member is None else {name: member.values[: len(folds), :, -1]}
        stack = predict_stacked(learner, data, folds, seed, further)
        found = Predictions("stacked", stack.values, data.loss(stack.values), stack.members)
        return _by_subgroup(data, folds, seed, found)
    fits = [_fold(data, folds, fold, learner, seed, reseed) for fold in range(folds.max() + 1)]
    return _gathered(data, folds, fits, learner, seed)


def _quarter(data: Training, seed: int) -> Training:
    """The same, with a quarter of the rows to train on. A rare arm or outcome keeps more."""
    strata = data.arms + 1
    if data.target is not None and two_values(data.target):
        strata = 2 * strata + (data.target == data.target[0])
    shares = np.clip(_FEWEST_KEPT / np.maximum(np.bincount(strata), 1), 0.25, 1)[strata]
    kept = stream(seed, "fewer rows").random(len(strata)) < shares
    weights = data.weights * (shares.min() / shares)
    return replace(data, arms=np.where(kept, data.arms, -1), weights=weights)


def _with_stack(data: Training, folds: Folds, seed: int, own: Predictions) -> Predictions:
    """The best average of a learner's predictions and the default stack's."""
    stack = out_of_fold(data, folds[:1], "auto", seed).values
    return replace(own, values=best_average(data, own.values, stack))


def _by_subgroup(data: Training, folds: Folds, seed: int, found: Predictions) -> Predictions:
    if data.subgroups is None:
        return found
    values, apart = within_subgroups(data, folds, seed, found.values)
    return replace(found, values=values, loss=data.loss(values), apart=apart) if apart else found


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
    data: Training, folds: Folds, fits: Sequence[list[HeldOut]], learner: Learner, seed: int
) -> Predictions:
    """The folds' predictions, each in its rows' places. A row that is in no fold gets zeros."""
    values = np.zeros((*folds.shape, len(data.names)))
    for fold, repeats in enumerate(fits):
        for repeat, fit in enumerate(repeats):
            values[repeat, folds[repeat] == fold] = fit.values
    found = Predictions(
        learner_name(learner),
        values,
        data.loss(values),
        checks=calibration_checks(data, values[0], learner),
        unconverged=sum(not fit.converged for repeats in fits for fit in repeats),
    )
    return _by_subgroup(data, folds, seed, found)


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
