"""The work that reaches outside, and so is never cached: fetching, reporting and tracking."""

import logging
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.states import State

from effectflow.analysis.frames import frame_snapshot
from effectflow.analysis.snapshots import snapshot_of, take_snapshot
from effectflow.readers.frames import is_frame
from effectflow.readers.sources import Snapshot
from effectflow.schemas.errors import InputError, LastingError, ServiceError
from effectflow.schemas.operations import Alert
from effectflow.schemas.redaction import redact
from effectflow.schemas.source import Source
from effectflow.tracking import alerts, notices
from effectflow.tracking.entries import Content
from effectflow.tracking.prefect_records import LAST_TASK
from effectflow.tracking.runs import TrackedRun
from effectflow.workspace.cache import write_failure

T = TypeVar("T")

DELAYS = (1, 2, 4, 8)


def log(message: str, level: int = logging.INFO) -> None:
    """Add a line to the run's log in Prefect."""
    get_run_logger().log(level, "%s", message)


def _is_an_outage(task: Any, task_run: Any, state: State[Any]) -> bool:
    if not isinstance(state.data, ServiceError) or isinstance(state.data, LastingError):
        return False
    log("That may be a brief outage; trying again.", logging.WARNING)
    return True


def through_outages() -> dict[str, Any]:
    """The options with which Prefect retries a task. Bad input is never retried."""
    delays = {"retries": len(DELAYS), "retry_delay_seconds": list(DELAYS)}
    return {**delays, "retry_condition_fn": _is_an_outage}


def last_task(work: Callable[[], T]) -> T:
    """Do a flow's reporting and tracking as its last task. The work is a closure, so that its
    data and any credentials are no parameters of the task."""

    @task(name=LAST_TASK, task_run_name=LAST_TASK, cache_policy=NO_CACHE, persist_result=False)
    def run() -> T:
        return work()

    return run()


def fetch(data: Any) -> Snapshot:
    """Take the data as it is now."""
    if isinstance(data, Snapshot):
        return data
    if is_frame(data):
        return frame_snapshot(data)
    return take_snapshot(data) if isinstance(data, Source) else snapshot_of(data)


def persistently(work: Callable[[], T]) -> T:
    """Do MLflow's work as a task that Prefect retries, so the work must bear repeating. Its errors
    can quote an address with a password, and Prefect logs them, so none is raised or chained."""

    options = {"cache_policy": NO_CACHE, "persist_result": False, **through_outages()}

    @task(name="record", task_run_name="record in MLflow", **options)
    def run() -> T:
        try:
            return work()
        except (InputError, LastingError) as error:
            failure: ServiceError = LastingError(str(error))
        except Exception as error:
            reason = redact(str(error)) or type(error).__name__
            failure = ServiceError(textwrap.shorten(reason, 500, placeholder=" ..."))
        raise failure

    return run()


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


def finish(
    run: TrackedRun, content: Content, rule: Alert | None, status: str = "FINISHED"
) -> Sequence[alerts.Raised]:
    """Log the content and any alerts, and only then give the run its status."""
    reviews: list[alerts.Review] = []

    def record() -> None:
        if not reviews:  # a run that has ended would be compared with itself
            reviews.append(alerts.review(run, content, rule))
        run.log(replace(content, tags={**content.tags, **reviews[0].tags()}))
        run.end(status)

    persistently(record)
    log(f"MLflow run: {run.link() or run.run_id}")
    notices.warn(reviews[0].clash)
    notices.deliver(run.experiment, reviews[0].alerts, run.webhook_env, **run.identifiers())
    return reviews[0].alerts
