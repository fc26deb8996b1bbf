"""Parquet files as partitions: runs of row groups, each of which one stage reads in batches."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa

from effectflow.readers.parts import Part, at_once, read_batches, read_footer
from effectflow.schemas.errors import InputError, listing
from effectflow.stages import Partial, Stage, Step

T = TypeVar("T")

PARTITION_ROWS = (20_000, 1_000_000)  # the least, and the usual size for large data
_BATCH_VALUES = 600_000
_PARTITIONS = 4  # small data gets about this many
_MOST_PARTITIONS = 500  # every one is five tasks, which the scheduler and Prefect must track
_ADDED_AT_ONCE = 8


@dataclass(frozen=True)
class Partition:
    """Some row groups of some files. `types` has each column's type in all the files together."""

    pieces: tuple[tuple[Part, tuple[int, ...]], ...]
    types: bytes

    def by_file(self) -> list["Partition"]:
        return [replace(self, pieces=(piece,)) for piece in self.pieces]

    def batches(self, names: Sequence[str]) -> Iterator[tuple[str, pa.Table]]:
        """The named columns, with the name of the file that each batch is from."""
        schema = pa.ipc.read_schema(pa.py_buffer(self.types))
        size = max(_BATCH_VALUES // max(len(names), 8), 1000)
        for part, groups in self.pieces:
            where = part.name or part.address
            for batch in read_batches(part, names, groups, size):
                try:
                    columns = {n: batch[n].cast(schema.field(n).type) for n in names}
                except pa.ArrowException as error:
                    raise _other_type(where, error) from None
                yield where, pa.table(columns)


class Files:
    """What the footers say. A file without rows is skipped."""

    def __init__(self, parts: Sequence[Part]) -> None:
        parts = [replace(part, content=None) for part in parts]
        self._found = [item for item in at_once(_outline, parts) if sum(item[2])]
        if not self._found:
            raise InputError("it has column names, but 0 rows. Check the export.")
        self.header = tuple(dict.fromkeys(n for _, schema, _ in self._found for n in schema.names))
        self.count, self.rows = len(self._found), sum(sum(sizes) for *_, sizes in self._found)

    def first_rows(self, names: Sequence[str]) -> pd.DataFrame:
        part, schema, _ = self._found[0]
        own = [name for name in names if name in schema.names]
        return next(read_batches(part, own, None, 2000)).to_pandas(ignore_metadata=True)

    def categories(self) -> frozenset[str]:
        """The columns that every file stores as categories."""
        schemas = [schema for _, schema, _ in self._found]
        found = ({f.name for f in own if pa.types.is_dictionary(f.type)} for own in schemas)
        return frozenset(set.intersection(*found))

    def _types(self, names: Sequence[str]) -> pa.Schema:
        """The commonest types come first, so that it is the odd file that is named."""
        schemas = []
        for part, schema, _ in self._found:
            if absent := sorted(set(names) - set(schema.names)):
                raise InputError(
                    f"{part.name} lacks {listing(absent)}, which other files have. Add it."
                )
            schemas.append(pa.schema({name: _plain(schema.field(name).type) for name in names}))
        joined = pa.schema([])
        for schema, _ in Counter(schemas).most_common():
            try:
                joined = pa.unify_schemas([joined, schema], promote_options="permissive")
            except pa.ArrowException as error:
                raise _other_type(self._found[schemas.index(schema)][0].name, error) from None
        if nested := [field.name for field in joined if pa.types.is_nested(field.type)]:
            raise InputError(f"{listing(nested)} holds lists or records. Give each row one value.")
        return joined

    def partitions(self, names: Sequence[str]) -> list[Partition]:
        """Small files are joined, and large ones are cut between their row groups."""
        types, (least, most) = self._types(names).serialize().to_pybytes(), PARTITION_ROWS
        size = max(min(max(self.rows // _PARTITIONS, least), most), self.rows // _MOST_PARTITIONS)
        runs: list[dict[Part, list[int]]] = []
        held = size
        for part, _, sizes in self._found:
            for group, rows in enumerate(sizes):
                if held >= size:
                    runs.append({})
                    held = 0
                runs[-1].setdefault(part, []).append(group)
                held += rows
        return [Partition(tuple((p, tuple(g)) for p, g in run.items()), types) for run in runs]


def _outline(part: Part) -> tuple[Part, pa.Schema, list[int]]:
    schema, footer = read_footer(part)
    sizes = [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]
    return part, schema.remove_metadata(), sizes


def _plain(kind: pa.DataType) -> pa.DataType:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_decimal(kind):
        return pa.float64()
    return pa.string() if kind in (pa.large_string(), pa.string_view()) else kind


def _other_type(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name} differs from the other files in a column's type ({error}). Make them agree."
    )


def plus(first: Any, second: Any) -> Any:
    """The sum of two values, or of two mappings, key by key."""
    if not isinstance(first, dict):
        return first + second
    return first | {k: plus(first[k], v) if k in first else v for k, v in second.items()}


def _total(values: Sequence[T]) -> T:
    total = values[0]
    for value in values[1:]:
        total = plus(total, value)
    return total


def summed(
    step: Step, label: str, function: Callable[..., T], partitions: Sequence[Partition], *rest: Any
) -> T:
    """The output of a pass over the data: a stage for each partition, and a tree of sums."""
    count = len(partitions)
    kind = Partial if count > 1 else Stage
    stages = [
        kind(step, f"{label}, partition {number} of {count}", function, partition, *rest)
        for number, partition in enumerate(partitions, 1)
    ]
    while len(stages) > 1:
        runs = (stages[at : at + _ADDED_AT_ONCE] for at in range(0, len(stages), _ADDED_AT_ONCE))
        kind = Partial if len(stages) > _ADDED_AT_ONCE else Stage
        stages = [
            kind(step, f"{label}, added up", _total, [stage.output for stage in run])
            for run in runs
        ]
    return stages[0].output
