"""MLflow: the store, what is logged, history and alerts.

A process is either effectflow's own, such as a command or a deployment's run, or a host's, such as
a notebook. Only our own gets environment variables that last.
"""

import logging
import os
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from importlib import import_module
from typing import Any

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "MLFLOW_DISABLE_TELEMETRY": "true",
}
_QUIET_AND_BRIEF = {
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
}
_LOGGERS = ("mlflow", "alembic", "sqlalchemy.engine", "huey")
_loading = threading.RLock()
_own_process = False


def claim_process() -> None:
    """Say that this process exists only to run effectflow, and set both libraries up to suit."""
    global _own_process
    _own_process = True
    for name, value in (NO_TELEMETRY | _QUIET_AND_BRIEF).items():
        os.environ.setdefault(name, value)
    logging.getLogger("urllib3").setLevel(logging.ERROR)


def is_own_process() -> bool:
    return _own_process


@contextmanager
def variables(values: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables, or with None remove them, and afterwards put them back."""

    def put(given: Mapping[str, str | None]) -> None:
        for name, value in given.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in values}
    put(values)
    try:
        yield
    finally:
        put(before)


@contextmanager
def loggers_kept(names: Iterable[str]) -> Iterator[None]:
    """Put back whatever a library does to some loggers meanwhile."""
    fields = ("level", "handlers", "propagate", "disabled")
    loggers = list(map(logging.getLogger, names))
    before = [[copy(getattr(logger, field)) for field in fields] for logger in loggers]
    try:
        yield
    finally:
        for logger, (level, *others) in zip(loggers, before, strict=True):
            logger.setLevel(level)
            logger.handlers, logger.propagate, logger.disabled = others


def load(library: str) -> Any:
    """Import Prefect or MLflow. Both decide on telemetry as they load, so it is off for that
    moment, and MLflow resets some loggers, so those that the host has set up are put back. A
    library that the host has loaded is left as it is."""
    with _loading:
        if library in sys.modules:
            return import_module(library)
        chosen = [name for name in _LOGGERS if logging.getLogger(name).level]
        unset = {name: value for name, value in NO_TELEMETRY.items() if name not in os.environ}
        with loggers_kept(chosen), variables(unset):
            if library == "prefect":
                import_module("prefect.context")  # where its settings are read
            return import_module(library)
