"""The cross-fitted first stage of Lemma 7.1, as stages: one learner, or the stacked models."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from effectflow.designs.did.folds import require_training_rows
from effectflow.designs.did.method import CrossFitted
from effectflow.designs.did.nuisances import Nuisance, log_loss, mean_square, own_cell
from effectflow.designs.did.parts import Part
from effectflow.learners.calibration import calibration_check
from effectflow.learners.models import predict_mean, predict_probabilities
from effectflow.learners.stack import Features, stacked_means, stacked_probabilities
from effectflow.schemas.arrays import Bools, Floats
from effectflow.schemas.learners import learner_name
from effectflow.scores.folds import Folds
from effectflow.stages import Stage

STACKED = "stacked"


class FoldFit(NamedTuple):
    """One learner's predictions at the rows of one fold, for each repeat."""

    learner: str
    fold: int
    values: list[Floats]


def stages(
    suffix: str,
    part: Stage[Part],
    outcome: Stage[Floats],
    folds: Stage[Folds],
    method: CrossFitted,
    seed: int,
) -> tuple[Stage[Nuisance], Stage[Nuisance]]:
    """The propensities and the outcome means. A learner has a stage for each fold."""
    names, learner = (f"propensity{suffix}", f"outcome{suffix}"), method.learner
    if method.stacked:
        return (
            Stage("nuisance", names[0], stack_propensity, part, folds, seed),
            Stage("nuisance", names[1], stack_outcome, part, outcome, folds, seed),
        )
    chances, means = [], []
    for fold in range(method.folds):
        which = f"{learner_name(learner)}, fold {fold + 1}{suffix}"
        job = (part, folds, fold, learner, seed)
        chances.append(Stage("nuisance", f"propensity, {which}", fit_propensity, *job))
        means.append(Stage("nuisance", f"outcome, {which}", fit_outcome, outcome, *job))
    return (
        Stage("nuisance", names[0], gather_propensity, part, folds, chances, learner),
        Stage("nuisance", names[1], gather_outcome, part, outcome, folds, means),
    )


def _features(part: Part, folds: Folds) -> Features:
    for fold in range(folds.max() + 1):
        require_training_rows(part, folds, fold)
    variables = part.covariates.variables
    categories = [variable.columns for variable in variables if variable.codes is not None]
    return Features.of(part.covariates.matrix, part.blocks(), categories=categories)


def stack_propensity(part: Part, folds: Folds, seed: int) -> Nuisance:
    """The cells' probabilities from the stacked models."""
    features = _features(part, folds)
    fit = stacked_probabilities(features, part.cells, part.names, part.weights, folds, seed)
    loss = log_loss(own_cell(fit.values, part.cells), part.weights)
    return Nuisance(STACKED, fit.values, loss, members=fit.members)


def stack_outcome(part: Part, outcome: Floats, folds: Folds, seed: int) -> Nuisance:
    """The cells' mean outcomes from the stacked models."""
    features = _features(part, folds)
    fit = stacked_means(features, outcome, part.cells, part.names, part.weights, folds, seed)
    loss = mean_square(outcome - own_cell(fit.values, part.cells), part.weights)
    return Nuisance(STACKED, fit.values, loss, members=fit.members)


def _rows(part: Part, mask: Bools) -> Floats:
    """Some rows of the covariates, still column-major."""
    return part.covariates.matrix.T.compress(mask, axis=1).T


def fit_propensity(part: Part, folds: Folds, fold: int, learner: Any, seed: int) -> FoldFit:
    """The cells' probabilities in one fold, learned from the other folds."""
    require_training_rows(part, folds, fold)
    values, names = [], part.covariates.names
    for repeat, held in enumerate(folds == fold):
        training = (_rows(part, ~held), part.cells[~held], part.classes, part.weights[~held])
        new = _rows(part, held)
        values.append(predict_probabilities(learner, *training, new, seed + repeat, names))
    return FoldFit(learner_name(learner), fold, values)


def fit_outcome(
    outcome: Floats, part: Part, folds: Folds, fold: int, learner: Any, seed: int
) -> FoldFit:
    """Each cell's mean outcome in one fold, learned from that cell's rows in the other folds."""
    require_training_rows(part, folds, fold)
    values, names = [], part.covariates.names
    for repeat, held in enumerate(folds == fold):
        new, columns = _rows(part, held), []
        for cell in range(part.classes):
            rows = ~held & (part.cells == cell)
            training = (_rows(part, rows), outcome[rows], part.weights[rows])
            columns.append(predict_mean(learner, *training, new, seed + repeat, names))
        values.append(np.column_stack(columns))
    return FoldFit(learner_name(learner), fold, values)


def _gathered(part: Part, folds: Folds, fits: Sequence[FoldFit]) -> Floats:
    values = np.empty((*folds.shape, part.classes))
    for fit in fits:
        for repeat, predictions in enumerate(fit.values):
            values[repeat, folds[repeat] == fit.fold] = predictions
    return values


def gather_propensity(part: Part, folds: Folds, fits: Sequence[FoldFit], learner: Any) -> Nuisance:
    """The folds' probabilities together, with the check that a user's estimator gets."""
    values = _gathered(part, folds, fits)
    checks = calibration_check(values[0], part.cells, part.weights, part.blocks(), learner)
    loss = log_loss(own_cell(values, part.cells), part.weights)
    return Nuisance(fits[0].learner, values, loss, checks=checks)


def gather_outcome(part: Part, outcome: Floats, folds: Folds, fits: Sequence[FoldFit]) -> Nuisance:
    """The folds' means together."""
    values = _gathered(part, folds, fits)
    loss = mean_square(outcome - own_cell(values, part.cells), part.weights)
    return Nuisance(fits[0].learner, values, loss)
