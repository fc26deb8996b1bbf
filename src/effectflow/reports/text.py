"""A result as plain text."""

import math
import textwrap
from collections.abc import Sequence

from effectflow.reports import scorecard, textbook
from effectflow.reports.formats import number as number
from effectflow.reports.formats import percent as percent
from effectflow.reports.formats import probability as probability
from effectflow.reports.formats import span as span
from effectflow.reports.readout import ends, lift_text, risk_ratio_text
from effectflow.schemas.results import (
    Check,
    DataSummary,
    ResultRecord,
    Row,
    StudyWarning,
    warnings_of,
)

WIDTH = 88


def subject(record: ResultRecord) -> str:
    """What was estimated, to follow "What is"."""
    effect = record.narrative.effect.rstrip(",")
    return effect[:1].lower() + effect[1:]


def sentence(record: ResultRecord, subject: str | None = None) -> str:
    """The effect and its interval, and whatever must be read with them.

    In a study that is looked at repeatedly, the interval is the sequential one.
    """
    row, error = record.sequential or record.estimators[0], record.std_error
    kind = f"{percent(record.level)} {'sequential ' * bool(record.sequential)}interval"
    zero = ", which includes zero" if row.conf_low <= 0 <= row.conf_high else ""
    interval = f"{kind} {span(row.conf_low, row.conf_high, error)}{zero}"
    if (row.conf_low, row.conf_high) == (-math.inf, math.inf):
        interval = f"its {kind} has no limits"
    value = number(record.estimate, error)
    said = [f"{subject or record.narrative.effect} is estimated at {value} ({interval})."]
    if record.sequential:
        said.append("That interval holds however often the study is run.")
    said += record.remarks
    # A design without arms has no control, and gives its lift in a remark of its own.
    lift = record.diagnostics.get("lift") if "arms" in record.diagnostics else None
    if lift and record.diagnostics.get("outcome_is_rate"):
        said.append(f"The risk ratio is {risk_ratio_text(lift, f'{kind} ')} over the control.")
    elif lift:
        said.append(f"The lift over the control is {lift_text(lift, f'{kind} ')}.")
    return " ".join(said)


def arm_cells(record: ResultRecord) -> list[list[str]]:
    """Every arm against the control, the header first, if there are several."""
    arms, level = record.diagnostics.get("arms", ()), percent(record.level)
    kind, chance = (
        ("sequential", "sequential_p_value") if record.sequential else ("band", "p_adjusted")
    )
    header = ["Arm", "Estimate", f"Joint {level} interval", "Lift", "Adjusted p"]
    if record.sequential:
        header[2::2] = f"{level} sequential interval", "p-value"
    rows = [
        [
            arm["level"],
            number(arm["estimate"], arm["std_error"]),
            span(*ends(arm, kind), arm["std_error"]),
            lift_text(arm["lift"]),
            probability(arm[chance]),
        ]
        for arm in arms
    ]
    return [header, *rows] if len(rows) > 1 else []


def estimate_cells(record: ResultRecord) -> list[list[str]]:
    """The table of estimates as text cells, the header first."""

    def cells(row: Row) -> list[str]:
        values = (row.estimate, row.std_error, row.conf_low, row.conf_high)
        value, error, low, high = (number(item, record.std_error) for item in values)
        return [row.estimator, value, error, f"{low} to {high}", probability(row.p_value)]

    header = ["Estimator", "Estimate", "Std. error", f"{percent(record.level)} interval", "p-value"]
    return [header, *map(cells, record.estimators)]


def printable(content: str) -> str:
    """Users' text with control characters spelled out, so that it can't drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in content)


def table(cells: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Aligned columns: the first `text_columns` to the left, the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i < text_columns else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    )


def paragraph(content: str, indent: str = "") -> str:
    """Wrapped text whose numbers and names stay whole."""
    return textwrap.fill(
        content, WIDTH, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )


def check_lines(checks: Sequence[Check]) -> list[str]:
    """The tally, the checks that did not run and why, and a paragraph per warning."""
    skipped: dict[str, list[str]] = {}
    for check in checks:
        if check.verdict == "not_run":
            skipped.setdefault(check.detail, []).append(check.code)
    lines = [
        paragraph(f"Not run [{', '.join(codes)}]: {why}", "  ") for why, codes in skipped.items()
    ]
    return [paragraph(scorecard.tally(checks)), *lines, *warning_lines(warnings_of(checks))]


def warning_lines(warnings: Sequence[StudyWarning]) -> list[str]:
    """A paragraph per warning."""
    return [paragraph(f"Warning [{item.code}]: {item.message}", "  ") for item in warnings]


def rows_used(data: DataSummary, used: int | None = None) -> str:
    """How many rows were used, of how many. A design may use fewer than validation kept."""
    used = used or data.rows_used
    clusters = f" in {data.clusters:,} clusters" if data.clusters else ""
    if used == data.rows_read:
        return f"{used:,} rows{clusters}"
    return f"{used:,} of {data.rows_read:,} rows{clusters}"


def row_cells(data: DataSummary) -> list[list[str]]:
    """The rows read, dropped and used, and the groups' sizes, under a header."""
    counts = [("Read", data.rows_read)]
    counts += [(f"Dropped: {data.label(why)}", count) for why, count in data.rows_dropped.items()]
    counts.append(("Used", data.rows_used))
    for group, count in data.groups.items():  # an arm may be spelled like a column
        counts.append((f"Used: {group if group in data.labels else data.label(group)}", count))
    return [["Rows", "Count"], *([name, f"{count:,}"] for name, count in counts)]


def column_cells(data: DataSummary, most: int | None = None) -> list[list[str]]:
    """Each column's role and type, under a header. Any label follows its name."""
    rows = [[column.name, column.role, column.type] for column in data.columns]
    for row in rows:
        row[0] += f": {data.labels[row[0]]}" if row[0] in data.labels else ""
    if most is not None and len(rows) > most + 1:
        rows[most:] = [[f"and {len(rows) - most:,} more", "", ""]]
    return [["Column", "Role", "Type"], *rows]


def verdicts(record: ResultRecord) -> list[str]:
    """The conclusions of tests that a design has put in words."""
    found = record.diagnostics | record.labelled_verdicts
    return [str(said) for key, said in found.items() if key.endswith("_verdict") and said]


def _group_cells(record: ResultRecord) -> list[list[str]]:
    """The effect in each group that `targeting` predicts, under a header, if there are any."""
    rows = [
        [
            own["group"],
            number(own["estimate"], own["std_error"]),
            span(*ends(own), own["std_error"]),
        ]
        for own in record.diagnostics.get("targeting", {}).get("groups", ())
    ]
    return [["Predicted effect", "Estimate", f"{percent(record.level)} interval"], *rows] * bool(
        rows
    )


def summary(record: ResultRecord) -> str:
    """The table, the effect in a sentence, what it rests on, and the checks."""
    checks = scorecard.of_result(record)
    tally, *others = check_lines(checks)
    assumed = [said for said in record.narrative.assumptions if said != checks.untestable]
    parts = [
        f"{record.design}, {rows_used(record.data, record.n)}",
        table(estimate_cells(record)),
        paragraph(sentence(record)),
        *([table(arms)] if (arms := arm_cells(record)) else []),
        paragraph(textbook.comparison(record)),
        *map(paragraph, verdicts(record)),
        *([table(groups)] if (groups := _group_cells(record)) else []),
        tally,
        paragraph("It assumes too: " + " ".join(assumed), "  ") if assumed else "",
        *others,
    ]
    return printable("\n\n".join(filter(None, parts)))


def understanding(
    data: DataSummary, values: Sequence[Sequence[str]], warnings: Sequence[StudyWarning]
) -> str:
    """What validation made of the data: columns, their values, dropped rows and group sizes."""
    sections = {
        "Detected": {name: repr(value) for name, value in data.detected.items()},
        "Rows dropped": {reason: f"{count:,}" for reason, count in data.rows_dropped.items()},
        "Gaps kept, with a flag": {name: f"{count:,}" for name, count in data.gaps_flagged.items()},
        "Columns dropped": data.columns_dropped,
        "Groups": {group: f"{count:,}" for group, count in data.groups.items()},
    }
    parts = [f"{data.name}: {rows_used(data)}", table(column_cells(data), 3), table(values, 4)]
    parts += [
        f"{title}\n" + textwrap.indent(table(list(items.items()), 2), "  ")
        for title, items in sections.items()
        if items
    ]
    return printable("\n\n".join([*parts, *warning_lines(warnings)]))
