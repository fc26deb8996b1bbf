"""The paragraph of methods that an author can paste into a paper."""

from effectflow.reports import text, tuning
from effectflow.reports.formats import joined
from effectflow.schemas.results import ResultRecord

_SMALL_SAMPLE = (
    "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear "
    "regression with multi-stage samples. Survey Methodology 28(2)."
)
_SEQUENTIAL = (
    "Waudby-Smith, I. et al. Doubly robust confidence sequences for sequential causal inference."
)
_BOUNDS = "Rambachan, A. and Roth, J. (2023). A more credible approach to parallel trends."


def paragraph(record: ResultRecord) -> str:
    """What was estimated, on which rows, how, and with what result."""
    parts = [_rows(record), _covariates(record), record.narrative.method]
    parts += [*tuning.sentences(record), *_inference(record)]
    # Advice, as in "To narrow it, ...", is for the author and not for the paper.
    facts = tuple(said for said in record.remarks if not said.startswith("To "))
    parts.append(text.sentence(record.model_copy(update={"remarks": facts}), "The effect"))
    if codes := list(dict.fromkeys(warning.code for warning in record.warnings)):
        parts.append(f"The diagnostic checks raised these warnings: {joined(codes)}.")
    parts.append(
        f"The analysis used effectflow {record.versions.get('effectflow', '')}".strip() + "."
    )
    return " ".join(filter(None, parts))


def citations(record: ResultRecord) -> list[str]:
    """The works that the paragraph names."""
    said, listed = paragraph(record), list(record.narrative.citations)
    for author, citation in (
        ("McCaffrey", _SMALL_SAMPLE),
        ("Waudby-Smith", _SEQUENTIAL),
        ("Rambachan", _BOUNDS),
    ):
        if author in said and not any(author in item for item in listed):
            listed.append(citation)
    return listed


def _column(record: ResultRecord, role: str) -> str | None:
    return next(
        (record.label(column.name) for column in record.data.columns if column.role == role), None
    )


def _rows(record: ResultRecord) -> str:
    data, subject = record.data, text.subject(record)
    dropped = [f"{count:,} ({data.label(reason)})" for reason, count in data.rows_dropped.items()]
    if unused := data.rows_used - record.n:
        dropped.append(f"{unused:,} (of no use to this design)")
    said = f"We estimated {subject}, using {record.n:,} rows"
    if data.clusters:
        said += f" in {data.clusters:,} clusters of {_column(record, 'cluster')}"
    if second := _column(record, "second cluster"):
        said += f", clustered also by {second}"
    if frequency := _column(record, "frequency"):
        said += f", counted by the frequency weights {frequency}"
    if weights := _column(record, "weights"):
        said += f", weighted by {weights}"
    left = (
        f" Of the {data.rows_read:,} rows read, we left out {joined(dropped)}." if dropped else ""
    )
    return f"{said}.{left}"


def _covariates(record: ResultRecord) -> str:
    data = record.data
    names = [c.name for c in data.columns if c.role == "covariate"]
    names = [record.label(name) for name in names if name not in data.columns_dropped]
    said = f"The covariates were {joined(names)}." if len(names) > 1 else ""
    said = f"The one covariate was {names[0]}." if len(names) == 1 else said
    if data.gaps_flagged:
        gappy = [record.label(name) for name in data.gaps_flagged]
        said += f" Rows with gaps in {joined(gappy)} were kept, with indicators."
    return said


def _inference(record: ResultRecord) -> list[str]:
    said, freedom = [], record.diagnostics.get("degrees_of_freedom")
    if freedom and freedom < 200 and "McCaffrey" not in record.narrative.method:
        said.append(
            "The standard error has a small-sample correction after Bell and McCaffrey (2002), "
            f"with {freedom:,.1f} degrees of freedom."
        )
    bounded = record.diagnostics.get("sensitivity_event_times")
    if bounded and "Rambachan" not in record.narrative.method:
        said.append("Bounds under other trends follow Rambachan and Roth (2023).")
    if record.diagnostics.get("subgroups"):
        said.append(
            f"The effect was also estimated at each level of {record.label(record.settings['by'])}"
            ", with a Wald test of equality and Holm's adjustment of the levels' p-values."
        )
    if planned := record.settings.get("planned_rows"):
        said.append(
            "To allow for repeated looks at the data, we also computed an asymptotic confidence "
            f"sequence (Waudby-Smith et al.), tuned for {planned:,} rows."
        )
    return said
