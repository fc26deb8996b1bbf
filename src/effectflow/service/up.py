"""`effectflow up`: both servers and the schedules, started together and stopped together."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from effectflow.schemas.errors import InputError, ServiceError, refuse_all
from effectflow.service import logs, profile
from effectflow.service.catalog import scan
from effectflow.service.processes import Child, claim_port
from effectflow.service.profile import PREFECT
from effectflow.service.servers import MLFLOW_PORT, PREFECT_PORT, MLflowServer, PrefectServer
from effectflow.service.status import Status
from effectflow.tracking import alerts, webhooks
from effectflow.tracking.database import open_database
from effectflow.tracking.probe import is_up
from effectflow.tracking.store import MLFLOW
from effectflow.workspace import memory
from effectflow.workspace.liveness import earliest_start
from effectflow.workspace.paths import Workspace

_PORTS = {PREFECT: ("--prefect-port", PREFECT_PORT), MLFLOW: ("--mlflow-port", MLFLOW_PORT)}
_GRACE_SECONDS = 30


@dataclass
class Service:
    """What is running, and where."""

    workspace: Workspace
    addresses: dict[str, str]
    children: Sequence[Child]
    status: Status

    def watch(self, say: Callable[[str], None]) -> None:
        """Wait until interrupted. If one part stops, that is an error, and the rest stop too."""
        try:
            while True:
                for child in self.children:
                    child.check()
                    logs.rotate(child.log)
                self._report_changes(say)
                time.sleep(0.5)
        except ServiceError:
            self._raise_alarm("'effectflow up' has stopped, because a part of it did.", say)
            deadline = time.monotonic() + _GRACE_SECONDS  # for live runs to record their results
            while earliest_start(self.workspace) < time.time() and time.monotonic() < deadline:
                time.sleep(0.2)
            raise

    def _report_changes(self, say: Callable[[str], None]) -> None:
        before, self.status = self.status, Status.read(self.workspace) or self.status
        for line in self.status.changes_since(before):
            say(line)
        if before.connected and not self.status.connected:
            self._raise_alarm("Prefect is not answering.", say)

    def _raise_alarm(self, cause: str, say: Callable[[str], None]) -> None:
        for name, variable in self.status.webhooks.items():
            message = f"The study is not being run. {cause}"
            if problem := webhooks.post(variable, name, alerts.STOPPED, message, {}):
                say(f"Warning: {problem}")


def _choose_targets(workspace: Workspace, named: Sequence[Path]) -> list[Path]:
    """With none named: those served last time, or else the current folder. It is an error only if
    there is something to serve and none of it can be."""
    if not named and workspace.mlflow_database.exists():
        open_database(workspace)  # which notices a move, and brings the list of targets along
    targets = [path.resolve() for path in named] or memory.served(workspace) or [Path.cwd()]
    catalog = scan(workspace, targets)
    if not catalog.studies:
        refuse_all(catalog.problems, "What was to be served")
        if named:
            raise InputError(f"There is no study file in {named[0]}. Name a study's .yaml file.")
    return targets


def _shared_servers(prefect_port: int | None) -> dict[str, str]:
    """The servers that the user has named. A port on the command line outranks a profile."""
    shared = {name: url for name in _PORTS if (url := os.environ.get(name))}
    if PREFECT not in shared and prefect_port is None and (url := profile.configured_server()):
        shared[PREFECT] = url
    if PREFECT in shared and not is_up(shared[PREFECT], 30):
        raise ServiceError(profile.unreachable(shared[PREFECT]))
    return shared


def _port(variable: str, asked: int | None, shared: dict[str, str]) -> int | None:
    """The port of a server to start, or None if a team's is used."""
    flag, default = _PORTS[variable]
    if variable in shared:
        if asked is not None:
            raise InputError(f"{variable} names a server already. Unset it, or leave out {flag}.")
        return None
    port = default if asked is None else asked
    try:
        return claim_port(port)
    except OSError as error:
        raise ServiceError(
            f"Can't use port {port}: {os.strerror(error.errno or 0).lower()}. Stop the program "
            f"that holds it, or choose another port with {flag}."
        ) from None


@contextmanager
def _sole_service(workspace: Workspace) -> Iterator[None]:
    lock = FileLock(workspace.lock_path("up"))
    try:
        lock.acquire(timeout=1)
    except Timeout:
        raise ServiceError(
            f"'effectflow up' is already running in {workspace.root}. Stop that one first."
        ) from None
    try:
        workspace.withdraw()
        yield
    finally:
        lock.release()


@contextmanager
def started(
    workspace: Workspace, named: Sequence[Path], prefect_port: int | None, mlflow_port: int | None
) -> Iterator[Service]:
    """Start whichever servers the user hasn't named, and serve the studies."""
    targets = _choose_targets(workspace, named)
    with ExitStack() as stack:
        stack.enter_context(_sole_service(workspace))
        shared = _shared_servers(prefect_port)
        ports = _port(PREFECT, prefect_port, shared), _port(MLFLOW, mlflow_port, shared)
        servers = _start_servers(stack, workspace, *ports)
        own = {variable: server.url for variable, server in servers.items()}
        workspace.announce(own)
        stack.callback(workspace.withdraw)
        scheduler, status = _serve(stack, workspace, targets, own.get(PREFECT))
        if not status.runs:
            refuse_all(status.problems, "What was to be served")
        if named:
            memory.remember_served(workspace, targets)
        yield Service(workspace, shared | own, [*servers.values(), scheduler], status)


def _start_servers(
    stack: ExitStack, workspace: Workspace, prefect_port: int | None, mlflow_port: int | None
) -> dict[str, PrefectServer | MLflowServer]:
    if prefect_port and prefect_port == mlflow_port:
        raise InputError("--prefect-port and --mlflow-port are the same. Give two ports.")
    servers: dict[str, PrefectServer | MLflowServer] = {}
    if prefect_port:
        servers[PREFECT] = stack.enter_context(PrefectServer(workspace, prefect_port))
    if mlflow_port:
        servers[MLFLOW] = stack.enter_context(MLflowServer(workspace, mlflow_port))
    for server in servers.values():
        server.wait()
    return servers


def _serve(
    stack: ExitStack, workspace: Workspace, targets: Sequence[Path], own_prefect: str | None
) -> tuple[Child, Status]:
    Status.clear(workspace)
    if own_prefect:
        variables = profile.own_home(workspace.folder("prefect")) | {PREFECT: own_prefect}
    else:
        variables = profile.configured_variables()
    variables["EFFECTFLOW_HOME"] = str(workspace.root)
    variables["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "WARNING"
    arguments = ["effectflow.service.serving", *map(str, targets)]
    log = workspace.folder("logs") / "schedules.log"
    child = stack.enter_context(Child("The scheduler", arguments, variables, log))
    return child, child.wait_until(lambda: Status.read(workspace))
