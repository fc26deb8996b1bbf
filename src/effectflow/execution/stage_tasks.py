"""Stages as cached Prefect tasks."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from prefect import Task
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext
from prefect.futures import PrefectFuture
from prefect.task_runners import TaskRunner

from effectflow.execution.progress import watcher
from effectflow.numerics.threads import core_budget, learner_config
from effectflow.schemas.errors import ServiceError
from effectflow.schemas.results import StageRecord
from effectflow.schemas.sample import Validated
from effectflow.stages import Stage, in_order
from effectflow.workspace.cache import Entry, StoredEntry, load, store
from effectflow.workspace.keys import Keys, code_digest, leaves

# The stages that share their names with public tasks, and what Prefect's UI calls them.
_SHOWN_AS = {"ingest": "read columns", "validate": "check rows", "split": "split: folds"}


class Call:
    """A stage, ready to run anywhere. Prefect doesn't look inside a plain class, so the data in
    its arguments is neither traversed nor shown."""

    def __init__(self, stage: Stage[Any], arguments: list[Any], entry: Entry, threads: int) -> None:
        self.name = _SHOWN_AS.get(stage.name, stage.name)
        self.function = stage.function
        self.arguments = arguments
        self.entry = entry
        self.threads = threads
        self.config = learner_config()
        self.code = code_digest()


def _loaded(argument: Any) -> Any:
    if isinstance(argument, list):
        return [_loaded(item) for item in argument]
    return load(argument) if isinstance(argument, Entry) else argument


def run_stage(call: Call, inputs: list[str]) -> str:
    """Compute a stage and cache its value. `inputs` are the tasks that it waited for."""
    if call.code != code_digest() or not call.entry.is_reachable():
        raise ServiceError(
            "A worker has other versions of effectflow or its libraries, or can't see "
            f"{call.entry.folder}. Give every worker the same environment, and either the same "
            "workspace or a cache on an object store, in EFFECTFLOW_CACHE."
        )
    arguments = _loaded(call.arguments)
    with core_budget(call.threads, call.config):
        call.entry.save(call.function(*arguments))
    return call.entry.key


def _cache_key(context: Any, parameters: dict[str, Any]) -> str:
    return parameters["call"].entry.key


@cache
def _task(folder: Path, refresh: bool) -> Task[..., str]:
    task = Task(
        run_stage,
        name="stage",
        task_run_name="{call.name}",
        cache_key_fn=_cache_key,
        refresh_cache=refresh or None,
        persist_result=True,
        result_serializer="json",
    )
    task.result_storage = folder  # Prefect 3.4 takes a path here, but not as an argument
    return task


@cache
def _task_without_records() -> Task[..., str]:
    """With the cache on a store there is no folder for Prefect's records, so the runner decides."""
    options: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
    return Task(run_stage, name="stage", task_run_name="{call.name}", **options)


@dataclass(frozen=True)
class Ledger:
    """What a study's earlier steps have done: their stages by key, and their learners' tokens."""

    stages: Mapping[str, StageRecord] = field(default_factory=dict)
    tokens: tuple[tuple[Any, str], ...] = ()


@dataclass(frozen=True)
class Pool:
    """A started task runner, and the number of threads that its tasks share."""

    tasks: TaskRunner[Any]
    threads: int


class PrefectRunner:
    """Submits each distinct stage once, with the tasks that it reads as its inputs.

    A stage in the `ledger` is not submitted again. With `refresh`, no other is read from the cache.
    """

    def __init__(
        self, pool: Pool, folder: Path, ledger: Ledger | None = None, refresh: bool = False
    ) -> None:
        ledger = ledger or Ledger()
        self.pool = pool
        self._folder, self._store = folder, store()
        self._refresh = refresh
        self._keys = Keys(ledger.tokens)
        self._done = dict(ledger.stages)
        self._futures: dict[str, PrefectFuture[str]] = {}
        self._ancestors: dict[str, set[str]] = {}
        self._origins: dict[int, tuple[np.ndarray, str]] = {}

    def start(self, stages: Sequence[Stage[Any]]) -> None:
        """Submit the stages and all that they depend on, without waiting."""
        for stage in in_order(stages):
            entry = self.entry(stage)
            if entry.key in self._futures or (entry.key in self._done and entry.exists()):
                continue
            self._done.pop(entry.key, None)
            self._submit(stage)

    def wait(self, stages: Sequence[Stage[Any]]) -> None:
        """Compute the stages, and load none. The earliest failure is raised."""
        self.start(stages)
        for stage in in_order(stages):
            key = self._keys.of(stage)
            if key not in self._done:
                if show := watcher.get():
                    show(stage.name, len(self._done), len(self._done.keys() | self._futures))
                self._futures[key].result()
                cached = self._futures[key].state.name == "Cached"
                self._done[key] = StageRecord(name=stage.name, cached=cached)

    def run(self, stages: Sequence[Stage[Any]]) -> list[Any]:
        """Compute the stages, and return their values."""
        self.wait(stages)
        return [self._value(stage) for stage in stages]

    def ledger(self) -> Ledger:
        """The stages that have finished, and which came from the cache."""
        return Ledger(dict(self._done), tuple(self._keys.tokens))

    def entry(self, stage: Stage[Any]) -> Entry:
        """Where a stage's value is kept."""
        place = self._folder, self._keys.of(stage)
        return StoredEntry(*place, self._store) if self._store else Entry(*place)

    def _value(self, stage: Stage[Any]) -> Any:
        value = load(self.entry(stage))
        if isinstance(value, Validated):
            # Plans take the sample by value. Remember its task, so that the graph shows the link.
            for leaf in leaves(value.sample):
                if isinstance(leaf, np.ndarray):
                    self._origins[id(leaf)] = leaf, self._keys.of(stage)
        return value

    def _links(self, stage: Stage[Any]) -> list[str]:
        """The tasks that a stage follows. Links that others imply would only clutter the graph."""
        inputs = [self._keys.of(item) for item in stage.inputs()]
        if not inputs and self._origins:
            held = (self._origins.get(id(leaf)) for leaf in leaves(stage.arguments))
            inputs = [origin[1] for origin in held if origin]
        inputs = [key for key in dict.fromkeys(inputs) if key in self._futures]
        implied = set().union(*(self._ancestors[key] for key in inputs))
        self._ancestors[self._keys.of(stage)] = implied.union(inputs)
        return [key for key in inputs if key not in implied]

    def _submit(self, stage: Stage[Any]) -> None:
        entry = self.entry(stage)
        refresh = self._refresh or not entry.is_intact()
        if self._store and not refresh:
            self._done[entry.key] = StageRecord(name=stage.name, cached=True)
            return
        parameters = {
            "call": Call(stage, stage.bind(self.entry), entry, self.pool.threads),
            "inputs": [self._futures[key] for key in self._links(stage)],
        }
        with _without_parameters():
            task = _task_without_records() if self._store else _task(self._folder, refresh)
            self._futures[entry.key] = self.pool.tasks.submit(task, parameters)


def _without_parameters() -> AbstractContextManager[Any]:
    """Dask sends the calling task's parameters along with every stage, and they hold the data."""
    context = TaskRunContext.get()
    return context.model_copy(update={"parameters": {}}) if context else nullcontext()
