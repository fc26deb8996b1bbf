"""Compiled loops for local polynomial fits. Only `smoothing` imports this, and only on use.

A fit copies its neighbours into tiles that stay in the processor's first cache, and every inner
loop runs along a tile, so that it vectorises. The loops allocate nothing, hold no lock and share
nothing: each call gets its own `Scratch`. They sit in one file because numba's disk cache
notices a change only in the file of the function that was called.

The first study after an install waits for the compiler, which works through a callee again for
each caller above it. So there is one entry, and the long loops that it calls from one place are
inlined before they are compiled. A counter starts as `np.intp(0)`, since a bare 0 would have its
callee compiled a second time for that constant. Records are unpacked once, since each use of a
field copies them whole.
"""

from typing import NamedTuple

import numba
import numpy as np

from effectflow.learners.polynomial.points import Points
from effectflow.numerics.compiled import aligned, entry, inner
from effectflow.schemas.arrays import Bools, Floats, Ints

TILE = 128
_LANES = 32  # tiles are padded to a multiple of this, so that no loop has a scalar tail
_EDGE = 1e-12  # a row that rounding alone puts inside the kernel is outside
_JITTER = 1e-11  # relative to the diagonal; keeps redundant terms from breaking a factorisation
_MOST_STEPS = 20
_LARGEST_LOG_ODDS = 40.0
_PRIOR_ROWS = 2.0
_LARGEST_ODDS_VARIANCE = 4.0
_inlined = numba.njit(inline="always")


class Kernel(NamedTuple):
    """`powers` holds b to each distance. Term t is term `parents[t]` times term `factors[t]`."""

    inverse_width: float
    mismatch: float
    powers: Floats
    parents: Ints
    factors: Ints


class Model(NamedTuple):
    """A multinomial logit for classes with these overall `shares`, or without any least squares."""

    shares: Floats
    tolerance: float
    ridge: float


class Fits(NamedTuple):
    """Each target's coefficients, with a row for each free class, and its sum of weights.

    Least squares gives the intercept's variance, in units of one row's noise. A logit marks where
    it was penalised.
    """

    coefficients: Floats
    masses: Floats
    variances: Floats
    stabilized: Bools


class Scratch(NamedTuple):
    """One thread's working arrays. `tiles` has the neighbours' weights, responses and terms, and
    `sums` their cross products, then the likelihood's curvatures and gradient."""

    kernel: Floats
    neighbours: np.ndarray
    tiles: tuple[Floats, Floats, Floats]
    left: Floats
    right: Floats
    chances: Floats
    sums: tuple[Floats, Floats, Floats]


def scratch(rows: int, terms: int, odds: int) -> Scratch:
    """Room for fits on `rows` rows with `odds` free classes. `_cross` reads 2 rows past an end."""
    tiles, products = rows // TILE + 1, terms * (terms + 1) // 2
    pairs = odds * (odds + 1) // 2
    return Scratch(
        kernel=aligned(rows),
        neighbours=np.zeros(tiles * TILE, dtype=np.uint32),
        tiles=(aligned(tiles, TILE), aligned(tiles, TILE), aligned(tiles, terms + 2, TILE)),
        left=aligned(max(terms + 1, pairs) + 2, TILE),
        right=aligned(products + 2, TILE),
        chances=aligned(odds + 1, TILE),
        sums=(
            np.zeros((terms + 3, terms + 2)),
            np.zeros((pairs + 2, products + 2)),
            np.zeros((odds + 2, terms + 2)),
        ),
    )


@inner
def _exp(x: float) -> float:
    """exp(x / 64) by its series, squared six times. Unlike the library's, it vectorises.

    The relative error is under 1e-10 for |x| < 8, and under 1e-4 where x is clamped.
    """
    x = x if x > -_LARGEST_LOG_ODDS else -_LARGEST_LOG_ODDS
    x = (x if x < _LARGEST_LOG_ODDS else _LARGEST_LOG_ODDS) / 64
    y = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))
    y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * y)))
    for _ in range(6):
        y *= y
    return y


@inner
def _filled(count: int, tile: int) -> int:
    rest = count - tile * TILE
    return TILE if rest > TILE else rest


@inner
def _clear(matrix: Floats) -> None:
    for a in range(matrix.shape[0]):
        for b in range(matrix.shape[1]):
            matrix[a, b] = 0.0


@inner
def _cross(left: Floats, rows: int, right: Floats, columns: int, size: int, out: Floats) -> None:
    """Add left @ right.T to `out`, three rows by three at a time to spare loads."""
    for a in range(0, rows, 3):
        for b in range(0, columns, 3):
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for j in range(size):
                l0, l1, l2 = left[a, j], left[a + 1, j], left[a + 2, j]
                r0, r1, r2 = right[b, j], right[b + 1, j], right[b + 2, j]
                s00, s01, s02 = s00 + l0 * r0, s01 + l0 * r1, s02 + l0 * r2
                s10, s11, s12 = s10 + l1 * r0, s11 + l1 * r1, s12 + l1 * r2
                s20, s21, s22 = s20 + l2 * r0, s21 + l2 * r1, s22 + l2 * r2
            for row, s0, s1, s2 in (
                (a, s00, s01, s02),
                (a + 1, s10, s11, s12),
                (a + 2, s20, s21, s22),
            ):
                out[row, b] += s0
                out[row, b + 1] += s1
                out[row, b + 2] += s2


@_inlined
def _weigh(source: Points, target: Points, i: int, kernel: Kernel, out: Floats) -> float:
    """Fill `out` with kernel times sampling weights; return the weight of one effective row."""
    continuous, categorical, ordered, clusters, weights, _ = source
    centres, codes, ranks, homes, _, _ = target
    inverse_width, mismatch, powers, _, _ = kernel
    n, own = len(weights), homes[i]
    for j in range(n):
        out[j] = 0.0 if clusters[j] == own else 1.0
    for d in range(len(continuous)):
        centre = centres[d, i]
        for j in range(n):
            u = (continuous[d, j] - centre) * inverse_width
            height = 1.0 - u * u
            out[j] *= height if height > _EDGE else 0.0
    for d in range(len(categorical)):
        code = codes[d, i]
        for j in range(n):
            out[j] *= 1.0 if categorical[d, j] == code else mismatch
    for d in range(len(ordered)):
        rank = ranks[d, i]
        for j in range(n):
            out[j] *= powers[np.uint32(abs(ordered[d, j] - rank))]
    mass = squares = 0.0
    for j in range(n):
        weight = out[j] * weights[j]
        mass += weight
        squares += weight * out[j]
        out[j] = weight
    return squares / mass if squares > 1e-200 else 0.0


@_inlined
def _gather(source: Points, centres: Floats, i: int, kernel: Kernel, work: Scratch) -> int:
    """Tile the rows with weight, and sum their cross products. Returns the padded count.

    The last row of `gram` holds the products with the response.
    """
    continuous, _, _, _, _, responses = source
    _, _, _, parents, factors = kernel
    heights, neighbours, (all_weights, all_responses, bases), left, _, _, (gram, _, _) = work
    n, terms, count = len(responses), len(parents), np.intp(0)
    for j in range(n):
        neighbours[np.uint32(count)] = j
        count += heights[j] > 0.0
    padded = (count + _LANES - 1) // _LANES * _LANES
    for j in range(count, padded):
        neighbours[j] = neighbours[0]
    _clear(gram)
    for tile in range((padded + TILE - 1) // TILE):
        size, basis, index = _filled(padded, tile), bases[tile], neighbours[tile * TILE :]
        weights, response = all_weights[tile], all_responses[tile]
        for j in range(size):
            weights[j], response[j] = heights[index[j]], responses[index[j]]
            basis[0, j] = 1.0
        for j in range(_filled(count, tile), size):
            weights[j] = 0.0
        for t in range(1, terms):
            parent, factor = parents[t], factors[t]
            if parent == 0:
                values, centre = continuous[t - 1], centres[t - 1, i]
                for j in range(size):
                    basis[t, j] = values[index[j]] - centre
            else:
                for j in range(size):
                    basis[t, j] = basis[parent, j] * basis[factor, j]
        for t in range(terms):
            for j in range(size):
                left[t, j] = weights[j] * basis[t, j]
        for j in range(size):
            left[terms, j] = weights[j] * response[j]
        _cross(left, terms + 1, basis, terms, size, gram)
    return padded  # type: ignore[return-value]


@inner
def _factor(matrix: Floats) -> None:
    """Cholesky's factor in the lower triangle, with the diagonal inverted."""
    for a in range(len(matrix)):
        for b in range(a + 1):
            rest = matrix[a, b]
            for c in range(b):
                rest -= matrix[a, c] * matrix[b, c]
            if b < a:
                matrix[a, b] = rest * matrix[b, b]
            elif matrix[a, a] > 1e-280:
                floor = _JITTER * matrix[a, a]
                matrix[a, a] = 1 / np.sqrt(rest if rest > floor else floor)
            else:
                matrix[a, a] = 0.0


@inner
def _solve(factor: Floats, vector: Floats) -> None:
    size = len(vector)
    for a in range(size):
        for b in range(a):
            vector[a] -= factor[a, b] * vector[b]
        vector[a] *= factor[a, a]
    for a in range(size - 1, -1, -1):
        vector[a] *= factor[a, a]
        for b in range(a):
            vector[b] -= factor[a, b] * vector[a]


@inner
def _least_squares(gram: Floats, ridge: float, matrix: Floats, vector: Floats) -> None:
    """Lay out the normal equations."""
    terms = len(vector)
    for a in range(terms):
        vector[a] = gram[terms, a]
        for b in range(a + 1):
            matrix[a, b] = gram[a, b] * (1 + ridge if a == b > 0 else 1.0)


@_inlined
def _chances(basis: Floats, size: int, beta: Floats, chances: Floats) -> None:
    """Each class's probability along a tile. The last class is the reference."""
    odds, terms = beta.shape
    total = chances[odds]
    for j in range(size):
        total[j] = 1.0
    for k in range(odds):
        row, intercept = chances[k], beta[k, 0]
        for j in range(size):
            row[j] = intercept
        for t in range(1, terms):
            slope, term = beta[k, t], basis[t]
            for j in range(size):
                row[j] += slope * term[j]
        for j in range(size):
            row[j] = _exp(row[j])
            total[j] += row[j]
    for j in range(size):
        total[j] = 1 / total[j]
    for k in range(odds):
        row = chances[k]
        for j in range(size):
            row[j] *= total[j]


@_inlined
def _derivatives(count: int, beta: Floats, work: Scratch) -> None:
    """The likelihood's gradient in `scores`, and its distinct curvatures in `moments`."""
    odds, terms = beta.shape
    _, _, (all_weights, all_labels, bases), left, right, chances, (_, moments, scores) = work
    _clear(scores)
    _clear(moments)
    for tile in range((count + TILE - 1) // TILE):
        size, basis = _filled(count, tile), bases[tile]
        weights, labels = all_weights[tile], all_labels[tile]
        _chances(basis, size, beta, chances)
        for k in range(odds):
            for j in range(size):
                left[k, j] = weights[j] * ((1.0 if labels[j] == k else 0.0) - chances[k, j])
        _cross(left, odds, basis, terms, size, scores)
        pairs = products = np.intp(0)
        for k in range(odds):
            for m in range(k + 1):
                same = 1.0 if k == m else 0.0
                for j in range(size):
                    left[pairs, j] = weights[j] * chances[k, j] * (same - chances[m, j])
                pairs += 1
        for a in range(terms):
            for b in range(a + 1):
                for j in range(size):
                    right[products, j] = basis[a, j] * basis[b, j]
                products += 1
        _cross(left, pairs, right, products, size, moments)


@inner
def _newton_system(
    beta: Floats,
    shares: Floats,
    prior: float,
    sums: tuple[Floats, Floats, Floats],
    matrix: Floats,
    vector: Floats,
) -> None:
    """Lay out the gradient and Hessian. `prior` is the weight of one row of the penalty."""
    gram, moments, scores = sums
    odds, terms = beta.shape
    total = 1.0
    for k in range(odds):
        total += _exp(beta[k, 0])
    for k in range(odds):
        chance = _exp(beta[k, 0]) / total
        for m in range(k + 1):
            pair = k * (k + 1) // 2 + m
            for a in range(terms):
                for b in range(terms):
                    product = a * (a + 1) // 2 + b if a >= b else b * (b + 1) // 2 + a
                    matrix[k * terms + a, m * terms + b] = moments[pair, product]
            spread = chance * ((1.0 if k == m else 0.0) - _exp(beta[m, 0]) / total)
            matrix[k * terms, m * terms] += _PRIOR_ROWS * prior * spread
        vector[k * terms] = scores[k, 0] + _PRIOR_ROWS * prior * (shares[k] - chance)
        for a in range(1, terms):
            at, ridge = k * terms + a, prior * gram[a, a] / (gram[0, 0] + 1e-300)
            vector[at] = scores[k, a] - ridge * beta[k, a]
            matrix[at, at] = matrix[at, at] * (1 + _JITTER) + ridge


@inner
def _advance(beta: Floats, step: Floats, gram: Floats, longest: float) -> float:
    """Take a step of at most `longest`. Returns its full move in log odds, in root mean square."""
    odds, terms = beta.shape
    largest, mass = 0.0, gram[0, 0] + 1e-300
    for k in range(odds):
        square = step[k * terms] * step[k * terms]
        for a in range(terms):
            for b in range(terms):
                square += step[k * terms + a] * step[k * terms + b] * gram[a, b] / mass
        largest = square if square > largest else largest
    length = np.sqrt(largest / 2)
    for k in range(odds):
        for a in range(terms):
            beta[k, a] += step[k * terms + a] * (longest / length if length > longest else 1.0)
    return length


@_inlined
def _has_all(labels: Floats, weights: Floats, classes: int, unit: float) -> bool:
    """Whether every class has weight enough for its log odds."""
    enough = unit > 0
    for k in range(classes):
        mass = 0.0
        for j in range(len(labels)):
            mass += weights[j] if labels[j] == k else 0.0
        enough = enough and mass * _LARGEST_ODDS_VARIANCE > unit
    return enough


@inner
def _intercept_variance(factor: Floats, terms: int, vector: Floats) -> float:
    """The largest of the intercepts' variances, for a row of weight 1."""
    largest = 0.0
    for at in range(0, len(vector), terms):
        total = 0.0
        for a in range(at, len(vector)):
            rest = 1.0 if a == at else 0.0
            for b in range(at, a):
                rest -= factor[a, b] * vector[b]
            vector[a] = rest * factor[a, a]
            total += vector[a] * vector[a]
        largest = total if total > largest else largest
    return largest


@entry
def local_fits(
    source: Points,
    target: Points,
    which: Ints,
    kernel: Kernel,
    model: Model,
    work: Scratch,
    matrix: Floats,
    vector: Floats,
    out: Fits,
) -> None:
    """Fit at the targets `which`. `matrix` and `vector` are room for the equations.

    A logit takes Newton steps from its `coefficients` until one is under the tolerance. Where that
    fails or leaves a log odds too uncertain, it starts again from zero, with a penalty.
    """
    (shares, tolerance, ridge), (coefficients, masses, variances, stabilized) = model, out
    heights, sums, labels, centres = work.kernel, work.sums, source.response, target.continuous
    classes, terms, gram = len(shares), len(kernel.parents), sums[0]
    for i in which:
        unit = _weigh(source, target, i, kernel, heights)
        count, beta = _gather(source, centres, i, kernel, work), coefficients[i]
        masses[i] = gram[0, 0]
        if classes == 0:
            _least_squares(gram, ridge, matrix, vector)
            _factor(matrix)
            _solve(matrix, vector)
            for a in range(terms):
                beta[0, a] = vector[a]
            variances[i] = unit * _intercept_variance(matrix, terms, vector) if unit > 0 else 1e300
            continue
        prior, taken, failed = 0.0, 0, not _has_all(labels, heights, classes, unit)
        while taken < 5 * _MOST_STEPS:
            if failed:
                _clear(beta)
                prior, taken, stabilized[i] = unit if unit > 0 else 1.0, 0, True
            _derivatives(count, beta, work)
            _newton_system(beta, shares, prior, sums, matrix, vector)
            _factor(matrix)
            _solve(matrix, vector)
            length = _advance(beta, vector, gram, 2.0 if taken < _MOST_STEPS else 0.5)
            taken += 1
            failed = prior == 0 and taken == _MOST_STEPS
            if length < tolerance:
                failed = (
                    prior == 0
                    and unit * _intercept_variance(matrix, terms, vector) >= _LARGEST_ODDS_VARIANCE
                )
                if not failed:
                    break
