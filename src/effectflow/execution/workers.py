"""Where tasks run: in threads, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from numbers import Integral
from typing import TYPE_CHECKING, Any

from effectflow.numerics.threads import cores
from effectflow.schemas.errors import InputError, ServiceError
from effectflow.tracking import NO_TELEMETRY, variables

if TYPE_CHECKING:
    from prefect.task_runners import TaskRunner

LOCAL = "local"
_BUSY_SECONDS = 2
_WORKERS_START = "distributed.nanny.pre-spawn-environ"
_LARGE_GRAPH = "distributed.admin.large-graph-warning-threshold"
_WORKER_VARIABLES = NO_TELEMETRY | {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL"}


def check_workers(workers: int | None, dask: str | None) -> None:
    """Refuse a choice that can't be honoured."""
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"'workers' must be a whole number of at least 1, not {workers!r}.")
    if dask is not None and find_spec("prefect_dask") is None:
        raise InputError("Dask needs the extra 'dask'. In the clone, run: pip install '.[dask]'")
    if dask not in (None, LOCAL) and workers is not None:
        raise InputError("A Dask scheduler has its own workers. Give its address or 'workers'.")


@contextmanager
def task_runner(workers: int | None, dask: str | None) -> Iterator[tuple["TaskRunner[Any]", int]]:
    """A started task runner, and the number of threads that its tasks share."""
    count = int(workers or cores())
    if dask is None:
        with _threads(count) as threads:
            yield threads, count
    else:
        with _cluster(count, dask) as cluster:
            yield cluster, 1


@contextmanager
def _threads(count: int) -> Iterator["TaskRunner[Any]"]:
    """A thread can't be stopped. After an interruption, one that is still busy is left behind."""
    from prefect.task_runners import ThreadPoolTaskRunner

    with ExitStack() as stack:
        try:
            yield stack.enter_context(ThreadPoolTaskRunner[Any](max_workers=count))
        except Exception:
            raise
        except BaseException:
            closing = threading.Thread(target=stack.pop_all().close, daemon=True)
            closing.start()
            closing.join(_BUSY_SECONDS)
            raise


@contextmanager
def _children_deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal signals every process of a command. Only this one should act, and then stop the
    others in order. Those started meanwhile inherit the blocked signal."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    multiprocessing.get_context("spawn").Lock()  # starts Python's tracker, which would unblock it
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _cluster(workers: int, address: str) -> Iterator["TaskRunner[Any]"]:
    import dask
    from prefect_dask import DaskTaskRunner

    from effectflow.tracking.prefect_records import server_is_up

    local = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "memory_limit": 0,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": logging.CRITICAL,
        "env": {name: os.environ.get(name, value) for name, value in _WORKER_VARIABLES.items()},
    }
    with ExitStack() as stack:
        # Dask's own setting hands every freed array back to the system, which slows the refits.
        trimming = {f"{_WORKERS_START}.MALLOC_TRIM_THRESHOLD_": None}
        stack.enter_context(dask.config.set({**trimming, _LARGE_GRAPH: "1 TB"}))
        # To hand those variables to its workers, Dask sets them in this process, and leaves them.
        handed = [*dask.config.get(_WORKERS_START), "PYTHONHASHSEED", "MALLOC_TRIM_THRESHOLD_"]
        stack.enter_context(variables({name: os.environ.get(name) for name in handed}))
        options: dict[str, Any] = (
            {"cluster_kwargs": local} if address == LOCAL else {"address": address}
        )
        try:
            with _children_deaf_to_ctrl_c():
                given = DaskTaskRunner(**options, client_kwargs={"timeout": 30})
                client = (runner := stack.enter_context(given)).client
        except (OSError, ValueError) as error:
            raise ServiceError(f"Can't use the Dask cluster {address!r}: {error}") from None
        try:
            yield runner
        finally:
            if address == LOCAL and server_is_up():
                with suppress(Exception):  # a worker that has died has nothing left to send
                    client.run(_flush)


async def _flush() -> None:
    """Send a worker's last log lines, which Prefect gathers for two seconds at a time."""
    from prefect.logging.handlers import APILogHandler

    await APILogHandler.aflush()
