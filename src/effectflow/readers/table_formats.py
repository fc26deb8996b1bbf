"""Delta Lake, Iceberg and Hudi tables. Their folders keep overwritten and deleted files, and only
their logs say which files count. Delta's log is read, and the others are refused."""

import re
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from effectflow.readers import stores
from effectflow.schemas.errors import InputError
from effectflow.schemas.source import STORE_ADDRESS

Constants = tuple[tuple[str, str | None], ...]

_MARKERS = {
    "_delta_log": "Delta Lake",
    ".hoodie": "Hudi",
    "metadata": "Iceberg",
    "_spark_metadata": "Spark streaming",
}
_ELSEWHERE = (
    "Read it with its own library and pass the data frame, query it with 'url' and 'query', or "
    "export it as plain Parquet."
)


def current_files(
    source: str, root: str, names: Sequence[str], whole: bool
) -> dict[str, Constants]:
    """Those of the files under `root` that count, each with the columns that a log gives it.

    `whole` says that `names` are all of the folder's files.
    """
    paths = {PurePosixPath(root, name): name for name in names}
    current: dict[str, Constants] = dict.fromkeys(names, ())
    for folder, kind in _tables(stores.locate(source)[0], root, list(paths)):
        address = stores.address_of(str(folder), source)
        if kind != "Delta Lake":
            raise InputError(
                f"{address} is a table of {kind}'s, whose folder may keep files that no longer "
                f"count, and its log is not read. {_ELSEWHERE}"
            )
        live = {folder / name: constants for name, constants in _delta_files(address).items()}
        for path, name in paths.items():
            if path in live:
                current[name] = live[path]
            elif path.is_relative_to(folder):
                del current[name]
        for path in live.keys() - paths.keys():
            if whole and (path.is_relative_to(root) or folder.is_relative_to(root)):
                raise InputError(
                    f"The log of the Delta table {address} lists {path}, which is not in its "
                    "folder. Copy the whole table, or run again if it was being written."
                )
    return current


def _tables(
    system: fs.FileSystem, root: str, files: Sequence[PurePosixPath]
) -> Iterator[tuple[PurePosixPath, str]]:
    """The tables that the files lie in, which may start above the source's own folder."""
    folders = {file.parent for file in files} | {PurePosixPath(root)}
    folders = {above for folder in folders for above in (folder, *folder.parents)}
    found: list[PurePosixPath] = []
    for folder in sorted(folders):
        if folder.name and "=" not in folder.name and not any(map(folder.is_relative_to, found)):
            for marker, kind in _MARKERS.items():
                iceberg = kind == "Iceberg"
                if (not iceberg or folder / "data" in folders) and _is_log(system, folder / marker):
                    found.append(folder)
                    yield folder, kind
                    break


def _is_log(system: fs.FileSystem, folder: PurePosixPath) -> bool:
    try:
        if folder.name != "metadata":
            return system.get_file_info(str(folder)).type == fs.FileType.Directory
        listed = system.get_file_info(fs.FileSelector(str(folder), allow_not_found=True))
    except OSError as error:
        if re.search("(?i)denied|forbidden|permission|not a directory", str(error)):
            return False  # one may be allowed into a folder, and not into those above it
        raise
    return any(".metadata.json" in info.base_name for info in listed)


def _delta_files(address: str) -> dict[str, Constants]:
    """Each current file's path. A column that was added after the file is missing in its rows."""
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise InputError(
            f"{address} is a Delta Lake table, whose log says which files count. To read it, "
            "install the extra 'lake': pip install '.[lake]' in the clone."
        ) from None
    uri, options = address, {}
    if parts := STORE_ADDRESS.fullmatch(address):
        uri = address.removesuffix(parts["options"] or "")
        if parts["scheme"] == "s3" and (server := stores.s3_server(parts["options"] or "")):
            endpoint, region = server.values()
            plain = str(endpoint.startswith("http:")).lower()
            options = {"aws_endpoint_url": endpoint, "aws_region": region, "aws_allow_http": plain}
    try:
        table = DeltaTable(uri, storage_options=options or None)
        actions = pa.table(table.get_add_actions(flatten=False))
        features = table.protocol().reader_features or ()
        deleted = "deletionVectors" in features and len(pa.table(table.deletion_vectors()))
    except (DeltaError, OSError) as error:
        reason = stores.without_secrets(error)
        raise InputError(
            f"The log of the Delta table {address} can't be read ({reason}). {_ELSEWHERE}"
        ) from None
    about = table.metadata()
    if deleted or about.configuration.get("delta.columnMapping.mode", "none") != "none":
        feature = "deletion vectors" if deleted else "column mapping"
        raise InputError(
            f"The Delta table {address} uses {feature}, which is not read. {_ELSEWHERE}"
        )
    gaps = dict.fromkeys(field.name for field in table.schema().fields)
    values = {
        name: actions["partition"].combine_chunks().field(name).cast(pa.string()).to_pylist()
        for name in (about.partition_columns if len(actions) else ())
    }
    return {
        unquote(path): tuple((gaps | {name: own[i] for name, own in values.items()}).items())
        for i, path in enumerate(actions["path"].to_pylist())
    }
