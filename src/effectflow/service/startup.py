"""A quick start and a sure end, for the processes that are effectflow's own."""

import atexit
import gc
import os
import sys
import threading
from contextlib import suppress

from effectflow.tracking import claim_process

_EXIT_SECONDS = 5


def begin() -> None:
    """The libraries make a million objects as they load. The garbage collector stays on, but looks
    at them less often, and not once more on exit."""
    claim_process()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def end_soon(status: int) -> None:
    """Python waits for every thread before it exits, even for a stage that has hung."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    timer = threading.Timer(_EXIT_SECONDS, os._exit, [status])
    timer.daemon = True
    timer.start()
