"""Opening a run's record, and ending it truthfully whatever happens."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from prefect.context import FlowRunContext
from prefect.runtime import flow_run, task_run
from prefect.utilities.urls import url_for

from effectflow.execution import limits, outside
from effectflow.schemas.errors import InputError, TimeLimitError
from effectflow.schemas.redaction import redact
from effectflow.tracking import alerts, claim_process, notices, prefect_records
from effectflow.tracking.entries import Content
from effectflow.tracking.orphans import close_orphans
from effectflow.tracking.runs import TrackedRun
from effectflow.tracking.store import PREFECT_LINK, PREFECT_RUN
from effectflow.workspace.liveness import Marker, alive, leave
from effectflow.workspace.paths import Workspace

_LONGEST_EXIT_SECONDS = 600


def is_deployed() -> bool:
    context = FlowRunContext.get()
    return bool(context and context.flow_run and context.flow_run.deployment_id)


def with_origin(given: Mapping[str, str]) -> dict[str, str]:
    """Tags, with those that say what started the run and where Prefect shows it."""
    trigger = "deployment" if is_deployed() else "direct"
    if "auto-scheduled" in flow_run.get_tags():
        trigger = "schedule"
    identifier = flow_run.get_id()  # a task that is called outside any flow has only its own
    tags = {
        **given,
        PREFECT_RUN: str(identifier or task_run.get_id()),
        "effectflow.trigger": trigger,
    }
    if link := url_for("flow-run" if identifier else "task-run", obj_id=tags[PREFECT_RUN]):
        tags[PREFECT_LINK] = redact(link)
    return tags


@contextmanager
def accounted_for(workspace: Workspace, tracked: TrackedRun) -> Iterator[None]:
    """See to it that a flow run is closed, if need be by a later one, and that a deployment's
    process doesn't outlast it."""
    if is_deployed():
        claim_process()
    marker = Marker(
        tracked.tags[PREFECT_RUN], tracked.experiment, tracked.alerts, tracked.webhook_env
    )
    ended, hung = "FAILED", False
    try:
        with alive(workspace, marker):
            yield
        ended = "FINISHED"
    except TimeLimitError:
        hung = True
        raise
    finally:
        if unheard := not prefect_records.server_is_up():
            with suppress(OSError):
                leave(workspace, replace(marker, ended=ended))
        if is_deployed():
            limits.end_process_within(
                limits.GRACE_SECONDS if hung or unheard else _LONGEST_EXIT_SECONDS
            )


@contextmanager
def recorded(
    workspace: Workspace, tracked: TrackedRun, call: Callable[[Callable[[], Any]], Any]
) -> Iterator[None]:
    """Open the MLflow run. If the work fails, say so there and raise an alert, through `call`."""
    try:
        _open(workspace, tracked)
        yield
    except BaseException as error:
        with suppress(Exception):  # the first error is the one to report
            call(partial(_end_badly, tracked, error))
        raise


def _open(workspace: Workspace, tracked: TrackedRun) -> None:
    """An outage at the start must not hold up the estimate. The last task tries again."""
    try:
        tracked.open()
        close_orphans(workspace, tracked.store)
    except InputError:
        raise
    except Exception as error:
        outside.log(f"MLflow is not answering ({type(error).__name__}).", logging.WARNING)


def _end_badly(tracked: TrackedRun, error: BaseException) -> None:
    """Whoever pressed Ctrl-C needs no alert."""
    kind, failed = type(error).__name__, isinstance(error, Exception)
    alert = alerts.failure(kind) if failed else alerts.crash("it was told to stop")
    due = [alert] if tracked.alerts and not isinstance(error, KeyboardInterrupt) else []
    with suppress(Exception):
        tracked.log(Content(tags=alert.tags if due else {}))
        if not tracked.ended:
            tracked.fail(kind, "FAILED" if failed else "KILLED")
    notices.deliver(tracked.experiment, due, tracked.webhook_env, **tracked.identifiers())
