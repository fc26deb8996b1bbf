"""A result's diagnostics as tables, with the words of the glossaries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from effectflow.reports.glossary import glossary, title
from effectflow.reports.readout import lift_text
from effectflow.reports.text import number, probability
from effectflow.schemas.results import ResultRecord

_MOST_ROWS = 60
_LABELS = {"cohort", "period", "periods_lost"}  # a year has no mark between thousands
_BY_NAME = {"unit_weights", "synthetic_control_weights", "covariate_slopes"}  # the user's names


@dataclass(frozen=True)
class Diagnostic:
    """A single `value`, or a table whose first row is its header."""

    key: str
    title: str
    note: str
    value: str = ""
    cells: Sequence[Sequence[str]] = ()


def estimator_notes(record: ResultRecord) -> list[tuple[str, str | None]]:
    """What each row of the table is."""
    known = glossary(record.design).estimators
    return [(row.estimator, known.get(row.estimator)) for row in record.estimators]


def flattened(record: ResultRecord) -> dict[str, Any]:
    """The diagnostics, where each part of `targeting` is one of its own."""
    rest = dict(record.diagnostics)
    parts = rest.pop("targeting", {})
    return rest | {f"targeting_{key}": value for key, value in parts.items()}


def describe(record: ResultRecord) -> list[Diagnostic]:
    """Every diagnostic, ready to show."""
    known, found = glossary(record.design).diagnostics, []
    for key, value in flattened(record).items():
        heading, note = known.get(key) or (title(key), "")
        if isinstance(value, Mapping) and key in _BY_NAME:
            value = [{"": name, "value": item} for name, item in value.items()]
        if isinstance(value, Mapping) and value:
            found.append(Diagnostic(key, heading, note, cells=_of_mapping(value)))
        elif _is_table(value):
            found.append(Diagnostic(key, heading, note, cells=_of_records(value)))
        else:
            found.append(
                Diagnostic(key, heading, note if value is not None else "", _cell(key, value))
            )
    return found


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, Mapping) for v in value)


def _of_mapping(values: Mapping[str, Any]) -> list[list[str]]:
    """The keys of inner mappings may be the user's column names, so they are shown as they are."""
    if _is_table(list(values.values())):
        return _of_records([{"": key, **value} for key, value in values.items()])
    if not any(isinstance(value, Mapping) for value in values.values()):
        return _of_records([values])
    rows = [["", "Value"]]
    for key, value in values.items():
        inner = value.items() if isinstance(value, Mapping) else [("", value)]
        rows += [[title(f"{key}, {k}" if k else key), _cell(k or key, v)] for k, v in inner]
    return rows


def _of_records(records: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    shown = [_shown(record) for record in records[:_MOST_ROWS]]
    keys = list(dict.fromkeys(key for row in shown for key in row))
    cells = [[title(key) for key in keys], *([row.get(key, "") for key in keys] for row in shown)]
    if (rest := len(records) - _MOST_ROWS) > 0:
        cells.append([f"and {rest:,} more, in the saved result"] + [""] * (len(keys) - 1))
    return cells


def _shown(record: Mapping[str, Any]) -> dict[str, str]:
    """A record's cells. An estimate is rounded by its error, as in the main table."""
    cells = {key: _cell(key, value) for key, value in record.items()}
    if isinstance(record.get("lift"), Mapping):
        cells["lift"] = lift_text(record["lift"])
    error = record.get("std_error")
    if not (isinstance(error, float) and isinstance(record.get("estimate"), float)):
        return cells
    cells |= {key: number(record[key], error) for key in ("estimate", "std_error")}
    shown = {}
    for key, cell in cells.items():
        name, _, end = key.rpartition("_")
        if end == "low" and f"{name}_high" in record:
            ends = record[key], record[f"{name}_high"]
            low, high = ("no limit" if end is None else number(end, error) for end in ends)
            whole = "no limits" if ends == (None, None) else f"{low} to {high}"
            shown["interval" if name == "conf" else name] = whole
        elif end != "high" or f"{name}_low" not in record:
            shown[key] = cell
    return shown


def _cell(key: str, value: Any) -> str:
    if value is None:
        return "not available"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float) and key in _LABELS:
        return f"{value:.12g}"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        if "p_value" in key or key == "p_adjusted":
            return probability(value)
        whole = (value.is_integer() or abs(value) >= 1000) and abs(value) < 1e12
        return f"{value:z,.0f}" if whole else f"{value:z.4g}"
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_cell(name, item)}" for name, item in value.items()) or "none"
    if isinstance(value, list):
        rest = f" and {len(value) - _MOST_ROWS:,} more" if len(value) > _MOST_ROWS else ""
        items = [_cell(key, item) for item in value[:_MOST_ROWS]]
        return ("; " if "," in "".join(items) else ", ").join(items) + rest or "none"
    return str(value)
