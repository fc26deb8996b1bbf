"""Parquet, as one file or many, and Feather."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from effectflow.readers.frames import arrow_table
from effectflow.readers.marks import is_worded, with_label_columns
from effectflow.readers.parts import Part, at_once, read_footer, read_groups
from effectflow.schemas.arrays import Ints
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.limits import ALWAYS_FITS, IN_PARTITIONS, require_memory
from effectflow.schemas.source import ReadOptions
from effectflow.tables.columns import wanted_positions
from effectflow.tables.table import Notation, Table, frame_of, from_arrow

_SMALLER = f"Use fewer rows, or fewer columns. {IN_PARTITIONS}"


def read_parquet(content: bytes, wanted: Sequence[str], options: ReadOptions) -> Table:
    """Read the wanted columns of one file."""
    return ParquetSource([Part("", "", len(content), "", (), content)]).table(wanted, options)


class ParquetSource:
    """Files as one table, of which only the footers have been read.

    `groups` has each row group's file and its number there, and `starts` the position of its first
    row in the table, followed by the number of rows.
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        found = list(zip(parts, at_once(read_footer, parts), strict=True))
        found = [item for item in found if item[1][1].num_rows] or found[:1]
        self.parts = [part for part, _ in found]
        self._schemas, self._footers = zip(*(footer for _, footer in found), strict=True)
        self.header: list[str] = []
        for schema in self._schemas:
            known = set(self.header)
            self.header += [name for name in schema.names if name not in known]
        counts = enumerate(footer.num_row_groups for footer in self._footers)
        self.groups = [(file, group) for file, count in counts for group in range(count)]
        sizes = (self._footers[file].row_group(group).num_rows for file, group in self.groups)
        self.starts = np.array([0, *accumulate(sizes)])

    def table(self, wanted: Sequence[str], options: ReadOptions, rows: Ints | None = None) -> Table:
        """The wanted columns, of all rows or of those at some positions, in ascending order."""
        positions = wanted_positions(self.header, wanted)
        if len(self.parts) == 1:
            positions = with_label_columns(positions, _worded(self._schemas[0]), self.starts[-1])
        frame = self.frame(list(dict.fromkeys(self.header[j] for j in positions)), rows)
        files = {"files": len(self.parts)} if len(self.parts) > 1 else {}
        return Table(frame, {"format": "parquet", **files}, tuple(self.header), Notation(options))

    def frame(self, names: Sequence[str], rows: Ints | None = None) -> pd.DataFrame:
        """Only the row groups that hold some of the rows are read."""
        size = 16 * len(names) * (self.starts[-1] if rows is None else len(rows))
        require_memory(size, "Reading the data", _SMALLER)
        stacked = self._stacked(names, rows)
        names, pending = stacked.column_names, stacked.columns[::-1]
        del stacked  # so that each column's memory is free once it is converted
        columns = []
        while pending:
            columns.append(from_arrow(pending.pop()))
            if size > ALWAYS_FITS:
                pa.default_memory_pool().release_unused()
        frame = frame_of(names, columns)
        if rows is not None and columns:
            frame.index = pd.Index(rows + 1)
        return frame

    def _stacked(self, names: Sequence[str], rows: Ints | None) -> pa.Table:
        if not names:
            return pa.table({})
        cuts = self.starts if rows is None else np.searchsorted(rows, self.starts)
        needed: dict[int, list[int]] = {}
        for j in np.flatnonzero(np.diff(cuts)).tolist():
            needed.setdefault(self.groups[j][0], []).append(j)

        def read(file: int) -> list[pa.Table]:
            numbers = [self.groups[j][1] for j in needed[file]]
            groups = read_groups(self.parts[file], names, numbers, self._footers[file])
            return [
                group
                if rows is None or len(group) == cuts[j + 1] - cuts[j]
                else group.take(rows[cuts[j] : cuts[j + 1]] - self.starts[j])
                for j, group in zip(needed[file], groups, strict=True)
            ]

        for file in needed:
            if absent := sorted(set(names) - set(self._schemas[file].names)):
                raise InputError(
                    f"{self.parts[file].name} lacks {listing(absent)}, which other files have. "
                    "Add it."
                )
        if not needed:
            return pa.schema(f for f in self._schemas[0] if f.name in names).empty_table()
        remote = any("://" in part.address for part in self.parts)
        files = at_once(read, list(needed)) if remote else list(map(read, needed))
        tables = [table for groups in files for table in groups]
        if all(table.schema == tables[0].schema for table in tables):
            return pa.concat_tables(tables)
        schema = tables[0].schema
        for file, (table, *_) in zip(needed, files, strict=True):
            try:
                schema = pa.unify_schemas([schema, table.schema], promote_options="permissive")
            except pa.ArrowException as error:
                raise _disagreement(self.parts[file].name, error) from None
        try:
            return pa.concat_tables(tables, promote_options="permissive")
        except pa.ArrowException as error:
            raise _disagreement("one", error) from None

    def extremes(self, name: str) -> tuple[pd.Series, pd.Series, np.ndarray] | None:
        """A column's least and greatest value in each row group, and where one value fills the
        group. None, unless the footers say so of every group."""
        lows, highs, constant = [], [], []
        for file, (part, footer) in enumerate(zip(self.parts, self._footers, strict=True)):
            stored = [footer.schema.column(j).path for j in range(footer.num_columns)]
            if name in stored:
                kind = self._schemas[file].field(name).type
                groups = map(footer.row_group, range(footer.num_row_groups))
                ends = [_ends(group.column(stored.index(name)), kind) for group in groups]
            elif name in (constants := dict(part.constants)):
                kind = pa.null() if constants[name] is None else pa.string()
                ends = [(constants[name], constants[name], True)] * footer.num_row_groups
            else:
                return None
            if not ends or None in ends:
                return None
            low, high, alike = zip(*ends, strict=True)
            lows.append(pa.table({name: pa.array(low, kind)}))
            highs.append(pa.table({name: pa.array(high, kind)}))
            constant += alike
        try:
            least, most = (pa.concat_tables(t, promote_options="permissive") for t in (lows, highs))
        except pa.ArrowException:
            return None
        return from_arrow(least[name]), from_arrow(most[name]), np.array(constant)


def _ends(chunk: Any, kind: pa.DataType) -> tuple[Any, Any, bool] | None:
    """Statistics leave NaN out, and may cut texts short, so neither type is ever constant here."""
    about, types = chunk.statistics, pa.types
    exact = types.is_signed_integer(kind) or types.is_date32(kind) or types.is_timestamp(kind)
    if about is None or not (exact or kind in (pa.float32(), pa.float64())):
        return None
    if about.has_null_count and about.null_count == chunk.num_values:
        return None, None, True
    if not about.has_min_max or chunk.physical_type == "INT96":
        return None
    try:
        low, high = about.min, about.max
    except (OverflowError, ValueError, pa.ArrowException):
        return None
    return low, high, exact and low == high and about.has_null_count and not about.null_count


def _disagreement(name: str, error: Exception) -> InputError:
    return InputError(
        f"its files disagree on a column's type: {name} differs from those before it ({error}). "
        "Make them agree."
    )


def _worded(schema: pa.Schema) -> list[int]:
    return [j for j, field in enumerate(schema) if is_worded(field.type)]


def read_feather(content: bytes, wanted: Sequence[str], options: ReadOptions) -> Table:
    """Read the wanted columns of a Feather file, which is also Arrow's own format."""
    try:
        schema = pa.ipc.open_file(pa.BufferReader(content)).schema
        header, rows = schema.names, len(content) // (4 * len(schema) + 1)  # about
        positions = with_label_columns(wanted_positions(header, wanted), _worded(schema), rows)
        only = pa.ipc.IpcReadOptions(included_fields=positions)
        data = pa.ipc.open_file(pa.BufferReader(content), options=only).read_all()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is not valid Feather of version 2 ({error}).") from None
    return replace(arrow_table(data, header, options), detected={"format": "feather"})
