"""What passes between one of our flows and its caller in the same process.

Prefect stores and shows a flow's parameters, so they are plain descriptions. A data frame or a
learner arrives this way instead.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar
from uuid import UUID

from effectflow.analysis.frames import frame_snapshot
from effectflow.analysis.studies import is_frame, load_study
from effectflow.readers.sources import Snapshot
from effectflow.schemas.study import Study

P = ParamSpec("P")
T = TypeVar("T")


def scheduled_time() -> datetime | None:
    """When the deployment's run that we are in was due, however late it began."""
    context = getattr(sys.modules.get("prefect.context"), "FlowRunContext", None)
    run = context and context.get() and context.get().flow_run
    due = run and run.deployment_id and run.expected_start_time
    return datetime.fromtimestamp(int(due.timestamp()), UTC) if due else None


@dataclass(frozen=True)
class Request:
    """A study to run. It is `overridden` if it is not the study as written. A back-fill's
    run raises no `alerts`."""

    study: Study
    frame: Snapshot | None
    overridden: bool
    alerts: bool = True

    @classmethod
    def of(
        cls,
        study: str | Path | Mapping[str, Any],
        overrides: Mapping[str, Any] | None,
        data: Any,
        as_of: Any = None,
    ) -> "Request":
        replaced = data is not None and not (isinstance(study, Mapping) and "data" not in study)
        if isinstance(study, Mapping) and is_frame(study.get("data")):
            data = study["data"] if data is None else data
            study = {key: value for key, value in study.items() if key != "data"}
        loaded = load_study(study, overrides, data, scheduled_time() if as_of is None else as_of)
        options = tuple(loaded.header.data.given().items())
        frame = frame_snapshot(data, options) if is_frame(data) else None
        return cls(loaded, frame, bool(overrides) or replaced)


@dataclass
class Outcome:
    """What a flow run returned or raised."""

    flow_run: UUID
    value: Any = None
    error: BaseException | None = None


handed: ContextVar[Request | None] = ContextVar("request", default=None)
_outcomes: ContextVar[list[Outcome] | None] = ContextVar("outcomes", default=None)


@contextmanager
def _set(variable: ContextVar[T | None], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def handing_over(request: Request) -> Any:
    """Give the study flow its request, for as long as the context lasts."""
    return _set(handed, request)


def noting_outcomes(outcomes: list[Outcome]) -> Any:
    """Collect the outcomes of our flows' runs, for as long as the context lasts."""
    return _set(_outcomes, outcomes)


def reported(function: Callable[P, T]) -> Callable[P, T]:
    """Hand a flow's outcome to its caller directly, so that it can't be lost with the server."""

    @wraps(function)
    def reporting(*arguments: P.args, **keywords: P.kwargs) -> T:
        return _report(partial(function, *arguments, **keywords))

    return reporting


def _report(work: Callable[[], T]) -> T:
    """Dask pickles a flow with the globals that it names, so the context variable is named here."""
    from prefect.runtime import flow_run

    outcome = Outcome(UUID(flow_run.get_id()))
    if (outcomes := _outcomes.get()) is not None:
        outcomes.append(outcome)
    try:
        outcome.value = work()
    except BaseException as error:
        outcome.error = error
        raise
    return outcome.value
