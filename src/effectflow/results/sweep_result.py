"""The object that users hold after a sweep, or a study with specifications."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from effectflow.reports import exports, page, scorecard, sweep_text, tables
from effectflow.results.presentation import Presentable
from effectflow.results.result import Result
from effectflow.schemas.charts import Chart
from effectflow.schemas.results import Check
from effectflow.schemas.sweeps import SweepRecord


class SweepResult(Presentable):
    """A result for each variant of a study. The constructor is not public."""

    def __init__(self, record: SweepRecord, origin: page.Origin | None = None) -> None:
        super().__init__(origin)
        self._record = record

    @property
    def results(self) -> dict[str, Result]:
        """Each finished variant's result, by label."""
        return {v.label: Result(v.result) for v in self._record.variants if v.result}

    @property
    def failures(self) -> dict[str, str]:
        """Why each of the other variants has none, by label."""
        return {v.label: str(v.error) for v in self._record.variants if v.result is None}

    def tidy(self) -> pd.DataFrame:
        """A row per variant, or per arm of it: its label and swept values, its numbers, and its
        warnings or its error."""
        return pd.DataFrame(tables.comparisons(self._record).records).astype({"n": "Int64"})

    def summary(self) -> str:
        """The table, what it shows, and the warnings, as plain text."""
        return sweep_text.summary(self._record)

    def _content(self) -> dict[str, Any]:
        return self._record.model_dump(mode="json")

    def _main_table(self) -> exports.Table:
        return sweep_text.columns(self._record) or tables.comparisons(self._record)

    def _tables(self) -> dict[str, exports.Table]:
        return tables.of_sweep(self._record)

    def _charts(self) -> Sequence[Chart]:
        return self._record.charts

    def _page(self, drawn: Mapping[str, str]) -> str:
        return page.of_sweep(self._record, drawn, self._origin)

    def _repr_html_(self) -> str:
        return self._fragment(sweep_text.sentence(self._record))

    def _checks(self) -> Sequence[Check]:
        return scorecard.of_sweep(self._record)

    def __repr__(self) -> str:
        return f"<SweepResult: {sweep_text.sentence(self._record)}>"
