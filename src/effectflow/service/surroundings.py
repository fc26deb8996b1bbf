"""Keeping Prefect's log off the terminal, without silencing a host's own flows."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from effectflow.tracking import is_own_process

_ours: ContextVar[bool] = ContextVar("quiet", default=False)


@contextmanager
def quiet_console() -> Iterator[None]:
    """Drop Prefect's console lines about the work in this context. Its UI still gets them all."""

    def is_wanted(record: logging.LogRecord) -> bool:
        return not (record.name.startswith("prefect") and (_ours.get() or is_own_process()))

    with ExitStack() as stack:
        if not os.environ.get("EFFECTFLOW_DEBUG"):
            stack.callback(_ours.reset, _ours.set(True))
            for handler in logging.getLogger().handlers:
                handler.addFilter(is_wanted)
                stack.callback(handler.removeFilter, is_wanted)
            if is_own_process():
                # These two would print a line for each event and log that a dead server misses.
                logging.raiseExceptions = False
                logging.getLogger("prefect._internal.concurrency").disabled = True
        yield
