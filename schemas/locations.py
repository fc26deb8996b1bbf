"""A recorded study names its data by a relative path, so that it can be shared and moved.

A tracked run notes beside its study the folder that the path started from. That folder is tried
when the data is not beside the study, so the study also reruns where the run left it.
"""

import glob
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from effectflow.schemas.source import DATABASE_FILE, Source

DATA_FOLDER = "data_folder.txt"


def portable(data: Any, folder: Path) -> tuple[Any, dict[str, str]]:
    """A `data` setting with no absolute path, and the file that notes where its path starts:
    at the study's `folder` if the data is under that, and else at the data's own."""
    if (local := _local(data)) is None or not (path := Path(local)).is_absolute():
        return data, {}
    if folder not in path.parents:
        folder = next((above for above in path.parents if above.is_dir()), path.parent)
    short = path.relative_to(folder).as_posix()
    short = f"./{short}" if short.startswith("~") else short
    note = {DATA_FOLDER: f"{folder}\n"}
    if not isinstance(data, Mapping):
        return short, note
    key = "path" if "path" in data else "url"
    return {**data, key: data[key].replace(local, short, 1)}, note


def data_folder(source: Source, folder: Path) -> Path:
    """Where the relative path of a study in `folder` starts."""
    local, note = _local(source.public()), folder / DATA_FOLDER
    if local is None or not note.is_file():
        return folder
    noted = Path(note.read_text("utf-8", "replace").removesuffix("\n"))
    return next((place for place in (folder, noted) if _holds(place, local)), folder)


def _holds(folder: Path, path: str) -> bool:
    found = glob.iglob(path, root_dir=folder, recursive=True)  # noqa: PTH207
    return (folder / path).exists() or any(found)


def _local(data: Any) -> str | None:
    """The path in a `data` setting, which may be a database's file."""
    if not isinstance(data, Mapping):
        return str(data)
    parts = DATABASE_FILE.fullmatch(data.get("url", ""))
    return parts[2] if parts else data.get("path")
