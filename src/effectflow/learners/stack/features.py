"""The covariates as the stacked models see them, whatever their units, signs and order.

Each column is cut into bins of equal width in its normal score, and so any smooth function of it
is a small table. No label or outcome is read here, so all folds share one set of tables.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Bools, Floats, Ints

BINS = 255
TREE_BINS = 64
_SCORES = np.linspace(-4, 4, BINS)
_RANKS = np.array([NormalDist().cdf(edge) for edge in (_SCORES[1:] + _SCORES[:-1]) / 2])
_MOST_CURVES = 12
_FENCE = 3.0  # standard deviations, beyond which a factor of a product is held flat

Codes = NDArray[np.uint8]


def binned(column: Floats) -> tuple[Codes, Floats]:
    """Each row's bin, and each bin's normal score. Tied rows share their middle rank."""
    ordered = np.sort(column)
    starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
    ranks = (starts + np.r_[starts[1:], len(column)]) / (2 * len(column))
    first = np.unique(np.searchsorted(ranks, np.r_[0, _RANKS]))
    first = first[first < len(ranks)]
    codes = np.searchsorted(ordered[starts[first[1:]]], column, side="right")
    return codes.astype(np.uint8), _SCORES[np.searchsorted(_RANKS, ranks[first])]


def _orthonormal(functions: Sequence[Floats], share: Floats, given: int) -> Floats:
    """Gram-Schmidt. A function that the earlier ones nearly explain becomes zero, and the first
    `given` are left out of the result."""
    basis = np.zeros((len(functions), len(share)))
    for j, function in enumerate(functions):
        centred = function - share @ function
        rest = centred - (basis @ (share * centred)) @ basis
        if (size := share @ rest**2) > 1e-4 * (share @ centred**2) + 1e-12:
            basis[j] = rest / np.sqrt(size)
    return basis[given:]


@dataclass(frozen=True)
class Tables:
    """Functions of one covariate, with a value for each of its bins.

    `curves` are smooth functions of its normal score, and `tests` are the same less all that a
    straight line explains. `rank` and `fenced` are the factors of its products with others.
    Within a bin, curves that have `slopes` run on from the covariate's mean there.
    """

    curves: Floats
    tests: Floats
    rank: Floats
    fenced: Floats
    coarse: Codes
    means: Floats
    slopes: Floats | None

    @classmethod
    def of(cls, column: Floats, codes: Codes, scores: Floats, count: int, fine: bool) -> "Tables":
        """`fine` curves lose two flaws that more rows don't shrink. They get slopes, and a shape
        for each tail: the waves end at a score of 3, and the square would run on unopposed."""
        sizes = np.bincount(codes)
        share, means = sizes / len(codes), np.bincount(codes, column) / sizes
        ranks = np.cumsum(share) - share / 2
        angle = np.pi * (np.clip(scores, -3, 3) + 3) / 6
        waves = [np.cos(k * angle) for k in range(3, count + 1)]
        waves += [np.maximum(side * scores, 3) ** 2 - 9 for side in (-1, 1) if fine]
        shapes = [scores, scores**2, *waves][: len(scores) - 1] if len(scores) > 2 else []
        curves = _orthonormal(shapes, share, 0)
        tests = _orthonormal([means, *shapes], share, 1)
        # Where the score is all but the column itself, it would only share its coefficient.
        if len(shapes) and not tests[0].any():
            curves = curves[1:]
        rank, fenced = (
            _orthonormal([values], share, 0)[0]
            for values in (ranks, np.clip(means, -_FENCE, _FENCE))
        )
        coarse = np.arange(len(ranks)) if len(ranks) <= TREE_BINS else ranks * TREE_BINS + 1e-9
        curves, tests = (table[table.any(axis=1)] for table in (curves, tests))
        slopes = np.zeros_like(curves)
        # Bins that single precision can't tell apart stay flat, and so do those at the ends.
        slopes[:, 1:-1] = (curves[:, 2:] - curves[:, :-2]) / (means[2:] - means[:-2] + 1e-5)
        return cls(
            curves, tests, rank, fenced, coarse.astype(np.uint8), means, slopes if fine else None
        )

    def curves_at(self, codes: Codes, column: Floats, mixed: Floats | None = None) -> Floats:
        """Each curve in some rows, or only their sum with the coefficients `mixed`."""

        def at(table: Floats) -> Floats:
            return (table if mixed is None else mixed @ table).take(codes, axis=-1)

        found = at(self.curves)
        if self.slopes is not None:
            found += at(self.slopes) * (column - self.means.take(codes))
        return found


@dataclass(frozen=True)
class Shapes:
    """The tables of the `columns` that can bend, padded so that all are tested at once."""

    columns: Ints
    tests: Floats
    squares: Floats
    lines: Floats

    @classmethod
    def of(cls, tables: Sequence[Tables]) -> "Shapes":
        columns = np.flatnonzero([len(table.tests) for table in tables])
        most = max((len(table.tests) for table in tables), default=0)
        tests, lines = np.zeros((len(columns), most, BINS)), np.zeros((len(columns), BINS))
        for row, j in enumerate(columns.tolist()):
            count, bins = tables[j].tests.shape
            tests[row, :count, :bins], lines[row, :bins] = tables[j].tests, tables[j].fenced
        return cls(columns, tests, tests**2, lines)


@dataclass(frozen=True)
class Features:
    """Standardised covariates and their bins, with a row per covariate.

    `between` marks those that are constant within each cluster.
    """

    linear: np.ndarray  # in single precision, if it is large
    codes: Codes
    tables: tuple[Tables, ...]
    shapes: Shapes
    between: Bools
    clusters: Ints

    @classmethod
    def of(
        cls, x: Floats, clusters: Ints, categories: Sequence[Sequence[int]] = (), fine: bool = False
    ) -> "Features":
        """`categories` has the positions of each category's dummies. The level that has none gets
        one, so that a penalty favours no level."""
        bases = [1 - x[:, list(dummies)].sum(axis=1) for dummies in categories if len(dummies) > 1]
        columns = _canonical([*x.T, *bases], len(x))
        linear = np.empty((len(columns), len(x)), np.float64 if x.size < 5e6 else np.float32)
        codes, tables = np.empty(linear.shape, np.uint8), []
        between, groups = np.zeros(len(columns), bool), int(clusters.max()) + 1
        for j, (column, centre, scale) in enumerate(columns):
            values = (column - centre) / scale
            codes[j], scores = binned(values)
            # A rare dummy is not stretched, or a shared penalty would barely touch it.
            linear[j] = values * (2 / np.ptp(values) if len(scores) == 2 else 1)
            if groups < len(x):
                one = np.zeros(groups)
                one[clusters] = values
                between[j] = np.array_equal(one[clusters], values)
            count = int(np.clip(1.6 * (groups if between[j] else len(x)) ** 0.2, 2, _MOST_CURVES))
            tables.append(Tables.of(values, codes[j], scores, count, fine and not between[j]))
        return cls(linear, codes, tuple(tables), Shapes.of(tables), between, clusters)

    def take(self, rows: Ints) -> "Features":
        """Some of the rows, with the same tables."""
        linear, codes = self.linear.take(rows, axis=1), self.codes.take(rows, axis=1)
        return replace(self, linear=linear, codes=codes, clusters=self.clusters[rows])

    def reach(self) -> tuple[Floats, Floats]:
        """One width beyond the rows' range, so that one wild value can't run a line far."""
        low, high = self.linear.min(axis=1, keepdims=True), self.linear.max(axis=1, keepdims=True)
        return 2 * low - high, 2 * high - low


def _canonical(columns: Sequence[Floats], rows: int) -> list[tuple[Floats, float, float]]:
    """The columns that vary, each with its centre and a signed scale.

    Their signs and order come from their products with one fixed random vector. Those depend on
    the rows' order, which is canonical, and on nothing else.
    """
    probe, found = stream(0, "column order").standard_normal(rows), []
    for column in columns:
        centre = float(column.mean())
        if np.ptp(column) > 1e-13 * abs(centre):
            spread = float(column.std())
            key = float(probe @ (column - centre)) / spread
            found.append((abs(key), (column, centre, spread if key > 0 else -spread)))
    return [item for _, item in sorted(found, key=lambda pair: pair[0])]
