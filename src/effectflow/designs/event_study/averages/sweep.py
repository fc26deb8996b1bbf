"""Estimate every comparison in turn, and add it to the averages that cover it."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from effectflow.designs.event_study.averages.blocks import CELL_COUNT, FIRST_CELL, Block, Fitted
from effectflow.designs.event_study.averages.statistics import Cell, Statistic
from effectflow.designs.event_study.averages.tallies import CohortShares, Tally
from effectflow.designs.event_study.comparisons.schedule import Job, Schedule
from effectflow.designs.event_study.nuisances import Batch
from effectflow.inference.errors import cluster_sums
from effectflow.inference.permutation import Permutation, single_cluster
from effectflow.inference.small_sample import Correction
from effectflow.schemas.arrays import Floats
from effectflow.schemas.lazy import cached_property
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import correct
from effectflow.scores.effect import Effect

# Up to this many clusters, every error is corrected. Beyond, only the headline's and those with
# fewer than `_AMPLE` in some cell, since the others' intervals would move by under 0.2%.
_ALWAYS_CORRECTED = 5_000
_AMPLE = 1_000
_MOST_SUMS = 50_000_000  # running sums held at once; more take further passes
_CELLS = {
    "panel": range(FIRST_CELL["cross_sections"]),
    "cross_sections": range(FIRST_CELL["cross_sections"], CELL_COUNT),
    "rotating": range(CELL_COUNT),
}


class Error(NamedTuple):
    """An average's corrected influence, and its `Average.donors`."""

    correction: Correction
    donors: tuple[float, ...] = ()


@dataclass(frozen=True)
class Sweep:
    """One repeat's pass over the comparisons."""

    sample: Sample
    schedule: Schedule
    first: Batch
    repeat: int
    small_sample: bool

    @cached_property
    def clusters(self) -> int:
        return int(self.sample.independent.max()) + 1

    @cached_property
    def cohorts(self) -> CohortShares | None:
        """What the textbook error of cross-sections needs."""
        timeline = self.schedule.timeline
        if self.small_sample or timeline.shape != "cross_sections":
            return None
        return CohortShares.of(timeline.starts, self.sample.weights, self.sample.independent)

    @cached_property
    def _arranged(self) -> Floats:
        return self.schedule.source.arranged(self.sample.outcome)

    @cached_property
    def _job_of(self) -> dict[Cell, Job]:
        jobs = self.schedule.jobs
        return {(job.comparison.cohort, t): job for job in jobs for t in job.comparison.periods}

    def fitted(self, position: int) -> list[Fitted]:
        """The parts of one job, with their first stages."""
        job, fitted = self.schedule.jobs[position], []
        for at, part in enumerate(self.schedule.parts(job)):
            outcomes = self.schedule.source.outcomes(self._arranged, part, job.comparison.periods)
            first = self.first[position][at] if self.first else None
            fitted.append(Fitted.of(part, outcomes, first, self.repeat))
        return fitted

    def block(self, fitted: Sequence[Fitted], pooled: bool = False) -> Block:
        shared = self.sample.clustered or self.schedule.timeline.shape == "rotating"
        return Block.of(fitted, pooled, self.small_sample, shared)

    def tally(self, statistic: Statistic) -> Tally:
        return Tally(self.clusters, self._cells(statistic))

    def _cells(self, statistic: Statistic) -> range | None:
        corrected = statistic.family == "overall" or self._is_thin(statistic.cells)
        return _CELLS[self.schedule.timeline.shape] if corrected else None

    def _is_thin(self, cells: frozenset[Cell]) -> bool:
        if self.clusters <= _ALWAYS_CORRECTED:
            return True
        treated = {cell[0]: self._job_of[cell].treated for cell in sorted(cells)}
        others = min(self._job_of[cell].others for cell in cells)
        return min(sum(treated.values()), others) < _AMPLE

    def passes(self, statistics: Sequence[Statistic]) -> Iterator[list[Statistic]]:
        """The statistics, in as few runs as keep their sums within bounds."""
        run: list[Statistic] = []
        held = 0
        for statistic in statistics:
            size = self.clusters * (3 * len(self._cells(statistic) or ()) or 1)
            if run and held + size > _MOST_SUMS:
                yield run
                run, held = [], 0
            run.append(statistic)
            held += size
        yield run

    def columns(self, statistics: Sequence[Statistic]) -> Iterator[dict[int, list[int]]]:
        """For each job, the positions of its periods that each statistic covers."""
        covering = defaultdict(list)
        for index, statistic in enumerate(statistics):
            for cell in statistic.cells:
                covering[cell].append(index)
        for job in self.schedule.jobs:
            found = defaultdict(list)
            for column, period in enumerate(job.comparison.periods):
                for index in covering[job.comparison.cohort, period]:
                    found[index].append(column)
            yield found

    def corrected(self, effect: Effect, count: int = 0) -> Error:
        """An average's error, for at least `count` clusters."""
        found = correct(effect, self.sample, self.small_sample, count)
        if not found.lone:
            return Error(found)
        assert effect.clusters is not None
        entries = (effect.influence, *effect.weighting(), effect.clusters, found)
        estimate = found.estimate("", effect.value)
        interval = single_cluster(self.sample, estimate, *entries, squares=effect.squares)[
            0
        ].interval
        return Error(found, interval.residuals if isinstance(interval, Permutation) else ())

    def error(self, tally: Tally) -> Error:
        plain = tally.plain(self.cohorts)
        return Error(plain) if plain else self.corrected(tally.effect(self.cohorts), self.clusters)

    def alone(self, job: Job, block: Block) -> Iterator[Error]:
        """The error of each of a block's own effects."""
        pieces = block.pieces
        thin = self._is_thin(frozenset([(job.comparison.cohort, job.comparison.periods[0])]))
        for value, totals in zip(block.values, block.totals, strict=True):
            if thin:
                entries = (totals, pieces.weights, pieces.cells, pieces.clusters, pieces.squares)
                yield self.corrected(Effect(value, *entries))
            else:
                sums = totals if pieces.of_row is None else cluster_sums(totals, pieces.clusters)
                yield Error(Correction(sums, math.inf, math.inf))
