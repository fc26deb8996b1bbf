"""Riding out a brief outage of Prefect's server, and giving up on a long one."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from typing import Any

from effectflow.tracking.probe import is_up

_REQUEST_SECONDS = 15
_PATIENCE_SECONDS = 8
_SENDING_SECONDS = 60


@contextmanager
def connected_to(url: str) -> Iterator[None]:
    """Point Prefect's client at a server. Its own retries last a minute for each request, which is
    right for a busy server. They are turned off while the server has long stopped answering."""
    from prefect.settings import PREFECT_API_REQUEST_TIMEOUT, PREFECT_API_URL, temporary_settings

    defaults: dict[Any, int] = {PREFECT_API_REQUEST_TIMEOUT: _REQUEST_SECONDS}
    with temporary_settings({PREFECT_API_URL: url}, set_defaults=defaults) as settings:
        done = threading.Event()
        threading.Thread(target=_watch, args=(url, settings.client, done), daemon=True).start()
        try:
            yield
        finally:
            done.set()


def _watch(url: str, client_settings: Any, done: threading.Event) -> None:
    retries, answered = client_settings.max_retries, time.monotonic()
    while not done.wait(2):
        if is_up(url):
            answered = time.monotonic()
        lost = time.monotonic() - answered > _PATIENCE_SECONDS
        client_settings.max_retries = 0 if lost else retries


def send_queued(url: str) -> None:
    """Send the events and log lines that Prefect has queued, for as long as the server answers.

    This is the one use of a private part of Prefect. Before Python exits, Prefect gives a dead
    server eight seconds for each queued event, and has no public way to drop them. If these parts
    change, nothing is done here, and only that wait comes back.
    """
    with suppress(ImportError, AttributeError, TypeError):
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker

        kinds: Any = EventsWorker, APILogWorker
        tasks = [each._task for each in kinds[0]._instances.values() if isinstance(each, kinds)]
        unsent = [future for kind in kinds for future in kind.drain_all(timeout=0).not_done]
        deadline = time.monotonic() + _SENDING_SECONDS
        while wait(unsent, timeout=1).not_done:
            if time.monotonic() > deadline or not is_up(url, 3):
                for task in filter(None, tasks):
                    task.get_loop().call_soon_threadsafe(task.cancel)
                wait(unsent, timeout=2)
                return
