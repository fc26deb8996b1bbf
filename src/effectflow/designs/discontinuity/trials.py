"""The estimate repeated with one thing changed, for a diagnostic that must not raise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from effectflow.designs.discontinuity.figures import sensitivity_chart
from effectflow.designs.discontinuity.tuning import TUNING_LEVEL
from effectflow.inference.intervals import analytic_row
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings


@dataclass(frozen=True)
class Trial:
    """The value that was tried, and the estimate there or the reason that there is none."""

    value: float
    estimate: Estimate | None = None
    not_run: str | None = None

    def entry(self, key: str, level: float) -> dict[str, Any]:
        """The trial as a line of a table, with its value under `key`."""
        if self.estimate is None:
            return {key: self.value, "not_run": self.not_run}
        row = analytic_row(self.estimate, level)
        return {key: self.value, **row.model_dump(exclude={"estimator"})}


def attempt(value: float, estimate: Callable[[float], Estimate]) -> Trial:
    """Estimate at a value, and keep a refusal as the reason."""
    try:
        found = estimate(value)
        analytic_row(found, TUNING_LEVEL)  # refuses an estimate that has no usable error
    except InputError as error:
        return Trial(value, not_run=str(error))
    return Trial(value, found)


def sensitivity_findings(
    setting: str, trials: Sequence[Trial], used: float, level: float, advice: str
) -> Findings:
    """The table and the chart of trials over one setting."""
    table = {f"{setting}_sensitivity": [trial.entry(setting, level) for trial in trials]}
    rows = {t.value: analytic_row(t.estimate, level) for t in trials if t.estimate is not None}
    chart = sensitivity_chart(setting, list(rows), list(rows.values()), used, advice)
    return Findings(table, charts=(chart,) if rows else ())
