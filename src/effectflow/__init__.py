"""Causal effect estimation as a cached, tracked pipeline.

The names in ``__all__`` are the public interface. They load on first use, which keeps the
command line quick and keeps Prefect and MLflow out of programs that only call ``estimate``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from effectflow.api import estimate
    from effectflow.flows.launch import run
    from effectflow.result import Result
    from effectflow.schemas.errors import InputError, TrackingError

__all__ = ["InputError", "Result", "TrackingError", "estimate", "run"]

_HOMES = {
    "InputError": "effectflow.schemas.errors",
    "Result": "effectflow.result",
    "TrackingError": "effectflow.schemas.errors",
    "estimate": "effectflow.api",
    "run": "effectflow.flows.launch",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("effectflow")
    if name not in _HOMES:
        raise AttributeError(f"module 'effectflow' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
