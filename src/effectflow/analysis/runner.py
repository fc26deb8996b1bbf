"""Run a graph of stages in this process, with no cache."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from graphlib import TopologicalSorter
from typing import Any

from effectflow.numerics.threads import core_budget, cores, learner_config
from effectflow.stages import Stage, dependencies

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
        graph = {
            stage: [item for item in inputs if item not in self._values]
            for stage, inputs in dependencies(stages).items()
            if stage not in self._values
        }
        total = len(self._values) + len(graph)
        sorter = TopologicalSorter(graph)
        sorter.prepare()
        running: dict[Future[Any], Stage[Any]] = {}
        pool = ThreadPoolExecutor(self._workers)
        try:
            while sorter.is_active():
                ready = sorter.get_ready()
                if self._workers == 1 or (len(ready) == 1 and not running):
                    for stage in ready:
                        self._values[stage] = self._compute(stage, total)
                    sorter.done(*ready)
                    continue
                running |= {pool.submit(self._compute, stage, total): stage for stage in ready}
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    self._values[running[future]] = future.result()
                    sorter.done(running.pop(future))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _compute(self, stage: Stage[Any], total: int) -> Any:
        if self._progress:
            self._progress(stage.name, len(self._values), total)
        with core_budget(self._workers, self._config):
            return stage.function(*stage.bind(self._values.__getitem__))
