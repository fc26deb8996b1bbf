"""The cache of stage values.

Prefect keeps a small record for each key and decides hits from it. The value sits beside that
record in a file of its own, which is written atomically and carries a checksum. Large arrays thus
never pass through JSON or a Dask scheduler, and a damaged file is recomputed, never misread.
"""

import errno
import hashlib
import os
import pickle
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO
from uuid import uuid4

from effectflow.readers import stores
from effectflow.schemas.errors import InputError, ServiceError
from effectflow.schemas.source import check_address, store_address

DEFAULT_GIGABYTES = 5.0
DEFAULT_DAYS = 30.0
_CHECKSUM_BYTES = 32


def write_failure(error: OSError, folder: Path) -> ServiceError:
    """The error for a file that could not be written."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return ServiceError(
            f"The disk that holds {folder} is full ({error.strerror}). Free some space, for "
            "example with 'effectflow cache prune --all', or set EFFECTFLOW_HOME to another "
            "disk. Then run again: finished stages are kept."
        )
    return ServiceError(f"Can't write to {folder}: {error.strerror}. Check EFFECTFLOW_HOME.")


@dataclass(frozen=True)
class Entry:
    """The place of one stage's value."""

    folder: Path
    key: str

    @property
    def path(self) -> Path:
        return self.folder / f"{self.key}.value"

    def exists(self) -> bool:
        return self.path.exists()

    def is_reachable(self) -> bool:
        """Whether this process sees the cache."""
        return self.folder.is_dir()

    def read(self) -> Any:
        with self.path.open("rb") as file:
            file.seek(_CHECKSUM_BYTES)
            return pickle.load(file)

    def save(self, value: Any) -> None:
        draft = self.folder / f"{self.key}.{uuid4().hex}.draft"
        try:
            with draft.open("w+b") as file:
                file.write(bytes(_CHECKSUM_BYTES))
                pickle.dump(value, file, protocol=5)
                checksum = self._checksum(file)
                file.seek(0)
                file.write(checksum)
            draft.replace(self.path)
        except OSError as error:
            raise write_failure(error, self.folder) from None
        finally:
            draft.unlink(missing_ok=True)

    def is_intact(self) -> bool:
        """Whether the value is there and whole. Asking counts as a use, for pruning."""
        try:
            with self.path.open("rb") as file:
                os.utime(self.path)
                return file.read(_CHECKSUM_BYTES) == self._checksum(file)
        except OSError:
            return False

    def _checksum(self, file: BinaryIO) -> bytes:
        file.seek(_CHECKSUM_BYTES)
        digest = hashlib.sha256(self.key.encode())
        while block := file.read(1 << 20):
            digest.update(block)
        return digest.digest()


@dataclass(frozen=True)
class StoredEntry(Entry):
    """A value on an object store, under the address `store`, which workers need no disk to see."""

    store: str

    def _located(self) -> tuple[Any, str]:
        system, prefix = stores.locate(self.store)
        return system, f"{prefix}/{self.path.name}"

    def exists(self) -> bool:
        with stores.reading(self.store):
            system, path = self._located()
            return bool(system.get_file_info(path).is_file)

    def is_reachable(self) -> bool:
        return True  # a store that isn't says so when it is used

    def _content(self) -> memoryview | None:
        """The pickle, if it is there and whole."""
        with stores.reading(self.store):
            system, path = self._located()
            try:
                with system.open_input_file(path) as file:
                    content = memoryview(file.read())
            except FileNotFoundError:
                return None
        found = content[_CHECKSUM_BYTES:]
        return found if content[:_CHECKSUM_BYTES] == self._digest(found) else None

    def _digest(self, content: bytes | memoryview) -> bytes:
        digest = hashlib.sha256(self.key.encode())
        digest.update(content)
        return digest.digest()

    def read(self) -> Any:
        return pickle.loads(self._content() or b"")

    def save(self, value: Any) -> None:
        content = pickle.dumps(value, protocol=5)
        with stores.reading(self.store, "can't be written"):
            system, path = self._located()
            with system.open_output_stream(path, None) as file:
                file.write(self._digest(content))
                file.write(content)

    def is_intact(self) -> bool:
        return self._content() is not None


def store() -> str | None:
    """The address of the cache, if it is on an object store."""
    if not (given := os.environ.get("EFFECTFLOW_CACHE")):
        return None
    with suppress(InputError):
        check_address(given)
        if address := store_address(given):
            return address
    raise InputError(
        "EFFECTFLOW_CACHE must be an object store's address, such as s3://bucket/cache, with no "
        "credentials in it. For a cache on another disk, set EFFECTFLOW_HOME."
    )


@lru_cache(maxsize=16)
def load(entry: Entry) -> Any:
    """A value that this run has saved or found intact. Tasks in one process share recent ones."""
    try:
        return entry.read()
    except (OSError, EOFError, pickle.UnpicklingError):
        raise ServiceError(
            f"The cache file {entry.path.name} was removed or changed during the run. Run again."
        ) from None


@dataclass(frozen=True)
class Usage:
    """A number of cached stages, and the space that they take."""

    entries: int
    bytes: int


def _files_by_key(folder: Path) -> list[tuple[float, int, list[Path]]]:
    """Each key's time of last use, size and files, the most recent first."""
    found: dict[str, tuple[float, int, list[Path]]] = {}
    for path in folder.glob("*"):
        with suppress(FileNotFoundError):
            status, key = path.stat(), path.name.partition(".")[0]
            used, size, paths = found.get(key, (0.0, 0, []))
            found[key] = max(used, status.st_mtime), size + status.st_size, [*paths, path]
    return sorted(found.values(), reverse=True)


def usage(folder: Path) -> Usage:
    """What the cache holds."""
    keys = _files_by_key(folder)
    return Usage(len(keys), sum(size for _, size, _ in keys))


def prune(folder: Path, gigabytes: float, days: float, keep_since: float) -> Usage:
    """Remove what is older than `days`, then the least recently used beyond `gigabytes`.

    Whatever was used after the time `keep_since` stays, since a live run may need it.
    """
    kept = removed = freed = 0
    for used, size, paths in _files_by_key(folder):
        wanted = kept + size <= gigabytes * 1e9 and time.time() - used < days * 86400
        if wanted or used >= keep_since:
            kept += size
            continue
        for path in paths:
            path.unlink(missing_ok=True)
        removed, freed = removed + 1, freed + size
    return Usage(removed, freed)


def limits() -> tuple[float, float]:
    """The gigabytes and days to which every run prunes the cache."""

    def read(variable: str, default: float) -> float:
        with suppress(ValueError):
            if (value := float(os.environ.get(variable) or default)) >= 0:
                return value
        raise InputError(f"{variable} must be a number of 0 or more, such as {default:g}.")

    return read("EFFECTFLOW_CACHE_GB", DEFAULT_GIGABYTES), read(
        "EFFECTFLOW_CACHE_DAYS", DEFAULT_DAYS
    )
