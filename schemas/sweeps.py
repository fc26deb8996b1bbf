"""The stored form of a sweep's result."""

from typing import Any, Literal

from pydantic import Field

from effectflow.schemas.charts import Chart
from effectflow.schemas.plain import plain
from effectflow.schemas.results import FORMAT_VERSION, HEADLINE, Record, ResultRecord


class VariantRecord(Record):
    """One combination of the swept values, with its result or the reason that it has none."""

    label: str
    values: dict[str, Any]
    result: ResultRecord | None = None
    p_adjusted: float | None = None
    error: str | None = None
    error_type: str | None = None


class Comparison(Record):
    """One line of a sweep's table: a variant, given by its position, or one `arm` of it.

    `numbers` has the headline's fields and any sequential ones, or nothing if the variant failed.
    `deciding_p` is the adjusted p-value to act on: the sequential one, if there is one. `found`
    says that it is small enough for the study's level.
    """

    variant: int
    label: str
    arm: str | None = None
    numbers: dict[str, Any] = Field(default_factory=dict)
    lift: dict[str, Any] | None = None
    p_adjusted: float | None = None
    deciding_p: float | None = None
    found: bool = False

    @classmethod
    def of(cls, position: int, variant: VariantRecord) -> "Comparison":
        """A variant's headline."""
        if (result := variant.result) is None:
            return cls(variant=position, label=variant.label)
        numbers, adjusted = {name: getattr(result, name) for name in HEADLINE}, variant.p_adjusted
        return cls(
            variant=position,
            label=variant.label,
            numbers=plain(numbers),
            lift=result.diagnostics.get("lift"),
            p_adjusted=adjusted,
            deciding_p=adjusted,
            found=adjusted is not None and adjusted < 1 - result.level,
        )


class SweepRecord(Record):
    """Every variant, in the order of the `sweep` block, the lines of its table, and its figures.

    A `readout` compares an experiment's arms on several metrics. `specifications` says that the
    study named its variants, which are then shown as columns.
    """

    format_version: int = FORMAT_VERSION
    kind: Literal["sweep"] = "sweep"
    variants: tuple[VariantRecord, ...]
    charts: tuple[Chart, ...] = ()
    comparisons: tuple[Comparison, ...] = ()
    readout: bool = False
    specifications: bool = False

    def rows(self) -> tuple[Comparison, ...]:
        """The table's lines. A record that was stored without them has one for each variant."""
        return self.comparisons or tuple(Comparison.of(*item) for item in enumerate(self.variants))
