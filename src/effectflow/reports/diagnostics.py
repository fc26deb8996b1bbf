"""A result's diagnostics as tables, with the words of the glossaries."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from effectflow.reports.glossary import glossary, title
from effectflow.reports.readout import lift_text
from effectflow.reports.text import number, probability
from effectflow.schemas.results import ResultRecord

_MOST_ROWS = 60
_LABELS = {"cohort", "period", "periods_lost"}  # a year has no mark between thousands
_BY_NAME = {"unit_weights", "synthetic_control_weights", "covariate_slopes"}  # the user's names
_OF_COLUMNS = ("covariate_slopes", "covariate_shift")  # their keys are columns
_COLUMNS = (  # their values are
    *("covariate", "column", "selected", "dropped_in_window"),
    *("instrument_contrast", "event_time_unit"),
)


@dataclass(frozen=True)
class Diagnostic:
    """A single `value`, or a table: its `cells` under a header, and the `records` they print."""

    key: str
    title: str
    note: str
    value: str = ""
    cells: Sequence[Sequence[str]] = ()
    records: Sequence[Mapping[str, Any]] = ()


def estimator_notes(record: ResultRecord) -> list[tuple[str, str | None]]:
    """What each row of the table is."""
    known = glossary(record.design).estimators
    return [(row.estimator, known.get(row.estimator)) for row in record.estimators]


def flattened(record: ResultRecord) -> dict[str, Any]:
    """The diagnostics, where each part of `targeting` is one of its own."""
    rest = dict(record.diagnostics)
    parts = rest.pop("targeting", {})
    return rest | {f"targeting_{key}": value for key, value in parts.items()}


def describe(record: ResultRecord, most: int | None = _MOST_ROWS) -> list[Diagnostic]:
    """The descriptives and every diagnostic, ready to show. A table prints `most` of its rows."""
    known, found = glossary(record.design).diagnostics, _descriptives(record, most)
    for key, value in flattened(record).items():
        heading, note = known.get(key) or (title(key), "")
        value = record.labelled_verdicts.get(key, value)
        if not (records := _records(key, value)):
            shown = _cell(key, _labelled(key, value, record.label))
            found.append(Diagnostic(key, heading, note if value is not None else "", shown))
            continue
        named = [
            {k: _labelled(k, v, record.label) for k, v in own.items()} for own in records[:most]
        ]
        cells = _cells(named, len(records))
        flat = [_flat(own, record.label) for own in records]
        found.append(Diagnostic(key, heading, note, cells=cells, records=flat))
    return found


def _descriptives(record: ResultRecord, most: int | None) -> list[Diagnostic]:
    """A column for each group, with each variable's mean and standard deviation."""
    sizes, rows = dict[str, int](), dict[str, dict[str, str]]()
    scales: dict[str, float] = {}  # a variable has the same decimals in every group
    for own in record.descriptives:
        sizes[own.group] = max(own.rows, sizes.get(own.group, 0))
        if own.mean is not None and own.std_dev is not None:
            scale = scales.setdefault(own.variable, own.std_dev)
            mean, spread = (number(value, scale) for value in (own.mean, own.std_dev))
            rows.setdefault(own.variable, {})[own.group] = f"{mean} ({spread})"
    if not rows:
        return []
    lines = [[record.label(name), *(own.get(g, "") for g in sizes)] for name, own in rows.items()]
    cells = _cut([["Variable", *sizes], *lines[:most]], len(lines))
    cells.append(["Rows", *(f"{size:,}" for size in sizes.values())])
    note = (
        f"{'Weighted means' if record.settings.get('weights') else 'Means'}, with standard "
        "deviations in brackets, of all the rows that pass validation. A level's mean is its "
        "share. Gaps are left out, and so are very small groups and categories with many levels."
    )
    records = [_flat(own.model_dump(), record.label) for own in record.descriptives]
    return [Diagnostic("descriptives", "Descriptive statistics", note, "", cells, records)]


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, Mapping) for v in value)


def _records(key: str, value: Any) -> list[Mapping[str, Any]]:
    """A diagnostic's rows, if it is a table. Inner keys may be the user's, and stay as they are."""
    if not (isinstance(value, Mapping) and value):
        return value if _is_table(value) else []
    first = "covariate" if key in _OF_COLUMNS else "name"
    if key in _BY_NAME:
        return [{first: name, "value": item} for name, item in value.items()]
    if _is_table(list(value.values())):
        return [{first: name, **own} for name, own in value.items()]
    if not any(isinstance(own, Mapping) for own in value.values()):
        return [value]
    return [
        {"name": title(f"{name}, {part}" if part else name), "value": item}
        for name, own in value.items()
        for part, item in (own.items() if isinstance(own, Mapping) else [("", own)])
    ]


def _labelled(key: str, value: Any, label: Callable[[str], str]) -> Any:
    if key in _COLUMNS and isinstance(value, list):
        return [_labelled(key, item, label) for item in value]
    return label(value) if key in _COLUMNS and isinstance(value, str) else value


def _flat(record: Mapping[str, Any], label: Callable[[str], str]) -> dict[str, Any]:
    """A row for a data frame, with an open end as infinite, and a label beside a column's name."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, list) and any(type(item) in (int, float) for item in value):
            value = {str(place): item for place, item in enumerate(value, 1)}
        if isinstance(value, Mapping):
            flat |= {f"{key}_{inner}": item for inner, item in _flat(value, label).items()}
        elif value is None and key.endswith(("_low", "_high")) and _has_interval(record):
            flat[key] = math.inf if key.endswith("_high") else -math.inf
        else:
            flat[key] = value
        if key in ("covariate", "column", "variable") and isinstance(value, str):
            flat["label"] = label(value)
    return flat


def _has_interval(record: Mapping[str, Any]) -> bool:
    return all(record.get(key, 0) is not None for key in ("estimate", "std_error"))


def _cells(records: Sequence[Mapping[str, Any]], count: int) -> list[list[str]]:
    shown = [_shown(record) for record in records]
    keys = list(dict.fromkeys(key for row in shown for key in row))
    header = ["" if key == "name" else title(key) for key in keys]
    return _cut([header, *([row.get(key, "") for key in keys] for row in shown)], count)


def _cut(cells: list[list[str]], count: int) -> list[list[str]]:
    """A last line says how many of the `count` rows are not printed."""
    if (rest := count - len(cells) + 1) > 0:
        cells.append([f"and {rest:,} more, in the saved result"] + [""] * (len(cells[0]) - 1))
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
