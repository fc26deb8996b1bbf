"""Every table of a result by name, from the pieces that its report prints."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from effectflow.reports import diagnostics, scorecard, sweep_text, text
from effectflow.reports.exports import Table
from effectflow.reports.readout import ends
from effectflow.schemas.results import HEADLINE, Check, ResultRecord, warnings_of
from effectflow.schemas.sweeps import Comparison, SweepRecord, VariantRecord

CHECK_COLUMNS = ["check", "verdict", "detail"]


def _warnings(checks: Sequence[Check]) -> list[str]:
    return [f"Warning [{item.code}]: {item.message}" for item in warnings_of(checks)]


def estimates(record: ResultRecord) -> Table:
    """A row per estimator, with the answer and the warnings as notes."""
    rows = [row.model_dump() for row in record.estimators]
    notes = [text.sentence(record), *_warnings(scorecard.of_result(record))]
    return Table("Estimates", rows, text.estimate_cells(record), notes)


def of_checks(checks: Sequence[Check]) -> Table:
    """A row per check."""
    rows = [dict(zip(CHECK_COLUMNS, (c.code, c.verdict, c.detail), strict=True)) for c in checks]
    cells = [[check.code, scorecard.WORDS[check.verdict], check.detail] for check in checks]
    return Table("Checks", rows, [["Check", "Verdict", "Detail"], *cells])


def of_result(record: ResultRecord) -> dict[str, Table]:
    """A diagnostic that is a table has its key for a name. The others are in `statistics`."""
    found, items = {"estimates": estimates(record)}, diagnostics.describe(record, None)
    for item in items:
        if item.cells:
            note = [item.note[0].upper() + item.note[1:]] if item.note else []
            found[item.key] = Table(item.title, item.records, item.cells, note)
    counts = text.row_cells(record.data)
    rows = [{"rows": name, "count": int(count.replace(",", ""))} for name, count in counts[1:]]
    columns = [own.model_dump() | {"label": record.label(own.name)} for own in record.data.columns]
    return found | {
        "statistics": _statistics(record, [item for item in items if not item.cells]),
        "checks": of_checks(scorecard.of_result(record)),
        "rows": Table("Rows", rows, counts),
        "columns": Table("Columns used", columns, text.column_cells(record.data)),
    }


def _statistics(record: ResultRecord, items: Sequence[diagnostics.Diagnostic]) -> Table:
    """A number is in `value` and anything else in `text`. A list has a row for each item."""
    values, rows = diagnostics.flattened(record), []
    for item in items:
        own = values[item.key]
        for value in own if isinstance(own, list) else [own]:
            number = float(value) if type(value) in (int, float) else None
            words = "" if value is None or number is not None else str(value)
            rows.append({"name": item.key, "value": number, "text": words})
    cells = [["Statistic", "Value"], *([item.title, item.value] for item in items)]
    return Table("Tuning values and statistics", rows, cells)


def comparisons(record: SweepRecord) -> Table:
    """A row per variant, or per arm of it."""
    rows = [_row(row, record.variants[row.variant]) for row in record.rows()]
    notes = [sweep_text.ADJUSTMENT, *_warnings(scorecard.of_sweep(record))]
    return Table("Estimates", rows, sweep_text.cells(record), notes)


def _row(row: Comparison, variant: VariantRecord) -> dict[str, Any]:
    result, numbers = variant.result, dict.fromkeys(HEADLINE) | row.numbers
    for kind in ("conf", "sequential"):
        if f"{kind}_low" in row.numbers:
            numbers[f"{kind}_low"], numbers[f"{kind}_high"] = ends(row.numbers, kind)
    if "sequential_low" in numbers:
        numbers["sequential_p_adjusted"] = row.deciding_p
    if row.lift is not None:
        values = (row.lift["estimate"], *ends(row.lift))
        names = ("lift_percent", "lift_percent_low", "lift_percent_high")
        numbers |= {name: 100 * value for name, value in zip(names, values, strict=True)}
    return {
        "variant": variant.label,
        **variant.values,
        **({} if row.arm is None else {"arm": row.arm}),
        **numbers,
        "p_adjusted": row.p_adjusted,
        "warnings": ", ".join(warning.code for warning in result.warnings) if result else "",
        "error": variant.error or "",
    }


def of_sweep(record: SweepRecord) -> dict[str, Table]:
    """A sweep's own tables, and then its variants' tables of each name, one below the other."""
    columns, by_name = sweep_text.columns(record), dict[str, dict[str, Table]]()
    found = {"specifications": columns} if columns else {}
    found |= {"estimates": comparisons(record), "checks": of_checks(scorecard.of_sweep(record))}
    renamed = {"estimates": "estimators", "checks": "variant_checks"}
    for variant in record.variants:
        for name, table in of_result(variant.result).items() if variant.result else ():
            if name == "estimates":  # its notes are about one variant
                table = replace(table, notes=found[name].notes[1:])
            by_name.setdefault(renamed.get(name, name), {})[variant.label] = table
    return found | {name: _stacked(own) for name, own in by_name.items()}


def _stacked(tables: Mapping[str, Table]) -> Table:
    rows, lines = [], []
    for label, table in tables.items():
        rows += [{"variant": label, **own} for own in table.records]
        header, *body = table.cells
        keys = [(name, header[:place].count(name)) for place, name in enumerate(header)]
        lines += [(label, dict(zip(keys, line, strict=True))) for line in body]
    keys = list(dict.fromkeys(key for _, line in lines for key in line))
    cells = [[label, *(line.get(key, "") for key in keys)] for label, line in lines]
    notes = list(dict.fromkeys(note for table in tables.values() for note in table.notes))
    title = next(iter(tables.values())).title
    return Table(title, rows, [["Variant", *(name for name, _ in keys)], *cells], notes)
