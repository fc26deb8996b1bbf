"""Which further terms a model's residuals call for, by score tests on the training rows.

Testing a term is far cheaper than fitting it, so every curve, step and pair can be considered.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from effectflow.learners.stack.features import BINS, Features
from effectflow.learners.stack.ridge import Target
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.lazy import cached_property

_MOST_PAIRED = 100
_MOST_GROWN = 20
WHOLE = -1
_SMALLEST_STEP = 0.02  # the least share of the rows on either side
_STEP_SEARCH = 6.0  # what choosing its place adds to a step's squared score


class Factor(NamedTuple):
    """A covariate, or whether it lies above one of its bins."""

    column: int
    cut: int = WHOLE


class Term(NamedTuple):
    """A line, a curve or a step in one factor, or the product of two or three."""

    kind: str
    factors: tuple[Factor, ...]


@dataclass(frozen=True)
class _Residuals:
    """Weighted residuals and their variances. `inflation` has a factor on the variance for each
    covariate, since one that describes clusters has only as many values as there are clusters."""

    values: Floats
    variance: Floats
    inflation: Floats


Passed = Iterator[tuple[float, Term]]


class Candidates:
    """The terms that can be made of the training rows' features.

    `signal` is their weighted target less its mean, by which wide data's covariates are ranked.
    """

    def __init__(self, features: Features, signal: Floats) -> None:
        self.features, self.signal, self.rows = features, signal, len(signal)

    def _factor(self, factor: Factor, fenced: bool) -> Floats:
        """Its value in each bin of its covariate, with mean 0 and variance about 1."""
        table = self.features.tables[factor.column]
        if factor.cut == WHOLE:
            return table.fenced if fenced else table.rank
        share = (self.features.codes[factor.column] > factor.cut).mean()
        return ((np.arange(len(table.rank)) > factor.cut) - share) / np.sqrt(share * (1 - share))

    def tables(self, term: Term) -> list[Floats]:
        """Each factor's values, by coefficient and bin. Any term but a line is their product."""
        tables = self.features.tables
        if term.kind == "curve":
            return [tables[term.factors[0].column].curves]
        many = any(cut == WHOLE and len(tables[j].rank) > 2 for j, cut in term.factors)
        ways = (False, True) if many else (False,)
        return [np.array([self._factor(item, fenced) for fenced in ways]) for item in term.factors]

    def columns(self, term: Term) -> Floats:
        """A term's values in every row, with a row for each of its coefficients."""
        codes, first = self.features.codes, term.factors[0].column
        if term.kind == "line":
            return self.features.linear[first][None]
        if term.kind == "curve":
            return self.features.tables[first].curves_at(codes[first], self.features.linear[first])
        pairs = zip(self.tables(term), term.factors, strict=True)
        return reduce(np.multiply, (table.take(codes[j], axis=1) for table, (j, _) in pairs))

    def _product(self, factors: tuple[Factor, ...]) -> Floats:
        codes = self.features.codes
        return reduce(np.multiply, (self._factor(f, False).take(codes[f.column]) for f in factors))

    @cached_property
    def _ranks(self) -> Floats:
        ranks = np.empty((len(self.features.tables), self.rows))
        for row, table, codes in zip(ranks, self.features.tables, self.features.codes, strict=True):
            row[:] = table.rank.take(codes)
        return ranks

    def strongest(self, count: int) -> Ints:
        """The covariates whose ranks go most with the target, in their own order."""
        if len(self.features.tables) <= count:
            return np.arange(len(self.features.tables))
        strength = np.round(np.abs(self._ranks @ self.signal) / self.rows, 9)
        return np.sort(np.argsort(-strength, kind="stable")[:count])

    def called_for(
        self, target: Target, scores: Floats, present: list[Term], pairs: bool
    ) -> list[Term]:
        """The new terms whose tests pass, the strongest first."""
        residual, curvature = target.working(scores)
        variance = curvature * target.weights
        if not target.binary:
            variance = variance * (residual @ residual / variance.sum())
        if variance.sum() < 1e-12:
            return []
        inflation = np.ones(len(self.features.tables))
        if self.features.between.any():
            sums = np.bincount(self.features.clusters, residual)
            inflation[self.features.between] = max(sums @ sums / variance.sum(), 1)
        left = _Residuals(residual, variance, inflation)
        found = [*self._lines(left), *self._shapes(left)]
        if pairs:
            grown = [term.factors for term in present if term.kind in ("step", "product")]
            found += self._products(left, [item for item in grown if len(item) < 3][:_MOST_GROWN])
        ranked = sorted((-round(excess, 5), term) for excess, term in found)
        return list(dict.fromkeys(term for _, term in ranked if term not in present))

    def _lines(self, left: _Residuals) -> Passed:
        """Only wide data has covariates that the first fit left out."""
        if len(left.inflation) > most_lines(self.rows):
            squares = (self._ranks @ left.values) ** 2 / (left.variance.sum() * left.inflation)
            excess = squares - _bar(len(squares))
            for j in np.flatnonzero(excess > 0):
                yield excess[j], Term("line", (Factor(int(j)),))

    def _shapes(self, left: _Residuals) -> Passed:
        """Each covariate's curve, and its best step if that explains nearly as much."""
        shapes = self.features.shapes
        if not len(shapes.columns):
            return
        sums, mass = np.empty((2, *shapes.lines.shape))
        for row, j in enumerate(shapes.columns):
            codes = self.features.codes[j].astype(np.intp)
            sums[row] = np.bincount(codes, left.values, BINS)
            mass[row] = np.bincount(codes, left.variance, BINS)
        mass *= left.inflation[shapes.columns, None]
        spread = shapes.squares @ mass[..., None] + 1e-9
        squares = (shapes.tests @ sums[..., None]) ** 2 / spread
        # The smoothest shapes are the likeliest, so each further one must earn its place.
        curves, bar = (squares[..., 0] - 2).cumsum(axis=1).max(axis=1) + 2, _bar(len(sums))
        for row in np.flatnonzero(curves > bar).tolist():
            yield curves[row] - bar, Term("curve", (Factor(int(shapes.columns[row])),))
        steps = _step_scores(sums, mass, shapes.lines) - _STEP_SEARCH
        for row in np.flatnonzero(steps.max(axis=1) > np.maximum(bar, curves / 2)).tolist():
            factor = Factor(int(shapes.columns[row]), int(steps[row].round(5).argmax()))
            yield steps[row, factor.cut] - bar, Term("step", (factor,))

    def _products(self, left: _Residuals, grown: list[tuple[Factor, ...]]) -> Passed:
        """Products of two among the covariates, and the steps and products that are already in."""
        chosen = self.strongest(_MOST_PAIRED)
        parts = [(Factor(int(j)),) for j in chosen] + grown
        values = self._ranks if len(chosen) == len(left.inflation) else self._ranks[chosen]
        if grown:
            values = np.vstack([values, *(self._product(part) for part in grown)])
        inflation = np.array([min(left.inflation[j] for j, _ in part) for part in parts])
        scaled = values * values * np.sqrt(left.variance)
        spread = scaled @ scaled.T * np.minimum.outer(inflation, inflation)
        squares = np.triu(((values * left.values) @ values.T) ** 2 / (spread + 1e-9), 1)
        excess = squares - _bar(len(parts) ** 2 // 2)
        for j, k in zip(*np.nonzero(excess > 0), strict=True):
            factors = tuple(sorted(parts[j] + parts[k]))
            if len(factors) == len({factor.column for factor in factors}) <= 3:
                yield excess[j, k], Term("product", factors)


def _step_scores(sums: Floats, mass: Floats, lines: Floats) -> Floats:
    """The squared score of a step after each bin, beyond a straight line, by covariate and bin."""

    def whole(values: Floats) -> Floats:
        return values.sum(axis=1, keepdims=True)

    total = whole(mass)
    lines = lines - whole(mass * lines) / total
    share, along = mass.cumsum(axis=1) / total, (mass * lines).cumsum(axis=1)
    size, both = whole(mass * lines**2) + 1e-12, share * (1 - share)
    scores = sums.cumsum(axis=1) - share * whole(sums) - along * whole(sums * lines) / size
    spread = np.maximum(total * both - along**2 / size, 0.01 * total * np.abs(both)) + 1e-9
    return scores**2 / spread * (both > _SMALLEST_STEP)


def most_lines(rows: int) -> int:
    """How many covariates the first, linear fit takes."""
    return min(max(rows // 2, 10), 150)


def _bar(candidates: int) -> float:
    """A squared score that the largest of this many null ones passes about one time in ten."""
    return 2 * float(np.log(max(candidates, 1))) + 2.5
