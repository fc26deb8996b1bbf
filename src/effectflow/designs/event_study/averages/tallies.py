"""Running sums for one average, so that no comparison's influence values need be kept."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from effectflow.designs.event_study.averages.blocks import Block
from effectflow.inference.small_sample import Correction
from effectflow.schemas.arrays import Floats, Ints
from effectflow.scores.effect import Effect


class _Held(NamedTuple):
    """What a block adds to the error of the weights: its treated pieces, and its effects."""

    cohort: int
    targets: tuple[Ints, Ints, Floats]
    values: Floats
    mass: float


class Tally:
    """An average of effects, each weighted by its treated rows.

    With `cells`, the sums are kept for each of those cells, as the small-sample correction needs.
    Without, they are kept by cluster only, which does where every cell has very many.
    """

    def __init__(self, clusters: int, cells: range | None) -> None:
        self._count, self._cells = clusters, cells
        self._sums = np.zeros((3, len(cells) * clusters) if cells else (1, clusters))
        self._held: list[_Held] = []

    def _keys(self, cells: Ints, clusters: Ints) -> Ints:
        return (cells - self._cells.start) * self._count + clusters if self._cells else clusters

    def add(self, cohort: int, block: Block, columns: Sequence[int]) -> None:
        """Count a block's effects in some of its periods."""
        pieces, count = block.pieces, len(columns)
        keys = self._keys(pieces.cells, pieces.clusters)
        totals = block.totals[columns[0]] if count == 1 else block.totals[columns].sum(axis=0)
        np.add.at(self._sums[0], keys, block.mass * totals)
        if self._cells:
            np.add.at(self._sums[1], keys, block.mass * count * pieces.weights)
            np.add.at(self._sums[2], keys, block.mass * count * np.sqrt(pieces.squares))
        self._held.append(_Held(cohort, block.targets, block.values[columns], block.mass))

    @property
    def mass(self) -> float:
        return sum(held.mass * len(held.values) for held in self._held)

    @property
    def value(self) -> float:
        return float(sum(held.mass * held.values.sum() for held in self._held) / self.mass)

    def _influence(self, cohorts: "CohortShares | None") -> Floats:
        """The blocks' influence, and that of their weights, which are estimates too.

        The latter sets each cohort against the average. It is how a cohort of one cluster, which
        has no residual of its own, shows its noise.
        """
        influence, value = self._sums[0].copy(), self.value
        gaps = [(held, float((held.values - value).sum())) for held in self._held]
        if cohorts is not None:
            rows = cohorts.influence([(held.cohort, held.mass * gap) for held, gap in gaps])
            influence[-self._count :] += np.bincount(cohorts.clusters, rows, self._count)
        for held, gap in gaps if cohorts is None else ():
            cells, clusters, weights = held.targets
            np.add.at(influence, self._keys(cells, clusters), gap * weights)
        return influence / self.mass

    def effect(self, cohorts: "CohortShares | None") -> Effect:
        """The average, with an entry for each cluster in each cell."""
        assert self._cells is not None
        influence = self._influence(cohorts)
        used = np.flatnonzero((self._sums[1] > 0) | (influence != 0))
        weights, norms = self._sums[1:, used] / self.mass
        cells, clusters = np.divmod(used, self._count)
        return Effect(self.value, influence[used], weights, cells, clusters, norms**2)

    def plain(self, cohorts: "CohortShares | None") -> Correction | None:
        """The uncorrected influence, if that is all that the sums allow."""
        return None if self._cells else Correction(self._influence(cohorts), math.inf, math.inf)


class CohortShares(NamedTuple):
    """Each row's share of its cohort's weight over all periods.

    Callaway and Sant'Anna's error for cross-sections takes a cohort's size to be one estimate from
    all of its rows, not one in each period. It is never the larger of the two.
    """

    starts: Ints
    shares: Floats
    clusters: Ints

    @classmethod
    def of(cls, starts: Ints, weights: Floats, clusters: Ints) -> "CohortShares":
        starts = np.maximum(starts, 0)  # no cohort starts in the first period
        return cls(starts, weights / np.bincount(starts, weights)[starts], clusters)

    def influence(self, gaps: Sequence[tuple[int, float]]) -> Floats:
        cohorts, sizes = zip(*gaps, strict=True)
        return np.bincount(cohorts, sizes, int(self.starts.max()) + 1)[self.starts] * self.shares
