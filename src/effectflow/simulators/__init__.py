"""Simulated data with a known effect.

A scenario is named "module.case", such as "rd_global.linear", and found in that module's
`SCENARIOS`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

import numpy as np
import pandas as pd

from effectflow.numerics.randomness import stream
from effectflow.schemas.errors import InputError, suggest


@dataclass(frozen=True)
class Scenario:
    """A data-generating process, the study that fits it, and the effect that the study targets."""

    description: str
    generate: Callable[[np.random.Generator, int], pd.DataFrame]
    settings: Mapping[str, Any]
    truth: float
    rows: int

    def draw(self, rows: int | None = None, seed: int = 0, replication: int = 0) -> pd.DataFrame:
        """One data set."""
        return self.generate(stream(seed, "simulate", replication), rows or self.rows)


def scenarios() -> dict[str, Scenario]:
    """Every scenario, by name."""
    return {
        f"{module.name}.{case}": scenario
        for module in iter_modules(__path__)
        for case, scenario in getattr(
            import_module(f"{__name__}.{module.name}"), "SCENARIOS", {}
        ).items()
    }


def get_scenario(name: str) -> Scenario:
    """Look a scenario up by name."""
    known = scenarios()
    if name not in known:
        raise InputError(
            f"Unknown simulator {name!r}.{suggest(name, known)} "
            f"The simulators are: {', '.join(known)}."
        )
    return known[name]
