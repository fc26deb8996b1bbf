"""Leave out the rows that are totals or averages of others, and doubt those that may be."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.layout import Layout
from effectflow.schemas.lazy import cached_property
from effectflow.schemas.results import Check
from effectflow.tables.cells import Column
from effectflow.tables.table import Marks, Table
from effectflow.validation.arithmetic import (
    Comparison,
    chance_in_groups,
    unlabelled_means,
    unlabelled_totals,
)
from effectflow.validation.selection import select_rows

_MOST_COLUMNS = 6
_MOST_ROWS_BY_GROUP = 200_000
_MEASURES = ("number", "weight", "date")


class Summaries:
    """A label such as Total is not enough to drop a row, since it may be a firm or a category.

    `found` marks the rows whose numbers bear their label out, and `doubtful` those left in doubt.
    """

    def __init__(self, table: Table, columns: Mapping[str, Column], layout: Layout) -> None:
        self._table, self._columns, self._layout = table, columns, layout
        self._stated = table.notation.options.summary_rows
        self.found, self.doubtful = np.zeros((2, len(table.frame)), dtype=bool)
        self._marks = [] if self._stated == "keep" else list(filter(self._are_few, table.marks))
        if len(self._marks) > 1:  # subtotals of several levels may be labelled in several columns
            self._judge(self._marks, alone=False)
        for marks in self._marks:
            self._judge([marks], alone=True)
        if self._stated == "drop":
            self.found |= self.doubtful

    @cached_property
    def _amounts(self) -> list[Floats]:
        """The first few of the study's columns of numbers."""
        layout, found = self._layout, []
        names = [r.column for r in layout.roles.values() if r.kind in ("number", "weight")]
        names += filter(None, [layout.frequency])
        names += [n for group in layout.covariate_sets.values() for n in group[: 2 * _MOST_COLUMNS]]
        for column in (
            self._columns[n] for n in dict.fromkeys(names) if n not in layout.categorical
        ):
            if column.plain:
                found.append(column.raw.to_numpy(float))
            elif (cells := _cells_of_numbers(column)) is not None:
                found.append(cells)
            if len(found) == _MOST_COLUMNS:
                break
        return found

    @cached_property
    def _keys(self) -> list[Ints]:
        """Codes for the ways in which people summarise a study: by arm, by cell, by subgroup."""
        layout = self._layout
        if len(self.found) > _MOST_ROWS_BY_GROUP:
            return []
        cells = [r.column for r in layout.roles.values() if r.kind in ("binary", "period", "time")]
        names = [role.column for role in layout.roles.values() if role.kind not in _MEASURES]
        names += [*filter(None, [layout.by]), *layout.categorical[:_MOST_COLUMNS]]
        try:
            keys = {n: pd.factorize(self._columns[n].raw)[0] for n in dict.fromkeys(names)}
        except TypeError:  # lists or records, which are refused later
            return []
        crossed = [
            keys[a] * (keys[b].max() + 2) + keys[b] + 1
            for a, b in combinations(keys, 2)
            if a in cells or b in cells
        ]
        return [*keys.values(), *crossed]

    @cached_property
    def selected(self) -> Bools:
        """The rows that meet `where`."""
        everything = np.ones(len(self.found), dtype=bool)
        with suppress(InputError):
            return select_rows(self._columns, self._layout.where, everything)[0]
        return everything

    def _are_few(self, marks: Marks) -> bool:
        """Where most of the selected rows are totals, the study is about them."""
        marked = self.selected[marks.rows].sum()
        return bool(2 * marked <= self.selected.sum() and 2 * len(marks.rows) <= len(self.found))

    def _judge(self, group: Sequence[Marks], alone: bool) -> None:
        ordinary = ~self.found
        for marks in group:
            ordinary[marks.rows] = False
        rows = np.flatnonzero(~ordinary)
        compared = Comparison(self._amounts, rows, ordinary)
        for key in self._keys if 20 * len(rows) <= len(ordinary) else ():
            chance = len(self._keys) * chance_in_groups(self._amounts, rows, ordinary, key)
            compared.chance = np.minimum(compared.chance, chance)
        for marks in group:
            own = np.searchsorted(rows, marks.rows)
            sure = _are_summaries(marks, compared.chance[own], compared.before[own])
            self.found[marks.rows[sure]] = True
            if alone:
                self.doubtful[marks.rows[_may_be_summaries(marks, compared, own, sure)]] = True

    def unlabelled(self, selected: Bools) -> Ints:
        """Find the selected rows that are exact sums or means of others, under any label."""
        if self._stated == "keep":
            return np.empty(0, dtype=np.intp)
        amounts = self._amounts if selected.all() else [a[selected] for a in self._amounts]
        with np.errstate(all="ignore"):  # vast values are refused later
            found = unlabelled_totals(amounts)
            for key in self._keys if len(amounts) > 1 else ():
                found = found or unlabelled_means(amounts, key[selected])
        rows = np.flatnonzero(selected)[found] if found else np.empty(0, dtype=np.intp)
        self.found[rows] = True
        return rows

    def check(self, used: Ints) -> Check:
        """Doubt the rows among those `used` that may be summaries."""
        if self._stated == "keep":
            return Check.not_run(code="summary_rows", reason="'data.summary_rows' keeps every row.")
        rows = np.sort(used[self.doubtful[used]]) if self.doubtful.any() else used[:0]
        detail = "No row that is used looks like a total or an average of other rows."
        if len(rows):
            marks = next(marks for marks in self._marks if rows[0] in marks.rows)
            label = marks.labels[np.searchsorted(marks.rows, rows[0])]
            detail = (
                f"The label {label!r:.60} in column {marks.column!r} suggests a total or an "
                f"average of other rows, but {self._named(rows)} used as data."
            )
        elif self.found.any():
            named = self._named(np.flatnonzero(self.found))
            detail = f"As totals or averages of other rows, {named} left out."
        return Check.judged(
            code="summary_rows",
            doubt=len(rows),
            detail=detail,
            remedy="To leave such rows out, add under 'data' the line `summary_rows: drop`. If "
            "they are real, add `summary_rows: keep`.",
        )

    def _named(self, rows: Ints) -> str:
        numbers = self._table.frame.index[rows].unique().tolist()
        return f"row {numbers[0]} was" if len(numbers) == 1 else f"rows {listing(numbers, 5)} were"


def _cells_of_numbers(column: Column) -> Floats | None:
    try:
        cells = column.cells
    except InputError:  # reported with the other columns' problems
        return None
    return cells.per_row(cells.numbers) if not column.labels and cells.mostly_numbers() else None


def _are_summaries(marks: Marks, chance: Floats, before: Ints) -> Bools:
    """Each row fits beyond chance, or nearly all fit well. Labelled rows next to them count too."""
    sure = chance * len(chance) < 1e-3
    if len(chance) >= 3 and np.mean(chance < 0.1) >= 0.8:
        sure = chance < 0.1
    sure |= marks.certain
    return np.isin(before, before[sure])


def _may_be_summaries(marks: Marks, compared: Comparison, own: Ints, sure: Bools) -> Bools:
    steps = np.diff(marks.rows)
    regular = len(steps) >= 4 and np.ptp(steps) == 0 and compared.near[own].mean() > 0.9
    if regular or sure.mean() > 0.5 or compared.outsized[own].mean() > 0.5:
        return ~sure
    return ~sure & (marks.suspect | (compared.chance[own] * len(own) < 0.02))
