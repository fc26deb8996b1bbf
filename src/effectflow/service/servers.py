"""Prefect's and MLflow's servers, started by their own commands on a workspace's stores."""

import os
from importlib import metadata
from pathlib import Path
from uuid import uuid4

from filelock import FileLock

from effectflow.service import logs
from effectflow.service.guard import Guard
from effectflow.service.processes import HOST, Child, Variables
from effectflow.tracking.probe import is_up
from effectflow.workspace.paths import Workspace, read_json, write_json

PREFECT_PORT, MLFLOW_PORT = 4200, 5000

_PREFECT_ORIGINS = "PREFECT_SERVER_CORS_ALLOWED_ORIGINS"
_MLFLOW_ORIGINS = "MLFLOW_SERVER_CORS_ALLOWED_ORIGINS"
_PREFECT = {
    # The memo would say that the blocks are registered, after a server that registered none.
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
    "PREFECT_SERVER_DATABASE_TIMEOUT": "60",
    "PY_KEY_VALUE_DISABLE_BEARTYPE": "true",  # a dependency's type checks, which are slow to load
    # One write per task event is most of a server's work on a sweep.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "200",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_BATCH_SIZE": "200",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "1",
}
_IDLE_SERVICES = (
    *("SCHEDULER", "LATE_RUNS", "FOREMAN", "CANCELLATION_CLEANUP", "PAUSE_EXPIRATIONS"),
    *("REPOSSESSOR", "CLEANUP_RECONCILER"),
)
_PRIVATE = {
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_UI_ENABLED": "false",
    # The command waits for its last task to be recorded.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "0.2",
    **{f"PREFECT_SERVER_SERVICES_{name}_ENABLED": "false" for name in _IDLE_SERVICES},
}
_LASTING = {
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "true",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "15",
    # Leases in memory would be lost in a restart, and a study's one slot with them.
    "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": (
        "prefect.server.concurrency.lease_storage.filesystem"
    ),
}
_MLFLOW = {
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_ENABLE_AI_GATEWAY": "false",
    "MLFLOW_TRACKING_URI": None,
}


def _migrated_note(workspace: Workspace) -> Path:
    return workspace.state / "prefect" / "migrated.json"


def needs_migration(workspace: Workspace) -> bool:
    """Whether Prefect's database is yet to be created, or brought to the installed version."""
    note = _migrated_note(workspace)
    current = read_json(note) == metadata.version("prefect")
    return not (current and note.with_name("prefect.db").exists())


class Server(Child):
    """A server's process, on a port of its own behind the guard."""

    url: str

    def __init__(
        self, title: str, command: list[str], variables: Variables, log: Path, guard: Guard
    ) -> None:
        self._guard = guard
        place = ["--host", HOST, "--port", str(guard.inner_port)]
        super().__init__(title, [*command, *place], variables, log)

    def wait(self) -> None:
        """Return once the server answers."""
        self.wait_until(lambda: is_up(self.url))

    def stop(self, patience: float = 15) -> None:
        super().stop(patience)
        self._guard.stop()


class PrefectServer(Server):
    """With a port, the full server and its UI. Without, a quicker one for a single command."""

    def __init__(self, workspace: Workspace, port: int | None = None) -> None:
        home = workspace.folder("prefect")
        self._private = port is None
        # Checking the schema takes a second, and processes that create it together collide.
        self._note = _migrated_note(workspace)
        self._migration = FileLock(workspace.lock_path("prefect"))
        self._migration.acquire()
        if not (migrate := needs_migration(workspace)):
            self._migration.release()
        # A page that found the inner port would not find the API, whose path there is a secret.
        guard = Guard(port or 0, _PREFECT_ORIGINS, f"/{uuid4().hex}/api")
        self.url = f"http://{HOST}:{guard.port}/api"
        inherited = [n for n in os.environ if n.startswith("PREFECT_") and _is_foreign(n)]
        variables = dict.fromkeys(inherited) | _PREFECT | (_PRIVATE if self._private else _LASTING)
        variables |= {
            "PREFECT_HOME": str(home),
            "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": str(migrate),
            "PREFECT_SERVER_API_BASE_PATH": guard.api_path,
            "PREFECT_SERVER_UI_API_URL": self.url,
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
            _PREFECT_ORIGINS: ",".join(guard.origins),
        }
        logs.remove_old(workspace.folder("logs"), "prefect-*.log")
        name = f"prefect-{uuid4().hex[:8]}" if self._private else "prefect"
        log = workspace.folder("logs") / f"{name}.log"
        super().__init__("Prefect's server", ["prefect", "server", "start"], variables, log, guard)

    def wait(self) -> None:
        super().wait()
        if self._migration.is_locked:
            write_json(self._note, metadata.version("prefect"))
            self._migration.release()

    def stop(self, patience: float = 15) -> None:
        """A command's own server has been waited for by now, so it gets little time to end."""
        healthy = self._process.poll() is None
        super().stop(3 if self._private else patience)
        self._migration.release(force=True)
        if self._private and healthy:
            self.log.unlink(missing_ok=True)


def _is_foreign(variable: str) -> bool:
    """Whether a variable of the user's points at another Prefect installation."""
    return any(part in variable for part in ("DATABASE", "PROFILE", "API_URL"))


class MLflowServer(Server):
    """MLflow's UI and API. Artifacts stay plain files, so they open with or without the server."""

    def __init__(self, workspace: Workspace, port: int) -> None:
        from effectflow.tracking.database import open_database

        open_database(workspace)
        guard = Guard(port, _MLFLOW_ORIGINS)
        self.url = f"http://{HOST}:{port}"
        command = [
            *("mlflow", "server", "--workers", "1", "--no-serve-artifacts"),
            *("--backend-store-uri", workspace.local_tracking_uri),
            *("--default-artifact-root", workspace.artifacts.as_uri()),
        ]
        variables = _MLFLOW | {_MLFLOW_ORIGINS: ",".join(guard.origins)}
        log = workspace.folder("logs") / "mlflow.log"
        super().__init__("MLflow's server", command, variables, log, guard)
