"""The single-index likelihood, its derivatives, and Newton's method on the unit sphere.

The log odds are g(u), with u = θ·z, ‖θ‖ = 1 and g a Hermite series: equation (7) of Huang, Gao
and Oka. The covariates z are whitened, so u has variance 1 in every direction. Derivatives are
taken in the link's coefficients and then along `tangent(θ)`, which makes the problem unconstrained.
"""

from dataclasses import dataclass

import numpy as np

from effectflow.learners.logit import blocks
from effectflow.schemas.arrays import Floats

MOST_STEPS = 200
_TOLERANCE = 1e-12  # the gain in mean log likelihood that is not worth another step
_FLAT = 1e-13  # relative curvature below which a direction counts as unidentified


@dataclass(frozen=True)
class Rows:
    """Whitened covariates with a column per row of data, treatments, and weights that sum to 1."""

    z: Floats
    treated: Floats
    share: Floats


@dataclass(frozen=True)
class Point:
    """A unit direction θ, and the link's coefficients from degree 0 up."""

    direction: Floats
    link: Floats

    @property
    def degree(self) -> int:
        return len(self.link) - 1

    def moved(self, step: Floats) -> "Point":
        """The point after a step in the link's coefficients and along the sphere."""
        link = self.link + step[: len(self.link)]
        if len(step) == len(link):
            return Point(self.direction, link)
        direction = self.direction + tangent(self.direction) @ step[len(link) :]
        return Point(direction / np.linalg.norm(direction), link)


@dataclass(frozen=True)
class Optimum:
    """Where a search ended, and the mean negative log likelihood there."""

    point: Point
    loss: float
    converged: bool
    steps: int


def hermite(index: Floats, degree: int) -> Floats:
    """The Hermite polynomials that are orthonormal under N(0, 1), a row per degree from 0."""
    basis = np.ones((degree + 1, len(index)))
    if degree:
        basis[1] = index
    for j in range(2, degree + 1):
        basis[j] = (index * basis[j - 1] - (j - 1) ** 0.5 * basis[j - 2]) / j**0.5
    return basis


def differentiate(link: Floats) -> Floats:
    """The coefficients of a series' derivative, since h_j' = √j h_(j-1)."""
    return link[1:] * np.sqrt(np.arange(1, len(link)))


def logistic(log_odds: Floats) -> Floats:
    """The logistic function, without overflow."""
    return 1 / (1 + np.exp(-np.maximum(log_odds, -700)))


def tangent(direction: Floats) -> Floats:
    """An orthonormal basis of the vectors at right angles to a unit vector, by a reflection."""
    if len(direction) < 2:
        return np.zeros((len(direction), 0))
    mirror = direction.copy()
    mirror[0] += 1 if direction[0] >= 0 else -1
    return (np.eye(len(direction)) - np.outer(mirror, mirror / abs(mirror[0])))[:, 1:]


def _log_loss(log_odds: Floats, treated: Floats, share: Floats) -> float:
    against = log_odds * (1 - 2 * treated)
    return float(share @ (np.maximum(against, 0) + np.log1p(np.exp(-np.abs(against)))))


def loss(rows: Rows, point: Point) -> float:
    """The mean negative log likelihood."""
    log_odds = point.link @ hermite(point.direction @ rows.z, point.degree)
    return _log_loss(log_odds, rows.treated, rows.share)


def derivatives(rows: Rows, point: Point, expected: bool = False) -> tuple[float, Floats, Floats]:
    """The loss, its gradient, and its Hessian or, if `expected`, the Fisher information."""
    terms, width = len(point.link), len(point.direction)
    first = differentiate(point.link)
    second = differentiate(first)
    roots = np.sqrt(np.arange(1, terms))[:, None]
    total, link_slope, index_slope = 0.0, np.zeros(terms), np.zeros(width)
    links, mixed, indices = (
        np.zeros((terms, terms)),
        np.zeros((terms, width)),
        np.zeros((width,) * 2),
    )
    for block in blocks(len(rows.share)):
        z, treated, share = rows.z[:, block], rows.treated[block], rows.share[block]
        basis = hermite(point.direction @ z, point.degree)
        log_odds, slope = point.link @ basis, first @ basis[:-1]
        fitted = logistic(log_odds)
        excess, variance = share * (fitted - treated), share * fitted * (1 - fitted)
        weighted = basis * variance
        crossed, curvature = weighted * slope, variance * slope**2
        if not expected:
            crossed[1:] += roots * basis[:-1] * excess
            curvature += excess * (second @ basis[:-2])
        total += _log_loss(log_odds, treated, share)
        link_slope += basis @ excess
        index_slope += z @ (excess * slope)
        links += weighted @ basis.T
        mixed += crossed @ z.T
        indices += (z * curvature) @ z.T
    if not expected:
        indices -= (point.direction @ index_slope) * np.eye(width)  # the sphere's own curvature
    along = tangent(point.direction)
    hessian = np.empty((terms + along.shape[1],) * 2)
    hessian[:terms, :terms], hessian[terms:, terms:] = links, along.T @ indices @ along
    hessian[:terms, terms:] = mixed @ along
    hessian[terms:, :terms] = hessian[:terms, terms:].T
    return total, np.concatenate([link_slope, index_slope @ along]), hessian


def inverse_root(hessian: Floats, terms: int) -> Floats:
    """R with RR' the Hessian's inverse, after flipping negative curvature and dropping flat
    directions. The index's block is scaled as one, so that no basis of the covariates is special.
    """
    diagonal = np.abs(np.diag(hessian))
    if len(diagonal) > terms:
        diagonal[terms:] = np.linalg.norm(hessian[terms:, terms:])
    scale = 1 / np.sqrt(np.where(diagonal > 1e-20 * diagonal.max(), diagonal, np.inf))
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    kept = np.abs(values) > _FLAT
    return vectors[:, kept] / np.sqrt(np.abs(values[kept])) * scale[:, None]


def fit_link(rows: Rows, direction: Floats, degree: int) -> Point:
    """Step (ii) of Algorithm 1: the best link for a given direction, which is a concave problem."""
    link = np.zeros(degree + 1)
    rate = rows.share @ rows.treated
    link[0] = np.log(rate / (1 - rate))
    index = Rows((direction @ rows.z)[None], rows.treated, rows.share)
    return Point(direction, maximize(index, Point(np.ones(1), link), 15, 1e-5).point.link)


def maximize(
    rows: Rows, point: Point, most_steps: int = MOST_STEPS, tolerance: float = _TOLERANCE
) -> Optimum:
    """Climb to a local maximum of the likelihood, in the direction and the link together."""
    value, gradient, hessian = derivatives(rows, point)
    for steps in range(1, most_steps + 1):
        root = inverse_root(hessian, len(point.link))
        whitened = gradient @ root
        step = -root @ whitened
        if whitened @ whitened < tolerance:
            # Along a flat direction, even a step that promises nothing can be long and harmful.
            last = point.moved(step)
            return Optimum(last if loss(rows, last) <= value + 1e-14 else point, value, True, steps)
        trial = point.moved(step)
        found = derivatives(rows, trial)
        if not found[0] < value:
            shorter = (point.moved(step / 2**halvings) for halvings in range(1, 40))
            better = next((item for item in shorter if loss(rows, item) < value), None)
            if better is None:
                return Optimum(point, value, False, steps)
            trial, found = better, derivatives(rows, better)
        point, (value, gradient, hessian) = trial, found
    return Optimum(point, value, False, most_steps)
