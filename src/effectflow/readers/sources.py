"""Take a snapshot of a data source, and read a table from it.

A snapshot holds the content itself beside its digest. A file that is replaced in mid-run
therefore can't be read under the old file's cache key.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from effectflow.readers import files
from effectflow.readers.examples import read_example
from effectflow.readers.frames import is_frame, read_frame
from effectflow.readers.table import Table, frame_of, from_values
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.source import VALUE_OPTIONS, Format, ReadOptions, Source
from effectflow.simulators import get_scenario

_GRID_OPTIONS = {"header_row", "last_row"}
# For each format: its reader's module and name, loaded on use, and the options of its own.
_READERS: dict[Format, tuple[str, str, set[str]]] = {
    "csv": ("delimited", "read_delimited", {"encoding", "delimiter", "quote", *_GRID_OPTIONS}),
    "excel": ("excel", "read_excel", {"sheet", *_GRID_OPTIONS}),
    "parquet": ("columnar", "read_parquet", set()),
    "feather": ("columnar", "read_feather", set()),
    "jsonl": ("json_lines", "read_json_lines", {"encoding"}),
    "stata": ("statistical", "read_stata", {"encoding"}),
    "spss": ("statistical", "read_spss", {"encoding"}),
    "sas": ("statistical", "read_sas", {"encoding"}),
}


@dataclass(frozen=True)
class Snapshot:
    """Data at one moment. The cache key covers `digest` and `options`, and not the rest.

    `options` are pairs of a name and a value: the reader's options, and a file's suffix.
    `content` is a data frame, a file's bytes, or the bytes of several files by their paths.
    """

    name: str = field(compare=False)
    digest: str | None
    options: tuple[tuple[str, Any], ...]
    content: Any = field(compare=False, repr=False)


def take_snapshot(source: Source) -> Snapshot:
    """Fetch a source's content. An outage raises `ServiceError`, so that it can be retried."""
    options = tuple(source.given().items())
    if source.is_query:
        return _query_snapshot(source, options)
    if name := source.simulator or source.example:
        if source.example:
            frame = read_example(name)
        else:
            frame = get_scenario(name).draw(source.rows, source.seed or 0)
        digest = sha256(repr(list(frame.columns)).encode())
        digest.update(pd.util.hash_pandas_object(frame).to_numpy().data)
        return Snapshot(name, digest.hexdigest(), options, frame)
    path = Path(str(source.path)).expanduser()
    content = files.fetch(path)
    if isinstance(content, bytes):
        digest = sha256(content)
    else:
        digest = sha256(repr([(n, sha256(part).digest()) for n, part in content.items()]).encode())
    options += (("suffix", files.suffix_of(path.name)),)
    return Snapshot(path.name, digest.hexdigest(), options, content)


def _query_snapshot(source: Source, options: tuple[tuple[str, Any], ...]) -> Snapshot:
    from effectflow.readers.databases import run_query

    database, names, columns = run_query(source)
    digest = sha256(repr(names).encode())
    for values in columns:
        digest.update(repr(values).encode())
    frame = frame_of(names, [from_values(values) for values in columns])
    return Snapshot(f"a query of {database}", digest.hexdigest(), options, frame)


def snapshot_of(data: Any) -> Snapshot:
    """A snapshot of what was passed to `estimate`: a frame, a path, or a study's `data` mapping."""
    if isinstance(data, str | os.PathLike):
        return take_snapshot(Source.model_construct(path=os.fspath(data)))
    if isinstance(data, Mapping) and set(data) & set(Source.model_fields):
        return take_snapshot(_source_of(data))
    if not is_frame(data):
        raise InputError(
            f"The data must be a pandas or Polars data frame or a path, not {type(data).__name__}."
        )
    return Snapshot("data frame", None, (), data)


def _source_of(values: Mapping[str, Any]) -> Source:
    values = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in values.items()}
    try:
        return Source.model_validate(values)
    except ValidationError as failure:  # not chained, because it holds the address
        reasons = [": ".join([*map(str, e["loc"][:1]), e["msg"]]) for e in failure.errors()]
    raise InputError(f"The data's options are not valid. {'. '.join(reasons)}.")


def read_table(snapshot: Snapshot, wanted: tuple[str, ...]) -> Table:
    """Parse a snapshot. `wanted` holds the names and patterns of the columns needed."""
    given = dict(snapshot.options)
    suffix = given.pop("suffix", "")
    options = ReadOptions.model_construct(**given)
    if is_frame(snapshot.content):
        return read_frame(snapshot.content, wanted, options)
    try:
        if isinstance(snapshot.content, bytes):
            return _read_file(snapshot.content, suffix, wanted, options)
        return _read_folder(snapshot.content, wanted, options)
    except InputError as error:
        raise InputError(f"Can't read {snapshot.name}: {error}") from None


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


def _read_folder(
    parts: Mapping[str, bytes], wanted: tuple[str, ...], options: ReadOptions
) -> Table:
    from effectflow.readers.columnar import read_parquet_parts

    if options.format not in (None, "parquet"):
        raise InputError("only Parquet is read from a folder or a pattern. Name one file.")
    _refuse_unused(options, "parquet")
    return read_parquet_parts(parts, wanted, options)


def _refuse_unused(options: ReadOptions, kind: Format) -> None:
    if unused := sorted(set(options.given()) - {"format", *VALUE_OPTIONS, *_READERS[kind][2]}):
        raise InputError(
            f"{kind} files have no use for {listing(unused)}. Remove that from 'data'."
        )
