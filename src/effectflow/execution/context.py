"""What every flow does around its own work: take its turn, be tracked, and leave things tidy."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

from filelock import FileLock
from prefect.context import FlowRunContext
from prefect.runtime import flow_run

from effectflow.execution import outside
from effectflow.execution.caller import scheduled_time
from effectflow.execution.endings import accounted_for, is_deployed, recorded, with_origin
from effectflow.execution.limits import SERVED_SECONDS, interruptible, time_limit
from effectflow.execution.stage_tasks import Pool, PrefectRunner
from effectflow.execution.workers import check_workers, task_runner
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import InputError, LastingError, ServiceError, TrackingError
from effectflow.schemas.results import RunRecord
from effectflow.schemas.study import Header, Study
from effectflow.tracking import notices, pages, webhooks
from effectflow.tracking.alerts import Raised
from effectflow.tracking.probe import without_login
from effectflow.tracking.runs import TrackedRun
from effectflow.tracking.store import PREFECT_RUN, Store
from effectflow.workspace import cache
from effectflow.workspace.liveness import earliest_start
from effectflow.workspace.memory import Known, remember, salvage
from effectflow.workspace.paths import Workspace, is_held, slug

_GUEST_GRACE_SECONDS = 3600


@dataclass
class Run:
    """One MLflow run, the folder for its files, and where its stages are computed."""

    pool: Pool
    tracked: TrackedRun
    folder: Path
    header: Header | None = None
    study: Study | None = None
    alerts: Sequence[Raised] = ()

    def runner(self) -> PrefectRunner:
        return PrefectRunner(self.pool, Workspace.current().folder("cache"))

    def record(self, runner: PrefectRunner) -> RunRecord:
        return RunRecord(
            mlflow_run_id=self.tracked.run_id,
            tracking_uri=without_login(self.tracked.store.uri),
            as_of=self.tracked.as_of.moment.isoformat(),
            prefect_run_id=self.tracked.tags[PREFECT_RUN],
            report=str(self.folder / "report.html"),
            result=str(self.folder / "result.json"),
            stages=tuple(runner.ledger().stages.values()),
            alerts=tuple({"event": item.event, "message": item.message} for item in self.alerts),
        )

    def save(
        self,
        files: Mapping[str, str],
        track: Callable[[], Sequence[Raised]],
        result: Callable[[], Any],
    ) -> None:
        """Write the run's files, and only then fill and end the MLflow run. If that fails, the
        error carries the result."""
        outside.write_files(self.folder, files)
        self.tracked.report = self.folder / "report.html"
        try:
            self.alerts = track()
        except ServiceError as cause:
            when = "then" if isinstance(cause, LastingError) else "when MLflow is back"
            error = TrackingError(
                f"Tracking failed: MLflow did not record this run at {self.tracked.store.uri} "
                f"({cause}). The result is saved in {self.folder}. Run again {when}: the stages "
                "are cached."
            )
            error.result = result()
            raise error from None


# The run that one of our own flows has opened. In a user's flow there is none.
current: ContextVar[Run | None] = ContextVar("run", default=None)


@contextmanager
def tracked_run(
    name: str,
    settings: Mapping[str, Any],
    tags: Mapping[str, str],
    workers: int | None,
    dask: str | None,
    study: Study | None = None,
    alerts: bool = True,
) -> Iterator[Run]:
    """Open a flow's run in the experiment `name`, and end it truthfully whatever happens."""
    workspace, header = Workspace.current(), study.header if study else None
    check_workers(workers, dask)
    sizes = cache.limits()
    simulated = tags["effectflow.kind"] == "simulation"
    tracked = _record(
        workspace, name, study.as_of if study else AsOf.of(), settings, tags, header, alerts
    )
    if simulated:
        tracked.name = str(flow_run.get_name())
    takes_turns = flow_run.get_parent_flow_run_id() is None and _is_served(workspace)
    seconds = header.timeout if header else None
    seconds = seconds or (SERVED_SECONDS if takes_turns or is_deployed() else None)
    with ExitStack() as stack:
        if study and tracked.as_written and study.path.is_file():
            remember(workspace, study.path, Known.of(study.header))  # in case the file breaks
        stack.callback(_tidy, workspace, sizes)
        stack.enter_context(accounted_for(workspace, tracked))
        if takes_turns:
            stack.enter_context(FileLock(workspace.lock_path(f"study-{slug(name)}")))
        if not simulated:
            stack.enter_context(_published(tracked, header if tracked.as_written else None))
        stack.enter_context(recorded(workspace, tracked, outside.last_task))
        stack.enter_context(interruptible())
        stack.enter_context(time_limit(None if simulated else seconds))
        pool = Pool(*stack.enter_context(task_runner(workers, dask)))
        folder = _folder(workspace, name, tracked.tags[PREFECT_RUN])
        run = Run(pool, tracked, folder, header, study)
        stack.callback(current.reset, current.set(run))
        yield run


@contextmanager
def broken_run(path: Path, tags: Mapping[str, str], as_of: Any) -> Iterator[None]:
    """Record the failure of a study file that can't be read, under the name that it had."""
    workspace = Workspace.current()
    known = salvage(workspace, path)
    zone = known.schedule.timezone if known.schedule else None
    try:
        moment = AsOf.of(as_of or scheduled_time(), zone)
    except InputError:  # the date is what was wrong, and not the study
        moment, tags = AsOf.of(None, zone), {**tags, "effectflow.overridden": "true"}
    tracked = _record(workspace, known.name, moment, {}, tags, None)
    tracked.webhook_env = known.webhook_env
    with (
        accounted_for(workspace, tracked),
        _published(tracked, None),
        recorded(workspace, tracked, outside.last_task),
    ):
        yield


@contextmanager
def _published(tracked: TrackedRun, header: Header | None) -> Iterator[None]:
    """Rewrite the study's page once its run has ended, well or badly. That never fails the run."""
    try:
        yield
    finally:
        if tracked.ended:
            try:
                pages.rewrite(
                    tracked.store, tracked.experiment, Known.of(header) if header else None
                )
            except Exception as error:
                notices.warn(f"The study's page was not rewritten ({type(error).__name__}).")


def _record(
    workspace: Workspace,
    name: str,
    as_of: AsOf,
    settings: Mapping[str, Any],
    tags: Mapping[str, str],
    header: Header | None,
    alerts: bool = True,
) -> TrackedRun:
    """A run to track, which knows whom to tell about it."""
    tags = with_origin({**((header and header.tags) or {}), **tags})
    keeps_labels = not header or header.track_labels
    tracked = TrackedRun(Store(workspace), name, as_of, settings, tags, keeps_labels)
    tracked.alerts = alerts and tracked.as_written
    if header and header.alert and tracked.alerts:
        tracked.webhook_env = header.alert.webhook_env
        notices.warn(webhooks.problem(tracked.webhook_env))
    return tracked


@contextmanager
def guest_run(
    header: Header, as_of: AsOf, settings: Mapping[str, Any], pool: Pool
) -> Iterator[Run]:
    """Open a run for one result of a user's flow, which may track many."""
    workspace, name = Workspace.current(), header.name
    tags = {"effectflow.kind": "study", "effectflow.overridden": "false"}
    tracked = _record(workspace, name, as_of, settings, tags, header)
    with _published(tracked, header), recorded(workspace, tracked, lambda work: work()):
        yield Run(pool, tracked, _folder(workspace, name, uuid4().hex), header)


@contextmanager
def stage_pool(workers: int | None) -> Iterator[Pool]:
    """Where a public task's stages run: with those of our own flow, on the Dask cluster of a
    user's flow, or else in threads of their own. A task that waited for others in the flow's
    own threads, or on the Dask worker that it holds, could wait for ever."""
    if run := current.get():
        yield run.pool
        return
    context = FlowRunContext.get()
    on_dask = context and type(context.task_runner).__module__.startswith("prefect_dask")
    if context and on_dask and not context.detached and workers is None:
        yield Pool(context.task_runner, 1)
        return
    with task_runner(workers, None) as (tasks, threads):
        yield Pool(tasks, threads)


def tidy_as_guest() -> None:
    """Prune the cache after a study in a user's flow, sparing what its other studies are using."""
    if current.get() is None:
        _tidy(Workspace.current(), cache.limits(), _GUEST_GRACE_SECONDS)


def _folder(workspace: Workspace, name: str, identifier: str) -> Path:
    stamp = f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{identifier[-8:]}"
    return workspace.state / "runs" / slug(name) / stamp


def _is_served(workspace: Workspace) -> bool:
    return is_deployed() or is_held(workspace.lock_path("up"))


def _tidy(workspace: Workspace, limits: tuple[float, float], grace: float = 0) -> None:
    cache.load.cache_clear()
    with suppress(OSError):
        since = min(earliest_start(workspace), time.time() - grace)
        cache.prune(workspace.folder("cache"), *limits, since)
