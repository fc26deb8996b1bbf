"""Causal effect estimation as a cached, tracked pipeline.

The names in ``__all__`` are the public interface. They load on first use, which keeps the
command line quick and keeps Prefect and MLflow out of programs that only call ``estimate``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from effectflow.analysis.api import estimate
    from effectflow.designs.own.design import ScoreDesign
    from effectflow.learners.index.classifier import SingleIndexClassifier
    from effectflow.results.result import Result
    from effectflow.results.stored import load
    from effectflow.results.sweep_result import SweepResult
    from effectflow.schemas.errors import InputError, ServiceError, TrackingError
    from effectflow.scores.nuisance import Nuisance
    from effectflow.service.launch import run

__all__ = [
    "InputError",
    "Nuisance",
    "Result",
    "ScoreDesign",
    "ServiceError",
    "SingleIndexClassifier",
    "SweepResult",
    "TrackingError",
    "estimate",
    "load",
    "run",
]

_HOMES = {
    "InputError": "effectflow.schemas.errors",
    "Nuisance": "effectflow.scores.nuisance",
    "Result": "effectflow.results.result",
    "ScoreDesign": "effectflow.designs.own.design",
    "ServiceError": "effectflow.schemas.errors",
    "SingleIndexClassifier": "effectflow.learners.index.classifier",
    "SweepResult": "effectflow.results.sweep_result",
    "TrackingError": "effectflow.schemas.errors",
    "estimate": "effectflow.analysis.api",
    "load": "effectflow.results.stored",
    "run": "effectflow.service.launch",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("effectflow")
    if name not in _HOMES:
        raise AttributeError(f"module 'effectflow' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
