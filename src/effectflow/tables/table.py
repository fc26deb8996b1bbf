"""What every reader returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from effectflow.schemas.arrays import Bools, Ints
from effectflow.schemas.results import Check
from effectflow.schemas.source import ReadOptions

# Past this, neighbouring whole numbers become the same float.
EXACT_INTEGERS = 2**53
_MANY_COLUMNS = 1000  # pandas is slow with more, unless they are copied into one block


@dataclass(frozen=True)
class Notation:
    """How a source writes its values.

    `decimal` is the mark that the source's own numbers point to. Without one, 1.234 has a decimal
    point, unless the source is `wary`: its make-up hints at a country that writes thousands so.
    A `typed` source has its own marker for missing, so that a word such as NA may be a value.
    """

    options: ReadOptions = field(default_factory=ReadOptions)
    decimal: str | None = None
    wary: bool = False
    typed: bool = True


@dataclass(frozen=True)
class Marks:
    """The positions of the rows that have a label such as "North Total" in one column.

    A `certain` label can be nothing but a summary's. A `suspect` one is out of place among the
    column's other values.
    """

    column: str
    rows: Ints
    labels: np.ndarray
    certain: Bools
    suspect: Bools


@dataclass(frozen=True)
class Selection:
    """`where`, if it was applied while reading: the source's rows, the count of those that were
    left out by reason, and the doubts about the conditions."""

    rows: int
    excluded: dict[str, int]
    doubts: list[Check]


@dataclass(frozen=True)
class Table:
    """The columns that a study needs, and what the reader detected.

    The frame's index numbers the rows as the user sees them. `header` names all of the source's
    columns, and `labels` holds each labelled column's words for its codes. `aliases` are other
    names for columns, from a header in several rows. `row_numbers` are the columns that only
    number the rows. `marks` are the labels that may mark a row as a total or an average.
    With a `selection`, the frame holds only the rows that meet `where`. `origins` has each row's
    position in the source, if that is not its position in the frame. `variable_labels` are the
    file's own words for its columns.
    """

    frame: pd.DataFrame
    detected: dict[str, Any]
    header: tuple[str, ...]
    notation: Notation
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)
    row_numbers: frozenset[str] = frozenset()
    marks: tuple[Marks, ...] = ()
    selection: Selection | None = None
    origins: Ints | None = None
    variable_labels: Mapping[str, str] = field(default_factory=dict)

    def in_source(self, positions: Ints) -> Ints:
        """The positions in the source of some of the frame's rows."""
        return positions if self.origins is None else self.origins[positions]


def frame_of(
    names: Sequence[str], columns: Sequence[Any], rows: Sequence[int] | None = None
) -> pd.DataFrame:
    """Columns side by side. Names may repeat."""
    many = len(columns) > _MANY_COLUMNS
    if many and all(isinstance(column, np.ndarray) and column.dtype == float for column in columns):
        frame = pd.DataFrame(np.stack(columns).T, copy=False)
    else:
        frame = pd.DataFrame(dict(enumerate(columns)), copy=many)
    frame.columns = pd.Index(list(names))
    if columns:
        frame.index = pd.RangeIndex(1, len(frame) + 1) if rows is None else pd.Index(rows)
    return frame


def from_values(values: Sequence[Any]) -> pd.Series:
    """A column of Python values: floats if that loses nothing, and otherwise as they are."""
    if set(map(type, values)) <= {float, int, type(None)}:
        exact = all(abs(value) < EXACT_INTEGERS for value in values if type(value) is int)
        if exact:
            return pd.Series(np.array(values, dtype=float))
    return pd.Series(values, dtype=object)


def from_arrow(column: pa.ChunkedArray) -> pd.Series:
    """An Arrow column. Whole numbers with gaps stay whole, since they may be long identifiers."""
    if pa.types.is_dictionary(kind := column.type) and kind.index_type == pa.uint32():  # Polars'
        column = column.cast(pa.dictionary(pa.int64(), kind.value_type, kind.ordered))
    gappy = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    pool = pa.system_memory_pool()  # Arrow's own would keep the memory after the table is gone
    return column.to_pandas(pool, types_mapper=gappy.get if column.null_count else None)
