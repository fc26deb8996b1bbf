"""What stops a run early: Ctrl-C, and a time limit, so that one hang blocks no later run."""

import faulthandler
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

from prefect.utilities.timeout import timeout

from effectflow.schemas.errors import TimeLimitError
from effectflow.schemas.operations import in_words
from effectflow.tracking import is_own_process

SERVED_SECONDS = 12 * 3600
GRACE_SECONDS = 45


class _ExpiredError(TimeoutError):
    pass


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    if seconds is None:
        yield
        return
    end_process_within(seconds + GRACE_SECONDS)
    try:
        with timeout(seconds, _ExpiredError):
            yield
    except _ExpiredError:
        raise TimeLimitError(
            f"The run was stopped at its time limit of {in_words(seconds)}. Its finished stages "
            "are cached. Run it again, or raise 'timeout'."
        ) from None
    finally:
        if is_own_process():
            faulthandler.cancel_dump_traceback_later()


@contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C can land inside a library that turns it into another error. It is still no failure."""
    before, pressed = signal.getsignal(signal.SIGINT), False
    if not callable(before) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def note(number: int, frame: FrameType | None) -> None:
        nonlocal pressed
        try:
            before(number, frame)
        except KeyboardInterrupt:
            pressed = True
            raise

    signal.signal(signal.SIGINT, note)
    try:
        yield
    except Exception:
        if pressed:
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, before)


def end_process_within(seconds: float) -> None:
    """The last resort, which works even if compiled code has hung. It prints where each thread
    was. A host's process is never ended."""
    if is_own_process():
        with suppress(AttributeError, OSError, ValueError, RuntimeError):  # there is no stderr
            faulthandler.dump_traceback_later(seconds, exit=True, file=sys.__stderr__ or 2)
