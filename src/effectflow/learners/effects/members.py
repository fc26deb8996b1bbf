"""Five models of the effect τ(x), each of which minimises Σ(ỹ - τ(x)·d̃)² (Nie and Wager).

ỹ and d̃ are the outcome and the treatment less their cross-fitted means. That is a regression of
ỹ/d̃ on x with weights d̃². Effects are faint beside the noise, so every term is shrunk by how much
the data speak for it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from effectflow.learners.effects.terms import (
    BoxSearch,
    Codes,
    Shapes,
    Term,
    evaluate,
    scaled,
    tidied,
)
from effectflow.numerics.linear import gram_inverse
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.lazy import cached_property

NAMES = ("constant", "ridge", "curves", "boxes", "curves and boxes")
_SIGNALS = np.geomspace(1, 1e6, 13)  # the ratios of signal to noise that a group of terms may have
_MOST_SCREENED = 12
_MOST_BOXES = 12
_SWEEPS = 12
_SETTLED = 0.01  # the square of a sweep's move, in standard errors


@dataclass(frozen=True)
class Rows:
    """`weights` are the sampling weights times d̃², and `pulls` the sampling weights times ỹ·d̃."""

    codes: Codes
    pulls: Floats
    weights: Floats

    def take(self, rows: Ints) -> "Rows":
        return Rows(self.codes.take(rows, axis=1), self.pulls[rows], self.weights[rows])

    def left(self, terms: Sequence[Term]) -> Floats:
        """The pulls that some terms leave."""
        return self.pulls - self.weights * evaluate(terms, self.codes)

    def centred(self, terms: Sequence[Term]) -> Floats:
        """A row of values for each term, less its weighted mean."""
        values = np.array([evaluate([term], self.codes) for term in terms])
        return values - (values @ self.weights / self.weights.sum())[:, None]

    @cached_property
    def noise(self) -> float:
        """The variance of a sum of pulls, for each unit of weight."""
        left = self.pulls - self.weights * (self.pulls.sum() / self.weights.sum())
        return float(left @ left / self.weights.sum()) or 1.0


def _with_intercept(rows: Rows, terms: Sequence[Term], shapes: Shapes) -> tuple[Term, ...]:
    level = rows.left(terms).sum() / rows.weights.sum()
    return tidied([*terms, ((0, np.full(len(shapes.lines[0]), level)),)])


def _shrunk(rows: Rows, groups: Sequence[Sequence[Term]], odds: Sequence[float]) -> list[Term]:
    """The terms times their posterior means, found for one group at a time beside the others.

    A group's coefficients are all zero, with these prior `odds`, or else normal with one variance.
    """
    terms = [term for group in groups for term in group]
    if not terms:
        return []
    values = rows.centred(terms)
    gram, moments = (
        (values * rows.weights) @ values.T / rows.noise,
        values @ rows.pulls / rows.noise,
    )
    ends, parts, found = np.cumsum([len(group) for group in groups]), [], np.zeros(len(terms))
    for end, group, against in zip(ends, groups, odds, strict=True):
        own = slice(end - len(group), end)
        sizes, axes = np.linalg.eigh(gram[own, own])
        if sizes[-1] > 1e-9 * rows.weights.sum() / rows.noise:
            signals = _SIGNALS[:, None] / sizes[-1]
            costs = np.log1p(signals * sizes).sum(axis=1) / 2 + math.log(len(_SIGNALS))
            parts.append((own, axes, signals / (1 + signals * sizes), costs, math.log(against)))
    for _ in range(_SWEEPS if len(parts) > 1 else 1):
        before = found.copy()
        for own, axes, gains, costs, against in parts:
            found[own] = 0
            seen = (moments[own] - gram[own] @ found) @ axes
            evidence = np.append(gains @ seen**2 / 2 - costs, against)
            chances = np.exp(evidence - evidence.max())
            found[own] = axes @ (chances[:-1] @ gains / chances.sum() * seen)
        if (found - before) @ gram @ (found - before) < _SETTLED:
            break
    return [scaled(term, factor) for term, factor in zip(terms, found, strict=True)]


def _strongest(scores: Floats) -> Ints:
    return np.argsort(-scores, kind="stable")[:_MOST_SCREENED]


def _smooth_groups(rows: Rows, shapes: Shapes) -> tuple[list[list[Term]], list[float]]:
    """The most promising lines, curves and products, and the prior odds against each."""
    lines: list[Term] = [(factor,) for factor in enumerate(shapes.lines)]
    left = rows.pulls - rows.weights * (rows.pulls.sum() / rows.weights.sum())
    values, count = rows.centred(lines), len(lines)
    bends = [
        np.square(curves @ np.bincount(bins, left, curves.shape[1])).sum()
        for curves, bins in zip(shapes.curves, rows.codes, strict=True)
    ]
    first, second = np.triu_indices(count, 1)
    pairs = _strongest(np.abs((values * left) @ values.T)[first, second])
    kinds: list[tuple[list[list[Term]], float]] = [
        ([[lines[j]] for j in np.argsort(-np.abs(values @ left))[: 4 * _MOST_SCREENED]], count / 5),
        (
            [[((int(j), c),) for c in shapes.curves[j]] for j in _strongest(np.array(bends))],
            count / 2,
        ),
        ([[lines[first[pair]] + lines[second[pair]]] for pair in pairs], len(first)),
    ]
    found = [(group, max(odds, 1)) for groups, odds in kinds for group in groups if group]
    return [group for group, _ in found], [odds for _, odds in found]


def _boxes(rows: Rows, shapes: Shapes, start: Sequence[Term]) -> list[Term]:
    """Boxes that explain what `start` leaves, added while chance can't account for the next."""
    sizes, boxes, fitted = [len(line) for line in shapes.lines], list[Term](), list[Term]()
    least = 2 * math.log(sum(min(size - 1, 20) for size in sizes) + 1) + 2
    wanted = left = rows.left(start)
    while len(boxes) < _MOST_BOXES:
        left = left - rows.weights * (left.sum() / rows.weights.sum())
        if not (box := BoxSearch(rows.codes, sizes, left, rows.weights, rows.noise).best(least)):
            break
        boxes.append(box)
        values = rows.centred(boxes)
        factors = gram_inverse((values * rows.weights) @ values.T) @ (values @ wanted)
        fitted = [scaled(box, factor) for box, factor in zip(boxes, factors, strict=True)]
        left = wanted - rows.weights * (factors @ values)
    return fitted


def fit_members(rows: Rows, shapes: Shapes) -> list[tuple[Term, ...]]:
    """Each of the models in `NAMES`."""
    ridge = _shrunk(rows, [[(factor,) for factor in enumerate(shapes.lines)]], [1e-9])
    groups, odds = _smooth_groups(rows, shapes)
    both = smooth = _shrunk(rows, groups, odds)
    boxes = _boxes(rows, shapes, [])
    if further := [*boxes, *_boxes(rows, shapes, smooth)]:
        units = [[scaled(box, 1 / np.abs(box[0][1]).max())] for box in further if box[0][1].any()]
        both = _shrunk(rows, units + groups, [len(shapes.lines)] * len(units) + odds)
    return [_with_intercept(rows, terms, shapes) for terms in ([], ridge, smooth, boxes, both)]
