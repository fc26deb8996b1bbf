"""A study's past runs as one table."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from effectflow.reports import text


def summary(runs: Sequence[Mapping[str, Any]]) -> str:
    """A row per run, the oldest first."""
    header = ["Started (UTC)", "Status", "Estimate", "Interval", "Moved", "Changed", "Notes"]
    return text.printable(text.table([header, *map(_row, runs)], len(header)))


def _row(run: Mapping[str, Any]) -> list[str]:
    def shown(key: str) -> str:
        return "" if run[key] is None else text.number(run[key], run["std_error"])

    interval = f"{shown('conf_low')} to {shown('conf_high')}" if shown("estimate") else ""
    moved = ("+" if (run["moved"] or 0) > 0 else "") + shown("moved")
    notes = [f"ALERT {name}" for name in run["alerts"]] + run["warnings"]
    started, status = run["started"][:19].replace("T", " "), run["status"].lower()
    return [started, status, shown("estimate"), interval, moved, _changes(run), ", ".join(notes)]


def _changes(run: Mapping[str, Any]) -> str:
    changed = run["changed"]
    found = ["data"] if "data" in changed else []
    for name, values in changed.get("settings", {}).items():
        old, new = (textwrap.shorten(str(value), 32, placeholder="...") for value in values)
        found.append(f"{name}: {old} -> {new}")
    if "version" in changed:
        found.append(f"version of {', '.join(changed['version'])}")
    return "; ".join(found) or ("nothing" if run["moved"] is not None else "")
