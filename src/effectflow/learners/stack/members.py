"""The members of a stack, fitted to one fold's training rows.

Each grows out of the one before: a constant, straight lines, curves, and products of pairs.
A member that finds nothing to add repeats the last one, at no cost.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from effectflow.learners.stack.features import Features
from effectflow.learners.stack.ridge import Target, fit_ridge
from effectflow.learners.stack.screening import Candidates, Factor, Term, most_lines
from effectflow.schemas.arrays import Floats, Ints

SHARED = ("constant", "linear", "additive", "interactions")
BY_CLASS = ("linear_apart", "smooth_apart")
_FEWEST_APART = 30  # training rows in a class, for slopes of its own
_FEWEST_CURVED = 50
_ROWS_PER_TERM = 25
_MOST_TERMS = 20  # added in one round
_BLOCK = 32_768  # rows that are scored at a time
_TABLED = 10_000  # rows, from which a pair is looked up in a table of its cells


@dataclass(frozen=True)
class _Fitted:
    """A row's score is its part of `scores` plus its class's shift. `slopes` are the terms'."""

    scores: Floats
    shifts: Floats
    slopes: Floats

    def of(self, labels: Ints) -> Floats:
        return self.scores + self.shifts[labels]


@dataclass(frozen=True)
class _Powers:
    """An index, its square and its cube, standardised and flat in the tails."""

    low: float
    high: float
    centre: float
    spread: float

    def of(self, index: Floats) -> Floats:
        held = (np.clip(index, self.low, self.high) - self.centre) / self.spread
        return np.array([held, held * held - 1, held * (held * held - 3)])


class _Model:
    """A ridge fit with an intercept for each class, to which terms are added."""

    def __init__(
        self, features: Features, target: Target, labels: Ints, offset: Floats | None = None
    ) -> None:
        self.target, self.labels, self.rows = target, labels, len(labels)
        totals = np.bincount(labels, target.weights)
        means = np.bincount(labels, target.weights * target.y) / totals
        self.candidates = Candidates(features, target.weights * (target.y - means[labels]))
        if target.binary:
            pooled = (totals @ means + 0.5) / (totals.sum() + 1)
            means = (totals * means + 0.1 * pooled) / (totals + 0.1)
            means = np.log(means / (1 - means))
        self.offset = np.zeros(self.rows) if offset is None else offset
        self.slopes = means if offset is None else np.zeros(1)
        self.design = np.zeros((len(totals), self.rows))
        self.design[labels, np.arange(self.rows)] = 1
        self.groups = np.zeros(len(totals), dtype=np.intp)
        self.terms: list[Term] = []
        self.fitted = _Fitted(self.offset, self.slopes, np.zeros(0))
        self._tables = cache(self.candidates.tables)
        self.chosen: Ints = np.empty(0, dtype=np.intp)
        self.blocks: list[Term | _Powers] = []  # the design's rows after the `chosen` lines

    def lines(self) -> _Fitted:
        """Every covariate, under one penalty."""
        self.chosen = chosen = self.candidates.strongest(most_lines(self.rows))
        self.terms += [Term("line", (Factor(int(j)),)) for j in chosen]
        self._extend([self.candidates.features.linear[chosen]], shared=True)
        return self._fit()

    def grow(self, pairs: bool, apart: bool = False, index: Floats | None = None) -> _Fitted:
        """Add the terms that the residuals call for, and the powers of an index. With `apart`,
        each column that is already in gets a penalty of its own."""
        new: list[Term] = []
        if self.rows >= _FEWEST_CURVED:
            scores = self.fitted.of(self.labels)
            new = self.candidates.called_for(self.target, scores, self.terms, pairs)
            new = new[: min(self.rows // _ROWS_PER_TERM, _MOST_TERMS)]
        self.terms += new
        columns = [self.candidates.columns(term) for term in new]
        self.blocks += new
        if index is not None and (powers := self._powers(index)):
            columns.append(powers.of(index))
            self.blocks.append(powers)
        if apart:
            self.groups = np.cumsum(self.groups > 0)
        elif not columns:
            return self.fitted
        self._extend(columns, shared=False)
        return self._fit()

    def grow_further(self) -> _Fitted:
        """With less noise left, weaker terms may show, and so may the new steps' products."""
        before = self.fitted
        return self.fitted if self.grow(pairs=True) is before else self.grow(pairs=True)

    def _powers(self, index: Floats) -> _Powers | None:
        """An index's powers, if the residuals follow its square or its cube."""
        seen = np.sort(index)
        if self.rows < _FEWEST_CURVED or seen[-3] - seen[2] < 1e-3:
            return None
        held = np.clip(index, seen[2], seen[-3])
        powers = _Powers(seen[2], seen[-3], held.mean(), held.std())
        residual, curvature = self.target.working(self.fitted.of(self.labels))
        design = np.vstack([np.ones(self.rows), powers.of(held)])
        inverse = np.linalg.inv((design * curvature) @ design.T + 1e-3 * np.eye(4))
        slopes = (inverse @ (design @ residual))[2:]
        noise = 1.0 if self.target.binary else residual @ residual / (curvature @ curvature)
        return powers if slopes @ np.linalg.solve(inverse[2:, 2:], slopes) > 7 * noise else None

    def _extend(self, columns: list[Floats], shared: bool) -> None:
        self.design = np.vstack([self.design, *columns])
        added = len(self.design) - len(self.groups)
        steps = np.zeros(added, dtype=np.intp) if shared else np.arange(added)
        self.groups = np.r_[self.groups, self.groups[-1] + 1 + steps]
        self.slopes = np.r_[self.slopes, np.zeros(added)]

    def _fit(self) -> _Fitted:
        self.slopes = fit_ridge(self.design, self.groups, self.target, self.offset, self.slopes)
        classes = len(self.fitted.shifts)
        scores = self.offset + self.slopes[classes:] @ self.design[classes:]
        self.fitted = _Fitted(scores, self.slopes[:classes], self.slopes[classes:])
        return self.fitted

    def at(self, fitted: _Fitted, other: Features, index: Floats) -> Floats:
        """What one of this model's fits adds to its offset and shifts in other rows."""
        lines, slopes = np.split(fitted.slopes, [len(self.chosen)])
        scores = lines @ other.linear[self.chosen[: len(lines)]]
        for block in self.blocks:
            if not len(slopes):
                break
            if isinstance(block, _Powers):
                columns = block.of(index)
            elif block.kind == "line":
                columns = other.linear[block.factors[0].column][None]
            else:
                tables, codes = self._tables(block), [other.codes[j] for j, _ in block.factors]
                own, slopes = slopes[: len(tables[0])], slopes[len(tables[0]) :]
                # A term in one or two covariates is one small table.
                if block.kind == "curve":
                    j = block.factors[0].column
                    scores += other.tables[j].curves_at(codes[0], other.linear[j], own)
                elif len(tables) == 1:
                    scores += (own @ tables[0]).take(codes[0])
                elif len(tables) == 2 and len(scores) > _TABLED:
                    cells = codes[0].astype(np.intp) * tables[1].shape[1] + codes[1]
                    scores += ((tables[0].T * own) @ tables[1]).take(cells)
                else:
                    parts = (t.take(c, axis=1) for t, c in zip(tables, codes, strict=True))
                    scores += own @ reduce(np.multiply, parts)
                continue
            scores += slopes[: len(columns)] @ columns
            slopes = slopes[len(columns) :]
        return scores

    def added(self, other: Features, index: Floats) -> Floats:
        """What the last fit of a model of one class adds to its offset in other rows."""
        return self.at(self.fitted, other, index) + self.fitted.shifts[0]


def names(classes: int) -> tuple[str, ...]:
    """The members, in the order of `Smooth.held_out`, and then the trees."""
    return (*SHARED, *(BY_CLASS if classes > 1 else ()), "boosting")


class Smooth:
    """The members before the trees. Every class occurs in `labels`.

    `trained` has the last member's means or log odds in the training rows, and `terms` are those
    that it shares.
    """

    def __init__(self, features: Features, target: Target, labels: Ints, by_class: bool) -> None:
        model = _Model(features, target, labels)
        fits = [model.fitted, model.lines(), model.grow(pairs=False, apart=True)]
        fits.append(model.grow(pairs=True, index=fits[-1].scores))
        if fits[-1] is not fits[-2]:
            fits[-1] = model.grow_further()
        self._shared, self._fits, self._by_class = model, fits, by_class
        self.terms, self.trained, self._reach = model.terms, fits[-1].of(labels), features.reach()
        self._own: dict[int, tuple[_Model, _Model]] = {}
        for label in range(len(fits[0].shifts) * by_class):
            self._apart(label, np.flatnonzero(labels == label))

    def _apart(self, label: int, own: Ints) -> None:
        """One class's own lines, and its departures from the shared fit."""
        model = self._shared
        if len(own) < _FEWEST_APART or not np.ptp(model.target.y[own]):
            return
        shared = self.trained[own]
        given = (model.candidates.features.take(own), model.target.take(own), 0 * own)
        linear, departing = self._own[label] = _Model(*given), _Model(*given, shared)
        linear.lines()
        departing.lines()
        known = len(departing.terms)
        departing.grow(pairs=True, apart=True, index=shared)
        if len(departing.terms) > known:
            departing.grow_further()
        self.trained[own] = departing.fitted.of(0 * own)

    def _blocks(self, features: Features, rows: Ints) -> Iterator[tuple[slice, Features]]:
        for start in range(0, len(rows), _BLOCK):
            other = features.take(rows[start : start + _BLOCK])
            np.clip(other.linear, *self._reach, out=other.linear)
            yield slice(start, start + _BLOCK), other

    def _curved(self, other: Features) -> list[Floats]:
        """The scores of the last two shared members, before their shifts."""
        additive, last = self._fits[-2:]
        index = self._shared.at(additive, other, np.zeros(0))
        return [index, index if last is additive else self._shared.at(last, other, index)]

    def held_out(self, features: Features, rows: Ints) -> Iterator[tuple[slice, Floats]]:
        """Blocks of other rows, each with its scores in the shape (members, classes, rows)."""
        shifts = np.array([fit.shifts for fit in self._fits])[..., None]
        for block, other in self._blocks(features, rows):
            straight = [self._shared.at(fit, other, np.zeros(0)) for fit in self._fits[:2]]
            scores = np.array([*straight, *self._curved(other)])[:, None] + shifts
            scores = np.concatenate([scores, scores[[1, -1]]]) if self._by_class else scores
            for label, (linear, departing) in self._own.items():
                scores[-2, label] = linear.added(other, np.zeros(0))
                scores[-1, label] += departing.added(other, scores[-1, label])
            yield block, scores

    def further(self, features: Features, rows: Ints, labels: Ints) -> Floats:
        """The last member's score in other rows of the data, each in its own class."""
        scores = np.empty(len(rows))
        for label, shift in enumerate(self._fits[-1].shifts):
            own = np.flatnonzero(labels == label)
            for block, other in self._blocks(features, rows[own]):
                found = self._curved(other)[-1] + shift
                if label in self._own:
                    found += self._own[label][1].added(other, found)
                scores[own[block]] = found
        return scores
