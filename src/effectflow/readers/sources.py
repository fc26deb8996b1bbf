"""Take a snapshot of a data source, and read a table from it.

A snapshot holds the content itself beside its digest. A file that is replaced in mid-run
therefore can't be read under the old file's cache key.
"""

import hashlib
import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from effectflow.readers.examples import read_example
from effectflow.readers.frames import read_frame
from effectflow.readers.table import Table
from effectflow.schemas.errors import InputError
from effectflow.schemas.source import ReadOptions, Source
from effectflow.simulators import get_scenario


@dataclass(frozen=True)
class Snapshot:
    """Data at one moment. The cache key covers `digest` and `options`, and not the rest."""

    name: str = field(compare=False)
    digest: str | None
    options: tuple[Any, ...]
    content: Any = field(compare=False, repr=False)


def take_snapshot(source: Source) -> Snapshot:
    """Fetch a source's content. An outage raises `ServiceError`, so that it can be retried."""
    if name := source.simulator or source.example:
        frame = (
            read_example(name)
            if source.example
            else get_scenario(name).draw(source.rows, source.seed or 0)
        )
        digest = hashlib.sha256(pd.util.hash_pandas_object(frame).to_numpy().data).hexdigest()
        return Snapshot(name, digest, tuple(frame.columns), frame)
    path = Path(str(source.path))
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Can't read the data file {path}: {error.strerror}.") from None
    return Snapshot(path.name, hashlib.sha256(content).hexdigest(), (path.suffix.lower(),), content)


def snapshot_of(data: Any) -> Snapshot:
    """A snapshot of what was passed to `estimate`: a frame or a path."""
    if isinstance(data, str | Path):
        return take_snapshot(Source(path=str(data)))
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"The data must be a data frame or a path, not {type(data).__name__}.")
    return Snapshot("data frame", None, (), data)


def read_table(snapshot: Snapshot, wanted: tuple[str, ...]) -> Table:
    """Parse a snapshot. `wanted` holds the names and patterns of the columns needed."""
    if isinstance(snapshot.content, pd.DataFrame):
        return read_frame(snapshot.content, wanted, ReadOptions())
    readers = {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".dta": pd.read_stata}
    reader = readers.get(snapshot.options[0], pd.read_csv)
    try:
        return read_frame(reader(io.BytesIO(snapshot.content)), wanted, ReadOptions())
    except ValueError as error:
        raise InputError(f"Can't read {snapshot.name}: {error}") from None
