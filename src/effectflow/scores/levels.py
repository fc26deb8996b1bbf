"""Fixed effects: categories that are adjusted for outside the cross-fitting, whatever the learner.

Folds that keep clusters whole never see such a category's levels, and thousands of dummies suit
no learner. So the models are fitted without them, and each level then gets an intercept of its own
in the mean or in the log odds, fitted on all of its rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from effectflow.learners.stack.ridge import logistic
from effectflow.learners.training import Training, own_arm
from effectflow.numerics.absorb import fitted, level_effects
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.sample import Covariates, Sample
from effectflow.scores.crossfit import Predictions
from effectflow.stages import Stage

_LONGEST_STEP = 3.0
_MOST_STEPS = 30
_SETTLED = 1e-5  # the gap between a level's treated share and its mean propensity


def without_levels(data: Training, levels: Floats) -> Training:
    """What a model learns from, given each row's intercept in a linear regression of its target.

    A mean is learned without the intercepts. A chance gets them as a last covariate, so that the
    other covariates' slopes are not confounded with them.
    """
    if data.target is not None:
        return replace(data, target=data.target - levels)
    x = np.empty((len(data.x), data.x.shape[1] + 1), order="F")
    x[:, :-1], x[:, -1] = data.x, np.round(levels, 10)
    return replace(data, x=x, columns=(*data.columns, "(fixed effects)"))


def with_levels(
    label: str, found: Predictions, data: Training, covariates: Covariates
) -> Predictions:
    """The predictions, or the output of a stage that adds any absorbed categories to them."""
    if not (codes := tuple(covariates.absorbed_codes)):
        return found
    return Stage("nuisance", f"{label}, with fixed effects", _in_levels, found, data, codes).output


def _in_levels(found: Predictions, data: Training, categories: tuple[Ints, ...]) -> Predictions:
    """All arms share a level's intercept, which leaves its residuals a mean of zero."""
    weights, splits = data.trained_weights, []
    for values in found.values:
        if data.target is None:
            chance = calibrated(values[:, 1], data.arms, weights, categories)
            splits.append(np.column_stack([1 - chance, chance]))
        else:
            effects = level_effects(data.target - own_arm(values, data.arms), categories, weights)
            splits.append(values + fitted(effects, categories)[:, None])
    values = np.array(splits)
    return replace(found, values=values, loss=data.loss(values))


def calibrated(
    propensity: Floats, treated: np.ndarray, weights: Floats, categories: Sequence[Ints]
) -> Floats:
    """The propensity, with the intercepts that make each level's mean its treated share.

    A level with one arm only is sent towards 0 or 1, where the overlap check counts it.
    """
    held = np.clip(propensity, 1e-6, 1 - 1e-6)
    scores = np.log(held / (1 - held))
    totals = [np.bincount(codes, weights) + 1e-300 for codes in categories]
    for _ in range(_MOST_STEPS):
        largest = 0.0
        for codes, total in zip(categories, totals, strict=True):
            gaps = np.bincount(codes, weights * (treated - held))
            step = gaps / (np.bincount(codes, weights * held * (1 - held)) + 1e-9 * total)
            # The cap shrinks no step that matters near the solution, and stops an overshoot.
            scores += (_LONGEST_STEP * np.tanh(step / _LONGEST_STEP))[codes]
            held, largest = logistic(scores), max(largest, float(np.abs(gaps / total).max()))
        if largest < _SETTLED:
            break
    return held


def levels_factor(sample: Sample, models: int = 1) -> float:
    """The usual factor on an error, for the intercepts of levels that don't lie within clusters.

    Each of the `models` of the outcome has its own.
    """
    spent = models * sum(
        np.count_nonzero(np.bincount(variable.codes)) - 1
        for variable in sample.covariates().absorbed
        if variable.codes is not None and not variable.nested
    )
    return float(np.sqrt(sample.n / max(sample.n - spent, 1)))
