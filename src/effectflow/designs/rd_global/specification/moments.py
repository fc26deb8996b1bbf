"""Score tests of added terms, all from one pass over the rows.

With e the fitted model's residuals and R the added terms less what the model explains of them,
the statistic is u'V⁻¹u. Here u = Σ w R e, and V is its variance, which counts the error in the
score regression's coefficients: each row adds H(Z'WZ)⁻¹ w Z eta, with H = Σ w R b'(eta) Z'.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from effectflow.designs.rd_global.equations import BLOCK, Rows, remove_levels
from effectflow.designs.rd_global.problem import Problem
from effectflow.designs.rd_global.rotation import FirstStage
from effectflow.designs.rd_global.specification.probes import Part, Probe
from effectflow.numerics.linear import gram_inverse, gram_solve
from effectflow.schemas.arrays import Floats, Ints

# A direction is no test if the model explains all but this share of it.
_EXPLAINED = 1e-8
_CLUSTERS_PER_TERM = 2


class Score(NamedTuple):
    """A test, with the number of directions that it tried."""

    p_value: float
    statistic: float
    terms: int


@dataclass(frozen=True)
class Moments:
    """The probes' terms, each of length 1 before the model was partialled out of it.

    `gram` holds their cross-products and `pull` their u. `robust` is V by clusters, and `even` is
    V if all rows were equally noisy and independent.
    """

    gram: Floats
    pull: Floats
    robust: Floats
    even: Floats
    clusters: int

    def given(self, terms: Ints) -> "Moments":
        """With some of the terms taken into the model."""
        if not len(terms):
            return self
        basis = _directions(self.gram[np.ix_(terms, terms)])
        rest = np.eye(len(self.gram))
        rest[:, terms] -= self.gram[:, terms] @ basis @ basis.T
        gram, robust, even = (rest @ one @ rest.T for one in (self.gram, self.robust, self.even))
        return Moments(gram, rest @ self.pull, robust, even, self.clusters)

    def test(self, terms: Ints) -> Score | None:
        """The test of some terms, unless they add nothing, or are too many for the clusters.

        The smaller of the two statistics counts, since the robust one alone runs high where a few
        rows or events carry a term. It can't pass the number of clusters, and its share of that
        has a beta distribution when the clusters' sums are normal and alike.
        """
        from scipy.special import betainc

        block = np.ix_(terms, terms)
        basis = _directions(self.gram[block])
        count = basis.shape[1]
        if not 0 < _CLUSTERS_PER_TERM * count <= self.clusters:
            return None
        pull = self.pull[terms] @ basis
        statistic = min(
            float(pull @ gram_inverse(basis.T @ variance[block] @ basis) @ pull)
            for variance in (self.robust, self.even)
        )
        rest = max(1 - statistic / self.clusters, 0)
        return Score(float(betainc((self.clusters - count) / 2, count / 2, rest)), statistic, count)


def _directions(gram: Floats) -> Floats:
    values, vectors = np.linalg.eigh(gram)
    kept = values > _EXPLAINED
    return vectors[:, kept] / np.sqrt(values[kept])


class _ClusterSquares:
    """The cross-products of clusters' sums, from blocks of rows in the order of their clusters."""

    def __init__(self, size: int) -> None:
        self._closed, self._open, self._last = np.zeros((size, size)), np.zeros(size), -1

    def add(self, values: Floats, clusters: Ints) -> None:
        starts = np.flatnonzero(np.r_[True, np.diff(clusters) > 0])
        sums = values if len(starts) == len(clusters) else np.add.reduceat(values, starts, axis=1)
        if clusters[0] == self._last:
            sums[:, 0] += self._open
        else:
            self._closed += np.outer(self._open, self._open)
        self._open, self._last = sums[:, -1].copy(), clusters[-1]
        sums[:, -1] = 0
        self._closed += np.dot(sums, sums.T)

    def total(self) -> Floats:
        return self._closed + np.outer(self._open, self._open)


def measure(problem: Problem, fitted: FirstStage, probes: Sequence[Probe], groups: Ints) -> Moments:
    """The probes' moments, under a model that was fitted on all rows. `groups` are independent."""
    rows, order = problem.rows, np.argsort(groups, kind="stable")
    contrast = np.r_[1, -fitted.linear, -fitted.spline]
    size, slopes = len(contrast) + sum(probe.size for probe in probes), len(fitted.gamma)
    gram, shift, noise = np.zeros((size, size)), np.zeros((size, slopes)), np.zeros(2)
    squares = _ClusterSquares(size + slopes)
    for index in np.array_split(order, 1 if rows.levels else -(-2 * len(order) // BLOCK)):
        part = rows.take(index)
        values, root, slope = _terms(part, index, fitted, probes, size + slopes)
        design = values[:size]
        gram += np.dot(design, design.T)
        shift += np.dot(design, (part.scoring[1:] * slope).T)
        weighted = contrast @ design[: len(contrast)]
        noise += part.weights @ weighted**2, part.weights @ (root > 0)
        design *= weighted
        values[size:] = part.scoring[1:] * (part.weights * part.residual(fitted.gamma))
        squares.add(values, groups[index])
    shift = gram_solve(rows.scoring_gram()[1:, 1:], shift.T).T
    # Residuals are smaller than the noise, by the share of the rows that the fit uses up.
    spare = max(1 - (problem.loose_levels(order) + len(contrast)) / len(order), _EXPLAINED)
    count, robust = int(groups.max()) + 1, squares.total() / spare
    return _partialled(len(contrast), gram, shift, robust, noise[0] / noise[1] / spare, count)


def _terms(
    part: Rows, index: Ints, fitted: FirstStage, probes: Sequence[Probe], height: int
) -> tuple[Floats, Floats, Floats]:
    """The model's variables and then the probes', the root of the weight, and b' times it."""
    basis, root = fitted.equation.basis(part)
    values, end = np.empty((height, len(index))), len(part.linear) + len(fitted.spline)
    np.multiply(part.linear, root, out=values[: len(part.linear)])
    basis.write(values[len(part.linear) : end], root)
    seen = Part(index, part.linear, part.residual(fitted.gamma))
    for probe in probes:
        np.multiply(probe.build(seen), root, out=values[end : end + probe.size])
        end += probe.size
    remove_levels(values[:end], root, part.levels)
    return values, root, root * basis.slope(fitted.spline)


def _partialled(
    model: int, gram: Floats, shift: Floats, squares: Floats, noise: float, count: int
) -> Moments:
    """Partial the model's variables, which come first and start with Y, out of the probes."""
    size, lengths = len(gram), np.sqrt(np.diag(gram)[model:])
    rest = np.eye(size)[model:]
    rest[:, 1:model] -= gram_solve(gram[1:model, 1:model], gram[1:model, model:]).T
    rest /= np.where(lengths > 0, lengths, np.inf)[:, None]
    scoring = rest @ shift
    both, left = np.hstack([rest, scoring]), rest @ gram @ rest.T
    even = noise * left + scoring @ squares[size:, size:] @ scoring.T
    return Moments(left, rest @ gram[:, 0], both @ squares @ both.T, even, count)
