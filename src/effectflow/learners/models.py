"""Learners for conditional means and class probabilities, shared by the designs.

A learner is `linear`, `lasso`, `forest`, `boosting`, or a scikit-learn estimator. Every learner
sees standardised covariates. `names` has the columns' names, for an estimator that picks by them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from effectflow.learners.estimators import Given, built, fitted_clone
from effectflow.learners.logit import blocks, class_probabilities, fit_lasso_logit, fit_logit
from effectflow.numerics.linear import gram_inverse, standardize
from effectflow.numerics.ordering import oriented, ranked_columns
from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.learners import Learner

_TUNING_FOLDS = 5


def predict_mean(
    learner: Learner,
    x: Floats,
    y: Floats,
    weights: Floats,
    x_new: Floats,
    seed: int,
    names: Sequence[str] = (),
) -> Floats:
    """The mean of `y` given `x`, at each row of `x_new`."""
    design, new = _designs(x, weights, x_new, every=not isinstance(learner, str))
    mean = float(np.average(y, weights=weights))
    if not design[:, 1:].any() or y.min() == y.max():
        return np.full(len(new), mean)
    if not isinstance(learner, str):
        return Given(built(learner, False), design[:, 1:], weights, new[:, 1:], seed, names).mean(y)
    if learner == "linear":
        gram = sum((design[rows].T * weights[rows]) @ design[rows] for rows in blocks(len(y)))
        return mean + new @ (gram_inverse(np.asarray(gram)) @ ((weights * (y - mean)) @ design))
    target = oriented(standardize(y, weights), weights)
    scale = np.average(target * (y - mean), weights=weights)
    if learner == "lasso":
        model, train, test = _lasso(len(y), seed), design[:, 1:], new[:, 1:]
    else:
        model, target = _trees(learner, len(y), classify=False), _rounded(target)
        train, test = _canonical(design, new)
    return mean + scale * fitted_clone(model, train, target, weights, seed).predict(test)


def predict_probabilities(
    learner: Learner,
    x: Floats,
    labels: np.ndarray,
    classes: int,
    weights: Floats,
    x_new: Floats,
    seed: int,
    names: Sequence[str] = (),
) -> Floats:
    """Each class's probability at each row of `x_new`, with shape (rows, classes).

    `labels` run from 0 to `classes` - 1. A class with no training row gets probability 0, and
    separation gives probabilities at or near 0 and 1, so the caller clips before dividing.
    """
    labels = labels.astype(np.intp)
    totals = np.bincount(labels, weights=weights, minlength=classes)
    # Classes are numbered by first appearance, so that swapping their labels changes nothing.
    present = sorted(np.flatnonzero(totals), key=lambda label: np.argmax(labels == label))
    codes = np.zeros(classes, dtype=np.intp)
    codes[present] = np.arange(len(present))
    design, new = _designs(x, weights, x_new, every=not isinstance(learner, str))
    probabilities = np.tile(totals / totals.sum(), (len(new), 1))
    if len(present) < 2 or not design[:, 1:].any():
        return probabilities
    if isinstance(learner, str):
        probabilities[:, present] = _classify(learner, design, codes[labels], weights, new, seed)
    else:
        given = Given(built(learner, True), design[:, 1:], weights, new[:, 1:], seed, names)
        own = np.unique(labels, return_inverse=True)[1]
        probabilities[:, sorted(present)] = given.probabilities(own)
    return probabilities


def _classify(
    learner: Learner, design: Floats, labels: Ints, weights: Floats, new: Floats, seed: int
) -> Floats:
    if learner == "linear":
        return class_probabilities(new, fit_logit(design, labels, weights))
    if learner == "lasso":
        folds = _tuning_folds(len(labels), seed)
        return class_probabilities(new, fit_lasso_logit(design, labels, weights, folds))
    train, test = _canonical(design, new)
    model = _trees(learner, len(labels), classify=True)
    return fitted_clone(model, train, labels, weights, seed).predict_proba(test)


def _designs(x: Floats, weights: Floats, x_new: Floats, every: bool) -> tuple[Floats, Floats]:
    """Both sets of rows as a column of ones and the columns that vary in `x`, standardised.

    With `every`, a column that doesn't vary keeps its place, as zeros.
    """
    share = weights / weights.sum()
    low, high = x.min(axis=0), x.max(axis=0)
    varies = high - low > 1e-13 * np.maximum(np.abs(low), np.abs(high))
    kept = np.flatnonzero(varies | every)
    design, new = (np.zeros((len(rows), len(kept) + 1), order="F") for rows in (x, x_new))
    design[:, 0] = new[:, 0] = 1
    for position, column in enumerate(kept, 1):
        if varies[column]:
            centre = share @ x[:, column]
            centred = x[:, column] - centre
            spread = np.sqrt(share @ centred**2)
            design[:, position] = centred / spread
            new[:, position] = (x_new[:, column] - centre) / spread
    return design, new


def _rounded(values: Floats) -> Floats:
    """Without the last digits, which differ between units and would break a tree's ties."""
    return np.round(values, 6)


def _canonical(design: Floats, new: Floats) -> tuple[Floats, Floats]:
    """Columns in an order and direction of their own, because trees draw them at random."""
    stacked = np.vstack([design[:, 1:], new[:, 1:]])
    training = np.r_[np.ones(len(design)), np.zeros(len(new))]
    columns = _rounded(np.column_stack(list(ranked_columns(stacked, training))))
    return columns[: len(design)], columns[len(design) :]


def _tuning_folds(rows: int, seed: int) -> Ints:
    return stream(seed, "tuning folds").permutation(rows) % _TUNING_FOLDS


def _lasso(rows: int, seed: int) -> Any:
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import PredefinedSplit

    return LassoCV(cv=PredefinedSplit(_tuning_folds(rows, seed)), eps=3e-3, max_iter=100_000)


def _trees(name: str, rows: int, classify: bool) -> Any:
    """Probabilities get larger leaves and gentler boosting, since their inverses are weights."""
    from sklearn import ensemble

    if name == "forest":
        leaf = max(5, round(rows ** (0.45 if classify else 0.25)))
        forest = ensemble.RandomForestClassifier if classify else ensemble.RandomForestRegressor
        return forest(
            n_estimators=200, min_samples_leaf=leaf, max_features=0.5 if classify else 0.7
        )
    common = {"min_samples_leaf": min(20, max(2, rows // 10)), "early_stopping": False}
    leaves = int(np.clip(np.sqrt(rows) / 6, 4, 31))
    if classify:
        return ensemble.HistGradientBoostingClassifier(
            learning_rate=0.05, max_leaf_nodes=max(3, leaves // 2), l2_regularization=5.0, **common
        )
    return ensemble.HistGradientBoostingRegressor(max_leaf_nodes=leaves, **common)
