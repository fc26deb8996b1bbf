"""List the files of a source, on a disk or an object store, and read columns of one Parquet file.

A `Part` is small and holds no credentials, so it can be a stage's argument, and be read in any
process. Reading one that has changed since it was listed is an error.
"""

import glob
import os
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import TypeVar
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs
from pyarrow.parquet import FileMetaData, ParquetFile

from effectflow.readers import stores
from effectflow.readers.table_formats import Constants, current_files
from effectflow.schemas.errors import InputError, LastingError, suggest
from effectflow.schemas.source import store_address
from effectflow.tables.columns import is_pattern

A = TypeVar("A")
B = TypeVar("B")

NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_HIDDEN = re.compile(r"(^|/)(\.|_[^=/]*(/|$))")
_REQUESTS_AT_ONCE = 16
_BUFFER_BYTES = 1 << 20
_NOT_PARQUET = "is not valid Parquet"
_PARQUET_ONLY = "is not one of the valid Parquet files that a folder or a pattern must hold"


@dataclass(frozen=True)
class Part:
    """One file at one moment.

    `name` is its path within the source, or "" if the source is this file. `version` changes
    whenever the file is written. `constants` are the columns that the file may lack, with their
    value in all its rows: that of a folder such as year=2019, or a table's log. A small file may
    carry its `content`.
    """

    name: str
    address: str
    size: int
    version: str
    constants: Constants = ()
    content: bytes | None = field(default=None, compare=False, repr=False)


def list_parts(source: str) -> list[Part]:
    """The files of a path, a folder or a pattern, by name. Hidden and empty files in a folder are
    left out, and so are those that a Delta table no longer uses."""
    source = store_address(source) or str(Path(source).expanduser().absolute())
    with stores.reading(source):
        system, path = stores.locate(source)
        kind = system.get_file_info(path).type
        if kind == fs.FileType.File:
            return [Part("", source, *_version(source))]
        if kind == fs.FileType.NotFound and not is_pattern(path):
            raise InputError(f"The data file {source} does not exist.{_nearest(system, path)}")
        search = _on_disk if isinstance(system, fs.LocalFileSystem) else _in_store
        root, names = search(system, path, kind == fs.FileType.Directory)
        names = sorted(name for name in names if not _HIDDEN.search(name))
        current = current_files(source, root, names, whole=root == path)

    def part(name: str) -> Part:
        address = stores.address_of(f"{root.rstrip('/')}/{name}", source)
        with stores.reading(address):
            return Part(name, address, *_version(address), current[name] or of_folders(name))

    if not (parts := [found for found in at_once(part, list(current)) if found.size]):
        raise InputError(f"No data file was found at {source}. Check the path.")
    return parts


def _nearest(system: fs.FileSystem, path: str) -> str:
    try:
        beside = system.get_file_info(fs.FileSelector(str(PurePath(path).parent)))
    except OSError:
        return ""
    return suggest(PurePath(path).name, (info.base_name for info in beside))


def _on_disk(system: fs.FileSystem, path: str, whole: bool) -> tuple[str, list[str]]:
    root = next(folder for folder in (Path(path), *Path(path).parents) if folder.is_dir())
    pattern = "**/*" if whole else str(Path(path).relative_to(root))
    found = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
    return str(root), [PurePath(name).as_posix() for name in found if (root / name).is_file()]


def _in_store(system: fs.FileSystem, path: str, whole: bool) -> tuple[str, list[str]]:
    root = path if whole else re.split(r"[*?\[]", path)[0].rpartition("/")[0]
    pattern = "**" if whole else path[len(root) + 1 :]
    deep = "/" in pattern or "**" in pattern
    listed = system.get_file_info(fs.FileSelector(root, allow_not_found=True, recursive=deep))
    marks = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
    pieces = re.findall(r"\*\*/?|\[[^]]+\]|.", pattern)
    fits = "".join(
        marks.get(piece) or (piece.replace("[!", "[^") if len(piece) > 1 else re.escape(piece))
        for piece in pieces
    )
    names = (info.path[len(root) + 1 :] for info in listed if info.is_file)
    return root, [name for name in names if re.fullmatch(fits, name)]


def of_folders(name: str) -> Constants:
    """The columns that a path's folders supply, such as year=2019."""
    pairs = (map(unquote, folder.split("=", 1)) for folder in name.split("/")[:-1] if "=" in folder)
    return tuple((key, None if value == NO_PARTITION else value) for key, value in pairs)


def _version(address: str) -> tuple[int, str]:
    """A file's size and version. The time of writing alone can be set back, or be too coarse."""
    system, path = stores.locate(address)
    if isinstance(system, fs.LocalFileSystem):
        about = os.stat(path)  # noqa: PTH116
        return about.st_size, f"{about.st_mtime_ns} {about.st_ctime_ns}"
    with system.open_input_file(path) as file:
        tags = {key.lower(): value for key, value in file.metadata().items()}
        tag = tags.get("etag") or tags.get("generation")
        return file.size(), tag.decode() if tag else str(system.get_file_info(path).mtime_ns)


def at_once(work: Callable[[A], B], items: Sequence[A]) -> list[B]:
    """Map over work that mostly waits for a disk or a network."""
    if len(items) < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE, "effectflow") as pool:
        return list(pool.map(work, items))


def require_unchanged(part: Part) -> None:
    """Refuse a file that has been written or removed since it was listed."""
    try:
        with stores.reading(part.address):
            same = part.content is not None or _version(part.address) == (part.size, part.version)
    except InputError:
        same = False
    if not same:
        raise LastingError(f"{part.address} changed while the study was running. Run it again.")


@contextmanager
def _opened(part: Part) -> Iterator[pa.NativeFile]:
    try:
        with stores.reading(part.name or "it", _PARQUET_ONLY if part.name else _NOT_PARQUET):
            if part.content is not None:
                yield pa.BufferReader(part.content)
                return
            system, path = stores.locate(part.address)
            with system.open_input_file(path) as file:
                yield file
    finally:
        require_unchanged(part)


def read_bytes(part: Part, count: int | None = None) -> bytes:
    """A file's content as it is now, or its first bytes."""
    with stores.reading(part.address):
        system, path = stores.locate(part.address)
        with system.open_input_file(path) as file:
            return file.read(count)


def _parquet(file: pa.NativeFile, footer: FileMetaData | None = None) -> ParquetFile:
    """Spark's INT96 times are read in microseconds, since nanoseconds wrap round past 2262."""
    remote = not isinstance(file, pa.BufferReader | pa.OSFile)
    return ParquetFile(file, metadata=footer, coerce_int96_timestamp_unit="us", pre_buffer=remote)


def read_footer(part: Part) -> tuple[pa.Schema, FileMetaData]:
    """A file's columns, with its constants as text; and its row groups with their statistics."""
    with _opened(part) as file:
        parquet = _parquet(file)
        schema = parquet.schema_arrow
    for name, value in dict(part.constants).items():
        if name not in schema.names:
            schema = schema.append(pa.field(name, pa.null() if value is None else pa.string()))
    return schema, parquet.metadata


def read_groups(
    part: Part,
    columns: Sequence[str],
    groups: Sequence[int] | None = None,
    footer: FileMetaData | None = None,
) -> Iterator[pa.Table]:
    """The named columns, for each of a file's row groups, or of the given ones. Constants are
    columns like any other, and one that the file lacks is left out."""
    with _opened(part) as file:
        parquet = _parquet(file, footer)
        own = set(parquet.schema_arrow.names)
        stored = [name for name in columns if name in own]
        constants = {k: v for k, v in part.constants if k in columns and k not in own}
        for group in range(parquet.num_row_groups) if groups is None else groups:
            table = parquet.read_row_group(group, stored)
            rows = table.num_rows
            for name, value in constants.items():
                table = table.append_column(name, pa.repeat(value, rows))
            yield table.replace_schema_metadata() if table.num_columns else table


def read_batches(
    part: Part, columns: Sequence[str], groups: Sequence[int] | None, rows: int
) -> Iterator[pa.Table]:
    """The same, at most so many rows at a time, however large a row group is."""
    with _opened(part) as file:
        parquet = ParquetFile(
            file, coerce_int96_timestamp_unit="us", buffer_size=_BUFFER_BYTES, pre_buffer=False
        )
        own = set(parquet.schema_arrow.names)
        stored = [name for name in columns if name in own]
        constants = {k: v for k, v in part.constants if k in columns and k not in own}
        for batch in parquet.iter_batches(rows, groups, stored, use_threads=False):
            found = {name: pa.repeat(value, batch.num_rows) for name, value in constants.items()}
            yield pa.table({name: batch[name] for name in stored} | found)


def read_part(part: Part, columns: Sequence[str]) -> pa.Table:
    """The named columns of a whole file."""
    if groups := list(read_groups(part, columns)):
        return pa.concat_tables(groups)
    return pa.schema(f for f in read_footer(part)[0] if f.name in columns).empty_table()
