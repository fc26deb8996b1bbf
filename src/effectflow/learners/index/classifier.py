"""The single-index propensity model as a scikit-learn classifier."""

import warnings
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from effectflow.learners.index import single_index
from effectflow.learners.index.likelihood import logistic
from effectflow.learners.index.linearization import Linearization
from effectflow.learners.index.whitening import Whitening
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.ate import MAX_DEGREE
from effectflow.schemas.errors import InputError, listing


class SingleIndexClassifier(ClassifierMixin, BaseEstimator):
    """A logit with an unknown link: P(y = 1 | x) = Λ(g(θ·x)), with ‖θ‖ = 1.

    The link g is a Hermite series. θ and g are fitted together by maximum likelihood, from
    several starts, as in Huang, Gao and Oka. The fit doesn't depend on the covariates' units.
    A `ConvergenceWarning` says when it didn't converge or the classes are separated.

    Parameters
    ----------
    degree : int or None
        The link's degree; 1 is the plain logit. None chooses it by leave-one-out prediction.
    max_degree : int
        The highest degree to try when `degree` is None.

    Attributes
    ----------
    coef_ : array of shape (features,)
        θ, on the standardised covariates, signed so that the index rises with the second class.
    coef_std_errors_ : array of shape (features,)
        Its sandwich errors, which allow for the estimated link. Weights count as sampling weights.
    degree_ : int
    degree_errors_ : dict
        Each candidate degree's leave-one-out mean squared error. Empty when `degree` is given.
    link_coef_ : array of shape (degree_ + 1,)
        The link's coefficients on the orthonormal Hermite polynomials of `index(X)`.
    converged_, separated_ : bool
    n_iter_ : int
    """

    def __init__(
        self, degree: int | None = None, max_degree: int = single_index.HIGHEST_DEGREE
    ) -> None:
        self.degree = degree
        self.max_degree = max_degree

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. Rows that share a value of `clusters` are not taken as independent."""
        self._check_degrees()
        x, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        weights = _checked_weights(sample_weight, len(x))
        used = weights > 0
        groups = _cluster_codes(clusters, used)
        if not used.all():
            x, labels, weights = x[used], labels[used], weights[used]
        self.classes_, treated = np.unique(labels, return_inverse=True)
        if len(self.classes_) != 2:
            count = "one class" if len(self.classes_) == 1 else f"{len(self.classes_)} classes"
            raise InputError(
                f"Only binary classification is supported. y has {count}: "
                f"{listing(self.classes_.tolist())}."
            )
        whitening = Whitening.of(x, weights)
        rows = whitening.rows(x, treated.astype(float), weights)
        logit = single_index.fit_plain_logit(whitening, rows)
        model = single_index.fit_single_index(logit, rows, groups, self.degree, self.max_degree)
        fit = Linearization(rows, model.point)
        self._model = model
        self.coef_, self.coef_std_errors_ = model.coefficients(fit, groups)
        self.degree_, self.degree_errors_ = model.point.degree, dict(model.degree_errors)
        self.link_coef_, self.n_iter_ = model.point.link, model.steps
        self.converged_, self.separated_ = model.converged and not model.separated, model.separated
        self._report()
        return self

    def _check_degrees(self) -> None:
        given = {"max_degree": self.max_degree, "degree": 1 if self.degree is None else self.degree}
        for name, value in given.items():
            whole = isinstance(value, Integral) and not isinstance(value, bool)
            if not (whole and 1 <= value <= MAX_DEGREE):
                raise InputError(
                    f"{name} is {value!r}. Give a whole number from 1 to {MAX_DEGREE}."
                )

    def _report(self) -> None:
        if self.separated_:
            message = (
                "The classes are separated: the covariates predict some rows' class with "
                "certainty, so the likelihood has no maximum and the coefficients and their "
                "errors mean nothing. Drop those rows or covariates, or lower the degree."
            )
        elif not self.converged_:
            message = f"The fit did not converge in {self.n_iter_} steps. Lower the degree."
        else:
            return
        warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def index(self, X: ArrayLike) -> Floats:
        """Each row's index, in standard deviations from the training rows' mean."""
        check_is_fitted(self)
        return self._model.index(validate_data(self, X, dtype=np.float64, reset=False))

    def link(self, index: ArrayLike) -> Floats:
        """The log odds at values of the index. A curved link is flat in the index's tails."""
        check_is_fitted(self)
        values = np.asarray(index, dtype=float)
        return self._model.link(values.ravel()).reshape(values.shape)

    def decision_function(self, X: ArrayLike) -> Floats:
        """The log odds of the second class."""
        return self.link(self.index(X))

    def predict_proba(self, X: ArrayLike) -> Floats:
        """The probabilities of both classes."""
        log_odds = self.decision_function(X)
        return np.column_stack([logistic(-log_odds), logistic(log_odds)])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The likelier class."""
        second = self.decision_function(X) > 0
        return self.classes_[second.astype(np.intp)]


def _checked_weights(sample_weight: ArrayLike | None, rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(rows)
    weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64)
    if weights.shape != (rows,) or weights.min() < 0 or not weights.any():
        raise InputError(
            f"sample_weight needs one weight for each of {rows:,} rows, none negative and not "
            "all zero."
        )
    return weights


def _cluster_codes(clusters: ArrayLike | None, used: np.ndarray) -> Ints:
    import pandas as pd

    if clusters is None:
        return np.arange(used.sum())
    labels = np.asarray(clusters)
    if labels.shape != used.shape or pd.isna(labels).any():
        raise InputError(f"clusters needs one label for each of {len(used):,} rows, none missing.")
    return pd.factorize(labels[used])[0]
