"""A study's data in a package: a copy of it, or a way to name it, and a digest of its content."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from hashlib import file_digest, sha256
from io import BytesIO
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from effectflow.analysis.snapshots import digest_of_parts, take_snapshot
from effectflow.readers import stores
from effectflow.readers.parts import NO_PARTITION, Part, of_folders, read_footer, require_unchanged
from effectflow.readers.sources import Snapshot
from effectflow.schemas.redaction import MASK, redact
from effectflow.schemas.source import Source
from effectflow.tables.columns import is_pattern

ADDRESS_VARIABLE = "DATABASE_URL"


def portable_snapshot(source: Source) -> Snapshot:
    """A snapshot whose name and digest say nothing of where or when the data was stored."""
    snapshot = take_snapshot(source)
    if source.is_query:  # a database may return the same rows in any order
        frame = snapshot.content
        rows = sorted(sha256(repr(row).encode()).digest() for row in frame.itertuples(False, None))
        digest = sha256(b"".join([repr(list(frame.columns)).encode(), *rows])).hexdigest()
        return replace(snapshot, name="a query", digest=digest)
    if not snapshot.is_parquet:
        return snapshot
    digests = []
    for part in snapshot.content:
        with _opened(part) as file:
            digests.append(file_digest(file, "sha256").digest())
    return replace(snapshot, digest=digest_of_parts(snapshot.content, digests))


def copied(source: Source, folder: Path) -> dict[str, Any]:
    """Copy the data into a package's folder. Returns the `data` setting that reads the copy.

    The rows of a query, an example or a simulator are stored too, so that a rerun needs no
    database or further package, and no random generator that draws the same.
    """
    snapshot = take_snapshot(source)
    if source.path is None:
        path = f"data/{source.example or source.simulator or 'query'}.parquet"
    else:
        path = _place(snapshot)
    (folder / "data").mkdir()
    if source.path is None:
        frame = snapshot.content
        columns = [_arrow_column(values) for _, values in frame.items()]
        parquet.write_table(pa.Table.from_arrays(columns, list(frame.columns)), folder / path)
    elif snapshot.is_parquet:
        for part in snapshot.content:
            target = folder / path / _name_without_log(part)
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("xb") as copy, _opened(part) as file:
                shutil.copyfileobj(file, copy)
    else:
        (folder / path).write_bytes(snapshot.content)
    return _setting(source, path)


def named(source: Source, snapshot: Snapshot) -> dict[str, Any]:
    """The `data` setting of a package that leaves the data out."""
    if source.path is not None:
        return _setting(source, _place(snapshot))
    setting: dict[str, Any] = source.public()
    if source.query is not None:
        setting.pop("url", None)
        setting |= {"query": _masked(source.query), "url_env": source.url_env or ADDRESS_VARIABLE}
    return setting


def _place(snapshot: Snapshot) -> str:
    unnamed = snapshot.name in ("", "..") or (snapshot.is_parquet and is_pattern(snapshot.name))
    return f"data/{'parts' if unnamed else snapshot.name}"


def _setting(source: Source, path: str) -> dict[str, Any]:
    kept = {*source.given(), "partitioned"}
    return {"path": path} | {key: value for key, value in source.public().items() if key in kept}


def _masked(query: str) -> str:
    """A query without passwords, and without the signed addresses and local files that it reads."""

    def literal(found: re.Match[str]) -> str:
        path = Path(found[1])
        local = path.is_absolute() and path.parent != Path(path.anchor) and path.parent.is_dir()
        return f"'{MASK}/{path.name}'" if local else found[0]

    query = re.sub(r"(\w://[^\s'\"?]*\?)[^\s'\"]+", rf"\1{MASK}", query)
    query = re.sub(
        r"(?i)((?:password|secret|token|identified by)\s+)'[^']*'", rf"\1'{MASK}'", query
    )
    return redact(re.sub(r"'([^'\n\0]{0,250})'", literal, query))


@contextmanager
def _opened(part: Part) -> Iterator[Any]:
    if part.content is not None:
        yield BytesIO(part.content)
        return
    with stores.reading(part.address):
        system, path = stores.locate(part.address)
        file = system.open_input_file(path)
    with file:
        yield file
    require_unchanged(part)


def _name_without_log(part: Part) -> str:
    """A file's path in the copy. Columns that a table's log supplies become folders."""
    if part.constants == of_folders(part.name):
        return part.name
    stored = read_footer(replace(part, constants=()))[0].names
    folders = [
        f"{quote(key, safe='')}={NO_PARTITION if value is None else quote(value, safe='')}"
        for key, value in part.constants
        if key not in stored
    ]
    return "/".join([*folders, PurePosixPath(part.name).name])


def _arrow_column(values: pd.Series) -> pa.Array:
    """A column as Parquet holds it. One that mixes kinds of value, or time zones, becomes text."""
    if values.dtype != object:
        return pa.array(values, from_pandas=True)
    kinds = {(type(value), getattr(value, "tzinfo", None)) for value in values.dropna()}
    try:
        column = pa.array(values, from_pandas=True)
        if len(kinds) <= 1 and not isinstance(column.type, pa.BaseExtensionType):
            return column
    except (pa.ArrowException, OverflowError):
        pass
    return pa.array(values.map(str, na_action="ignore"), pa.string(), from_pandas=True)
