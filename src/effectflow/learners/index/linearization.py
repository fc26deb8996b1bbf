"""How a fitted single-index model responds to each row: errors, leave-one-out fits, separation."""

import numpy as np

from effectflow.inference.errors import cluster_sums
from effectflow.learners.index import likelihood
from effectflow.learners.index.likelihood import Point, Rows
from effectflow.learners.logit import blocks
from effectflow.numerics.linear import independent_columns
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.lazy import cached_property

_CERTAIN = 1e-5
_MOST_LEVERAGE = 0.99


class Linearization:
    """The log odds' Jacobian J in the parameters. It is applied to vectors, and never stored."""

    def __init__(self, rows: Rows, point: Point) -> None:
        self.rows, self.point = rows, point
        self.index = point.direction @ rows.z
        self.basis = likelihood.hermite(self.index, point.degree)
        self.log_odds = point.link @ self.basis
        self.fitted = likelihood.logistic(self.log_odds)
        self.along = likelihood.tangent(point.direction)
        self._terms = len(point.link)
        self._slope = likelihood.differentiate(point.link) @ self.basis[:-1]
        self._residual = rows.share * (rows.treated - self.fitted)

    def change(self, step: Floats) -> Floats:
        """J·step: the change in each row's log odds."""
        turn = (self.along @ step[self._terms :]) @ self.rows.z
        return step[: self._terms] @ self.basis + self._slope * turn

    def gradient(self, slopes: Floats) -> Floats:
        """J'·slopes: a statistic's gradient, from its derivatives in each row's log odds."""
        return np.r_[self.basis @ slopes, (self.rows.z @ (self._slope * slopes)) @ self.along]

    @cached_property
    def _root(self) -> Floats:
        hessian = likelihood.derivatives(self.rows, self.point)[2]
        return likelihood.inverse_root(hessian, self._terms)

    def influence(self, gradient: Floats) -> Floats:
        """Each row's influence, through the fit, on a statistic with this gradient."""
        return self._residual * self.change(self._root @ (gradient @ self._root))

    def link_influence(self, clusters: Ints) -> Floats:
        """Each cluster's influence on the link's coefficients, a column per coefficient."""
        units = np.eye(len(self._root))[: self._terms]
        return np.column_stack([cluster_sums(self.influence(unit), clusters) for unit in units])

    def direction_errors(self, transform: Floats, clusters: Ints) -> Floats:
        """Sandwich errors of `transform` times the direction."""
        gradients = np.hstack([np.zeros((len(transform), self._terms)), transform @ self.along])
        sums = (cluster_sums(self.influence(gradient), clusters) for gradient in gradients)
        return np.array([np.linalg.norm(column) for column in sums])

    def left_out_errors(self, clusters: Ints) -> Floats:
        """Each cluster's part of Algorithm 2's mean squared error, with one scoring step standing
        in for each refit.

        A whole cluster is left out. Its leverage is the sum of its rows', which is exact for a
        cluster of one row or of copies.
        """
        information = likelihood.derivatives(self.rows, self.point, expected=True)[2]
        pull, reach = np.zeros((2, len(self.fitted)))
        alone = clusters.max() + 1 == len(clusters)
        for step in likelihood.inverse_root(information, self._terms).T:
            moved = self.change(step)
            reach += moved * moved
            if not alone:
                pull += moved * cluster_sums(self._residual * moved, clusters)[clusters]
        if alone:
            pull = reach * self._residual
        leverage = self.rows.share * self.fitted * (1 - self.fitted) * reach
        leverage = np.minimum(cluster_sums(leverage, clusters), _MOST_LEVERAGE)[clusters]
        predicted = likelihood.logistic(self.log_odds - pull / (1 - leverage))
        return cluster_sums(self.rows.share * (self.rows.treated - predicted) ** 2, clusters)

    def separated(self) -> bool:
        """Whether some coefficient rests only on rows whose arm is predicted with certainty.

        The likelihood then rises for ever along that coefficient.
        """
        doubtful = np.abs(self.rows.treated - self.fitted) > _CERTAIN
        if doubtful.all():
            return False
        return self.completely_separated() or not self._spanned_by(doubtful)

    def completely_separated(self) -> bool:
        """Whether the sign of the log odds gives every row's arm."""
        return np.array_equal(self.log_odds > 0, self.rows.treated == 1)

    def _spanned_by(self, chosen: Bools) -> bool:
        centre = self.rows.z @ chosen / chosen.sum()
        gram = np.zeros((len(centre), len(centre)))
        for block in blocks(len(chosen)):
            part = self.rows.z[:, block][:, chosen[block]] - centre[:, None]
            gram += part @ part.T
        return bool((np.linalg.eigvalsh(gram) > 1e-13 * max(gram.trace(), 1e-5)).all())

    def curvature_test(self, clusters: Ints) -> tuple[float, int]:
        """At a fitted logit, the score statistic for adding the index's square and cube, and its
        degrees of freedom. The terms are fixed, so choosing a degree doesn't distort its size.
        """
        variance = self.rows.share * self.fitted * (1 - self.fitted)
        centred = self.index - np.average(self.index, weights=variance + 1e-300)
        powers = np.array([centred**2, centred**3])
        fits = [self._root @ (self.gradient(variance * power) @ self._root) for power in powers]
        rest = powers - [self.change(fit) for fit in fits]
        gram = (rest * variance) @ rest.T
        new = np.diag(gram) > 1e-10 * (powers**2 @ variance)
        rest = rest[new & independent_columns(gram * np.outer(new, new))]
        if not len(rest):
            return 0.0, 0
        scores = np.array([cluster_sums(self._residual * term, clusters) for term in rest])
        if clusters.max() + 1 == len(clusters):
            covariance = (rest * variance * self.rows.share) @ rest.T
        else:
            covariance = scores @ scores.T
        root = likelihood.inverse_root(covariance, len(rest))
        return float(np.square(scores.sum(axis=1) @ root).sum()), root.shape[1]
