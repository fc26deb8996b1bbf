"""The tasks that reach outside, and so are never cached: fetching, reporting and tracking."""

import logging
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.states import State

from effectflow.readers.sources import Snapshot, take_snapshot
from effectflow.schemas.errors import ServiceError
from effectflow.schemas.source import Source
from effectflow.tasks.cache import write_failure
from effectflow.tasks.mlflow_store import without_secrets
from effectflow.tasks.records import LAST_TASK
from effectflow.tasks.retries import retried
from effectflow.tasks.stage_tasks import PrefectRunner

T = TypeVar("T")


def log(message: str, level: int = logging.INFO) -> None:
    """Add a line to the run's log in Prefect."""
    get_run_logger().log(level, "%s", message)


def _warn(message: str) -> None:
    log(message, logging.WARNING)


def step(name: str, work: Callable[[], T], after: Any = None) -> State[T]:
    """Do some work as a task, in this process. The work is a closure, so that its data and any
    credentials are no parameters of the task."""

    @task(name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False)
    def run() -> T:
        return work()

    return run(return_state=True, wait_for=after)


def fetch(runner: PrefectRunner, source: Source) -> Snapshot:
    """Take the data as it is now. The later stages are cached on its content."""
    state = step("fetch", lambda: retried(lambda: take_snapshot(source), ServiceError, _warn))
    snapshot = state.result()
    assert isinstance(snapshot, Snapshot) and state.state_details.task_run_id
    runner.note_fetch(snapshot, state.state_details.task_run_id)
    return snapshot


def track(work: Callable[[], None], after: Any = None) -> None:
    """Do MLflow's work as the last task. Its errors can quote an address with a password, and
    Prefect logs them, so they are replaced."""

    def masked() -> None:
        try:
            return work()
        except Exception as error:
            message = textwrap.shorten(without_secrets(str(error)), 240, placeholder=" ...")
        raise ServiceError(message)

    step(LAST_TASK, masked, after).result()


def persistently(work: Callable[[], T]) -> T:
    """Do some of MLflow's work, through a brief outage."""
    return retried(work, Exception, _warn)


def write_files(folder: Path, files: Mapping[str, str]) -> None:
    """Write each file whole, or not at all."""
    try:
        for name, content in files.items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f"{path.name}.draft")
            try:
                draft.write_text(content, encoding="utf-8")
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise write_failure(error, folder) from None
