"""Run a graph of stages in this process, with no cache."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from graphlib import TopologicalSorter
from typing import Any

from effectflow.numerics.threads import core_budget, cores, learner_config
from effectflow.stages import Partial, Stage, dependencies

# Called with a stage's name, the number of stages done, and the number known so far.
Progress = Callable[[str, int, int], None]


class LocalRunner:
    """Runs the stages that are ready side by side, in threads."""

    def __init__(self, workers: int | None = None, progress: Progress | None = None) -> None:
        self._workers = workers or cores()
        self._progress = progress
        self._config = learner_config()
        self._values: dict[Stage[Any], Any] = {}

    def start(self, stages: Sequence[Stage[Any]]) -> None:
        """Work begins only when a value is asked for."""

    def run(self, stages: Sequence[Stage[Any]]) -> list[Any]:
        """Compute the stages and all that they depend on, and return their values."""
        with core_budget(self._workers):  # so that the limits are set once, by the caller's thread
            self._compute_all(stages)
        return [self._values[stage] for stage in stages]

    def _compute_all(self, stages: Sequence[Stage[Any]]) -> None:
        graph = dependencies(stages, self._values)
        total = len(self._values) + len(graph)
        sorter = TopologicalSorter(graph)
        sorter.prepare()
        waiting: deque[Stage[Any]] = deque()
        running: dict[Future[Any], Stage[Any]] = {}
        pool = ThreadPoolExecutor(self._workers)

        def finish(stage: Stage[Any], value: Any) -> None:
            self._values[stage] = value
            self._values |= {item: None for item in stage.inputs() if isinstance(item, Partial)}
            sorter.done(stage)

        try:
            while sorter.is_active():
                for stage in sorter.get_ready():  # one that frees partial sums goes first
                    frees = any(isinstance(item, Partial) for item in stage.inputs())
                    (waiting.appendleft if frees else waiting.append)(stage)
                if self._workers == 1 or (len(waiting) == 1 and not running):
                    finish(waiting[0], self._compute(waiting.popleft(), total))
                    continue
                while waiting and len(running) < self._workers:
                    stage = waiting.popleft()
                    running[pool.submit(self._compute, stage, total)] = stage
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    finish(running.pop(future), future.result())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _compute(self, stage: Stage[Any], total: int) -> Any:
        if self._progress:
            self._progress(stage.name, len(self._values), total)
        with core_budget(self._workers, self._config):
            return stage.function(*stage.bind(self._values.__getitem__))
