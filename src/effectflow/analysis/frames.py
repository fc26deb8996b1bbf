"""A data frame as a snapshot that can key the cache."""

from collections.abc import Iterator
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from effectflow.readers.sources import Snapshot


@dataclass(frozen=True)
class FrameSnapshot(Snapshot):
    """Its digest depends on how the frame lies in memory, so a result doesn't record it."""


def frame_snapshot(frame: Any, options: tuple[tuple[str, Any], ...] = ()) -> FrameSnapshot:
    """A frame as it is now. Changing it afterwards changes neither the content nor the digest."""
    if isinstance(frame, pd.DataFrame):
        frame = frame.copy(deep=not _copies_on_write())
        levels = [i for i, name in enumerate(frame.index.names) if name is not None]
        columns = [*frame.items()]
        columns += [((i, frame.index.names[i]), frame.index.get_level_values(i)) for i in levels]
    else:
        frame = frame.clone() if hasattr(frame, "clone") else frame
        names = getattr(frame, "column_names", None) or frame.columns
        columns = [(name, frame.select([name])) for name in names]
    digest = sha256(repr((type(frame), frame.shape)).encode())
    for name, column in columns:
        for part in (repr(name).encode(), *_content(column)):
            digest.update(memoryview(part).nbytes.to_bytes(8))
            digest.update(part)
    return FrameSnapshot("data frame", digest.hexdigest(), options, frame)


def _copies_on_write() -> bool:
    """Whether a shallow copy is safe from changes to the original, as it is from pandas 3 on."""
    return not pd.__version__.startswith("2.") or pd.get_option("mode.copy_on_write") is True


def _content(column: Any) -> Iterator[Any]:
    """Buffers that differ whenever the column's type or any of its values does."""
    if not isinstance(column, pd.Series | pd.Index):
        try:
            yield _arrow_bytes(pa.table(column))
        except (pa.ArrowException, TypeError, ValueError):
            yield repr(column.rows()).encode()
        return
    yield str(column.dtype).encode()
    if isinstance(column.dtype, np.dtype) and not column.dtype.hasobject:
        yield np.ascontiguousarray(column.to_numpy()).view(np.uint8).data
        return
    try:
        if column.dtype != object:
            yield _arrow_bytes(pa.table([pa.array(column.array)], names=[""]))
            return
    except (pa.ArrowException, TypeError, ValueError):
        yield repr(list(getattr(column.dtype, "categories", ()))).encode()
        yield repr(getattr(column.dtype, "ordered", None)).encode()
    yield repr(column.tolist()).encode()


def _arrow_bytes(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()
