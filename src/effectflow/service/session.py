"""A connection to Prefect for the length of one command."""

import errno
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from functools import partial
from importlib import import_module
from shutil import disk_usage
from typing import TYPE_CHECKING, Any, Self

from effectflow.schemas.errors import IncompleteSweepError, InputError, ServiceError, TrackingError
from effectflow.service import profile
from effectflow.service.outage import connected_to, send_queued
from effectflow.service.processes import HOST, proxy_exemption
from effectflow.service.profile import PREFECT
from effectflow.service.servers import PREFECT_PORT, PrefectServer, needs_migration
from effectflow.service.surroundings import quiet_console
from effectflow.tracking import is_own_process, variables
from effectflow.tracking.probe import is_up
from effectflow.workspace.cache import write_failure
from effectflow.workspace.paths import Workspace

if TYPE_CHECKING:
    from effectflow.execution.caller import Outcome

_PATIENCE_SECONDS = 10
# Nothing is cached in a new workspace, and there is time to load these while its database is made.
_FIRST_RUN_NEEDS = ("matplotlib.figure", "matplotlib.backends.backend_svg", "scipy.special")


@contextmanager
def _blaming_a_full_disk(workspace: Workspace) -> Iterator[None]:
    """The servers' databases report a full disk in many ways, few of them clear."""
    try:
        yield
    except Exception as error:
        explained = isinstance(error, InputError | TrackingError | IncompleteSweepError)
        if not explained and workspace.root.is_dir() and disk_usage(workspace.root).free < 1e6:
            full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            raise write_failure(full, workspace.root) from error
        raise


def _off_the_event_loop(work: Callable[[], None]) -> None:
    """Do some work in another thread: under a notebook's loop, Prefect hands back coroutines."""
    with ThreadPoolExecutor(1) as thread:
        thread.submit(copy_context().run, work).result()


def _inside_a_flow() -> bool:
    context = sys.modules.get("prefect.context")
    return bool(context and (context.FlowRunContext.get() or context.TaskRunContext.get()))


class Session:
    """Uses the server of the flow that it is in; or that of PREFECT_API_URL, of `effectflow up` or
    of the user's profile, in that order; or else starts one."""

    def __init__(self) -> None:
        self.workspace = Workspace.current()
        self.outcomes: list[Outcome] = []
        self._connected = _inside_a_flow()
        self._url = self.workspace.address(PREFECT)
        if self._url is None and not self._connected:
            self._url = profile.configured_server()
        self._server: PrefectServer | None = None
        self._stack = ExitStack()

    @property
    def must_start_server(self) -> bool:
        return self._url is None and not self._connected

    def call(self, module: str, name: str, /, **parameters: Any) -> Any:
        """Run a flow of this package. It is imported while the server starts."""
        from effectflow.execution.caller import noting_outcomes

        with _blaming_a_full_disk(self.workspace):
            if not self._connected:
                self._connect(module)
            flow, begun = getattr(import_module(module), name), len(self.outcomes)
            try:
                with noting_outcomes(self.outcomes):
                    return flow(**parameters)
            except Exception as error:
                outcome = next(iter(self.outcomes[begun:]), None)
                if self._url is None or (outcome and outcome.error is error):
                    raise
                if outcome is None and is_up(self._url):
                    raise
            return self._without_prefect(outcome)

    def _without_prefect(self, outcome: "Outcome | None") -> Any:
        """The server was lost, and with it only Prefect's own record of the run's end."""
        from effectflow.tracking import notices

        if outcome is None:
            raise ServiceError(f"Prefect at {self._url} went down before the run began. Run again.")
        notices.warn(
            f"Prefect at {self._url} went down during the run, so its record of the run is "
            "incomplete. The run's files and its MLflow record are not affected."
        )
        if outcome.error is not None:
            raise outcome.error
        return outcome.value

    def _start_server(self) -> PrefectServer:
        self._server = self._server or self._stack.enter_context(PrefectServer(self.workspace))
        return self._server

    def _connect(self, module: str) -> None:
        enter = self._stack.enter_context
        server = self._start_server() if self._url is None else None
        url = server.url if server else str(self._url)
        own = server is not None or url == self.workspace.own_address(PREFECT)
        enter(variables(proxy_exemption()))
        if own and is_own_process():
            enter(variables(profile.own_home(self.workspace.folder("prefect"))))
        import_module(module)
        enter(quiet_console())
        if server:
            self._await(server)
        enter(connected_to(url))
        if server:
            self._stack.callback(self._wait_for_records)
        elif not own:
            _check_reachable(url)
        self._stack.callback(_off_the_event_loop, partial(send_queued, url))
        self._url, self._connected = url, True

    def _await(self, server: PrefectServer) -> None:
        from prefect.settings import PREFECT_UI_URL, temporary_settings

        from effectflow.tracking.store import Store

        # This server has no UI. Links go to where `effectflow up` will show the run.
        link: dict[Any, str] = {PREFECT_UI_URL: f"http://{HOST}:{PREFECT_PORT}"}
        self._stack.enter_context(temporary_settings(link))
        with suppress(Exception):  # the flow meets the same fault, and knows what to do
            Store(self.workspace).connect()
        for module in _FIRST_RUN_NEEDS if needs_migration(self.workspace) else ():
            import_module(module)
        server.wait()

    def _wait_for_records(self) -> None:
        """A server records tasks after the fact, so let it catch up before it is stopped."""
        from effectflow.tracking.prefect_records import recorded

        seen, deadline = -1, 0.0
        with suppress(Exception):
            while is_up(str(self._url), 3):
                count, complete = recorded([outcome.flow_run for outcome in self.outcomes])
                if count > seen:
                    seen, deadline = count, time.monotonic() + _PATIENCE_SECONDS
                if complete or time.monotonic() > deadline:
                    return
                time.sleep(0.05)

    def __enter__(self) -> Self:
        # A server takes longest to load, so it starts first. One that is to create or migrate its
        # database waits for the input to be checked, so that a refusal leaves nothing behind.
        if self.must_start_server and not needs_migration(self.workspace):
            with _blaming_a_full_disk(self.workspace):
                self._start_server()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()


def _check_reachable(url: str) -> None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if error := client.api_healthcheck():
            raise ServiceError(profile.unreachable(url, error))
