"""The workspace's own MLflow database, with no server."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from urllib.parse import unquote

import pytest
from filelock import FileLock

from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import ServiceError
from effectflow.tracking import database as own
from effectflow.tracking import notices
from effectflow.tracking.entries import Content
from effectflow.tracking.runs import TrackedRun
from effectflow.tracking.store import Store
from effectflow.workspace import memory
from effectflow.workspace.identity import identities
from effectflow.workspace.liveness import Marker, leave, orphans
from effectflow.workspace.paths import Workspace
from tests.commands import OUTSIDE
from tests.service.servers import Gate, mlflow_client, mlflow_runs


@pytest.fixture(autouse=True)
def no_server(monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)


def record(workspace, name="study"):
    folder = workspace.folder("files")
    (folder / "report.html").write_text("a report")
    tags = {"effectflow.kind": "study", "mlflow.source.name": str(workspace.root / "a.yaml")}
    run = TrackedRun(Store(workspace), name, AsOf.of(), {}, tags)
    run.log(Content({"estimate": 1.0, "std_error": 0.5}, folder=folder))
    run.end()
    return run


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    workspace = Workspace(tmp_path_factory.mktemp("template").resolve())
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        record(workspace)
    return workspace


@pytest.fixture
def workspace(template, tmp_path):
    """Not yet opened, since MLflow checks a database's schema only once in a process."""
    copied = Workspace(shutil.copytree(template.root, tmp_path / "here (100%)").resolve())
    own._replace_root(copied.mlflow_database, template.root, copied.root)
    return copied


def revision(database):
    with closing(sqlite3.connect(database)) as connection:
        return connection.execute("SELECT version_num FROM alembic_version").fetchone()[0]


def artifacts(run):
    return Path(unquote(run.info.artifact_uri).removeprefix("file://"))


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.mark.parametrize("relocate", [shutil.move, shutil.copytree])
def test_a_relocated_workspace_keeps_its_runs_and_leaves_the_original_alone(
    workspace, tmp_path, relocate
):
    served = [str(workspace.root / "studies"), str(tmp_path / "outside.yaml")]
    (workspace.state / "served.json").write_text(json.dumps(served))  # as 0.1.0 wrote it
    code = identities(workspace)[0]
    leave(workspace, Marker("a-run", "study"))
    there = Workspace(Path(relocate(workspace.root, tmp_path / "there")))
    before = snapshot(workspace.root)
    record(there)
    for run in mlflow_runs(there.root, "study"):
        folder = artifacts(run)
        assert folder.is_relative_to(there.root) and (folder / "report.html").exists()
        assert run.data.tags["mlflow.source.name"] == str(there.root / "a.yaml")
    assert memory.served(there) == [there.root / "studies", tmp_path / "outside.yaml"]
    moved = relocate is shutil.move
    assert (identities(there)[0] == code, len(list(orphans(there)))) == (moved, moved)
    assert snapshot(workspace.root) == before
    assert workspace.root.exists() != moved


def test_a_copy_whose_paths_cannot_be_changed_still_leaves_the_original_alone(
    workspace, tmp_path, monkeypatch
):
    monkeypatch.setattr(own, "_replace_root", lambda *_: None)
    copy = Workspace(shutil.copytree(workspace.root, tmp_path / "copy"))
    before = snapshot(workspace.root)
    with notices.collected() as said:
        record(copy)
    assert snapshot(workspace.root) == before
    assert "in another workspace" in said[0]
    assert mlflow_runs(copy.root, "study")[-1].data.metrics["estimate"] == 1


def test_a_teams_database_keeps_artifacts_in_no_ones_workspace(workspace, tmp_path, monkeypatch):
    shared = Path(shutil.copy(workspace.mlflow_database, tmp_path / "team.db"))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{shared}")
    for user in ("first", "second"):
        run = record(Workspace(tmp_path / user), "shared")
        folder = artifacts(run.store.connect().get_run(run.run_id))
        assert folder.is_relative_to(tmp_path / "artifacts") and (folder / "report.html").exists()
    monkeypatch.setenv("MLFLOW_DEFAULT_ARTIFACT_ROOT", str(tmp_path / "named"))
    run = record(Workspace(tmp_path / "first"), "placed")
    assert (tmp_path / "named" / run.run_id / "artifacts/report.html").exists()


@pytest.mark.xdist_group("served")
def test_on_databricks_an_experiments_name_is_a_path(up, tmp_path, monkeypatch):
    variables = {"MLFLOW_TRACKING_URI": "databricks", "MLFLOW_ENABLE_DB_SDK": "false"}
    variables |= {"DATABRICKS_HOST": up.mlflow, "DATABRICKS_TOKEN": "none"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    store = Store(Workspace(tmp_path))
    created = store.experiment("lakehouse")
    assert mlflow_client(up.workspace).get_experiment(created).name == "/Shared/lakehouse"
    assert (store.find_experiment("lakehouse"), store.studies()) == (created, ["lakehouse"])


def test_a_backup_is_kept_only_if_a_migration_was_due(workspace):
    (workspace.state / "mlflow-schema.json").unlink()
    Store(workspace).connect()
    assert list(workspace.mlflow_database.parent.glob("*.backup")) == []


def test_mlruns_is_closed_to_others_but_may_be_shared_with_a_group(template, workspace):
    assert template.mlflow_database.parent.stat().st_mode & 0o777 == 0o700
    for given, left in ((0o755, 0o700), (0o750, 0o750)):
        workspace.mlflow_database.parent.chmod(given)
        Store(workspace).connect()
        assert workspace.mlflow_database.parent.stat().st_mode & 0o777 == left


@pytest.mark.skipif(
    version("mlflow").startswith("3.1."), reason="its last migration can't be undone"
)
def test_an_older_schema_is_backed_up_and_migrated(workspace):
    from alembic import command
    from mlflow.store.db.utils import _get_alembic_config

    database = workspace.mlflow_database
    newest = revision(database)
    command.downgrade(_get_alembic_config(workspace.local_tracking_uri), "-1")
    older = revision(database)
    record(workspace)
    [backup] = database.parent.glob("*.backup")
    assert revision(backup) == older != newest == revision(database)
    assert len(mlflow_runs(workspace.root, "study")) == 2


def test_a_newer_schema_is_left_as_it_is_and_the_remedy_is_given(workspace):
    with closing(sqlite3.connect(workspace.mlflow_database)) as database, database:
        database.execute("UPDATE alembic_version SET version_num = 'from_the_future'")
    with pytest.raises(ServiceError, match=r"newer MLflow.*pip install --upgrade mlflow"):
        record(workspace)
    assert revision(workspace.mlflow_database) == "from_the_future"


def test_if_the_server_of_up_goes_away_the_run_goes_to_its_database(workspace, monkeypatch):
    monkeypatch.setattr("effectflow.tracking._own_process", True)
    with Gate(0) as closed, FileLock(workspace.lock_path("up")):
        workspace.announce({"MLFLOW_TRACKING_URI": f"http://127.0.0.1:{closed.port}"})
        run = record(workspace)
    assert mlflow_runs(workspace.root, "study")[-1].info.run_id == run.run_id


HOST = """
import logging, os, re
names = ["", "mlflow", "alembic", "urllib3", "sqlalchemy.engine"]
import alembic, urllib3
for name in names:
    logging.getLogger(name).setLevel(logging.WARNING + 1)

def state():
    variables = {k: v for k, v in os.environ.items() if re.search("MLFLOW|PREFECT|TRACK", k)}
    loggers = [logging.getLogger(name) for name in names]
    return variables, [(each.level, each.disabled, each.handlers[:]) for each in loggers]

before = state()
import effectflow.tasks
from effectflow.schemas.as_of import AsOf
from effectflow.tracking.runs import TrackedRun
from effectflow.tracking.store import Store
from effectflow.workspace.paths import Workspace

Store(Workspace.current()).connect()
assert state() == before, state()
import mlflow
with mlflow.start_run() as own:
    TrackedRun(Store(Workspace.current()), "study", AsOf.of(), {}, {}).end()
    assert mlflow.active_run().info.run_id == own.info.run_id
assert [each[:2] for each in state()[1]] == [each[:2] for each in before[1]]
"""


def test_a_hosts_mlflow_settings_log_levels_and_active_run_are_left_alone(tmp_path):
    variables = {k: v for k, v in os.environ.items() if not k.startswith(OUTSIDE)}
    variables["MLFLOW_TRACKING_URI"] = Workspace(tmp_path.resolve()).local_tracking_uri
    subprocess.run([sys.executable, "-c", HOST], env=variables, cwd=tmp_path, check=True)
