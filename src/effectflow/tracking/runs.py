"""One MLflow run's life: opened first, filled last, and marked finished only when it is whole."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from effectflow.analysis.pipeline import versions
from effectflow.reports.exports import markdown_text
from effectflow.reports.history_text import answer
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.results import DataSummary
from effectflow.tracking import dashboard, entries, labels, load, notices
from effectflow.tracking.store import (
    ANSWER,
    AS_OF,
    AS_OF_METRIC,
    PREFECT_LINK,
    PREFECT_RUN,
    REPORT,
    Store,
)
from effectflow.workspace.keys import code_digest


class TrackedRun:
    """Each step can be repeated after an outage. Unless it `keeps_labels`, MLflow gets no text
    that could name a category."""

    def __init__(
        self,
        store: Store,
        experiment: str,
        as_of: AsOf,
        settings: Mapping[str, Any],
        tags: Mapping[str, str],
        keeps_labels: bool = True,
    ) -> None:
        self.store = store
        self.experiment = experiment
        self.as_of = as_of
        self.tags = {**tags, AS_OF: as_of.moment.isoformat()}
        self.name = dashboard.run_name(as_of, not self.as_written)
        self.alerts = self.as_written
        self.report: Path | None = None
        self.params = entries.parameters(settings if keeps_labels else labels.masked(settings))
        self.run_id: str | None = None
        self.experiment_id: str | None = None
        self.ended = False
        self.webhook_env: str | None = None
        self._keeps_labels = keeps_labels
        self._started = round(time.time() * 1000)
        self._described = False

    @property
    def as_written(self) -> bool:
        """A run with overrides is the analyst's experiment, and no part of the study's record."""
        return self.tags.get("effectflow.overridden") != "true"

    def child(self, label: str, number: int, settings: Mapping[str, Any]) -> "TrackedRun":
        """A run nested in this one."""
        tags = self.tags | {"mlflow.parentRunId": self.open(), "effectflow.kind": "variant"}
        child = TrackedRun(
            self.store, self.experiment, self.as_of, settings, tags, self._keeps_labels
        )
        child.name = label[:200] if self._keeps_labels else f"variant {number}"
        child.experiment_id = self.experiment_id
        return child

    def open(self) -> str:
        """Create the run with its settings, unless that is done, and return its id."""
        store, started = self.store, self._started
        experiment = self.experiment_id = self.experiment_id or store.experiment(self.experiment)
        tags = self.tags | {f"version.{name}": value for name, value in versions().items()}
        tags["version.code"] = code_digest()[:12]
        run_id = self.run_id = self.run_id or store.ask(
            lambda client: client.create_run(experiment, started, tags, self.name).info.run_id
        )
        if not self._described:
            # MLflow can order and filter runs by a metric, so the date is one too.
            store.log(
                run_id, self.params, {AS_OF_METRIC: self.as_of.moment.timestamp()}, at=started
            )
            self._described = True
        return run_id

    def log(self, content: entries.Content) -> None:
        if not self._keeps_labels:
            content = labels.without_text(content)
        run_id, tags, ask = self.open(), content.tags_with_data(), self.store.ask
        if self.report:
            tags[REPORT] = self.store.workspace.portable(self.report)
        if "estimate" in content.metrics and "mlflow.parentRunId" not in self.tags:
            found = answer(entries.headline(content.metrics))
            tags["mlflow.runName"] = dashboard.run_name(self.as_of, not self.as_written, found)
        if content.sentence:
            tags[ANSWER] = content.sentence[:1500]
            link = f" [Prefect run]({url})" if (url := self.tags.get(PREFECT_LINK)) else ""
            tags["mlflow.note.content"] = markdown_text(content.sentence[:1500]) + link
        if (data := content.data) is not None and data.digest:
            ask(lambda client: client.log_inputs(run_id, [_dataset(data)]))
        self.store.log(run_id, metrics=content.metrics, tags=tags, at=self._started)
        if (folder := content.folder) is None:
            return
        if problem := self.store.why_no_files(str(self.experiment_id)):
            notices.warn(problem)
        else:
            ask(lambda client: client.log_artifacts(run_id, str(folder), content.folder_name))

    def end(self, status: str = "FINISHED") -> None:
        self.store.end(self.open(), status)
        self.ended = True

    def fail(self, error: str, status: str = "FAILED") -> None:
        """End the run as failed. An error's text can quote the data, so only its kind is logged."""
        self.log(entries.Content(tags={"error": f"{error}; the Prefect run has the message"}))
        self.end(status)

    def identifiers(self) -> dict[str, str | None]:
        return {"mlflow_run_id": self.run_id, "prefect_run_id": self.tags[PREFECT_RUN]}

    def link(self) -> str | None:
        if self.run_id is None or self.experiment_id is None:
            return None
        return self.store.link(self.experiment_id, self.run_id)


def _dataset(data: DataSummary) -> Any:
    kinds = load("mlflow").entities
    source, profile = json.dumps({"uri": data.name}), json.dumps({"num_rows": data.rows_read})
    dataset = kinds.Dataset(data.name[:200], str(data.digest)[:32], "local", source, None, profile)
    return kinds.DatasetInput(dataset)
