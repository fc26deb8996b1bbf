"""The pieces that an effect is built from: lines, curves, products and boxes.

Each covariate is cut into bins, so a function of it is a small table. A term is a product of such
tables, and a model is a sum of terms. Neither holds a row of the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from effectflow.schemas.arrays import Floats

Codes = NDArray[np.uint8]
Term = tuple[tuple[int, Floats], ...]  # each factor's covariate, and its value in each bin

_BINS = 255
_FEWEST_IN_A_BIN = 5
_WAVES = 6
_LIGHTEST = 0.01  # the least share of the weight that a box holds, or leaves out


def edges_of(column: Floats) -> Floats:
    """Cuts into bins of about equal size. Each lies midway between two values that occur."""
    values, counts = np.unique(column, return_counts=True)
    bins = min(_BINS, len(column) // _FEWEST_IN_A_BIN)
    places = ((np.cumsum(counts) - counts / 2) / len(column) * bins).astype(np.intp)
    cuts = np.flatnonzero(np.diff(places))
    return values[cuts] / 2 + values[cuts + 1] / 2


def coded(x: Floats, edges: Sequence[Floats]) -> Codes:
    """Each row's bin, with a row for each covariate."""
    bins = [np.searchsorted(cuts, column) for cuts, column in zip(edges, x.T, strict=True)]
    return np.array(bins, dtype=np.uint8).reshape(len(edges), len(x))


def evaluate(terms: Sequence[Term], codes: Codes) -> Floats:
    """The sum of the terms in each row."""
    total = np.zeros(codes.shape[1])
    for term in terms:
        values = [table.take(codes[column]) for column, table in term]
        total += values[0] if len(values) == 1 else np.prod(values, axis=0)
    return total


def scaled(term: Term, factor: float) -> Term:
    (column, table), *rest = term
    return (column, factor * table), *rest


def tidied(terms: Sequence[Term]) -> tuple[Term, ...]:
    """The same sum, with one table for all the terms in a single covariate."""
    tables: dict[int, Floats] = {}
    for ((column, table),) in (term for term in terms if len(term) == 1):
        tables[column] = tables.get(column, 0.0) + table
    singles: list[Term] = [(factor,) for factor in tables.items()]
    return tuple(t for t in (*singles, *(t for t in terms if len(t) > 1)) if t[0][1].any())


@dataclass(frozen=True)
class Shapes:
    """Each covariate's standardised line, and its curves, which are smaller the more they wave."""

    lines: tuple[Floats, ...]
    curves: tuple[Floats, ...]

    @classmethod
    def of(cls, x: Floats, codes: Codes) -> "Shapes":
        from scipy.special import ndtri

        lines, curves = [], []
        for column, bins in zip(x.T, codes, strict=True):
            share = np.bincount(bins) / len(bins)
            line = np.bincount(bins, column) / len(bins) / share - column.mean()
            line = np.clip(line / (np.sqrt(share @ line**2) or 1.0), -4, 4)
            line -= share @ line
            scores = np.clip(ndtri(np.cumsum(share) - share / 2), -2.5, 2.5)
            orders = np.arange(1, min(_WAVES, len(share) - 2) + 1)[:, None]
            waves = np.cos(orders * np.pi * (scores + 2.5) / 5) / np.maximum(orders, 2) ** 1.5
            waves -= (waves @ share)[:, None]
            lines.append(line)
            curves.append(waves - np.outer(waves @ (share * line), line) / (share @ line**2 or 1))
        return cls(tuple(lines), tuple(curves))


@dataclass(frozen=True)
class BoxSearch:
    """Finds up to three conditions, such as "age over 40", whose rows differ most from the rest.

    `pulls` are the weighted residuals, which sum to zero. `sizes` count each covariate's bins. A
    gain is a fall in the loss over `noise`, so that it is the square of a z statistic.
    """

    codes: Codes
    sizes: Sequence[int]
    pulls: Floats
    weights: Floats
    noise: float

    def _gains(self, others: Term) -> Floats:
        """Of each further condition, by its side, its covariate and the last bin below its cut."""
        rows = np.flatnonzero(evaluate([others], self.codes)) if others else slice(None)
        codes = self.codes[:, rows].astype(np.intp)
        values = (self.pulls[rows], self.weights[rows])
        below = np.cumsum([[np.bincount(bins, v, _BINS) for bins in codes] for v in values], axis=2)
        pull, mass = np.stack([below, below[..., -1:] - below], axis=1)
        total = self.weights.sum()
        even = mass * (1 - mass / total)
        return pull**2 / np.where(even > _LIGHTEST * total, even * self.noise, np.inf)

    def _next(self, others: Term) -> tuple[float, Term, Term]:
        """The best further condition's gain, the condition, and a soft form of it.

        The place of a cut is uncertain, so the soft form has each bin's chance of being inside.
        """
        gains = self._gains(others)
        # Rounding differs between units, and must not choose between equal boxes.
        place = np.argmax(gains >= gains.max() * (1 - 1e-9))
        above, column, cut = map(int, np.unravel_index(place, gains.shape))
        chances = np.exp((gains[above, column, : self.sizes[column]] - gains.max()) / 2)
        soft = (np.cumsum(chances) - chances) / chances.sum()
        hard = ((np.arange(len(soft)) > cut) == above).astype(float)
        return float(gains.max()), ((column, hard),), ((column, soft if above else 1 - soft),)

    def best(self, least: float) -> Term:
        """Each condition must gain `least`. After one is added, all are chosen afresh in turn."""
        reached, box, soft = self._next(())
        if reached <= least:
            return ()
        # Alone, a condition is as good as its opposite. The next one decides between them.
        starts = [box, ((box[0][0], 1 - box[0][1]),)]
        while len(box) < 3:
            gain, start, added = max(
                ((found[0], start, found[1]) for start in starts for found in [self._next(start)]),
                key=lambda item: item[0],
            )
            if gain <= reached + least:
                break
            box, soft = start + added, ()
            for _ in box:
                reached, hard, blurred = self._next(box[1:])
                box, soft = box[1:] + hard, soft + blurred
            starts = [box]
        return soft
