"""The comparisons of a panel, each on the units that are seen in both of its periods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.did.pairing import Period
from effectflow.designs.did.parts import Part
from effectflow.designs.event_study.comparisons.comparison import Comparison, matched
from effectflow.designs.event_study.comparisons.timeline import Timeline
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.lazy import cached_property
from effectflow.schemas.sample import Covariates, Sample, Variable

_BLOCK = 2048  # units that are transposed at once, within the processor's cache


@dataclass(frozen=True)
class Grid:
    """Where the sample's rows lie in an array with a row per period and a column per unit.

    `places` has each row's flat index, and `lines` each place's row of covariates. Several rows in
    one place are averaged, by their `shares`. A complete panel needs only each unit's first row,
    as `lines`.
    """

    shape: tuple[int, int]
    lines: Ints
    places: Ints | None = None
    shares: Floats | None = None

    def arranged(self, values: Floats) -> Floats:
        if self.places is None:
            grid = np.empty(self.shape)
            for start in range(0, len(self.lines), _BLOCK):
                units = self.lines[start : start + _BLOCK] // len(grid)
                grid[:, start : start + _BLOCK] = values.reshape(-1, len(grid)).take(units, 0).T
            return grid
        values = values if self.shares is None else values * self.shares
        sums = np.bincount(self.places, values, self.shape[0] * self.shape[1])
        return sums.reshape(self.shape).astype(float, copy=False)

    def lines_at(self, period: int, units: Ints) -> Ints:
        if self.places is None:
            return self.lines.take(units) + period
        return self.lines.take(period * self.shape[1] + units)


@dataclass(frozen=True)
class Panel:
    """Units with the latest starts first. `weights` is 0 at a gap, and `bases` is each unit's last
    period seen before the treatment can act. `empty` marks the periods without rows, and
    `varying` has the columns of the covariates whose changes are adjusted for."""

    grid: Grid
    empty: Bools
    weights: Floats
    covariates: Covariates
    varying: list[int]
    starts: Ints
    bases: Ints
    clusters: Ints

    @property
    def uniform(self) -> bool:
        """Whether every period has the same units, with the same weights."""
        used = self.weights[:, : self.starting_from(0)]
        return bool(((used == used[0]).all(axis=1) | self.empty).all())

    @property
    def together(self) -> bool:
        """Whether several periods can share one comparison's rows, weights and covariates."""
        return self.uniform and not self.varying

    @cached_property
    def steady(self) -> bool:
        """Whether the panel is complete, with weights and covariates constant within its units."""
        columns = (*self.covariates.matrix.T, *self.covariates.absorbed_codes)
        grids = (column.reshape(-1, len(self.weights)) for column in columns)
        complete = self.grid.places is None and self.uniform
        return complete and all((grid == grid[:, :1]).all() for grid in grids)

    def starting_from(self, start: int) -> int:
        """The number of units with this start or a later one."""
        return len(self.starts) - int(np.searchsorted(self.starts[::-1], start))

    def parts(self, comparison: Comparison) -> list[Part]:
        """The units seen in both periods. Treated ones with a gap at the base period make parts
        of their own, each measured from the last period that they were seen before it."""
        cohort, bases, (period, *_), least = comparison
        seen = self.weights[period] > 0
        others = np.flatnonzero(seen[: self.starting_from(least)])
        treated = np.arange(self.starting_from(cohort + 1), self.starting_from(cohort))
        treated = treated[seen[treated]]
        if len(bases) > 1:
            return self._from_all((others, treated), list(bases), period)
        own, base, parts = self.bases[treated], bases[0], []
        for earlier in np.unique(own)[::-1] if period > base and (own < base).any() else [base]:
            sides = others[self.weights[earlier, others] > 0], treated[own == earlier]
            parts.append(self._part(sides, [int(earlier)], period, self.weights[period]))
        return parts

    def _from_all(self, sides: tuple[Ints, Ints], bases: list[int], period: int) -> list[Part]:
        """A part for each base period, among which a unit's weight is divided. In a steady panel
        they differ only in their outcomes, and one part on the outcomes' mean does for all."""
        if self.steady:
            return [self._part(sides, bases, period, self.weights[period])]
        seen = self.weights[bases] > 0
        weights = self.weights[period] / np.maximum(seen.sum(axis=0), 1)
        return [
            self._part((sides[0][own[sides[0]]], sides[1][own[sides[1]]]), [base], period, weights)
            for base, own in zip(bases[::-1], seen[::-1], strict=True)
        ]

    def _part(
        self, sides: tuple[Ints, Ints], bases: list[int], period: int, weights: Floats
    ) -> Part:
        units, cells = np.concatenate(sides), np.repeat([0, 1], list(map(len, sides)))
        covariates = self.covariates.take(self.grid.lines_at(bases[-1], units))
        if self.varying:
            later = self.covariates.matrix[self.grid.lines_at(period, units)[:, None], self.varying]
            covariates = _with_changes(covariates, self.varying, later)
        earlier = np.add.outer(np.multiply(bases, len(self.starts)), units)
        own = (cells, covariates, weights.take(units), self.clusters.take(units))
        return matched(Part("panel", units, earlier, *own))

    def arranged(self, values: Floats) -> Floats:
        return self.grid.arranged(values)

    def outcomes(self, arranged: Floats, part: Part, periods: Sequence[int]) -> Floats:
        changes = np.empty((len(periods), len(part.rows)))
        before = arranged.take(part.earlier)
        before = before.mean(axis=0) if len(before) > 1 else before[0]
        for row, period in zip(changes, periods, strict=True):
            np.subtract(arranged[period].take(part.rows), before, out=row)
        return changes


def _with_changes(covariates: Covariates, columns: list[int], later: Floats) -> Covariates:
    """The covariates, followed by the changes of some columns to their `later` values."""
    names = tuple(f"change in {covariates.names[column]}" for column in columns)
    added = (Variable(n, "continuous", (at,)) for at, n in enumerate(names, len(covariates.names)))
    matrix = np.vstack([covariates.matrix.T, (later - covariates.matrix[:, columns]).T]).T
    variables = (*covariates.variables, *added)
    return replace(covariates, matrix=matrix, names=covariates.names + names, variables=variables)


def panel_of(sample: Sample, timeline: Timeline) -> Panel:
    """Arrange the units so that any comparison's can be found without a search."""
    unit, periods = sample.roles["unit"], len(timeline.calendar)
    count = int(unit[-1] if timeline.complete else unit.max()) + 1
    some_row = np.arange(count) * periods
    if not timeline.complete:
        some_row[unit] = np.arange(sample.n)
    order = np.argsort(-timeline.starts[some_row], kind="stable")
    some_row = some_row[order]
    starts, clusters = timeline.starts[some_row], sample.independent[some_row]
    listed = (
        sample.covariate_sets["time_varying"].names
        if "time_varying" in sample.covariate_sets
        else ()
    )
    varying = [at for at, name in enumerate(sample.covariates().names) if name in listed]
    empty = np.isin(np.arange(periods), timeline.calendar.empty)
    if timeline.complete:
        grid = Grid((periods, count), some_row)
        by_unit, bases = sample.weights.reshape(count, periods), timeline.onsets[starts] - 1
        weights = np.broadcast_to(sample.weights[some_row], grid.shape)
        if (by_unit != by_unit[:, :1]).any():
            weights = grid.arranged(sample.weights)
        return Panel(grid, empty, weights, sample.covariates(), varying, starts, bases, clusters)
    column = np.empty(count, dtype=np.intp)
    column[order] = np.arange(count)
    grid, weights, covariates = _scattered(
        sample, timeline.periods * count + column[unit], (periods, count)
    )
    untouched = (weights > 0) & (np.arange(periods)[:, None] < timeline.onsets[starts])
    bases = periods - 1 - untouched[::-1].argmax(axis=0)
    return Panel(grid, empty, weights, covariates, varying, starts, bases, clusters)


def _scattered(
    sample: Sample, places: Ints, shape: tuple[int, int]
) -> tuple[Grid, Floats, Covariates]:
    """The grid of rows in any order, each place's weight, and covariates with a row per place."""
    totals, covariates = (
        np.bincount(places, sample.weights, shape[0] * shape[1]),
        sample.covariates(),
    )
    lines, shares = np.zeros(len(totals), dtype=np.intp), None
    if np.count_nonzero(totals) == sample.n:
        lines[places] = np.arange(sample.n)
    else:
        filled, shares = totals > 0, sample.weights / totals[places]
        lines[filled] = np.arange(filled.sum())
        covariates = Period(np.arange(sample.n), lines[places], shares).covariates(covariates)
    return (
        Grid(shape, lines, places, shares),
        totals.reshape(shape).astype(float, copy=False),
        covariates,
    )
