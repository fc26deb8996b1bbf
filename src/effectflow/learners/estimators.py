"""Fit scikit-learn estimators: the built-in learners', and those that users bring."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from inspect import signature
from typing import Any

import numpy as np

from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.boosters import Booster
from effectflow.schemas.errors import InputError
from effectflow.schemas.learners import learner_name

LEAST_CHANCE = 1e-12
_FAILURES = (ValueError, TypeError, LookupError, AttributeError)


def _weight_keyword(estimator: Any) -> str | None:
    """The argument of `fit` that takes weights, looking inside pipelines and ensembles."""
    if hasattr(estimator, "estimators"):
        members = [member for _, member in estimator.estimators if member != "drop"]
        final = getattr(estimator, "final_estimator", None)
        inside = set(map(_weight_keyword, members if final is None else [*members, final]))
        return "sample_weight" if inside == {"sample_weight"} else None
    if "sample_weight" in signature(estimator.fit).parameters:
        return "sample_weight"
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        inner = _weight_keyword(last)
        return inner and f"{name}__{inner}"
    wrapped = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    return None if wrapped is None else _weight_keyword(wrapped)


@cache
def _weighted_pipeline() -> type:
    from sklearn.pipeline import Pipeline

    class WeightedPipeline(Pipeline):
        """Takes `sample_weight` under that name, which is how an ensemble passes it on."""

        def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **more: Any) -> Any:
            name, last = self.steps[-1]
            if sample_weight is not None:
                more[f"{name}__{_weight_keyword(last)}"] = sample_weight
            return super().fit(X, y, **more)

    return WeightedPipeline


def _pass_weights_through(model: Any) -> None:
    """Replace the pipelines inside an estimator, where their last step predicts with weights."""
    from sklearn.pipeline import Pipeline

    inner = {key: value for key, value in model.get_params().items() if type(value) is Pipeline}
    for key in sorted(inner, key=len, reverse=True):  # a pipeline's own pipelines come first
        if hasattr(inner[key], "predict") and _weight_keyword(inner[key]):
            model.set_params(**{key: _weighted_pipeline()(**inner[key].get_params(deep=False))})


def _seed(part: Any, state: int) -> None:
    """Set each `random_state` that was left unset: of estimators, of splitters that shuffle, and
    of the candidates in a search's grid. Votes are taken on probabilities."""
    if isinstance(part, dict | list | tuple):
        for item in part.values() if isinstance(part, dict) else part:
            _seed(item, state)
    elif isinstance(part, type):
        return
    elif hasattr(part, "get_params") and hasattr(part, "set_params"):
        for name, value in part.get_params(deep=False).items():
            if name == "voting" or (name == "random_state" and value is None):
                part.set_params(**{name: "soft" if name == "voting" else state})
            _seed(value, state)
    elif hasattr(part, "get_n_splits") and getattr(part, "random_state", 0) is None:
        part.random_state = state


def fitted_clone(estimator: Any, x: Any, y: np.ndarray, weights: Floats, seed: int) -> Any:
    """A copy of the estimator, whose randomness follows the seed, fitted to the rows.

    The rows are shuffled, because they arrive sorted and an estimator may split them in order.
    """
    from sklearn import config_context
    from sklearn.base import clone

    model, rng = clone(estimator), stream(seed, "learner")
    _seed(model, int(rng.integers(2**31)))
    order = rng.permutation(len(y))
    x, y = x.take(order, axis=0), y[order]
    if weights.min() == weights.max():
        return model.fit(x, y)
    _pass_weights_through(model)
    keyword = _weight_keyword(model)
    if keyword is None:
        raise InputError(
            f"{learner_name(estimator)} takes no 'sample_weight', so it can't honour 'weights'. "
            "Choose an estimator that does, or a built-in learner."
        )
    with config_context(enable_metadata_routing=False):  # the weights go by their keyword
        return model.fit(x, y, **{keyword: np.round(weights[order] / weights.mean(), 10)})


def built(learner: Any, classify: bool) -> Any:
    """The classifier or the regressor of a library that a study names. Any other learner stays.

    Stages already run side by side, so each fit takes one thread.
    """
    if not isinstance(learner, Booster):
        return learner
    library, given = import_module(learner.library), learner[learner.library]
    if learner.library == "lightgbm":
        kind = library.LGBMClassifier if classify else library.LGBMRegressor
        return kind(n_jobs=1, verbose=-1, deterministic=True, force_col_wise=True, **given)
    return (library.XGBClassifier if classify else library.XGBRegressor)(n_jobs=1, **given)


def gives_probabilities(estimator: Any) -> bool:
    """Whether it is a classifier, as opposed to a regressor."""
    from sklearn.base import is_classifier

    estimator = built(estimator, classify=False)
    return hasattr(estimator, "predict_proba") or bool(is_classifier(estimator))


@dataclass(frozen=True)
class Given:
    """A user's estimator, its training rows and the rows to predict.

    It gets arrays. If it fails on those, as one that picks columns by name does, it gets frames.
    It sees the outcome in its own units.
    """

    estimator: Any
    x: Floats
    weights: Floats
    new: Floats
    seed: int
    names: Sequence[str]

    def mean(self, y: Floats) -> Floats:
        """A regressor's predictions, or a classifier's for an outcome with two values."""
        if not gives_probabilities(self.estimator):
            return self._predictions("predict", y).ravel()
        values, labels = np.unique(y, return_inverse=True)
        if len(values) > 2:
            raise InputError(
                f"{learner_name(self.estimator)} is a classifier, but the outcome takes "
                f"{len(values):,} values. Give a regressor."
            )
        return self.probabilities(labels) @ values

    def probabilities(self, labels: Ints) -> Floats:
        """A classifier's probabilities, or a regressor's fit to each class's indicator."""
        if gives_probabilities(self.estimator):
            return self._predictions("predict_proba", labels)
        fits = [self.mean((labels == label).astype(float)) for label in range(labels.max() + 1)]
        clipped = np.clip(np.column_stack(fits), LEAST_CHANCE, 1)
        return clipped / clipped.sum(axis=1, keepdims=True)

    def _attempt(self, method: str, y: np.ndarray, named: bool) -> Floats:
        import pandas as pd

        columns = list(self.names)
        x, new = (pd.DataFrame(a, columns=columns) if named else a for a in (self.x, self.new))
        model = fitted_clone(self.estimator, x, y, self.weights, self.seed)
        if not hasattr(model, method):
            raise InputError(
                f"{learner_name(self.estimator)} has no {method!r}, so it gives no probabilities. "
                "Wrap it in CalibratedClassifierCV, or choose another learner."
            )
        return np.asarray(getattr(model, method)(new), float)

    def _predictions(self, method: str, y: np.ndarray) -> Floats:
        name, failure = learner_name(self.estimator), None
        for named in (False, True) if self.names else (False,):
            try:
                values = self._attempt(method, y, named)
            except InputError:
                raise
            except Exception as error:
                # LightGBM's own error derives from nothing more specific.
                if not isinstance(error, _FAILURES) and type(error).__name__ != "LightGBMError":
                    raise
                failure = error
                continue
            if not np.isfinite(values).all():
                raise InputError(
                    f"{name} predicted values that aren't finite. Choose another learner."
                )
            return values
        raise InputError(
            f"{name} failed on {len(y):,} rows of standardised covariates: {failure} "
            "Change its parameters, or choose another learner."
        ) from failure
