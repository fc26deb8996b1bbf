"""A flow's parameters must be plain data, so the terminal's progress display arrives this way."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from effectflow.analysis.runner import Progress

watcher: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def watched_by(show: Progress) -> Iterator[None]:
    """Report the stages of the flows that run meanwhile."""
    token = watcher.set(show)
    try:
        yield
    finally:
        watcher.reset(token)
