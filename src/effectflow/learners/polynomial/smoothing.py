"""Local polynomial fits at many points: a multinomial logit, and least squares."""

from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from effectflow.learners.polynomial.points import Bandwidth, Points, monomials
from effectflow.numerics.threads import cores, parallel_map
from effectflow.schemas.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from effectflow.learners.polynomial.kernels import Fits, Kernel, Model

GLOBAL = Bandwidth(np.inf, 1.0, 1.0)
# A regression is thin when its fitted value has over this many times the variance of one row.
LARGEST_VARIANCE = 2.5
# Each try at a thin regression: the factor on h, and how far a and b move toward 1.
WIDENINGS = ((1.25, 0.01), (1.6, 0.03), (2.2, 0.1), (3.5, 0.3), (8.0, 0.6), (np.inf, 1.0))
_PAIRS_PER_BLOCK = 100_000  # less work than this isn't worth a thread


class LocalFit(NamedTuple):
    """Each target's fitted values and polynomial, and whether it had to be stabilised."""

    values: Floats
    coefficients: Floats
    stabilized: Bools


@cache
def _recipe(dimensions: int, order: int) -> tuple[Ints, Ints]:
    terms = monomials(dimensions, order)
    parents = [terms.index(term[:-1]) for term in terms]
    return np.array(parents), np.array([terms.index(term[-1:]) for term in terms])


def _kernel(source: Points, target: Points, bandwidth: Bandwidth, order: int) -> "Kernel":
    from effectflow.learners.polynomial.kernels import Kernel

    steps = max(source.ordered.max(initial=0), target.ordered.max(initial=0))
    powers = float(bandwidth.ordered) ** np.arange(steps + 1)
    recipe = _recipe(len(source.continuous), order)
    return Kernel(1 / float(bandwidth.continuous), float(bandwidth.categorical), powers, *recipe)


def _fit(
    source: Points, target: Points, which: Ints, kernel: "Kernel", model: "Model", out: "Fits"
) -> None:
    """Each target is fitted alone, so the blocks change no number."""
    from effectflow.learners.polynomial import kernels

    rows, (_, odds, terms) = len(source.weights), out.coefficients.shape

    def work(block: Ints) -> None:
        scratch = kernels.scratch(rows, terms, odds)
        equations = np.zeros((odds * terms, odds * terms)), np.zeros(odds * terms)
        kernels.local_fits(source, target, block, kernel, model, scratch, *equations, out)

    blocks = min(4 * cores(), len(which), len(which) * rows // _PAIRS_PER_BLOCK)
    if not kernels.local_fits.signatures:
        work(which[:0])
    if blocks < 2 or cores() == 1:
        work(which)
    else:
        parallel_map(work, np.array_split(which, blocks))


def local_logit(
    source: Points,
    target: Points,
    classes: int,
    bandwidth: Bandwidth,
    order: int,
    start: Floats | None = None,
    tolerance: float = 1e-6,
) -> LocalFit:
    """Each class's probability at each target. `start` holds an earlier fit's coefficients.

    Newton's method converges quadratically, so the error is about the square of `tolerance`.
    """
    from effectflow.learners.polynomial import kernels

    kernel = _kernel(source, target, bandwidth, order)
    count, terms = len(target.weights), len(kernel.parents)
    shares = np.bincount(
        source.response.astype(int), source.weights / source.weights.sum(), classes
    ).astype(float)
    if start is None:
        start = np.zeros((count, classes - 1, terms))
        start[:, :, 0] = np.log(shares[:-1] / shares[-1])
    out = kernels.Fits(start.copy(), np.zeros(count), np.zeros(0), np.zeros(count, dtype=bool))
    _fit(source, target, np.arange(count), kernel, kernels.Model(shares, tolerance, 0.0), out)
    return LocalFit(probabilities_of(out.coefficients[:, :, 0]), out.coefficients, out.stabilized)


def probabilities_of(log_odds: Floats) -> Floats:
    """All classes' probabilities, from the others' log odds against the last."""
    odds = np.exp(np.column_stack([log_odds.clip(-60, 60), np.zeros(len(log_odds))]))
    return odds / odds.sum(axis=1, keepdims=True)


class _Regressions:
    """Least squares results at every target, which a wider fit may overwrite in part."""

    def __init__(self, source: Points, target: Points, order: int) -> None:
        self.source, self.target, self.order = source, target, order
        count, terms = len(target.weights), len(_recipe(len(source.continuous), order)[0])
        self.coefficients = np.zeros((count, 1, terms))
        self.variances, self.masses = np.zeros((2, count))

    def fit(self, which: Ints, bandwidth: Bandwidth) -> Ints:
        """Fit at some targets, and return those that are thin."""
        from effectflow.learners.polynomial import kernels

        kernel = _kernel(self.source, self.target, bandwidth, self.order)
        # The widest fit is accepted as it is, so it must be stable where a slope is unidentified.
        ridge = 1e-6 if bandwidth == GLOBAL else 1e-12
        out = kernels.Fits(self.coefficients, self.masses, self.variances, np.zeros(0, dtype=bool))
        _fit(self.source, self.target, which, kernel, kernels.Model(np.zeros(0), 0.0, ridge), out)
        return which[self.variances[which] > LARGEST_VARIANCE]


def local_regression(source: Points, target: Points, bandwidth: Bandwidth, order: int) -> LocalFit:
    """The mean response at each target. A thin neighbourhood is widened until it isn't."""
    fits = _Regressions(source, target, order)
    thin = fits.fit(np.arange(len(target.weights)), bandwidth)
    stabilized = fits.variances > LARGEST_VARIANCE
    h, a, b = bandwidth
    for factor, pull in WIDENINGS:
        if len(thin):
            wider = Bandwidth(h * factor, 1 - (1 - a) * (1 - pull), 1 - (1 - b) * (1 - pull))
            thin = fits.fit(thin, wider)
    return LocalFit(fits.coefficients[:, 0, 0], fits.coefficients[:, 0], stabilized)


def kernel_mass(source: Points, target: Points, bandwidth: Bandwidth) -> Floats:
    """The sum of kernel times sampling weights at each target."""
    fits = _Regressions(source, target, 0)
    fits.fit(np.arange(len(target.weights)), bandwidth)
    return fits.masses
