"""The connection to MLflow: a server, a team's database, or the workspace's own."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from operator import methodcaller
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from filelock import FileLock

from effectflow.schemas.errors import InputError, LastingError, ServiceError
from effectflow.tracking import dashboard, is_own_process, load
from effectflow.tracking.database import client_of, open_database, workspace_of
from effectflow.tracking.probe import is_up, without_login
from effectflow.workspace.paths import Workspace

T = TypeVar("T")

MLFLOW = "MLFLOW_TRACKING_URI"
ARTIFACT_ROOT = "MLFLOW_DEFAULT_ARTIFACT_ROOT"
PREFECT_RUN, PREFECT_LINK = "prefect.flow_run_id", "prefect.flow_run_url"
AS_OF, AS_OF_METRIC = "effectflow.as_of", "as_of"
ANSWER, REPORT, WINDOW = "effectflow.answer", "effectflow.report", "effectflow.window"
_NEWEST = "attributes.start_time DESC"
_TRUSTED_SECONDS = 2


@dataclass(frozen=True)
class StoredRun:
    """An MLflow run. `started` is in milliseconds."""

    run_id: str
    status: str
    started: int
    metrics: Mapping[str, float]
    params: Mapping[str, str]
    tags: Mapping[str, str]

    @property
    def as_of(self) -> datetime:
        """The date that it was for. Runs from before there was one take their start."""
        if AS_OF in self.tags:
            return datetime.fromisoformat(self.tags[AS_OF])
        return datetime.fromtimestamp(self.started // 1000, UTC)


class Store:
    """MLflow, reached on first use.

    A command goes through the server of `effectflow up`, which is quicker than opening its
    database, and on to the database if that server goes away. A host goes straight there, since
    for a server MLflow's client would print to its output.
    """

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self._served = workspace.own_address(MLFLOW)
        named = os.environ.get(MLFLOW)
        self.is_own = named in (None, "", self._served, workspace.local_tracking_uri)
        self.uri = workspace.local_tracking_uri if self.is_own else str(named)
        self._route = (self.is_own and is_own_process() and self._served) or self.uri
        self._client: Any = None
        self._failure: LastingError | None = None
        self._answered = float("-inf")
        self._found: dict[str, Any] = {}  # MLflow's experiments, by id

    def connect(self) -> Any:
        """MLflow's client."""
        if self._failure is not None:
            raise self._failure
        try:
            if self._client is None:
                local = self._route == self.workspace.local_tracking_uri
                self._client = open_database(self.workspace) if local else client_of(self._route)
        except LastingError as error:
            self._failure = error
            raise
        return self._client

    def ask(self, request: Callable[[Any], T]) -> T:
        """Make one request of the client. Its retries are the host's to set, and last minutes by
        default, so first look whether a server is there."""
        stale = time.monotonic() - self._answered > _TRUSTED_SECONDS
        if stale and self._route.startswith("http") and not is_up(self._route):
            if not self.is_own:
                raise ServiceError("the server does not answer")
            self._route, self._client = self.uri, None
        self._answered = float("-inf")
        answer = request(self.connect())
        self._answered = time.monotonic()
        return answer

    def _folder(self) -> str:
        """What comes before a study's name in its experiment's. On Databricks that is a path."""
        if not self.uri.startswith("databricks"):
            return ""
        return f"/{os.environ.get('EFFECTFLOW_DATABRICKS_FOLDER', 'Shared').strip('/')}/"

    def studies(self) -> list[str]:
        """The names of the experiments, as their studies know them."""
        folder, found = self._folder(), self.ask(lambda client: client.search_experiments())
        names = (each.name for each in found if each.name.startswith(folder))
        return [name.removeprefix(folder) for name in names if name != "Default"]

    def find_experiment(self, name: str) -> str | None:
        """The id of a study's experiment, if it has one."""
        found = self.ask(lambda client: client.get_experiment_by_name(self._folder() + name))
        if found is None:
            return None
        if found.lifecycle_stage != "active":
            raise InputError(
                f"The MLflow experiment {name!r} was deleted. Restore it with 'mlflow experiments "
                f"restore -x {found.experiment_id}', or give the study another 'name'."
            )
        self._found[found.experiment_id] = found
        return found.experiment_id

    def experiment(self, name: str) -> str:
        """The id of a study's experiment, which is created if need be."""
        if found := self.find_experiment(name):
            view = dashboard.experiment_tags()[dashboard.VIEW]
            if self._found[found].tags.get(dashboard.VIEW, view) != view:  # an earlier release's
                with suppress(Exception):  # it may be someone else's to change
                    self.ask(methodcaller("set_experiment_tag", found, dashboard.VIEW, view))
            return found
        with FileLock(self.workspace.lock_path("experiments")):
            return self.find_experiment(name) or self.ask(
                methodcaller(
                    "create_experiment",
                    self._folder() + name,
                    self._place(),
                    dashboard.experiment_tags(),
                )
            )

    def _place(self) -> str | None:
        """Where a new experiment's artifacts go, for everyone who will ever run it. A server
        knows. A team's database doesn't, so we look for a place that the whole team can reach."""
        if self.is_own:
            return self.workspace.private_artifacts().as_uri()
        scheme = urlsplit(self.uri).scheme
        if scheme in ("", "file") or scheme.startswith(("http", "databricks")):
            return None
        if named := os.environ.get(ARTIFACT_ROOT):
            return named
        if scheme == "sqlite":
            from sqlalchemy import make_url

            return Path(str(make_url(self.uri).database)).resolve().with_name("artifacts").as_uri()
        default = self.ask(lambda client: client.get_experiment("0")).artifact_location
        if urlsplit(default).scheme not in ("", "file", "mlflow-artifacts"):  # an object store
            return default.removesuffix("/0")
        return self.workspace.private_artifacts().as_uri()

    def why_no_files(self, experiment: str) -> str | None:
        """An experiment's artifacts may lie in someone else's workspace, where we never write."""
        location = self._found[experiment].artifact_location if experiment in self._found else ""
        other = workspace_of(location)
        served = self.uri.startswith("http")
        if served or other in (None, self.workspace.root) or location == self._place():
            return None
        return (
            f"MLflow keeps this study's files in another workspace, {other}, so it has this run's "
            f"numbers but not its report. Set {ARTIFACT_ROOT} to a place that the team shares, "
            "and give the study another 'name'."
        )

    def log(
        self,
        run_id: str,
        params: Mapping[str, str] | None = None,
        metrics: Mapping[str, float] | None = None,
        tags: Mapping[str, str] | None = None,
        at: int = 0,
    ) -> None:
        """Add values to a run. `at` is the metrics' time, in milliseconds."""
        kinds = load("mlflow").entities
        batch = (
            [kinds.Metric(key, value, at, 0) for key, value in (metrics or {}).items()],
            [kinds.Param(*item) for item in (params or {}).items()],
            [kinds.RunTag(*item) for item in (tags or {}).items()],
        )
        self.ask(lambda client: client.log_batch(run_id, *batch, synchronous=True))

    def runs(
        self, experiment: str, condition: str, page: int = 100, order: Sequence[str] = ()
    ) -> Iterator[StoredRun]:
        """The runs that meet a condition, in some `order` and then newest first."""
        options = {"max_results": page, "order_by": [*order, _NEWEST]}
        while True:
            found = self.ask(methodcaller("search_runs", [experiment], condition, **options))
            for info, data in ((run.info, run.data) for run in found):
                yield StoredRun(
                    info.run_id, info.status, info.start_time, data.metrics, data.params, data.tags
                )
            if not found.token:
                return
            options["page_token"] = found.token

    def latest(
        self, experiment: str, condition: str, count: int, until: datetime | None = None
    ) -> list[StoredRun]:
        """The runs with the latest dates, up to some date, the latest first."""
        dated = condition + (f" AND metrics.{AS_OF_METRIC} <= {until.timestamp()}" if until else "")
        page, order = min(count, 1000), [f"metrics.{AS_OF_METRIC} DESC"]
        found = list(islice(self.runs(experiment, dated, page, order), count))
        if until or len(found) == count:  # then those that have no date were left out
            newest = islice(self.runs(experiment, condition, page), count)
            undated = (run for run in newest if AS_OF not in run.tags and run not in found)
            found += [run for run in undated if until is None or run.as_of <= until]
        return sorted(found, key=lambda run: (run.as_of, run.started), reverse=True)[:count]

    def end(self, run_id: str, status: str) -> None:
        """Set a run's final status and its end time."""
        self.ask(lambda client: client.set_terminated(run_id, status))

    @property
    def server(self) -> str | None:
        """The address of MLflow's UI, if there is one."""
        server = self._served if self.is_own else self.uri
        return without_login(server) if server and server.startswith("http") else None

    def link(self, experiment: str, run_id: str) -> str | None:
        """A run's page there."""
        return self.server and dashboard.run_link(self.server, experiment, run_id)
