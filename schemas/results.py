"""The stored form of a result. Every release must keep reading what these models have written."""

from typing import Any

from pydantic import BaseModel, ConfigDict

from effectflow.schemas.charts import Chart

FORMAT_VERSION = 1
HEADLINE = ("estimate", "std_error", "conf_low", "conf_high", "p_value", "n")


class Record(BaseModel):
    """A frozen model that holds only finite numbers."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class StudyWarning(Record):
    """A reason for doubt: a stable code, and a message that says what to do."""

    code: str
    message: str


class Row(Record):
    """One estimator's line in the table."""

    estimator: str
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    p_value: float


class ColumnSummary(Record):
    """How one column was understood."""

    name: str
    role: str
    type: str


class DataSummary(Record):
    """Where the rows came from and which were used. `detected` holds the reader's guesses."""

    name: str = "data frame"
    digest: str | None = None
    detected: dict[str, Any] = {}
    rows_read: int
    rows_used: int
    rows_dropped: dict[str, int] = {}
    columns: tuple[ColumnSummary, ...] = ()
    columns_dropped: dict[str, str] = {}
    clusters: int | None = None
    groups: dict[str, int] = {}


class Narrative(Record):
    """The study in words. `effect` is the subject of a sentence: "The effect of ... on ..."."""

    effect: str
    assumptions: tuple[str, ...]
    method: str
    citations: tuple[str, ...]


class ResultRecord(Record):
    """All that a result holds. The headline fields repeat the first of `estimators`."""

    format_version: int = FORMAT_VERSION
    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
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


class StageRecord(Record):
    """One task of a tracked run."""

    name: str
    cached: bool


class RunRecord(Record):
    """Where a tracked run can be found. `report` and `result` are file paths."""

    mlflow_run_id: str | None
    prefect_run_id: str
    report: str
    result: str
    stages: tuple[StageRecord, ...]
