"""The seven steps of a study, as Prefect tasks for flows of your own. See docs/composing.md.

    table = ingest(frame)
    sample = validate(table, design="ate", outcome="spend", treatment="offer", covariates=["age"])
    result = track(infer(final_stage(fit_nuisances(split(sample)))), name="offers")

The names in `__all__` are public. They load on first use, and Prefect with them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from effectflow.tracking import load

if TYPE_CHECKING:
    from effectflow.tasks.public import (
        final_stage,
        fit_nuisances,
        infer,
        ingest,
        split,
        track,
        validate,
    )
    from effectflow.tasks.records import Fit, Folds, Nuisances, Sample, Table

__all__ = [
    "Fit",
    "Folds",
    "Nuisances",
    "Sample",
    "Table",
    "final_stage",
    "fit_nuisances",
    "infer",
    "ingest",
    "split",
    "track",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    load("prefect")
    return getattr(import_module(f"{__name__}.{'records' if name.istitle() else 'public'}"), name)


def __dir__() -> list[str]:
    return __all__
