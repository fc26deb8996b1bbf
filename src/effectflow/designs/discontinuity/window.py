"""Kernel-weighted polynomial fits on each side of the cutoff.

Arrays hold a variable per row and an observation per column, the untreated side first.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander

from effectflow.designs.discontinuity.sides import KERNELS, Sides
from effectflow.inference.errors import cluster_sums
from effectflow.numerics.linear import REDUNDANT, gram_inverse, independent_columns
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.lazy import cached_property
from effectflow.schemas.rd_local import Kernel

MIN_ROWS = 5
MIN_SCORES = 3
NEIGHBOURS = 3


def check_window(sides: Sides, bandwidth: float, kernel: Kernel, degree: int = 1) -> None:
    """Refuse a window with too few rows or distinct scores on a side."""
    scores, units = MIN_SCORES + degree - 1, "days" if sides.rule.dated else "the score's units"
    for side in sides.both:
        inside = side.within(bandwidth, kernel)
        if len(inside) < MIN_ROWS or inside.distinct() < scores:
            raise InputError(
                f"Within a bandwidth of {sides.rule.length(bandwidth)}, the {side.label} has "
                f"{len(inside):,} rows and {inside.distinct():,} distinct scores; each side needs "
                f"at least {MIN_ROWS} rows and {scores} distinct scores there. Raise 'bandwidth', "
                f"which is in {units}, or leave it out."
            )


class Window:
    """The rows within a bandwidth, with a polynomial in the distance for each side."""

    def __init__(self, sides: Sides, bandwidth: float, kernel: Kernel, degree: int = 1) -> None:
        check_window(sides, bandwidth, kernel, degree)
        inside = [side.within(bandwidth, kernel) for side in sides.both]
        self.sides, self.bandwidth, self.degree = sides, bandwidth, degree
        self.rows = np.concatenate([side.rows for side in inside])
        self.distance = np.concatenate([side.distance for side in inside])
        self.parts = slice(0, len(inside[0])), slice(len(inside[0]), len(self.rows))
        self.sign = np.repeat([-1.0, 1.0], [len(side) for side in inside])
        self.weights = np.concatenate([side.weights for side in inside])
        self.weights *= polyval(self.distance / bandwidth, KERNELS[kernel])
        self.root = np.sqrt(self.weights)
        self._factors = [self._factor(part) for part in self.parts]

    def _factor(self, part: slice) -> tuple[Floats, Floats]:
        distance = self.distance[part]
        basis, triangle = np.linalg.qr(
            polyvander(distance / distance[-1], self.degree) * self.root[part, None]
        )
        solver = np.linalg.inv(triangle) / distance[-1] ** np.arange(self.degree + 1)[:, None]
        return np.ascontiguousarray(basis.T), solver

    @property
    def extent(self) -> str:
        """The window, for a message."""
        return f"{self.sides.rule.length(self.bandwidth)} of the cutoff ({len(self.rows):,} rows)"

    def polynomials(self) -> Floats:
        """The regressors: each side's powers of the distance."""
        powers = polyvander(self.distance / self.distance.max(), self.degree).T
        return np.vstack([powers * (self.sign == sign) for sign in (-1, 1)])

    def coefficient_weights(self, power: int = 0) -> Floats:
        """Weights whose sum with an outcome over one side is its coefficient of distance^power."""
        return self.root * np.concatenate([solver[power] @ q for q, solver in self._factors])

    def jump_weights(self) -> Floats:
        """Weights whose sum with an outcome is its jump at the cutoff."""
        return self.sign * self.coefficient_weights()

    def slope_weights(self) -> Floats:
        """The same for the change in slope, with the treated side on the right.

        Distances run away from the cutoff, so that change is the sum of the two sides' slopes.
        """
        return self.coefficient_weights(1)

    def project(self, values: Floats) -> Floats:
        """The residuals from each side's polynomial, times the root of the weight."""
        rest = values * self.root
        for part, (basis, _) in zip(self.parts, self._factors, strict=True):
            rest[..., part] -= (rest[..., part] @ basis.T) @ basis
        return rest

    def residuals(self, values: Floats) -> Floats:
        """The residuals from each side's polynomial."""
        return self.project(values) / self.root

    def bias_per_curvature(self, weights: Floats) -> float:
        """The worst bias of a weighted sum when the second derivative is at most 1 in size."""
        return abs(float((weights * self.sign) @ self.distance**2)) / 2

    def bias_of_contrast(self, weights: Floats) -> float:
        """The same for any weights that sum each side's lines to zero, whatever their signs."""
        total = 0.0
        for part in self.parts:
            distance, own = self.distance[part][::-1], weights[part][::-1]
            # What a unit bend at each distance adds to the sum.
            pull = np.abs(np.cumsum(own * distance) - distance * np.cumsum(own))
            total -= float(np.trapezoid(pull, distance))
        return total

    @cached_property
    def clusters(self) -> Ints:
        """Each row's cluster, numbered within the window in the sample's order."""
        return np.unique(self.sides.clusters[self.rows], return_inverse=True)[1]

    def cluster_sums(self, influence: Floats) -> Floats:
        """The total of the influence values in each of the window's clusters."""
        return cluster_sums(influence, self.clusters) if self.sides.clustered else influence

    def error_terms(self, weights: Floats, values: Floats) -> Floats:
        """Terms whose squares sum to the variance of each variable's weighted sum: from nearest
        neighbours or, with clusters, from the cluster sums of residuals."""
        if not self.sides.clustered:
            return weights * self.neighbour_residuals(values)
        return np.array([self.cluster_sums(own) for own in weights * self.residuals(values)])

    def std_errors(self, weights: Floats, values: Floats) -> Floats:
        """The error of each variable's weighted sum, with no small-sample correction."""
        return np.linalg.norm(self.error_terms(weights, values), axis=-1)

    def neighbour_residuals(self, values: Floats) -> Floats:
        """Deviations from nearest neighbours on the same side; a square estimates a variance.

        Two gaps are equal if they differ by far less than any two scores do. So on a grid, a
        row's neighbours don't depend on how its units round.
        """
        gaps = np.diff(self.distance)
        slack = 1e-6 * gaps[gaps > 0].min()
        sides = [_from_neighbours(self.distance[p], values[..., p], slack) for p in self.parts]
        return np.concatenate(sides, axis=-1)


def _from_neighbours(distance: Floats, values: Floats, slack: float) -> Floats:
    """Each distinct score's range of neighbours grows outward, a whole tied group at a time."""
    edges = np.r_[0, np.flatnonzero(np.diff(distance)) + 1, len(distance)]
    points = np.r_[-np.inf, distance[edges[:-1]], np.inf]
    low = np.arange(len(edges) - 1)
    high = low + 1
    for _ in range(NEIGHBOURS):
        short = edges[high] - edges[low] <= NEIGHBOURS
        before, after = points[1:-1] - points[low], points[high + 1] - points[1:-1]
        low = low - (short & (before <= after + slack))
        high = high + (short & (after <= before + slack))
    first, last = (np.repeat(edges[end], np.diff(edges)) for end in (low, high))
    centred = values - values[..., :1]
    totals = np.zeros((*values.shape[:-1], len(distance) + 1))
    np.cumsum(centred, axis=-1, out=totals[..., 1:])
    size = last - first
    # The range holds the row itself, so this is sqrt(J / (J + 1)) (Y - the J neighbours' mean).
    return (centred - (totals[..., last] - totals[..., first]) / size) * np.sqrt(size / (size - 1))


@dataclass(frozen=True)
class Adjustment:
    """A local regression's covariate part.

    `kept` marks the covariates that add something in the window. `coefficients` has a row per
    target, with zeros for the others. `weights` give the jump in the regression with covariates.
    """

    kept: Bools
    coefficients: Floats
    weights: Floats


def adjust(window: Window, targets: Floats, covariates: Floats) -> Adjustment:
    """Regress the targets on the window's polynomials and the covariates."""
    weights = window.jump_weights()
    coefficients = np.zeros((len(targets), len(covariates)))
    rest = window.project(covariates)
    gram = rest @ rest.T
    kept = np.diag(gram) > REDUNDANT * (covariates**2 @ window.weights)
    if kept.any():
        kept[kept] = independent_columns(gram[np.ix_(kept, kept)])
        rest, inverse = rest[kept], gram_inverse(gram[np.ix_(kept, kept)])
        coefficients[:, kept] = window.project(targets) @ rest.T @ inverse
        weights = weights - window.root * (covariates[kept] @ weights @ inverse @ rest)
    return Adjustment(kept, coefficients, weights)
