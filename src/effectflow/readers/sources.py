"""Read a table from a snapshot of a data source.

A snapshot holds the content itself beside its digest, or else each Parquet file's version. A file
that is replaced in mid-run therefore can't be read under the old file's cache key.
"""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

from effectflow.readers import files
from effectflow.readers.columnar import ParquetSource
from effectflow.readers.frames import is_frame, read_frame
from effectflow.readers.marks import find_marks
from effectflow.readers.row_numbers import row_numbers
from effectflow.readers.wide import patterns_of, stacked
from effectflow.schemas.errors import InputError, listing, suggest
from effectflow.schemas.limits import within_memory
from effectflow.schemas.source import VALUE_OPTIONS, Format, ReadOptions
from effectflow.tables.columns import means, wanted_positions
from effectflow.tables.table import Table

_GRID_OPTIONS = {"header_row", "first_row", "last_row"}
# For each format: its reader's module and name, loaded on use, and the options of its own.
_READERS: dict[Format, tuple[str, str, set[str]]] = {
    "csv": ("delimited", "read_delimited", {"encoding", "delimiter", "quote", *_GRID_OPTIONS}),
    "excel": ("excel", "read_excel", {"sheet", *_GRID_OPTIONS}),
    "html": ("markup", "read_markup", {"encoding", "sheet", *_GRID_OPTIONS}),
    "parquet": ("columnar", "read_parquet", set()),
    "feather": ("columnar", "read_feather", set()),
    "jsonl": ("json_lines", "read_json_lines", {"encoding"}),
    "stata": ("statistical", "read_stata", {"encoding"}),
    "spss": ("statistical", "read_spss", {"encoding"}),
    "sas": ("statistical", "read_sas", {"encoding", "sheet"}),
    "r": ("r_files", "read_r", {"encoding", "sheet"}),
}


class _Awaited:
    """A field that may be given a future, and waits for its value when it is read."""

    def __get__(self, owner: object, kind: type | None = None) -> str | None:
        value = None if owner is None else vars(owner)["digest"]
        return value.result() if isinstance(value, Future) else value

    def __set__(self, owner: object, value: Future[str] | str | None) -> None:
        vars(owner)["digest"] = value


@dataclass(frozen=True)
class Snapshot:
    """Data at one moment. The cache key covers `digest` and `options`, and not the rest.

    `options` are pairs of a name and a value: the reader's options, and a file's suffix.
    `content` is a data frame, a file's bytes, or the parts of a Parquet source.
    A large file's digest is computed while the file is parsed.
    """

    name: str = field(compare=False)
    digest: str | None
    options: tuple[tuple[str, Any], ...] = field(hash=False)
    content: Any = field(compare=False, repr=False)

    @property
    def read_options(self) -> ReadOptions:
        own = {k: v for k, v in self.options if k in ReadOptions.model_fields}
        return ReadOptions.model_construct(**own)

    @property
    def partitioned(self) -> bool:
        return "partitioned" in dict(self.options)

    @property
    def is_parquet(self) -> bool:
        return isinstance(self.content, tuple)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"digest": self.digest}


Snapshot.digest = _Awaited()  # type: ignore[assignment]


def read_table(snapshot: Snapshot, wanted: tuple[str, ...]) -> Table:
    """Parse a snapshot. `wanted` holds the names and patterns of the columns needed."""
    options = snapshot.read_options
    more = () if options.wide is None else patterns_of(options.wide)
    with reading(snapshot):
        table = _parse(snapshot, (*wanted, *more), options)
    return finished(snapshot, table, wanted)


@contextmanager
def reading(snapshot: Snapshot) -> Iterator[None]:
    """Name the source in a reader's errors."""
    with within_memory(f"Reading {snapshot.name}"):
        try:
            yield
        except InputError as error:
            raise InputError(f"Can't read {snapshot.name}: {error}") from None


def finished(snapshot: Snapshot, table: Table, wanted: tuple[str, ...]) -> Table:
    """A reader's table, stacked if it is wide, with its row numbers and totals marked."""
    options = snapshot.read_options
    with within_memory(f"Reading {snapshot.name}"):
        counters = row_numbers(table.frame)
        if options.wide is not None:
            table = stacked(table, options.wide)
            counters |= {options.wide.unit} if options.wide.unit else set()
        require_columns(options, table.header)
        marks = tuple(find_marks(table.frame))
    kept = wanted_positions(table.frame.columns.tolist(), wanted, table.aliases)
    frame = table.frame if len(kept) == table.frame.shape[1] else table.frame.iloc[:, kept]
    return replace(table, frame=frame, row_numbers=counters, marks=marks)


def require_columns(options: ReadOptions, header: tuple[str, ...]) -> None:
    """An option for a column that isn't there would be ignored."""
    for option in ("missing_values", "not_missing", "amounts"):
        given = getattr(options, option) or ()
        for name in given if isinstance(given, dict) or option == "amounts" else ():
            if not any(means(name, column) for column in header):
                raise InputError(
                    f"'data.{option}' names {name!r}, but the data has no such column."
                    f"{suggest(name, header) or f' The columns are {listing(header)}.'}"
                )


def _parse(snapshot: Snapshot, wanted: tuple[str, ...], options: ReadOptions) -> Table:
    if is_frame(snapshot.content):
        return read_frame(snapshot.content, wanted, options)
    if snapshot.is_parquet:
        return parquet_source(snapshot).table(wanted, options)
    return _read_file(snapshot.content, dict(snapshot.options).get("suffix", ""), wanted, options)


def _read_file(content: bytes, suffix: str, wanted: tuple[str, ...], options: ReadOptions) -> Table:
    content, suffix, compression = files.unpack(content, suffix)
    kind = options.format or files.detect_format(content, suffix)
    _refuse_unused(options, kind)
    module, function, _ = _READERS[kind]
    reader = getattr(import_module(f"effectflow.readers.{module}"), function)
    table = reader(content, wanted, options)
    if compression is None:
        return table
    return replace(table, detected=table.detected | {"compression": compression})


def parquet_source(snapshot: Snapshot) -> ParquetSource:
    """Read the footers of a snapshot's Parquet files."""
    check_parquet(snapshot)
    return ParquetSource(snapshot.content)


def check_parquet(snapshot: Snapshot) -> None:
    """Refuse the options that Parquet has no use for."""
    if snapshot.read_options.format not in (None, "parquet"):
        raise InputError("only Parquet is read from a folder or a pattern. Name one file.")
    _refuse_unused(snapshot.read_options, "parquet")


def _refuse_unused(options: ReadOptions, kind: Format) -> None:
    if unused := sorted(set(options.given()) - {"format", *VALUE_OPTIONS, *_READERS[kind][2]}):
        raise InputError(
            f"{kind} files have no use for {listing(unused)}. Remove that from 'data'."
        )
