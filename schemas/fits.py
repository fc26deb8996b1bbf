"""What a design's stages hand back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from effectflow.schemas.arrays import Floats
from effectflow.schemas.charts import Chart
from effectflow.schemas.results import StudyWarning


@dataclass(frozen=True)
class Estimate:
    """An estimator's result, before a confidence level is chosen.

    A positive `max_bias` widens the interval so that it covers under any bias up to that size.
    """

    name: str
    value: float
    std_error: float
    max_bias: float = 0.0


@dataclass(frozen=True)
class Findings:
    """Diagnostics, and the warnings and figures that go with them.

    `estimates` are further rows for the table. Only a stage in `Plan.comparisons` may give them.
    """

    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[StudyWarning, ...] = ()
    charts: tuple[Chart, ...] = ()
    estimates: tuple[Estimate, ...] = ()


@dataclass(frozen=True)
class Fit:
    """A final stage's output. A design may extend it with what its diagnostics need.

    `estimates` has the headline first. `influence` has a row per independent cluster and a
    column per statistic, the headline first, scaled so that a column's sum of squares is that
    statistic's variance. `rows` holds values per sample row, which are exported only on request.
    """

    estimates: tuple[Estimate, ...]
    influence: Floats
    findings: Findings
    rows: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)


def merged(*parts: Findings) -> Findings:
    """Several findings as one, in order."""
    return Findings(
        {key: value for part in parts for key, value in part.diagnostics.items()},
        tuple(warning for part in parts for warning in part.warnings),
        tuple(chart for part in parts for chart in part.charts),
        tuple(estimate for part in parts for estimate in part.estimates),
    )
