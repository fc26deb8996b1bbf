"""What a Monte Carlo study reports."""

from effectflow.schemas.results import Record


class Figure(Record):
    """A measured value and its Monte Carlo standard error."""

    value: float
    mc_error: float


class Performance(Record):
    """How one estimator did over the replications."""

    estimator: str
    bias: Figure
    sd: Figure
    rmse: Figure
    mean_std_error: Figure
    coverage: Figure
    interval_length: Figure


class SimulationSummary(Record):
    """All estimators, the headline first. Refused replications are counted, and in no figure."""

    truth: float
    level: float
    replications: int
    refused: int
    estimators: tuple[Performance, ...]
    rejection_rates: dict[str, Figure]
    warning_rates: dict[str, float]
