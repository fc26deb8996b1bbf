"""Take a snapshot of a data source: a file, a query, an example, a scenario or a frame."""

import os
from collections.abc import Mapping, Sequence
from copy import copy
from hashlib import sha256
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import ValidationError

from effectflow.designs.scenarios import get_scenario
from effectflow.numerics.threads import in_background
from effectflow.readers import files
from effectflow.readers.examples import read_example
from effectflow.readers.frames import is_frame
from effectflow.readers.parts import Part, list_parts, of_folders
from effectflow.readers.sources import Snapshot
from effectflow.schemas.errors import InputError
from effectflow.schemas.limits import within_memory
from effectflow.schemas.source import STORE_ADDRESS, Source, check_address, store_address
from effectflow.tables.table import frame_of, from_values

_DIGESTED_AT_ONCE = 4_000_000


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
    path = str(source.path)
    parts = STORE_ADDRESS.fullmatch(store_address(path) or "")
    name = Path(parts["bucket"] + parts["key"] if parts else path).name
    if source.partitioned:
        check_address(path)
        listed = tuple(list_parts(path))
        return Snapshot(name, _digest_of(listed), (*options, ("partitioned", True)), listed)
    with within_memory(f"Reading {name}"):
        content = files.fetch(path, source.format)
    options += (("suffix", files.suffix_of(name)),)
    large = isinstance(content, bytes) and len(content) > _DIGESTED_AT_ONCE
    digested: Any = in_background(_digest_of, content) if large else _digest_of(content)
    return Snapshot(name, digested, options, content)


def _digest_of(content: bytes | tuple[Part, ...]) -> str:
    """Of the content, or of the addresses and versions of the files that have not been read."""
    if isinstance(content, bytes):
        return sha256(content).hexdigest()
    if content[0].content is None:
        return _digest_of(repr(content).encode())
    return digest_of_parts(content, [sha256(part.content or b"").digest() for part in content])


def digest_of_parts(parts: Sequence[Part], digests: Sequence[bytes]) -> str:
    """A Parquet source's digest from that of each file's content, wherever the files are."""
    if not parts[0].name:
        return digests[0].hex()
    files = [(part.name, digest) for part, digest in zip(parts, digests, strict=True)]
    logged = [part.constants for part in parts if part.constants != of_folders(part.name)]
    return _digest_of(repr([*files, *logged]).encode())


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
    # Some checks read the frame later, by when its owner may have sorted it or dropped rows.
    return Snapshot(
        "data frame", None, (), copy(data) if not hasattr(data, "iloc") else data.iloc[:]
    )


def _source_of(values: Mapping[str, Any]) -> Source:
    values = {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in values.items()}
    try:
        return Source.model_validate(values)
    except ValidationError as failure:  # not chained, because it holds the address
        reasons = [": ".join([*map(str, e["loc"][:1]), e["msg"]]) for e in failure.errors()]
    raise InputError(f"The data's options are not valid. {'. '.join(reasons)}.")
