"""The first pass: what values each column has, which rows `where` keeps, and which rows repeat.

A cell's meaning can depend on the rest of its column, so no partition may decide it alone.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from effectflow.partitions.files import Partition, plus
from effectflow.schemas.arrays import Bools, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.results import Check
from effectflow.schemas.where import Condition
from effectflow.tables.cells import Column
from effectflow.tables.table import Notation, from_arrow
from effectflow.validation.selection import is_within_bounds, select_rows

Keys = NDArray[np.uint64]

MOST_VALUES = 2**14
_MOST_SELECTED = 200_000
_BITS = 18


def _is_numeric(values: pa.ChunkedArray) -> bool:
    return pa.types.is_integer(values.type) or pa.types.is_floating(values.type)


@dataclass(frozen=True)
class Distinct:
    """A column's different values with their counts, or None once there are more than `most`."""

    table: pa.Table | None
    most: int
    numeric: bool

    @classmethod
    def of(cls, values: pa.ChunkedArray, most: int) -> "Distinct":
        found = pc.value_counts(values.drop_null())
        table = pa.table({"value": found.field(0), "count": found.field(1)})
        return cls(table if len(table) <= most else None, most, _is_numeric(values))

    def __add__(self, other: "Distinct") -> "Distinct":
        if self.table is None or other.table is None:
            return replace(self, table=None)
        both = pa.concat_tables([self.table, other.table]).group_by("value", use_threads=False)
        found = both.aggregate([("count", "sum")])
        table = pa.table({"value": found["value"], "count": found["count_sum"]})
        return replace(self, table=table if len(table) <= self.most else None)

    def in_order(self) -> tuple[pa.Array, Ints]:
        assert self.table is not None
        table = self.table.sort_by("value")
        return table["value"].combine_chunks(), table["count"].to_numpy()


def _count_values(seen: dict[str, Distinct], table: pa.Table, most: int) -> dict[str, Distinct]:
    names = [n for n in table.column_names if n not in seen or seen[n].table is not None]
    return plus(seen, {name: Distinct.of(table[name], most) for name in names})


def column_of(name: str, values: pa.Array | pa.ChunkedArray, notation: Notation) -> Column:
    """Values as validation's readers take them."""
    raw = from_arrow(pa.chunked_array([values]) if isinstance(values, pa.Array) else values)
    return Column(name, raw, {}, notation)


def selectable(partition: Partition, names: Sequence[str]) -> dict[str, Distinct]:
    """The values of the columns in `where`."""
    seen: dict[str, Distinct] = {}
    for _, table in partition.batches(names):
        seen = _count_values(seen, table, _MOST_SELECTED)
    return seen


@dataclass(frozen=True)
class Selection:
    """`where`, as the values that each column may have. One with too many keeps its `bounds`."""

    notation: Notation
    allowed: Mapping[str, pa.Array] = field(default_factory=dict)
    bounds: Mapping[str, Condition] = field(default_factory=dict)
    doubts: tuple[Check, ...] = ()

    def batches(
        self, partition: Partition, names: Sequence[str], excluded: dict[str, int] | None = None
    ) -> Iterator[tuple[str, pa.Table]]:
        """The selected rows. The others are counted in `excluded`."""
        tested = [*self.allowed, *self.bounds]
        for piece in partition.by_file():
            counts: dict[str, int] = {}
            # A file's other columns are read only if the conditions' own leave some row.
            if not tested or any(self._filtered(piece, tested, counts)):
                counts.clear()
                wanted = list(dict.fromkeys([*names, *tested]))
                yield from ((f, t.select(names)) for f, t in self._filtered(piece, wanted, counts))
            if excluded is not None:
                excluded |= plus(excluded, counts)

    def _filtered(
        self, piece: Partition, names: Sequence[str], excluded: dict[str, int]
    ) -> Iterator[tuple[str, pa.Table]]:
        for file, table in piece.batches(names):
            for name in (*self.allowed, *self.bounds):
                before, table = len(table), table.filter(self._meets(name, table[name]))
                if lost := before - len(table):
                    excluded |= plus(excluded, {f"excluded by where: {name}": lost})
            if len(table):
                yield file, table

    def _meets(self, name: str, values: pa.ChunkedArray) -> Any:
        if name in self.allowed:
            return pc.is_in(values, self.allowed[name])
        column, every = column_of(name, values, self.notation), np.ones(len(values), dtype=bool)
        return is_within_bounds(column, self.bounds[name], every, [])


def selection_of(
    where: Mapping[str, Condition], notation: Notation, seen: Mapping[str, Distinct]
) -> Selection:
    """Apply each condition to its column's different values."""
    allowed, bounds, doubts = {}, {}, []
    for name, condition in where.items():
        if seen[name].table is not None:
            values = seen[name].in_order()[0]
            columns, every = {name: column_of(name, values, notation)}, np.ones(len(values), bool)
            kept, _, found = select_rows(columns, {name: condition}, every)
            allowed[name] = values.filter(kept)
            doubts += found
        elif condition.one_of is None and condition.none_of is None:
            bounds[name] = condition
        else:
            raise InputError(
                f"'where' lists values of {name!r}, which has over {_MOST_SELECTED:,} different "
                "ones: too many with partitioned: true. Use bounds, or a column of flags."
            )
    return Selection(notation, allowed, bounds, tuple(doubts))


def _hashed(keys: Keys, others: int | Keys) -> Keys:
    from effectflow.partitions.kernels import mix

    out = np.empty(len(keys), dtype=np.uint64)
    mix(keys, np.broadcast_to(np.uint64(others), len(keys)), out)
    return out


def mixed(keys: Keys, salt: int | Keys) -> Keys:
    """Hashes of 64-bit numbers, which are unrelated for different salts."""
    return _hashed(_hashed(keys, 0), salt)


def uniform(keys: Keys, salt: int) -> np.ndarray:
    """A number between 0 and 1 for each key."""
    return (mixed(keys, salt) >> np.uint64(11)) / 2.0**53


def _bits(numbers: np.ndarray) -> Keys:
    numbers = np.add(numbers, 0.0, dtype=float)  # which makes -0.0 into 0.0
    numbers[np.isnan(numbers)] = np.nan
    return numbers.view(np.uint64)


def keys_of(values: pa.ChunkedArray) -> Keys:
    """A number for each value, which is the same whether a file or a folder's name holds it."""
    if _is_numeric(values):
        return _bits(values.to_numpy())
    coded = values.combine_chunks().dictionary_encode(null_encoding="encode")
    texts = coded.dictionary.cast(pa.string()).fill_null("").to_numpy(zero_copy_only=False)
    numbers = np.asarray(pd.to_numeric(texts, errors="coerce"), dtype=float)
    keys = np.where(np.isnan(numbers), pd.util.hash_array(texts, categorize=False), _bits(numbers))
    return keys[coded.indices.to_numpy()]


def row_keys(table: pa.Table, names: Sequence[str]) -> Keys:
    """A hash of each row's content."""
    keys = np.zeros(len(table), dtype=np.uint64)
    for name in names:
        keys = _hashed(keys, keys_of(table[name])) + np.uint64(1)
    return keys


def _slots(keys: Keys) -> list[Ints]:
    return [(keys.view(np.int64) >> at) & (2**_BITS - 1) for at in (0, _BITS)]


@dataclass(frozen=True)
class Copies:
    """About how often each row's content occurs, if that is often (a count-min sketch).

    Equal rows have equal hashes, so they would all fall in one fold, and its models would learn
    from whatever differs from them. Such rows must be known, to be shared out.
    """

    excess: NDArray[np.float32]

    @classmethod
    def of(cls, counts: Ints) -> "Copies":
        usual = float(np.median(counts))
        excess = np.where(counts > usual + 5 * np.sqrt(usual) + 4, counts - usual, 0)
        return cls(excess.astype(np.float32))

    def at(self, keys: Keys) -> np.ndarray:
        """Zero for a row that has few copies, or none."""
        first, second = (own[slots] for own, slots in zip(self.excess, _slots(keys), strict=True))
        return np.minimum(first, second)

    def common(self, keys: Keys) -> Bools:
        return self.at(keys) > 0


def census(
    partition: Partition, selection: Selection, names: Sequence[str], content: Sequence[str]
) -> dict[str, Any]:
    """Of the selected rows: their number, each column's values, and the counts behind `Copies`."""
    seen: dict[str, Distinct] = {}
    excluded: dict[str, int] = {}
    counts = np.zeros((2, 2**_BITS), dtype=np.int64)
    for _, table in selection.batches(partition, names, excluded):
        seen = _count_values(seen, table, MOST_VALUES)
        for own, slots in zip(counts, _slots(row_keys(table, content)), strict=True):
            np.add.at(own, slots, 1)
    return {"values": seen, "excluded": excluded, "counts": counts}
