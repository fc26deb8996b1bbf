"""Split the lines of a delimited file into columns.

Arrow splits a regular file, which has one full row on each line. Any other goes through Python's
slower reader, which skips empty rows and can name the line that is at fault.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from statistics import mode

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from effectflow.numerics.threads import map_if_large
from effectflow.readers import grid
from effectflow.readers.dialects import Outline, Record
from effectflow.readers.marks import with_label_columns
from effectflow.schemas.errors import InputError
from effectflow.schemas.lazy import cached_property
from effectflow.schemas.limits import require_memory
from effectflow.tables.cells import MISSING
from effectflow.tables.numerals import stated_decimal
from effectflow.tables.table import Notation

_BATCH_ROWS = 20_000
_SCATTERED_ROWS = 200
_GAPS = {"", *MISSING}
_LETTERS = re.compile(r"[^\W\d_eE]")
_PLAIN = {
    mark: re.compile(
        rf"(?!\d([{mark}]\d{{1,6}})?[eE]\+(0?[89]|0?[1-9]\d)$)"
        rf"[+-]?(?=[{mark}]?\d)(0|[1-9]\d{{0,14}})?([{mark}]\d*)?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark in ".,"
}

Split = tuple[list[pa.ChunkedArray], Sequence[int]]


class Body:
    """The lines of data, between two offsets of a file's content."""

    def __init__(
        self,
        content: bytes,
        start: int,
        stop: int,
        outline: Outline,
        notation: Notation,
        wanted: list[int],
    ) -> None:
        self.content, self.start, self.stop = content, start, stop
        self.outline, self.dialect = outline, outline.dialect
        self.width = len(outline.header.names)
        self.first_line = outline.header_lines.stop
        known = stated_decimal(notation.options) or notation.decimal
        self.decimal = known or "."
        self.wanted = wanted
        self.sample = self._scattered_sample()
        self.numeric = set(filter(self._is_plain, wanted)) if known or not notation.wary else set()
        self.positions = with_label_columns(wanted, self._worded()) if wanted else []
        self.gaps = ["", *sorted(MISSING - set(map(str, notation.options.not_missing or ())))]

    def read(self) -> tuple[list[np.ndarray | pd.Series], Sequence[int]]:
        """The columns at `positions`, as floats where they are plain; and the rows' lines."""
        size = 2 * (self.stop - self.start) * len(self.positions) / self.width
        require_memory(size, "Reading the file", "Use fewer rows, or fewer columns.")
        split = self._split_regular(self.numeric)
        if split is None and self.numeric:
            split = self._split_regular(set())
        columns, rows = split or self._split_any()
        pending = dict(zip(self.positions, columns, strict=True))
        del split, columns  # so that each column's memory is free once it is converted

        def convert(position: int) -> np.ndarray | pd.Series:
            column = pending.pop(position)
            column = self._as_floats(column) if position in self.numeric else column
            return column.to_numpy() if column.type == pa.float64() else column.to_pandas()

        return map_if_large(convert, self.positions, len(rows) * len(pending)), rows

    def _scattered_sample(self) -> list[list[str]]:
        """The first rows, and full ones from all over the file, since it may be sorted."""
        most = 1 + grid.SAMPLE_CELLS // self.width
        step = max((self.stop - self.start) // min(most, _SCATTERED_ROWS), 1)
        lines = []
        for offset in range(self.stop - 1, self.start, -step):
            begin = self.content.rfind(
                b"\n", max(self.start, offset - 20 * self.width - 999), offset
            )
            end = self.content.find(b"\n", offset, self.stop)
            if begin >= 0:
                lines.append(self.content[begin + 1 : self.stop if end < 0 else end].decode())
        rows = [row for line in lines for _, row in self.dialect.records([line])]
        return self.outline.sample[:most] + [row for row in rows if len(row) == self.width]

    def _cells(self, position: int) -> set[str]:
        return {row[position].strip() for row in self.sample if position < len(row)} - _GAPS

    def _is_plain(self, position: int) -> bool:
        """Whether the sample loses nothing as floats, as would 007 or the identifier 4.1E+11."""
        cells = self._cells(position)
        if not all(map(_PLAIN[self.decimal].fullmatch, cells)):
            return False
        return len({float(cell.replace(",", ".")) for cell in cells}) == len(cells)

    def _worded(self) -> Iterator[int]:
        """The columns that could hold the word Total: the first ones, and those with letters."""
        named = max((j for j, name in enumerate(self.outline.header.names) if name), default=-1)
        for j in range(named + 1):
            if j not in self.numeric and (j < 2 or _LETTERS.search(" ".join(self._cells(j)))):
                yield j

    @cached_property
    def _is_quoted(self) -> bool:
        quote = self.dialect.quote
        return quote is not None and self.content.find(quote.encode(), self.start, self.stop) >= 0

    def _as_floats(self, column: pa.ChunkedArray) -> pa.ChunkedArray:
        if column.type == pa.float64():
            return column
        text = pc.ascii_trim_whitespace(column)
        text = pc.if_else(pc.is_in(text, pa.array(self.gaps)), None, text)
        if self.decimal == ",":  # a point becomes a mark that no number has
            text = pc.replace_substring(pc.replace_substring(text, ".", ";"), ",", ".")
        try:
            return text.cast(pa.float64())
        except pa.ArrowInvalid:
            return column

    def _split_regular(self, numeric: set[int]) -> Split | None:
        """None, if the lines are not all full rows, or a numeric column has something else."""
        delimiter, quote = self.dialect.delimiter, self.dialect.quote
        quoted = self._is_quoted
        if delimiter == " " or (quoted and self._has_space_before_quote()):
            return None
        types = {str(j): pa.float64() if j in numeric else pa.string() for j in self.positions}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(self.content)[self.start : self.stop]),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(self.width))),
                    block_size=min(max(1 << 20, 4000 * self.width), 1 << 30),
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=delimiter, quote_char=quoted and quote, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=self.gaps,
                    decimal_point=self.decimal,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if (quoted and len(table) != self._line_count()) or self._has_empty_row(table):
            return None
        return table.columns, range(self.first_line, self.first_line + len(table))

    def _has_space_before_quote(self) -> bool:
        """Arrow takes a quote after a delimiter and a space as ordinary text."""
        if self.content.find(f" {self.dialect.quote}".encode(), self.start, self.stop) < 0:
            return False
        pattern = f"{re.escape(self.dialect.delimiter)} +{self.dialect.quote}"
        return re.compile(pattern.encode()).search(self.content, self.start, self.stop) is not None

    def _line_count(self) -> int:
        unended = self.content[self.stop - 1] not in b"\n"
        return self.content.count(b"\n", self.start, self.stop) + unended

    def _has_empty_row(self, table: pa.Table) -> bool:
        for column in table.columns:
            if column.type == pa.float64():
                if not column.null_count:
                    return False
            elif not pc.any(pc.equal(pc.ascii_trim_whitespace(column), "")).as_py():
                return False
        padding = re.escape(f" \t{self.dialect.delimiter}{self.dialect.quote or ''}")
        empty = re.compile(rf"(\n|\r(?!\n))[{padding}]*[\r\n]".encode())
        return empty.search(self.content, self.start - 1, self.stop) is not None

    def _split_any(self) -> Split:
        chunks: list[list[pa.Array]] = [[] for _ in self.positions]
        numbers: list[int] = []
        records = self._checked_records()
        while batch := list(islice(records, _BATCH_ROWS)):
            numbers += [number for number, _ in batch]
            for chunk, j in zip(chunks, self.positions, strict=True):
                chunk.append(pa.array([row[j] for _, row in batch], pa.string()))
        return [pa.chunked_array(chunk, pa.string()) for chunk in chunks], numbers

    def _checked_records(self) -> Iterator[Record]:
        lines = self.content[self.start : self.stop].splitlines(keepends=True)
        reader, done = self.dialect.split(map(bytes.decode, lines)), 0
        lengths = self._row_lengths()
        try:
            for row in reader:
                if reader.line_num > done + 1:  # either a line break in a field, or a stray quote
                    list(self.dialect.split(map(bytes.decode, lines[done : reader.line_num]), True))
                number, done = self.first_line + done, reader.line_num
                if grid.is_blank(row):
                    continue
                if len(row) not in lengths or not grid.is_blank(row[self.width :]):
                    raise InputError(self._misfit(number, len(row)))
                yield number, row
        except csv.Error:
            raise InputError(
                f"line {self.first_line + done:,} opens a quote that is not closed at the end of "
                "a field. Correct it, or set 'data.quote' to none if quotes are ordinary text."
            ) from None

    def _row_lengths(self) -> set[int]:
        """The header's, and the rows' usual one if only delimiters at the end set them apart."""
        named = max(j for j, name in enumerate(self.outline.header.names) if name) + 1
        usual = mode([*map(len, self.outline.sample), self.width])
        return {self.width, max(usual, named)}

    def _misfit(self, line: int, fields: int) -> str:
        cause = (
            f"Put quotes around values that contain {self.dialect.delimiter!r}"
            if fields > self.width
            else "Complete the line, as the file may have been cut short"
        )
        return (
            f"line {line:,} has {fields:,} fields, but the header in line "
            f"{self.outline.header_lines[0]} has {self.width:,}. {cause}; or set "
            "'data.delimiter', 'data.header_row' or 'data.last_row'."
        )
