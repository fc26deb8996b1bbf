"""The stages that split the sample and fit the propensity and the outcome models.

None reads `estimand` or `clip`, so changing those refits nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from effectflow.designs.ate import levels
from effectflow.learners import models, stack
from effectflow.learners.index import single_index
from effectflow.learners.index.likelihood import Rows
from effectflow.learners.index.linearization import Linearization
from effectflow.learners.index.single_index import IndexModel, Whitening
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.learners import Learner
from effectflow.schemas.sample import Covariates, Sample
from effectflow.scores.folds import Folds, assign_folds

ARMS = ("untreated", "treated")


@dataclass(frozen=True)
class Assignment:
    """All that a propensity model reads."""

    x: Floats
    treated: Floats
    weights: Floats
    clusters: Ints
    names: tuple[str, ...] = ()
    categories: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of(cls, sample: Sample) -> "Assignment":
        found = sample.covariates("propensity_covariates")
        x, treated = np.asfortranarray(found.matrix), sample.roles["treatment"]
        return cls(x, treated, sample.weights, sample.clusters, found.names, _dummies(found))

    def rows(self, whitening: Whitening, chosen: Ints | None = None) -> Rows:
        return whitening.rows(self.x, self.treated, self.weights, chosen)

    def linearized(self, model: IndexModel) -> Linearization:
        return Linearization(self.rows(model.whitening), model.point)


@dataclass(frozen=True)
class Response:
    """All that an outcome model reads."""

    x: Floats
    treated: Floats
    weights: Floats
    outcome: Floats
    names: tuple[str, ...] = ()
    categories: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of(cls, sample: Sample) -> "Response":
        found, treated = sample.covariates(), sample.roles["treatment"]
        return cls(
            found.matrix, treated, sample.weights, sample.outcome, found.names, _dummies(found)
        )


def _dummies(covariates: Covariates) -> tuple[tuple[int, ...], ...]:
    return tuple(item.columns for item in covariates.variables if item.codes is not None)


def with_levels(data: Assignment, within: levels.Within) -> Assignment:
    """How much a row's levels favour treatment becomes a last covariate, so that the others'
    slopes are not confounded with it."""
    x = np.empty((len(data.x), data.x.shape[1] + 1), order="F")
    x[:, :-1], x[:, -1] = data.x, np.round(within.treatment_levels, 10)
    return replace(data, x=x, names=(*data.names, "(fixed effects)"))


def less_levels(data: Response, within: levels.Within) -> Response:
    """The outcome without its levels' intercepts."""
    return replace(data, outcome=data.outcome - within.outcome_levels)


@dataclass(frozen=True)
class HeldOut:
    """Predictions for one fold's rows in each repeat, and how many of the fits didn't converge."""

    predictions: tuple[Floats, ...]
    unconverged: int = 0


@dataclass(frozen=True)
class Predictions:
    """Out-of-fold predictions with the repeats first and the rows last, and a stack's members."""

    values: Floats
    members: tuple[dict[str, Any], ...] = ()
    unconverged: int = 0


def gather(parts: Sequence[HeldOut], folds: Folds) -> Predictions:
    """The folds' predictions, each in its rows' places."""
    values = np.empty((len(folds), *parts[0].predictions[0].shape[:-1], folds.shape[1]))
    for repeat, assigned in enumerate(folds):
        for fold, part in enumerate(parts):
            values[repeat][..., np.flatnonzero(assigned == fold)] = part.predictions[repeat]
    return Predictions(values, unconverged=sum(part.unconverged for part in parts))


def split(treated: Floats, clusters: Ints, count: int, repeats: int, seed: int) -> Folds:
    """Folds that share out both arms evenly. A lone treated cluster is split by its rows."""
    if not np.ptp(clusters[treated == 1]):
        apart = np.where(treated == 1, len(clusters) + np.arange(len(clusters)), clusters)
        clusters = np.unique(apart, return_inverse=True)[1]
    folds = assign_folds(clusters, count, repeats, seed, strata=treated.astype(np.intp))
    for arm, name in enumerate(ARMS):
        if not np.ptp(folds[:, treated == arm], axis=1).all():
            raise InputError(
                f"All {name} rows fell in one fold, because they lie in only "
                f"{len(np.unique(clusters[treated == arm]))} clusters, so no model for them can "
                "be fitted on the other folds. Cluster at a finer level, or change 'folds'."
            )
    return folds


def logit(data: Assignment) -> IndexModel:
    """The logit on all rows. It starts every other fit."""
    whitening = Whitening.of(data.x, data.weights)
    rows = data.rows(whitening)
    return single_index.fit_plain_logit(whitening, rows).with_hessian(rows)


def index_model(data: Assignment, start: IndexModel, degree: int | None) -> IndexModel:
    """The single-index model on all rows, with its degree chosen if none is given."""
    rows = data.rows(start.whitening)
    return single_index.fit_single_index(start, rows, data.clusters, degree).with_hessian(rows)


def _parts(folds: Folds, fold: int) -> Iterator[tuple[Ints, Ints]]:
    """Each repeat's training rows and held-out rows."""
    for assigned in folds:
        yield np.flatnonzero(assigned != fold), np.flatnonzero(assigned == fold)


def _take(x: Floats, rows: Ints) -> Floats:
    return x.T.take(rows, axis=1).T


def index_fold(data: Assignment, folds: Folds, fold: int, model: IndexModel) -> HeldOut:
    """One fold's propensities, from the same model refitted on the other folds."""
    predictions, unconverged = [], 0
    for train, held in _parts(folds, fold):
        if model.hessian is not None:
            share = data.weights[held].sum() / data.weights.sum()
            if (quick := model.without(data.rows(model.whitening, held), share)) is not None:
                predictions.append(quick)
                continue
        fitted = model.refit(data.rows(model.whitening, train))
        predictions.append(fitted.predict(data.x, held))
        unconverged += not fitted.converged
    return HeldOut(tuple(predictions), unconverged)


def learner_fold(data: Assignment, folds: Folds, fold: int, learner: Learner, seed: int) -> HeldOut:
    """One fold's propensities from a learner."""

    def predict(part: tuple[Ints, Ints]) -> Floats:
        train, held = part
        x, new = _take(data.x, train), _take(data.x, held)
        labels, weights = data.treated[train], data.weights[train]
        return models.predict_probabilities(learner, x, labels, 2, weights, new, seed, data.names)[
            :, 1
        ]

    return HeldOut(tuple(map(predict, _parts(folds, fold))))


def outcome_fold(data: Response, folds: Folds, fold: int, learner: Learner, seed: int) -> HeldOut:
    """One fold's mean outcomes without and with the treatment, from a model for each arm."""

    def predict(rows: Ints, new: Floats) -> Floats:
        y, weights = data.outcome[rows], data.weights[rows]
        return models.predict_mean(learner, _take(data.x, rows), y, weights, new, seed, data.names)

    predictions = []
    for train, held in _parts(folds, fold):
        new = _take(data.x, held)
        arms = [train[data.treated[train] == arm] for arm in (0, 1)]
        predictions.append(np.array([predict(rows, new) for rows in arms]))
    return HeldOut(tuple(predictions))


def stacked_propensity(
    data: Assignment, folds: Folds, index: Predictions | None, seed: int
) -> Predictions:
    """The stacked propensity. The single index is a member, if the rows can support one."""
    features = stack.Features.of(data.x, data.clusters, data.categories)
    further = {} if index is None else {"single_index": index.values}
    found = stack.stacked_probabilities(
        features, data.treated, ARMS, data.weights, folds, seed, further
    )
    members = tuple({k: v for k, v in row.items() if k != "model"} for row in found.members)
    return Predictions(np.ascontiguousarray(found.values[..., 1]), members)


def stacked_outcomes(data: Response, clusters: Ints, folds: Folds, seed: int) -> Predictions:
    """Each arm's stacked mean outcome."""
    features = stack.Features.of(data.x, clusters, data.categories)
    found = stack.stacked_means(
        features, data.outcome, data.treated, ARMS, data.weights, folds, seed
    )
    return Predictions(np.ascontiguousarray(found.values.swapaxes(1, 2)), found.members)


def propensity_in_levels(
    found: Predictions, treated: Floats, weights: Floats, categories: tuple[Ints, ...]
) -> Predictions:
    """The propensities with an intercept for each absorbed level."""
    values = [levels.calibrated(each, treated, weights, categories) for each in found.values]
    return replace(found, values=np.array(values))


def outcomes_in_levels(
    found: Predictions, data: Response, categories: tuple[Ints, ...]
) -> Predictions:
    """The mean outcomes with an intercept for each absorbed level."""
    observed = (data.outcome, data.treated, data.weights, categories)
    values = [levels.recentred(each, *observed) for each in found.values]
    return replace(found, values=np.array(values))
