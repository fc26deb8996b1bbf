"""Who may use how many cores.

Work runs in parallel across stages, and through `parallel_map` inside one. BLAS and OpenMP are
held to one thread meanwhile, so that cores aren't oversubscribed and so that sums are taken in
the same order whatever the number of workers.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any, TypeVar

from threadpoolctl import LibController, ThreadpoolController

A = TypeVar("A")
B = TypeVar("B")

_budget: ContextVar[int | None] = ContextVar("cores", default=None)
_lock = threading.Lock()
_holders: set[object] = set()
_found: dict[str, tuple[LibController, int]] = {}  # each library's threads before our limit
_LARGE = 1_000_000


def cores() -> int:
    """The number of threads that the current work may use."""
    if budget := _budget.get():
        return budget
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@lru_cache(maxsize=1)
def _controller(modules: int) -> ThreadpoolController:
    """Scan for native libraries, which takes milliseconds, only after an import."""
    return ThreadpoolController()


def _set_for_process(counts: list[tuple[LibController, int]]) -> None:
    """Set libraries' numbers of threads from a thread that ends at once.

    That changes only the limits that belong to the whole process. And threadpoolctl ignores all
    other threads' changes to those for as long as the thread that set them lives.
    """

    def apply() -> None:
        for library, count in counts:
            library.set_num_threads(count)

    if counts:
        thread = threading.Thread(target=apply, name="effectflow")
        thread.start()
        thread.join()


def _restore() -> None:
    _set_for_process([(library, count) for library, count in _found.values() if count > 1])
    _found.clear()


def _after_fork() -> None:
    """The threads that held the limit don't exist in a child, unless one of them forked it."""
    _lock.release()
    if _budget.get() is None:
        _holders.clear()
        _restore()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_after_fork
    )


def learner_config() -> dict[str, Any] | None:
    """What `sklearn.set_config` has set, which holds only in the thread that called it."""
    read = getattr(sys.modules.get("sklearn"), "get_config", None)
    return read() if read else None


def _configured(config: dict[str, Any] | None) -> Any:
    if config is None or config == learner_config():
        return nullcontext()
    from sklearn import config_context

    return config_context(**config)


@contextmanager
def core_budget(workers: int | None = None, config: dict[str, Any] | None = None) -> Iterator[None]:
    """Run with single-threaded BLAS and OpenMP, at most `workers` threads of our own, and the
    `learner_config` of the thread that asked for the work.

    The last thread to leave restores the limits that belong to the process.
    """
    holder, token = object(), _budget.set(workers or cores())
    try:
        with _lock:
            _holders.add(holder)
            controller = _controller(len(sys.modules))
            new = [each for each in controller.lib_controllers if each.filepath not in _found]
            _found.update({each.filepath: (each, each.num_threads or 1) for each in new})
            _set_for_process([(each, 1) for each in new if _found[each.filepath][1] > 1])
        own = [each.filepath for each in controller.lib_controllers if each.num_threads != 1]
        with controller.select(filepath=own).limit(limits=1), _configured(config):
            yield
    finally:
        _budget.reset(token)
        with _lock:
            _holders.discard(holder)
            if not _holders:
                _restore()


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, thread_name_prefix="effectflow")


def parallel_map(function: Callable[[A], B], items: Iterable[A]) -> list[B]:
    """Map over items on a pool that all stages share. It pays only if `function` frees the GIL."""
    work = list(items)
    if cores() == 1 or len(work) < 2:
        return [function(item) for item in work]

    config = learner_config()

    def alone(item: A) -> B:
        with core_budget(1, config):
            return function(item)

    return list(_pool(cores(), os.getpid()).map(alone, work))


def in_background(function: Callable[[A], B], item: A) -> Future[B]:
    """Start work on a thread of its own, which ends with it."""
    pool = ThreadPoolExecutor(1, thread_name_prefix="effectflow")
    future = pool.submit(function, item)
    pool.shutdown(wait=False)
    return future


def map_if_large(function: Callable[[A], B], items: Iterable[A], size: int) -> list[B]:
    """Map in parallel, if the work covers enough values to pay for the threads."""
    return parallel_map(function, items) if size > _LARGE else [function(item) for item in items]
