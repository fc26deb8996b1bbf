"""Each used column's smallest, largest and commonest values, so that a misread is seen at once.

These are values of rows. They are shown on request, and never stored with a result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from effectflow.schemas.arrays import Ints
from effectflow.schemas.sample import Validated
from effectflow.tables.cells import Column
from effectflow.tables.dates import date_readings
from effectflow.tables.table import Table
from effectflow.validation.codes import written

_MOST_DATES = 20_000
_WIDEST = 30

Value = float | str | None


class Glance(NamedTuple):
    """A column in the rows used. Numbers are as they were read, and words in sorted order."""

    column: str
    smallest: Value
    largest: Value
    commonest: Value = None
    commonest_rows: int | None = None


def glances(table: Table, data: Validated) -> Iterator[Glance]:
    """A glance at each column that the study uses."""
    used = np.isin(table.in_source(np.arange(len(table.frame))), data.positions)
    about = data.summary.columns
    names = {c.name for c in about if c.type.startswith(("identifier", "categorical"))}
    for name in dict.fromkeys(column.name for column in about):
        column = Column(name, table.frame[name], table.labels.get(name, {}), table.notation)
        yield _glance(column.select(used), name in names)


def _glance(column: Column, as_names: bool) -> Glance:
    values, counts = _in_order(column, as_names)
    if not len(values):
        return Glance(column.name, None, None)
    first, last, top = values[[0, -1, int(counts.argmax())]].tolist()
    second = np.sort(counts)[-2] if len(counts) > 2 else np.inf
    if counts.max() < 2 * second + 3:
        return Glance(column.name, first, last)
    return Glance(column.name, first, last, top, int(counts.max()))


def _in_order(column: Column, as_names: bool) -> tuple[np.ndarray, Ints]:
    """The distinct values, and their counts."""
    if column.plain and column.raw.dtype == float and not column.notation.options.missing_values:
        return np.unique(column.raw.dropna().to_numpy(), return_counts=True)
    cells = column.cells
    words, numbers = np.array(cells.words(), dtype=object), cells.numbers
    if np.isnan(numbers).any():
        order = column.notation.options.date_order
        dates = date_readings(cells.words(), order) if len(words) <= _MOST_DATES else []
        by = np.argsort(dates[0] if dates else words)
    elif as_names or column.labels:
        by = np.argsort(numbers)
    else:
        distinct, codes = np.unique(numbers, return_inverse=True)
        return distinct, np.bincount(codes, cells.counts()).astype(np.intp)
    return words[by], cells.counts()[by]


def glance_cells(found: list[Glance]) -> list[list[str]]:
    """The glances as text cells, under a header."""

    def shown(value: Value) -> str:
        if isinstance(value, float):
            exact = value.is_integer() and abs(value) < 1e16
            return written(value) if exact else f"{value:.10g}"
        text = "" if value is None else value
        return text if len(text) <= _WIDEST else f"{text[: _WIDEST - 3]}..."

    rows = [
        [name, shown(low), shown(high), f"{shown(top)} ({count:,} rows)" if count else ""]
        for name, low, high, top, count in found
    ]
    return [["Column", "Smallest", "Largest", "Commonest"], *rows]
