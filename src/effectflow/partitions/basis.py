"""The columns of the smooth models: lines, products, broken lines, and surfaces over pairs.

Their number grows with the rows. Each row touches few of them, so sums over all rows are cheap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import prod
from statistics import NormalDist
from typing import Any

import numpy as np

from effectflow.learners.stack.features import TREE_BINS, Codes
from effectflow.schemas.arrays import Floats, Ints

MOST_COLUMNS = 3000
_CURVE_COLUMNS = 700  # shared out among the covariates, if they are many
_MOST_KNOTS, _MOST_PAIR_KNOTS, _MOST_PAIRS, _MOST_PAIRED = 48, 16, 5, 30
_MOST_PRODUCTS, _FENCE = 45, 4.0  # a factor is held flat beyond so many standard deviations
_CLEAR = 5.0  # standard errors, for a pair to count as interacting

Design = tuple[Ints, Floats]


def _knots(ordered: Floats, count: int) -> Floats:
    """Quantiles that are evenly spaced in their normal scores, or all of a few values."""
    values = ordered[np.r_[True, ordered[1:] != ordered[:-1]]]
    if len(values) <= count:
        return values
    reach = min(NormalDist().inv_cdf(1 - min(20 / len(ordered), 0.05)), 3.0)
    ranks = np.array([NormalDist().cdf(score) for score in np.linspace(-reach, reach, count)])
    knots = np.unique(ordered[(ranks * len(ordered)).astype(np.intp)])
    if len(knots) < 4:
        return knots
    # At a bounded end they crowd, each with too few rows to resist the penalty.
    least, kept = np.diff(knots)[len(knots) // 2 - 1] / 4, [knots[0]]
    for knot in knots[1:-1]:
        kept += [knot] * bool(min(knot - kept[-1], knots[-1] - knot) > least)
    return np.array([*kept, knots[-1]])


@dataclass(frozen=True)
class Axis:
    """A covariate with knots, between which a function of it is straight."""

    covariate: int
    knots: Floats


@dataclass(frozen=True)
class Basis:
    """`fill` has what stands in each covariate's gaps, and those in `flagged` gain a 0/1 covariate.

    `lines` has a covariate's number, centre, scale, and the ends at which it is held. `curves` have
    one axis, or two. `grids` are the axes that a covariate would have in a pair, and `edges` cut
    the covariates for the trees. `products` are of two lines, given by their covariates.
    """

    fill: Floats
    flagged: Ints
    lines: tuple[tuple[int, float, float, float, float], ...] = ()
    curves: tuple[tuple[Axis, ...], ...] = ()
    grids: tuple[Axis, ...] = ()
    edges: tuple[tuple[int, Floats], ...] = ()
    products: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(
        cls, x: Floats, levels: Sequence[int], straight: Sequence[bool], gaps: Ints, rows: float
    ) -> "Basis":
        """From the pilot's covariates, for models of so many `rows`. `levels` counts a category's,
        and is 0 for a number. A `straight` covariate gets no curve, pair or tree."""
        middles = [np.median(own[~np.isnan(own)]) if np.isfinite(own).any() else 0 for own in x]
        fill = np.where(levels, levels, middles).astype(float)
        basis = cls(fill, np.flatnonzero((gaps > 0) & ~np.array(levels, dtype=bool)))
        count = min(
            np.clip(1.6 * rows**0.28, 4, _MOST_KNOTS), max(_CURVE_COLUMNS / max(len(x), 1), 3)
        )
        paired = int(np.clip(rows**0.2, 4, _MOST_PAIR_KNOTS))
        lines, curves, grids, edges = [], [], [], []
        for j, values in enumerate(basis.filled(x)):
            size, ordered = levels[j] + (gaps[j] > 0) if j < len(x) and levels[j] else 0, None
            if size > 1:
                grid = Axis(j, np.arange(float(size)))
                curves.append((grid,))
            else:
                ordered = np.sort(values)
                low, high = float(ordered[0]), float(ordered[-1])
                if not high - low > 1e-13 * abs(high):
                    continue
                reach = (2 * low - high, 2 * high - low)
                lines.append((j, float(values.mean()), float(values.std()), *reach))
                grid = Axis(j, _knots(ordered, paired))
            if j < len(x) and straight[j]:
                continue
            if ordered is not None and len(knots := _knots(ordered, int(count))) > 2:
                curves.append((Axis(j, knots),))
            grids += [grid] * (1 < len(grid.knots) <= _MOST_PAIR_KNOTS)
            ranks = np.arange(1, TREE_BINS) / TREE_BINS
            edges.append((j, np.unique(np.quantile(values, ranks, method="lower"))))
        return cls(fill, basis.flagged, *map(tuple, (lines, curves, grids, edges)))  # type: ignore[arg-type]

    def filled(self, x: Floats) -> Floats:
        gaps = np.isnan(x)
        if not (len(self.flagged) or gaps.any()):
            return x
        return np.vstack([np.where(gaps, self.fill[:, None], x), gaps[self.flagged]])

    @property
    def _singles(self) -> int:
        return 1 + len(self.lines) + len(self.products)

    def _factors(self, x: Floats, covariates: set[int]) -> dict[int, Floats]:
        lines = (line for line in self.lines if line[0] in covariates)
        return {j: np.clip((x[j] - mid) / scale, -_FENCE, _FENCE) for j, mid, scale, *_ in lines}

    @property
    def groups(self) -> Ints:
        """Each column's group for the ridge. The intercept's is 0, and each line is alone."""
        sizes = [prod(len(axis.knots) for axis in axes) for axes in self.curves]
        sizes = [1] * self._singles + sizes
        return np.repeat(np.arange(len(sizes)), sizes)

    def design(self, x: Floats) -> Design:
        """The sparse design of some rows, as the kernels take it."""
        from effectflow.partitions.kernels import lay_axis, lay_singles

        x, slot, start = np.ascontiguousarray(self.filled(x)), self._singles, self._singles
        shape = x.shape[1], slot + sum(2 ** len(axes) for axes in self.curves)
        design: Any = np.empty(shape, dtype=np.uint16), np.empty(shape)
        lines = np.array(self.lines, dtype=float).reshape(-1, 5)
        pairs = np.searchsorted(lines[:, 0], np.reshape(self.products, (-1, 2)))
        lay_singles(x, lines, pairs, _FENCE, *design)
        for axes in self.curves:
            for paired, axis in zip((False, True), axes, strict=False):
                lay_axis(x[axis.covariate], axis.knots, slot, start, paired, *design)
            slot, start = slot + 2 ** len(axes), start + prod(len(axis.knots) for axis in axes)
        return design

    def codes(self, x: Floats) -> Codes:
        """The covariates as the trees see them."""
        from effectflow.partitions.kernels import count_below

        x, codes = self.filled(x), np.empty((len(self.edges), x.shape[1]), dtype=np.uint8)
        for own, (j, edges) in zip(codes, self.edges, strict=True):
            count_below(edges, x[j], own)
        return np.ascontiguousarray(codes.T)

    def _strongest(self, strength: Floats) -> list[Axis]:
        return sorted(self.grids, key=lambda axis: -strength[axis.covariate])[:_MOST_PAIRED]

    def with_products(self, x: Floats, residuals: Sequence[Floats], strength: Floats) -> "Basis":
        """Add the products that some model's residuals follow. Each costs only one column, so a
        weak sign is enough. Of many covariates, only those of the greatest `strength` are tried."""
        factors = self._factors(self.filled(x), {a.covariate for a in self._strongest(strength)})
        found = []
        for j, k in combinations(factors, 2):
            product = factors[j] * factors[k]
            terms = [(product - product.mean()) * own for own in residuals]
            sign = max(abs(float(own.sum())) / (float(own @ own) ** 0.5 or 1) for own in terms)
            found += [(-sign, j, k)] * (sign > _CLEAR / 2)
        return replace(self, products=tuple((j, k) for _, j, k in sorted(found)[:_MOST_PRODUCTS]))

    def with_pairs(self, x: Floats, residuals: Sequence[Floats], strength: Floats) -> "Basis":
        """Add surfaces for the pairs in whose cells some residuals clearly differ from zero."""
        x, cuts = self.filled(x), 3 if x.shape[1] < 20_000 else 6
        grids = self._strongest(strength)
        cells: list[Ints] = []
        ranks: list[Floats] = []
        for axis in grids:
            values = x[axis.covariate]
            few = len(axis.knots) <= cuts or np.isin(values[:1000], axis.knots).all()
            edges = axis.knots[:-1] if few else np.quantile(values, np.arange(1, cuts) / cuts)
            cells.append(np.searchsorted(edges, values))
            ranks.append(cells[-1] - cells[-1].mean())
        squares, found = [own * own for own in residuals], []
        for a, b in combinations(range(len(grids)), 2):
            joint, product = cells[a] * _MOST_PAIR_KNOTS + cells[b], ranks[a] * ranks[b]
            clear = 0.0
            for own, squared in zip(residuals, squares, strict=True):
                sums, noise = np.bincount(joint, own), np.bincount(joint, squared)
                used = max(int(np.count_nonzero(noise)), 1)
                anywhere = ((sums**2 / (noise + 1e-300)).sum() - used) / np.sqrt(2 * used)
                twisted = np.abs(product @ own) / np.sqrt(product**2 @ squared + 1e-300)
                clear = max(clear, float(anywhere), 1.25 * float(twisted))
            found += [(-clear, a, b)] * bool(clear > _CLEAR)
        pairs = tuple((grids[a], grids[b]) for _, a, b in sorted(found)[:_MOST_PAIRS])
        return replace(self, curves=self.curves + pairs)
