"""Opening the workspace's own MLflow database: after a move, a copy, or an upgrade of MLflow."""

import logging
import os
import shlex
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from filelock import FileLock

from effectflow.schemas.errors import LastingError, ServiceError
from effectflow.tracking import NO_TELEMETRY, load, loggers_kept
from effectflow.workspace.memory import rebase_served
from effectflow.workspace.paths import Workspace, make_private, read_json, write_json

_SECONDS = 60


def client_of(uri: str) -> Any:
    """MLflow's client. It is always told a run's id, so the active run is neither read nor set."""
    load("mlflow")
    from mlflow import MlflowClient

    if uri.startswith(("http", "databricks")):
        return MlflowClient(uri, registry_uri=uri)
    # Each time that MLflow 3.1 opens a database, it resets all logging, and logs two lines.
    migrations, known = logging.getLogger("alembic.runtime.migration"), logging.root.manager
    names = [k for k, v in list(known.loggerDict.items()) if isinstance(v, logging.Logger)]
    migrations.addFilter(_is_a_warning)
    try:
        with loggers_kept(["", "alembic", "sqlalchemy.engine", *names]):
            return MlflowClient(uri, registry_uri=uri)
    finally:
        migrations.removeFilter(_is_a_warning)


def _is_a_warning(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.WARNING


def open_database(workspace: Workspace) -> Any:
    """A client on the database, which is created, migrated or pointed at this place if need be."""
    database = workspace.mlflow_database
    make_private(database.parent)
    note = workspace.state / "mlflow-schema.json"
    with FileLock(workspace.lock_path("mlflow")):  # processes that create it together collide
        if not database.exists():
            _create(workspace)
        elif read_json(note) != _state(database):
            _migrate(workspace)
        try:
            client = client_of(workspace.local_tracking_uri)
        except Exception:  # the database is not the one that the note is about
            _migrate(workspace)
            client = client_of(workspace.local_tracking_uri)
        write_json(note, _state(database))
        _follow_move(workspace, client)
        return client


def _connection(database: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(database, timeout=_SECONDS))


def _state(database: Path) -> list[Any]:
    """MLflow's version, and the counter that SQLite raises whenever the tables' form changes."""
    with _connection(database) as connection:
        return [metadata.version("mlflow"), *connection.execute("PRAGMA schema_version").fetchone()]


def _copy(source: Path, target: Path) -> None:
    """Copy a database whole, even while it is open elsewhere."""
    with _connection(source) as reader, _connection(target) as writer:
        reader.backup(writer)


def _python(*arguments: str) -> subprocess.CompletedProcess[str]:
    """MLflow's migrations run in another process, since some versions' reset all logging."""
    command, variables = [sys.executable, "-P", *arguments], NO_TELEMETRY | dict(os.environ)
    return subprocess.run(
        command, capture_output=True, text=True, errors="replace", check=False, env=variables
    )


def _create(workspace: Workspace) -> None:
    """Make the database whole, or not at all."""
    draft = Path(f"{workspace.mlflow_database}.draft")
    draft.unlink(missing_ok=True)
    opening = "import sys, mlflow; mlflow.MlflowClient(sys.argv[1]).search_experiments()"
    done = _python("-c", opening, f"{workspace.local_tracking_uri}.draft")
    if done.returncode != 0:
        reason = done.stderr.strip().rpartition("\n")[2]
        raise ServiceError(f"MLflow could not create {workspace.mlflow_database}: {reason}")
    draft.replace(workspace.mlflow_database)


def _migrate(workspace: Workspace) -> None:
    """Back up first. If no migration was due, or it fails, the backup goes again."""
    database = workspace.mlflow_database
    backup = database.with_name(f"mlflow-{datetime.now(UTC):%Y%m%d-%H%M%S}.backup")
    _copy(database, backup)
    with _connection(database) as watcher:  # SQLite tells it whether anyone else has written
        before = watcher.execute("PRAGMA data_version").fetchall()
        done = _python("-m", "mlflow", "db", "upgrade", workspace.local_tracking_uri)
        unchanged = watcher.execute("PRAGMA data_version").fetchall() == before
    if done.returncode == 0:
        if unchanged:
            backup.unlink()
        return
    _copy(backup, database)
    backup.unlink()
    installed = f"MLflow {metadata.version('mlflow')}"
    if "Can't locate revision" in done.stderr:
        raise LastingError(
            f"{database} was written by a newer MLflow than {installed}, and is unchanged. Run: "
            f"{shlex.quote(sys.executable)} -m pip install --upgrade mlflow"
        )
    raise LastingError(
        f"{installed} could not migrate {database}, which is unchanged. Keep a copy of it, and "
        f"to see why, run: {shlex.join(done.args)}"
    )


def workspace_of(location: str) -> Path | None:
    """The workspace whose `mlruns/artifacts` an experiment's location is, if it is any's."""
    if not location.startswith("file:"):
        return None
    folder = Path(url2pathname(urlsplit(location).path))
    return folder.parent.parent if Workspace(folder.parent.parent).artifacts == folder else None


def _follow_move(workspace: Workspace, client: Any) -> None:
    """MLflow stores absolute paths. If those of our studies lie in another workspace, this one was
    moved or copied from there, so point them here. The other place is only read."""
    for experiment in client.search_experiments(load("mlflow").entities.ViewType.ALL):
        root = workspace_of(experiment.artifact_location)
        if root is None or root == workspace.root:
            continue
        ours = "tags.`effectflow.kind` LIKE '%'"
        runs = client.search_runs([experiment.experiment_id], ours, max_results=50_000)
        for run in runs:
            home = workspace.artifacts / run.info.run_id
            with suppress(OSError):  # 0.1.0 went on writing to the former place
                if not home.exists():
                    shutil.copytree(Workspace(root).artifacts / home.name, home)
        if runs:
            rebase_served(workspace, [root])
            _replace_root(workspace.mlflow_database, root, workspace.root)


def _replace_root(database: Path, old: Path, new: Path) -> None:
    """The one use of MLflow's tables, which has no way to change where a run's artifacts are. If
    they have changed form, nothing is written, and `Store` keeps new files out of the old place."""
    before, after = Workspace(old).artifacts.as_uri(), Workspace(new).artifacts.as_uri()
    changes = [
        ("experiments", "artifact_location", "1", before, after),
        ("runs", "artifact_uri", "1", before, after),
        ("logged_models", "artifact_location", "1", before, after),
        ("tags", "value", "key = 'mlflow.source.name'", str(old), str(new)),
    ]
    with suppress(sqlite3.OperationalError), _connection(database) as connection, connection:
        for table, column, condition, start, replacement in changes:
            connection.execute(
                f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                f"WHERE {condition} AND instr({column} || '/', :old || '/') = 1",
                {"old": start, "new": replacement},
            )
