"""Apply `where` while Parquet is read, so that only the rows that a study needs are loaded.

Validation's own `select_rows` decides everything. It is given first what the folders and the
footers say of each row group, and then the conditions' columns in the groups that are left.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from effectflow.readers.columnar import ParquetSource
from effectflow.readers.row_numbers import row_numbers
from effectflow.readers.sources import Snapshot, finished, parquet_source, read_table, reading
from effectflow.schemas.arrays import Bools, Ints
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import InputError
from effectflow.schemas.layout import Layout
from effectflow.schemas.results import Check
from effectflow.schemas.where import Condition
from effectflow.stages import Stage
from effectflow.tables.cells import Column
from effectflow.tables.columns import is_pattern, wanted_positions
from effectflow.tables.table import Notation, Selection, Table
from effectflow.validation.selection import select_rows

Where = Mapping[str, Condition]

_MOST_ROWS_WITH_TOTALS = 200_000


def reading_stage(
    snapshot: Snapshot, wanted: tuple[str, ...], layouts: Sequence[Layout]
) -> Stage[Table]:
    """The stage that reads for some studies. It selects rows if all of them have one `where`.

    A study of many periods gets every row, since a unit's start may show only in excluded ones.
    So does one with frequencies, which say how many rows were excluded.
    """
    where = layouts[0].where if layouts else {}
    shared = all(layout.where == where for layout in layouts)
    timed = any(role.kind == "time" for layout in layouts for role in layout.roles.values())
    whole = timed or any(layout.frequency for layout in layouts) or snapshot.read_options.wide
    if where and shared and snapshot.is_parquet and not whole:
        return Stage("ingest", "", read_selected, snapshot, wanted, where)
    return Stage("ingest", "", read_table, snapshot, wanted)


def read_selected(snapshot: Snapshot, wanted: tuple[str, ...], where: Where) -> Table:
    """The wanted columns of the rows that meet the conditions."""
    with reading(snapshot):
        source = parquet_source(snapshot)
    header, total = source.header, int(source.starts[-1])
    found = [[name] if header.count(name) == 1 else _meant(header, name) for name in where]
    if (
        not total
        or {len(names) for names in found} != {1}
        or len({names[0] for names in found}) < len(where)
    ):
        return read_table(snapshot, wanted)  # validation says what is wrong
    where = {name: condition for (name,), condition in zip(found, where.values(), strict=True)}
    try:
        rows, selection = _Search(snapshot, source, where, skipping=True).select()
    except _Unsure:
        rows, selection = _Search(snapshot, source, where, skipping=False).select()
    with reading(snapshot):
        table = finished(snapshot, source.table(wanted, snapshot.read_options, rows), wanted)
        if table.marks and total <= _MOST_ROWS_WITH_TOTALS:  # a total is known by all the rows
            return finished(snapshot, source.table(wanted, snapshot.read_options), wanted)
        counters = _counters(source, table, wanted)
    return replace(table, selection=selection, origins=rows, row_numbers=counters)


def _meant(header: Sequence[str], name: str) -> list[str]:
    return [] if is_pattern(name) else [header[j] for j in wanted_positions(header, [name])]


def _counters(source: ParquetSource, table: Table, wanted: tuple[str, ...]) -> frozenset[str]:
    """Whether a pattern's match only numbers the rows is judged on all of them."""
    matched = wanted_positions(list(table.frame), list(filter(is_pattern, wanted)))
    suspects = [
        name
        for name, values in table.frame.iloc[:, matched].items()
        if name in table.row_numbers
        or (values.dtype.kind in "iuf" and not (values[:1000] % 1).any() and values.is_unique)
    ]
    return frozenset().union(*(row_numbers(source.frame([name])) for name in suspects))


class _Unsure(Exception):
    """A condition failed on some of the rows, and a value that it names may be in the others."""


class _Search:
    """Narrows down the row groups, and then the rows."""

    def __init__(
        self, snapshot: Snapshot, source: ParquetSource, where: Where, skipping: bool
    ) -> None:
        self._snapshot, self._source = snapshot, source
        self._notation = Notation(snapshot.read_options)
        self._sizes = np.diff(source.starts)
        self._live = np.ones(len(self._sizes), dtype=bool)
        self._excluded: Counter[str] = Counter()
        self._doubts: list[Check] = []
        in_turn = sorted(where, key=lambda name: not (where[name].one_of or where[name].none_of))
        settled = {name for name in in_turn if skipping and self._skip(name, where[name])}
        self._open = {name: condition for name, condition in where.items() if name not in settled}

    def _column(self, name: str, values: pd.Series) -> dict[str, Column]:
        return {name: Column(name, values, {}, self._notation)}

    def _drop(self, name: str, kept: Bools) -> None:
        if count := int(self._sizes[self._live & ~kept].sum()):
            self._excluded[f"excluded by where: {name}"] += count
        self._live &= kept

    def _skip(self, name: str, condition: Condition) -> bool:
        """Drop the groups in which no row can meet a condition. True if all other rows do."""
        if (extremes := self._source.extremes(name)) is None:
            return False
        lows, highs, constant = extremes
        everything = np.ones(len(lows), dtype=bool)
        if constant.all():
            try:
                kept, _, doubts = select_rows(
                    self._column(name, lows), {name: condition}, everything
                )
            except InputError:
                if condition.model_fields_set == {"one_of"}:
                    raise
                raise _Unsure from None  # the message must count rows, and not groups
            self._doubts += doubts
            self._drop(name, kept)
            return True
        if not self._notation.options.missing_values:  # an extreme could be a code for missing
            for ends, tests in ((highs, ("at_least", "above")), (lows, ("at_most", "below"))):
                # Extremes at midnight would pass for dates, and `as_of` for its whole day. So such
                # a bound is never strict here.
                given = condition.bounds().items()
                if bounds := {tests[0] if AsOf.read(v) else k: v for k, v in given if k in tests}:
                    with suppress(InputError):
                        half = {name: Condition(**bounds)}
                        self._drop(name, select_rows(self._column(name, ends), half, everything)[0])
        return False

    def select(self) -> tuple[Ints, Selection]:
        starts = self._source.starts
        if not self._live.any():
            raise _Unsure
        rows = np.concatenate([np.arange(*starts[j : j + 2]) for j in np.flatnonzero(self._live)])
        if self._open:
            with reading(self._snapshot):
                frame = self._source.frame(list(self._open), rows)
            columns = {k: v for n in self._open for k, v in self._column(n, frame[n]).items()}
            try:
                kept, excluded, doubts = select_rows(columns, self._open, np.ones(len(rows), bool))
            except InputError:
                if self._live.all():
                    raise
                raise _Unsure from None
            rows = rows[kept]
            self._excluded.update(excluded)
            self._doubts += doubts
        return rows, Selection(int(starts[-1]), dict(self._excluded), self._doubts)
