"""Where state lives. This module is light, so that it can be used before Prefect loads."""

import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from importlib import metadata
from pathlib import Path
from typing import Any
from uuid import uuid4

from filelock import FileLock, Timeout

from effectflow.schemas.errors import InputError


def slug(name: str) -> str:
    """A study's name as a file name or key. Different names never share one."""
    simple = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:50]
    return (
        simple
        if simple == name
        else f"{simple}-{sha256(name.encode()).hexdigest()[:6]}".lstrip("-")
    )


def is_held(lock: Path) -> bool:
    """Whether a living process holds a lock. The system frees the locks of one that dies."""
    try:
        with FileLock(lock, timeout=0):
            return False
    except Timeout:
        return True


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content))


def write_text(path: Path, text: str) -> None:
    """Replace a small file in one step, so that no reader sees half of it."""
    draft = path.with_name(f"{path.name}.{uuid4().hex}.draft")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_json(path: Path) -> Any:
    """A small file's content, or None if it is missing or damaged."""
    with suppress(OSError, ValueError):
        return json.loads(path.read_text(encoding="utf-8"))
    return None


def make_private(folder: Path) -> None:
    """Create a folder for its owner alone, or close one that is open to everyone. One that was
    shared with just a group stays so."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if folder.stat().st_mode & 0o007:
        with suppress(OSError):  # it is someone else's, or the disk has no such modes
            folder.chmod(0o700)


@dataclass(frozen=True)
class Workspace:
    """The folder that holds `mlruns/` and `.effectflow/`."""

    root: Path

    @classmethod
    def current(cls) -> "Workspace":
        root = Path(os.environ.get("EFFECTFLOW_HOME") or Path.cwd()).expanduser().resolve()
        if root.is_file():
            raise InputError(f"EFFECTFLOW_HOME names the file {root}. Name a folder.")
        return cls(root)

    @property
    def state(self) -> Path:
        return self.root / ".effectflow"

    @property
    def mlflow_database(self) -> Path:
        return self.root / "mlruns" / "mlflow.db"

    @property
    def artifacts(self) -> Path:
        return self.root / "mlruns" / "artifacts"

    @property
    def local_tracking_uri(self) -> str:
        path = self.mlflow_database.as_posix()
        if re.search("[%?]", path) and not metadata.version("sqlalchemy").startswith("2.0."):
            path = path.replace("%", "%25").replace("?", "%3F")  # 2.0 takes the path as it is
        return f"sqlite:///{path}"

    def folder(self, *names: str) -> Path:
        """A folder of the state, created if need be. The cache holds data, so it is private."""
        new = not self.state.is_dir()
        make_private(self.state)
        if new:
            (self.state / ".gitignore").write_text("*\n")
        path = self.state.joinpath(*names)
        path.mkdir(parents=True, exist_ok=True)
        return path

    def private_artifacts(self) -> Path:
        """The artifacts' folder, inside an `mlruns/` that is closed to others."""
        make_private(self.artifacts.parent)
        return self.artifacts

    def portable(self, path: Path) -> str:
        """A path in the form that follows the workspace when it moves. Join it to `root`."""
        path = path.resolve()
        return str(path.relative_to(self.root) if path.is_relative_to(self.root) else path)

    def lock_path(self, name: str) -> Path:
        return self.folder("locks") / f"{name}.lock"

    def announce(self, addresses: dict[str, str]) -> None:
        """Publish the servers' addresses. They count while the caller holds the lock "up"."""
        write_json(self.folder() / "servers.json", addresses)

    def withdraw(self) -> None:
        """Take the addresses back."""
        (self.state / "servers.json").unlink(missing_ok=True)

    def address(self, variable: str) -> str | None:
        """A server's address: from the environment, or else from a running `effectflow up`."""
        return os.environ.get(variable) or self.own_address(variable)

    def own_address(self, variable: str) -> str | None:
        """The address of a server that a running `effectflow up` has started here."""
        addresses = read_json(self.state / "servers.json")
        return addresses.get(variable) if addresses and is_held(self.lock_path("up")) else None
