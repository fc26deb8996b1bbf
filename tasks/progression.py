"""A study on its way through the public tasks."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from prefect.context import TaskRunContext
from prefect.transactions import CommitMode, transaction

from effectflow.analysis.pipeline import Analysis, checked, in_source_order
from effectflow.analysis.steps import refuse_those_read
from effectflow.analysis.studies import parse_settings
from effectflow.designs.protocol import TaskName
from effectflow.execution.context import stage_pool
from effectflow.execution.stage_tasks import Ledger, PrefectRunner
from effectflow.partitions.intake import require_rows
from effectflow.schemas.arrays import Floats
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Validated
from effectflow.schemas.settings import Settings
from effectflow.workspace.cache import Entry, load
from effectflow.workspace.paths import Workspace


@contextmanager
def stage_runner(ledger: Ledger, workers: int | None) -> Iterator[PrefectRunner]:
    """A runner for one public task's stages. It honours that task's `refresh_cache`."""
    context = TaskRunContext.get()
    refresh = bool(context and context.task.refresh_cache)
    # A task within a task would otherwise be cached only once the whole step had succeeded.
    with transaction(commit_mode=CommitMode.EAGER), stage_pool(workers) as pool:
        yield PrefectRunner(pool, Workspace.current().folder("cache"), ledger, refresh)


@dataclass(frozen=True)
class Trail:
    """What `track` needs beyond a result: the study as given, and how it was computed.

    `source` describes the data without credentials, and `parameters` are what MLflow logs.
    """

    source: Any
    digest: str
    given: Mapping[str, Any]
    parameters: Mapping[str, Any]
    ledger: Ledger
    as_of: AsOf | None = None


class Progression:
    """The data, the settings so far, and the stages that are done. Each step makes a new one.

    Prefect doesn't look inside a plain class, so the data is neither traversed nor shown.
    """

    def __init__(
        self,
        data: Validated,
        given: Mapping[str, Any],
        settings: Settings,
        ledger: Ledger,
        workers: int | None,
    ) -> None:
        self.data = data
        self.given = dict(given)
        self.settings = settings
        self.ledger = ledger
        self.workers = workers
        self.source: Any = None
        self.digest = ""
        self.as_of: AsOf | None = None
        self.written: Mapping[str, Any] = {}  # the settings that mention as_of, as they were given
        self.predictions: Mapping[str, Floats] | None = None

    def at(self, step: TaskName, late: Mapping[str, Any]) -> "Progression":
        """A copy for one step to work on, with the settings that came with that step."""
        study = copy(self)
        if late:
            refuse_those_read(self.settings.design, late, step)
            study.given = self.given | dict(late)
            study.settings = parse_settings(study.given)
            study.data = checked(self.data, study.settings)
        return study

    @contextmanager
    def computing(self) -> Iterator[tuple[Analysis, PrefectRunner]]:
        """The study's stages and a runner. What it computes is entered in the ledger."""
        with stage_runner(self.ledger, self.workers) as runner:
            yield Analysis.of(self.data, self.settings, self.predictions), runner
            self.ledger = runner.ledger()


class RowValues:
    """A result's values per row. A pickle holds only their place in the cache, so a result that
    Prefect persists or Dask sends carries no rows."""

    def __init__(self, values: Mapping[str, np.ndarray] | None, data: Entry, fit: Entry) -> None:
        self._values: Mapping[str, np.ndarray] | None = values
        self._entries = data, fit

    def __call__(self) -> Mapping[str, np.ndarray]:
        if self._values is None:
            if not all(entry.is_intact() for entry in self._entries):
                raise InputError("This result's rows have left the cache. Run the study again.")
            data, fit = map(load, self._entries)
            require_rows(data, "values for each row")
            self._values = in_source_order(data, fit.rows)
        return self._values

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_values": None}
