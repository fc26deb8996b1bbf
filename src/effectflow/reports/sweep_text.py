"""A sweep as one table."""

from effectflow.reports import scorecard, specifications, text
from effectflow.reports.exports import Table, panels
from effectflow.reports.readout import ends, lift_text
from effectflow.schemas.results import Check
from effectflow.schemas.sweeps import Comparison, SweepRecord

ADJUSTMENT = (
    "Adjusted p-values use Holm's method across outcomes, metrics, arms and subgroups, for each "
    "choice of the other settings. The intervals are not adjusted."
)
_WIDEST = 120  # of a table of specifications in a terminal
_MISMATCH = "propensity_mismatch"


def _is_sequential(record: SweepRecord) -> bool:
    rows = [row for row in record.rows() if row.numbers]
    return bool(rows) and all("sequential_low" in row.numbers for row in rows)


def cells(record: SweepRecord) -> list[list[str]]:
    """A row per variant and arm, the header first. A readout has no room for the errors."""
    rows, levels = record.rows(), {v.result.level for v in record.variants if v.result}
    kind = "sequential interval" if _is_sequential(record) else "interval"
    interval = f"{text.percent(*levels)} {kind}" if len(levels) == 1 else kind.capitalize()
    first = "Metric and arm" if record.readout else "Variant"
    header = [first, "Estimate", "Std. error", interval, "Lift", "p-value", "Adjusted p", "Rows"]
    hidden = {"Std. error", "p-value", "Rows"} if record.readout else set()
    hidden |= set() if any(row.lift for row in rows) else {"Lift"}
    kept = [place for place, name in enumerate(header) if name not in hidden]
    return [[row[place] for place in kept] for row in (header, *map(_row, rows))]


def columns(record: SweepRecord) -> Table | None:
    """The table of a study that has specifications."""
    return specifications.table(record) if record.specifications else None


def _row(row: Comparison) -> list[str]:
    if not (numbers := row.numbers) or row.deciding_p is None:
        return [row.label, "failed", *[""] * 6]
    values = (numbers["estimate"], numbers["std_error"], *ends(numbers))
    value, error, low, high = (text.number(item, numbers["std_error"]) for item in values)
    chances = (numbers.get("sequential_p_value", numbers["p_value"]), row.deciding_p)
    rest = (lift_text(row.lift), *map(text.probability, chances), f"{numbers['n']:,}")
    return [row.label, value, error, f"{low} to {high}", *rest]


def sentence(record: SweepRecord) -> str:
    """How many variants ran, and how many found an effect."""
    rows, done = record.rows(), sum(variant.result is not None for variant in record.variants)
    found = sum(row.found for row in rows)
    noun = "specifications" if record.specifications else "variants"
    ran = f"{done} of {len(record.variants)} {noun} ran. "
    among = "them" if len(rows) == len(record.variants) else f"their {len(rows)} comparisons"
    if record.readout:
        ran, among = ran * (done < len(record.variants)), f"{len(rows)} comparisons"
    if (check := _sample_ratio(record)) and check.verdict == "doubt":
        ran = f"The arms' sizes don't fit their stated shares, so every result is in doubt. {ran}"
    how = "By the sequential intervals, and after" if _is_sequential(record) else "After"
    opening = f"{how} adjustment for multiple tests, the"
    if record.specifications and not specifications.is_adjusted(record):
        opening = "By the sequential intervals, the" if _is_sequential(record) else "The"
    return f"{ran}{opening} effect differs from zero in {found} of {among}."


def _sample_ratio(record: SweepRecord) -> Check | None:
    return next((check for check in scorecard.of_sweep(record) if check.code == _MISMATCH), None)


def sample_ratio(record: SweepRecord) -> str:
    """What a readout says before its results, because a mismatch spoils them all."""
    if (check := _sample_ratio(record)) is None:
        return "Sample ratio: not checked. In an experiment, give 'known_propensity' to check it."
    return f"Sample ratio: {'mismatch' if check.verdict == 'doubt' else 'fine'}. {check.detail}"


def question(record: SweepRecord) -> str:
    """What the report answers."""
    if record.readout:
        return "What did each arm do to each metric?"
    if record.specifications:
        return "How does the estimate change with the specification?"
    *rest, last = record.variants[0].values
    varied = f"{', '.join(rest)} and {last}" if rest else last
    return f"How does the estimate change with {varied}?"


def summary(record: SweepRecord) -> str:
    """The table, what it shows, and the checks."""
    if named := columns(record):  # its notes have the warnings
        checks = scorecard.of_sweep(record)
        first, *others = (max(map(len, own)) + 2 for own in zip(*named.cells, strict=True))
        most = max((_WIDEST - first) // max(others), 1)
        parts = [*map(text.table, panels(named.cells, most)), text.paragraph(sentence(record))]
        parts += [text.paragraph(note, "  ") for note in named.notes]
        return text.printable("\n\n".join([*parts, scorecard.tally(checks)]))
    parts = [text.paragraph(sample_ratio(record))] if record.readout else []
    parts += [text.table(cells(record)), text.paragraph(f"{sentence(record)} {ADJUSTMENT}")]
    remarks = (
        f"{v.label}: {said}" for v in record.variants if v.result for said in v.result.remarks
    )
    parts += map(text.paragraph, remarks if record.readout else ())
    return text.printable("\n\n".join([*parts, *text.check_lines(scorecard.of_sweep(record))]))
