"""The stored form of a sweep's result."""

from typing import Any, Literal

from effectflow.schemas.charts import Chart
from effectflow.schemas.results import FORMAT_VERSION, Record, ResultRecord


class VariantRecord(Record):
    """One combination of the swept values, with its result or the reason that it has none."""

    label: str
    values: dict[str, Any]
    result: ResultRecord | None = None
    p_adjusted: float | None = None
    error: str | None = None
    error_type: str | None = None


class SweepRecord(Record):
    """Every variant, in the order of the `sweep` block, and the specification curve."""

    format_version: int = FORMAT_VERSION
    kind: Literal["sweep"] = "sweep"
    variants: tuple[VariantRecord, ...]
    charts: tuple[Chart, ...] = ()
