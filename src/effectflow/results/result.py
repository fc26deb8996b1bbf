"""The object that users hold: an estimate with all that explains it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from effectflow.reports import exports, methods, page, scorecard, sections, tables, text, textbook
from effectflow.results.presentation import Presentable
from effectflow.schemas.charts import Chart
from effectflow.schemas.errors import InputError
from effectflow.schemas.results import Check, ResultRecord, StudyWarning


class Result(Presentable):
    """An estimate, its interval, its diagnostics and its warnings.

    Get one from `effectflow.estimate`, `run` or `load`, or from the task `infer`;
    the constructor is not public.
    """

    def __init__(
        self,
        record: ResultRecord,
        origin: page.Origin | None = None,
        *,
        diagnose: Callable[[ResultRecord], ResultRecord] | None = None,
        row_values: Callable[[], Mapping[str, np.ndarray]] | None = None,
        trail: Any = None,
        predictor: Any = None,
    ) -> None:
        super().__init__(origin)
        self._record = record
        self._diagnose = diagnose
        self._row_values = row_values
        self._predictor = predictor
        self._trail = trail  # what the public tasks pass on to `track`

    def _complete(self) -> ResultRecord:
        """The record, after any diagnostics that were put off have run."""
        if self._diagnose is not None:
            self._record, self._diagnose = self._diagnose(self._record), None
        return self._record

    @property
    def estimate(self) -> float:
        """The headline estimate of the effect."""
        return self._record.estimate

    @property
    def std_error(self) -> float:
        """Its standard error."""
        return self._record.std_error

    @property
    def conf_low(self) -> float:
        """The lower end of its confidence interval."""
        return self._record.conf_low

    @property
    def conf_high(self) -> float:
        """The upper end of its confidence interval."""
        return self._record.conf_high

    @property
    def p_value(self) -> float:
        """The two-sided p-value for an effect of zero."""
        return self._record.p_value

    @property
    def n(self) -> int:
        """The number of rows used."""
        return self._record.n

    @property
    def diagnostics(self) -> Mapping[str, Any]:
        """The design's checks and tuning values, by name."""
        return _Diagnostics(self)

    @property
    def warnings(self) -> tuple[StudyWarning, ...]:
        """Reasons for doubt, each with a stable `code` and a `message` that says what to do."""
        return self._complete().warnings

    def tidy(self) -> pd.DataFrame:
        """A row per estimator, the headline first."""
        return pd.DataFrame([row.model_dump() for row in self._record.estimators])

    def rows(self) -> pd.DataFrame:
        """Values for each row used, such as its influence, indexed by its position in the data."""
        if self._row_values is None:
            raise InputError(
                "Values per row are not saved or tracked. Get them from effectflow.estimate or "
                "run, or with 'effectflow estimate STUDY --rows FILE'."
            )
        return pd.DataFrame(self._row_values()).set_index("row")

    @property
    def model_uri(self) -> str | None:
        """Where a tracked run keeps its `targeting` model, for `mlflow.pyfunc.load_model`."""
        return self._record.model

    def predict(self, data: Any) -> pd.Series:
        """Each row's predicted effect, for a data frame or a file. The study needs `targeting`.

        A row with a category that the study didn't have is scored as its commonest one. A warning
        counts such rows, and so does the series' `attrs["unseen"]`.
        """
        if self._predictor is not None:
            return self._predictor(data)
        if "targeting" not in self._record.diagnostics:
            raise InputError("This study has no model of each row's effect. Add targeting: true.")
        if self.model_uri is None:
            raise InputError(
                "A saved result, or a sweep's, doesn't hold its model, and this one was not logged "
                "to MLflow. Predict with what effectflow.estimate returns, or keep the model with "
                "effectflow.run."
            )
        store = self.run and self.run.tracking_uri
        raise InputError(
            f"A saved result doesn't hold its model, which is at {self.model_uri}"
            f"{f' in the MLflow store {store}' if store else ''}. Load it with "
            f"mlflow.pyfunc.load_model({self.model_uri!r})."
        )

    def summary(self) -> str:
        """The table, the effect in a sentence, and the checks, as plain text."""
        return text.summary(self._complete())

    def methods(self) -> str:
        """A paragraph for a paper: what was estimated, how and on which rows, then references."""
        record = self._complete()
        return "\n\n".join([methods.paragraph(record), *methods.citations(record)])

    def _content(self) -> dict[str, Any]:
        return self._complete().model_dump(mode="json")

    def _main_table(self) -> exports.Table:
        return tables.estimates(self._complete())

    def _tables(self) -> dict[str, exports.Table]:
        return tables.of_result(self._complete())

    def _charts(self) -> Sequence[Chart]:
        return sections.charts_of(self._complete())

    def _main_chart(self) -> Chart:
        return sections.main_chart(self._complete())

    def _page(self, drawn: Mapping[str, str]) -> str:
        return page.of_result(self._complete(), drawn, self._origin)

    def _repr_html_(self) -> str:
        record = self._complete()
        return self._fragment(text.sentence(record), textbook.comparison(record))

    def _checks(self) -> Sequence[Check]:
        return scorecard.of_result(self._complete())

    def __getstate__(self) -> dict[str, Any]:
        self._complete()
        kept = self._row_values if self._trail is not None else None
        return vars(self) | {"_row_values": kept}

    def __repr__(self) -> str:
        return f"<Result: {text.sentence(self._record)}>"


class _Diagnostics(Mapping[str, Any]):
    """Answers from the final stage's values where it can, and runs the other checks otherwise."""

    def __init__(self, result: Result) -> None:
        self._result = result

    def __getitem__(self, key: str) -> Any:
        known = self._result._record.diagnostics
        return known[key] if key in known else self._result._complete().diagnostics[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._result._complete().diagnostics)

    def __len__(self) -> int:
        return len(self._result._complete().diagnostics)

    def __repr__(self) -> str:
        return repr(dict(self))
