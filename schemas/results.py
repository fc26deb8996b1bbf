"""The stored form of a result. Every release must keep reading what these models have written."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer

from effectflow.schemas.charts import Chart
from effectflow.schemas.naming import Text, term_label
from effectflow.schemas.plain import plain

FORMAT_VERSION = 1
HEADLINE = ("estimate", "std_error", "conf_low", "conf_high", "p_value", "n")


class Record(BaseModel):
    """A frozen model that holds only finite numbers."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class StudyWarning(Record):
    """A reason for doubt: a stable code, and a message that says what to do."""

    code: str
    message: str


class Check(Record):
    """One question asked of a study, and the answer. Every warning comes from one of these.

    `code` names the check, and is the warning's code if there is doubt. `detail` is one sentence
    that gives the figure and its limit, or says why the check did not run. `remedy` says what a
    doubt means and what to do about it.
    """

    code: str
    verdict: Literal["fine", "doubt", "not_run"] = "doubt"
    detail: Text
    remedy: Text = ""

    @classmethod
    def judged(cls, *, code: str, doubt: object, detail: str, remedy: str) -> Self:
        """A check that ran."""
        if doubt:
            return cls(code=code, detail=detail, remedy=remedy)
        return cls(code=code, verdict="fine", detail=detail)

    @classmethod
    def not_run(cls, *, code: str, reason: str) -> Self:
        """A check that applies to the study, but has no answer."""
        return cls(code=code, verdict="not_run", detail=reason)


def warnings_of(checks: Iterable[Check]) -> tuple[StudyWarning, ...]:
    """A warning for each doubt."""
    return tuple(
        StudyWarning(code=check.code, message=f"{check.detail} {check.remedy}".rstrip())
        for check in checks
        if check.verdict == "doubt"
    )


def _end(infinity: float, value: Any) -> Any:
    if isinstance(value, float) and not (math.isfinite(value) or value == infinity):
        raise ValueError("an interval's end must be a number, or open on its own side")
    return infinity if value is None else value


# An interval's open end is infinite in Python, and null in JSON.
_End = Annotated[float, Field(allow_inf_nan=True), PlainSerializer(plain, when_used="json")]
Low = Annotated[_End, BeforeValidator(partial(_end, -math.inf))]
High = Annotated[_End, BeforeValidator(partial(_end, math.inf))]


class Row(Record):
    """One estimator's line in the table."""

    estimator: str
    estimate: float
    std_error: float
    conf_low: Low
    conf_high: High
    p_value: float


class ColumnSummary(Record):
    """How one column was understood."""

    name: str
    role: str
    type: str


class DataSummary(Record):
    """Where the rows came from and which were used. `detected` holds the reader's guesses,
    and `labels` the words that are shown for columns."""

    name: str = "data frame"
    digest: str | None = None
    detected: dict[str, Any] = {}
    rows_read: int
    rows_used: int
    source_rows: int | None = None  # if `frequency` has repeated them, the rows before that
    rows_dropped: dict[str, int] = {}
    columns: tuple[ColumnSummary, ...] = ()
    columns_dropped: dict[str, str] = {}
    clusters: int | None = None
    groups: dict[str, int] = {}
    gaps_flagged: dict[str, int] = {}
    labels: dict[str, str] = {}

    def label(self, name: str) -> str:
        """The words to show for a column, or a term such as region=west; or else its name."""
        if name in self.labels or not self.labels:
            return self.labels.get(name, name)
        shown = term_label(name, self.labels)
        return name if shown == name or any(c.name == name for c in self.columns) else shown


class Descriptive(Record):
    """One variable in one arm, side or group. With very few rows it has only their count."""

    variable: str
    group: str
    rows: int
    mean: float | None
    std_dev: float | None


class Narrative(Record):
    """The study in words. `effect` is the subject of a sentence: "The effect of ... on ..."."""

    effect: str
    assumptions: tuple[str, ...]
    method: str
    citations: tuple[str, ...]


class ResultRecord(Record):
    """All that a result holds. The headline fields repeat the first of `estimators`.

    `warnings` repeat the doubts among `checks`. `remarks` follow the headline's sentence.
    `model` says where a tracked run keeps its model of each row's effect. `labelled_verdicts` are
    the diagnostics that are sentences, with labels in the place of the columns' names.
    """

    format_version: int = FORMAT_VERSION
    estimate: float
    std_error: float
    conf_low: Low
    conf_high: High
    p_value: float
    n: int
    design: str
    level: float
    estimators: tuple[Row, ...]
    warnings: tuple[StudyWarning, ...]
    diagnostics: dict[str, Any]
    narrative: Narrative
    data: DataSummary
    settings: dict[str, Any]
    versions: dict[str, str]
    charts: tuple[Chart, ...] = ()
    checks: tuple[Check, ...] = ()
    remarks: tuple[str, ...] = ()
    model: str | None = None
    labelled_verdicts: dict[str, str] = {}
    descriptives: tuple[Descriptive, ...] = ()

    def label(self, name: str) -> str:
        """The words to show for a column, or for a term made of columns."""
        return self.data.label(name)

    @property
    def sequential(self) -> Row | None:
        """The row whose interval holds at any look, under `planned_rows`."""
        return next((row for row in self.estimators if row.estimator == "sequential"), None)


class StageRecord(Record):
    """One task of a tracked run."""

    name: str
    cached: bool


class RunRecord(Record):
    """Where a tracked run can be found. `report` and `result` are file paths, and each of
    `alerts` has an `event` and a `message`. `MlflowClient(tracking_uri)` finds the run."""

    mlflow_run_id: str | None
    prefect_run_id: str
    report: str
    result: str
    stages: tuple[StageRecord, ...]
    alerts: tuple[dict[str, str], ...] = ()
    tracking_uri: str | None = None
    as_of: str | None = None
