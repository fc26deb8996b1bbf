"""The plug-in bandwidths of Algorithm D.1, which smooth over no discrete covariate.

A local polynomial's coefficients of degree r have a squared bias of B·h^(2(order + 1 - r)) and a
variance of V / (n·h^(dimensions + 2r)). A global polynomial gives a first B, and so the bandwidth
of a local pilot fit one order up. That fit's top coefficients give the final B.
"""

from math import comb

import numpy as np

from effectflow.learners.logit import class_probabilities, fit_logit
from effectflow.learners.polynomial.points import Bandwidth, Points, monomials
from effectflow.learners.polynomial.smoothing import kernel_mass, local_logit, local_regression
from effectflow.numerics.linear import gram_inverse
from effectflow.schemas.arrays import Floats, Ints

_NARROWEST, _WIDEST = 2.0**-6, 2.0**5
_UNSMOOTHED = Bandwidth(1.0, 0.0, 0.0)


def _exponents(dimensions: int, order: int) -> Ints:
    """A row per term of the polynomial, with each variable's power."""
    terms = monomials(dimensions, order)
    return np.array([[term.count(d) for d in range(dimensions)] for term in terms])


def _moments(powers: Ints, squared: bool, one_sided: bool) -> Floats:
    """Integrals of monomials against the product Epanechnikov kernel, or against its square."""
    if squared:
        half = 9 / 16 * (1 / (powers + 1) - 2 / (powers + 3) + 1 / (powers + 5))
    else:
        half = 3 / 4 * (1 / (powers + 1) - 1 / (powers + 3))
    return (half if one_sided else 2 * half * (powers % 2 == 0)).prod(axis=-1)


def kernel_constants(dimensions: int, order: int, degree: int) -> tuple[Floats, float]:
    """For the coefficients of one degree: the map from the first omitted terms to their bias, and
    their total variance.

    That bias vanishes in the interior when order - degree is even, as in the pilot fit. The
    moments are then those of a boundary point, which is where the bias remains.
    """
    powers = _exponents(dimensions, order + 1)
    fitted, omitted = powers[powers.sum(axis=1) <= order], powers[powers.sum(axis=1) > order]
    one_sided = (order - degree) % 2 == 0
    inverse = np.linalg.inv(_moments(fitted[:, None] + fitted, False, one_sided))
    rows = inverse[fitted.sum(axis=1) == degree]
    bias = rows @ _moments(fitted[:, None] + omitted, False, one_sided)
    variance = rows @ _moments(fitted[:, None] + fitted, True, one_sided) @ rows.T
    return bias, float(np.trace(variance))


def _width(points: Points, order: int, degree: int, omitted: Floats, noise: Floats) -> Bandwidth:
    """The h with the least integrated squared error.

    `omitted` has shape (rows, responses, terms of degree order + 1). `noise` is each row's
    variance, summed over the responses and divided by n times the density.
    """
    dimensions = len(points.continuous)
    to_bias, spread = kernel_constants(dimensions, order, degree)
    bias = np.average(np.square(omitted @ to_bias.T).sum(axis=(1, 2)), weights=points.weights)
    variance = spread * np.average(noise, weights=points.weights)
    ratio = (dimensions + 2 * degree) * variance / max(2 * (order + 1 - degree) * bias, 1e-100)
    h = ratio ** (1 / (2 * order + 2 + dimensions))
    return Bandwidth(float(np.clip(h, _NARROWEST, _WIDEST)), 0.0, 0.0)


def _sparsity(points: Points) -> Floats:
    """1 / (n times the covariates' density) at each point, with a normal-reference bandwidth."""
    dimensions = len(points.continuous)
    h = 2.34 * points.weights.sum() ** (-1 / (dimensions + 4))
    nobody_left_out = points._replace(clusters=np.full_like(points.clusters, -1))
    return (h / 0.75) ** dimensions / kernel_mass(points, nobody_left_out, Bandwidth(h, 0.0, 0.0))


def _global_design(points: Points, order: int) -> Floats:
    """A polynomial in the continuous covariates, then dummies for the discrete ones."""
    powers = _exponents(len(points.continuous), order)
    polynomial = (points.continuous.T[:, None] ** powers).prod(axis=-1)
    discrete = (*points.categorical, *points.ordered)
    return np.hstack([polynomial, *(codes[:, None] == np.unique(codes)[1:] for codes in discrete)])


def _top(coefficients: Floats, dimensions: int, degree: int) -> Floats:
    """The coefficients of one degree, along the last axis."""
    last = comb(dimensions + degree, degree)
    return coefficients[..., last - comb(dimensions + degree - 1, degree) : last]


def for_outcome(points: Points, order: int) -> Bandwidth:
    """One cell's bandwidth. The noise variance, which the paper omits, frees it of the units."""
    dimensions = len(points.continuous)
    if not dimensions:
        return _UNSMOOTHED
    design = _global_design(points, order + 2)
    weighted = design.T * points.weights
    rough = gram_inverse(weighted @ design) @ (weighted @ points.response)
    residuals = points.response - design @ rough
    noise = np.average(residuals**2, weights=points.weights) * _sparsity(points)
    omitted = np.tile(_top(rough, dimensions, order + 2), (len(noise), 1, 1))
    pilot = _width(points, order + 1, order + 1, omitted, noise)
    local = local_regression(points, points, pilot, order + 1).coefficients
    return _width(points, order, 0, _top(local, dimensions, order + 1)[:, None], noise)


def _information(probabilities: Floats) -> Floats:
    """The covariance of the indicators of all cells but the last, at each row."""
    free = probabilities[:, :-1]
    return free[:, :, None] * (np.eye(free.shape[1]) - free[:, None])


def for_propensity(points: Points, classes: int, order: int) -> Bandwidth:
    """The multinomial logit's bandwidth."""
    dimensions = len(points.continuous)
    if not dimensions:
        return _UNSMOOTHED
    points = points._replace(weights=points.weights / points.row_weight())
    design, sparsity = _global_design(points, order + 2), _sparsity(points)
    rough = fit_logit(design, points.response.astype(np.intp), points.weights)
    chances = np.maximum(class_probabilities(design, rough), 1e-3)
    log_odds = _top(rough[:-1] - rough[-1], dimensions, order + 2)
    odds_noise = (1 / chances[:, :-1] + 1 / chances[:, -1:]).sum(axis=1) * sparsity
    omitted = np.tile(log_odds, (len(sparsity), 1, 1))
    pilot = _width(points, order + 1, order + 1, omitted, odds_noise)
    local = local_logit(points, points, classes, pilot, order + 1)
    information = _information(local.values)
    noise = np.trace(information, axis1=1, axis2=2) * sparsity
    top = _top(local.coefficients, dimensions, order + 1)
    return _width(points, order, 0, information @ top, noise)
