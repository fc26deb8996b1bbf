"""Linear algebra that tolerates redundant columns and doesn't depend on their units."""

from contextlib import suppress
from functools import reduce

import numpy as np

from effectflow.schemas.arrays import Bools, Floats

# A column is redundant when the others explain all but this share of its sum of squares.
REDUNDANT = 1e-10
_LARGE = 100  # columns, beyond which it pays to try Cholesky's factor before the eigenvectors
_BLOCK = 16_384  # rows that are weighted at once


def standardize(matrix: Floats, weights: Floats) -> Floats:
    """A copy with weighted mean 0 and variance 1 in each column; a constant column becomes 0."""
    share = weights / weights.sum()
    centred = matrix - matrix[:1]
    centred -= share @ centred
    spread = np.sqrt(np.einsum("i,i...,i...->...", share, centred, centred))
    centred /= np.where(spread > 0, spread, 1.0)
    return centred


def _unit_diagonal(gram: Floats) -> tuple[Floats, Floats]:
    diagonal = np.diag(gram)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    return gram * scale * scale[:, None], scale


def inverse_root(gram: Floats) -> Floats:
    """What turns columns with these cross-products into an orthonormal basis of them."""
    scaled, scale = _unit_diagonal(gram)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > REDUNDANT
    return vectors[:, kept] / np.sqrt(values[kept]) * scale[:, None]


def _cholesky(gram: Floats) -> tuple[Floats, Floats] | None:
    """A large matrix's upper factor and its columns' scales, if clearly none is redundant."""
    if len(gram) <= _LARGE:
        return None
    from scipy.linalg.lapack import dpocon

    scaled, scale = _unit_diagonal(gram)
    with suppress(np.linalg.LinAlgError):
        factor = np.asarray(np.linalg.cholesky(scaled).T, float)
        # LAPACK's estimate of one over the inverse's norm, which is below the least eigenvalue.
        if dpocon(factor, 1.0)[0] > 100 * REDUNDANT:
            return factor, scale
    return None


def gram_inverse(gram: Floats) -> Floats:
    """A generalised inverse of a cross-product matrix: its inverse, where that exists."""
    if found := _cholesky(gram):
        from scipy.linalg.lapack import dpotri

        half = dpotri(found[0])[0] * found[1] * found[1][:, None]
        return half + np.triu(half, 1).T
    root = inverse_root(gram)
    return root @ root.T


def gram_solve(gram: Floats, right: Floats) -> Floats:
    """`gram_inverse(gram) @ right`, which for a large matrix takes a third of the work."""
    if found := _cholesky(gram):
        from scipy.linalg.lapack import dpotrs

        return (dpotrs(found[0], (right.T * found[1]).T)[0].T * found[1]).T
    root = inverse_root(gram)
    return root @ root.T @ right


def independent_columns(gram: Floats) -> Bools:
    """Mark each column of a cross-product matrix that the columns before it don't explain."""
    scaled, _ = _unit_diagonal(gram)
    size = len(scaled)
    try:
        if (np.diag(np.linalg.cholesky(scaled)) ** 2 > REDUNDANT).all():
            return np.ones(size, dtype=bool)
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros((size, size))
    kept = np.zeros(size, dtype=bool)
    for j in range(size):
        rest = scaled[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > REDUNDANT:
            kept[j] = True
            factor[j:, j] = rest / np.sqrt(rest[0])
    return kept


def weighted_quantile(values: Floats, weights: Floats, share: float) -> float:
    """The smallest value with at least `share` of the weight at or below it."""
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    # The slack keeps an exact tie from tipping over when the weights are rescaled.
    return float(values[order[np.searchsorted(running, share * running[-1] * (1 - 1e-10))]])


def squares(values: Floats, weights: Floats) -> Floats:
    """The weighted sum of squares of a vector, or of each column, with no copy of it."""
    return np.einsum("i,i...,i...->...", weights, values, values)


def cross_products(left: Floats, right: Floats, weights: Floats) -> Floats:
    """The weighted products of each column of `left` with `right`, a block of rows at a time."""
    blocks = (slice(start, start + _BLOCK) for start in range(0, len(weights), _BLOCK))
    return reduce(np.add, (left[rows].T @ (right[rows].T * weights[rows]).T for rows in blocks))


def effective_size(weights: Floats) -> float:
    """Kish's effective sample size: how many equal weights these are worth."""
    return float(weights.sum() ** 2 / (weights @ weights))


def two_values(values: Floats) -> tuple[float, float] | None:
    """The lower and the higher value, if there are just two."""
    if len(np.unique(values[:: 1 + len(values) // 50])) > 2:
        return None
    low, high = float(values.min()), float(values.max())
    return (low, high) if low < high and ((values == low) | (values == high)).all() else None
