"""What a design's stages hand back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from effectflow.schemas.arrays import Floats
from effectflow.schemas.charts import Chart
from effectflow.schemas.naming import worded
from effectflow.schemas.results import Check, StudyWarning, warnings_of


class Interval(Protocol):
    """An interval that is no multiple of the standard error. It is a frozen dataclass."""

    def limits(self, level: float) -> tuple[float, float]:
        """The two ends. Either may be infinite."""
        ...

    def p_value(self) -> float:
        """One less the highest level at which the interval leaves out zero."""
        ...


@dataclass(frozen=True)
class Estimate:
    """An estimator's result, before a confidence level is chosen.

    A positive `max_bias` widens the interval so that it covers under any bias up to that size.
    Finite `degrees_of_freedom` replace the normal distribution with Student's t. An `interval`
    replaces both.
    """

    name: str
    value: float
    std_error: float
    max_bias: float = 0.0
    degrees_of_freedom: float = math.inf
    interval: Interval | None = None


@dataclass(frozen=True)
class Findings:
    """Diagnostics, and the checks and figures that go with them.

    `estimates` are further rows for the table. Only a stage in `Plan.comparisons` may give them.
    `remarks` are sentences that the reader must see right after the headline's.
    """

    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    checks: tuple[Check, ...] = ()
    charts: tuple[Chart, ...] = ()
    estimates: tuple[Estimate, ...] = ()
    remarks: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        said = {k: worded(v) for k, v in self.diagnostics.items() if k.endswith("_verdict") and v}
        object.__setattr__(self, "diagnostics", {**self.diagnostics, **said})
        object.__setattr__(self, "remarks", tuple(map(worded, self.remarks)))

    @property
    def warnings(self) -> tuple[StudyWarning, ...]:
        return warnings_of(self.checks)


@dataclass(frozen=True)
class Fit:
    """A final stage's output. A design may extend it with what its diagnostics need.

    `estimates` has the headline first. `influence` has a row for each of `Sample.independent`
    and a column per statistic, the headline first, scaled so that a column's sum of squares is that
    statistic's variance. `rows` holds values per sample row, which are exported only on request.
    `rows_used` counts the rows that the headline uses, if they are fewer than the sample's.
    `lone` has the clusters that fill a cell alone, whose influence is borrowed from the others.
    """

    estimates: tuple[Estimate, ...]
    influence: Floats
    findings: Findings
    rows: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    rows_used: int | None = field(default=None, kw_only=True)
    lone: tuple[int, ...] = field(default=(), kw_only=True)


def merged(*parts: Findings) -> Findings:
    """Several findings as one, in order."""
    return Findings(
        {key: value for part in parts for key, value in part.diagnostics.items()},
        tuple(check for part in parts for check in part.checks),
        tuple(chart for part in parts for chart in part.charts),
        tuple(estimate for part in parts for estimate in part.estimates),
        tuple(remark for part in parts for remark in part.remarks),
    )
