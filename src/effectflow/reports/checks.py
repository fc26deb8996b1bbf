"""A result's diagnostics as tables, whatever their design."""

from collections.abc import Mapping
from typing import Any

from effectflow.reports.text import probability

_MOST_ROWS = 40
_WORDS = {"p value": "p-value", "std error": "std. error", "mse": "mean squared error"}
_WORDS |= {"conf low": "interval from", "conf high": "interval to", "r squared": "R²"}


def tables(diagnostics: Mapping[str, Any]) -> list[tuple[str, list[list[str]]]]:
    """Titled tables: the single values first, then one for each list or mapping of them."""
    single, nested = [], []
    for key, value in diagnostics.items():
        if isinstance(value, Mapping) and value:
            nested += _of_mapping(_title(key), value)
        elif _is_table(value):
            nested.append((_title(key), _of_records(value)))
        else:
            single.append([_title(key), _cell(key, value)])
    return [("", [["Quantity", "Value"], *single]), *nested] if single else nested


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, Mapping) for v in value)


def _of_mapping(title: str, values: Mapping[str, Any]) -> list[tuple[str, list[list[str]]]]:
    """Keys may be the user's column names, so they are shown as they are."""
    if _is_table(list(values.values())):
        return [(title, _of_records([{"": key, **value} for key, value in values.items()]))]
    flat = [[key, _cell(key, value)] for key, value in values.items() if not _is_table(value)]
    inner = [(f"{title}: {k}", _of_records(v)) for k, v in values.items() if _is_table(v)]
    return [(title, _shortened([["Name", "Value"], *flat]))] * bool(flat) + inner


def _of_records(records: list[Mapping[str, Any]]) -> list[list[str]]:
    keys = list(dict.fromkeys(key for record in records for key in record))
    rows = [[_cell(key, record.get(key, "")) for key in keys] for record in records]
    return _shortened([[_title(key) for key in keys], *rows])


def _shortened(cells: list[list[str]]) -> list[list[str]]:
    if len(cells) <= _MOST_ROWS + 2:
        return cells
    rest = f"and {len(cells) - 1 - _MOST_ROWS:,} more, in the saved result"
    return [*cells[: _MOST_ROWS + 1], [rest] + [""] * (len(cells[0]) - 1)]


def _title(key: str) -> str:
    words = key.replace("_", " ")
    for short, long in _WORDS.items():
        words = f" {words} ".replace(f" {short} ", f" {long} ").strip()
    return words if words.startswith("p-") else words[:1].upper() + words[1:]


def _cell(key: str, value: Any) -> str:
    if value is None:
        return "not available"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        if "p_value" in key:
            return probability(value)
        return f"{value:z,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:z.4g}"
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_cell(name, item)}" for name, item in value.items()) or "none"
    if isinstance(value, list):
        rest = f" and {len(value) - _MOST_ROWS:,} more" if len(value) > _MOST_ROWS else ""
        return ", ".join(_cell(key, item) for item in value[:_MOST_ROWS]) + rest or "none"
    return str(value)
