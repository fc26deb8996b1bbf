"""A study's past runs as a table and a drawing."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from effectflow.reports import text
from effectflow.schemas import as_of
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.results import StudyWarning

Run = Mapping[str, Any]

_COLUMNS = 57


def summary(runs: Sequence[Run], warnings: Sequence[Mapping[str, str]]) -> str:
    """A row per run, the oldest first, and then the series of estimates."""
    parts = [text.table(table := cells(runs), len(table[0]))]
    if len(looks := series(runs)) > 1:
        parts.append(_drawing(looks))
    parts += text.warning_lines([StudyWarning(**warning) for warning in warnings])
    return text.printable("\n\n".join(parts))


def cells(runs: Sequence[Run]) -> list[list[str]]:
    """The table of runs, with its header."""
    header = ["As of", "Status", "Rows", "Estimate", "Interval", "Sequential", "Moved"]
    table = [[*header, "Changed", "Notes"], *map(_row, runs)]
    return table if any(run["sequential"] for run in runs) else [r[:5] + r[6:] for r in table]


def series(runs: Sequence[Run]) -> list[Run]:
    """The study's own estimates. Runs with overrides count only if there are no others, and a date
    that was run again counts as it last was."""
    found = [r for r in runs if r["estimate"] is not None and not r["other_study"]]
    found = [run for run in found if not run["overridden"]] or found
    return list({datetime.fromisoformat(run["as_of"]): run for run in found}.values())


def answer(run: Run) -> str:
    """An estimate, if there is one, and its interval. A sequential one is the one to act on."""
    if run["estimate"] is None:
        return ""
    interval, kind = (run["sequential"], "sequential ") if run.get("sequential") else (run, "")
    values = run["estimate"], *ends(interval)
    estimate, low, high = (text.number(value, run["std_error"]) for value in values)
    return f"{estimate} ({kind}{low} to {high})"


def ends(interval: Run) -> tuple[float, float]:
    low, high = interval["conf_low"], interval["conf_high"]
    return -math.inf if low is None else low, math.inf if high is None else high


def date_of(run: Run) -> str:
    return as_of.shown(datetime.fromisoformat(run["as_of"]))


def _row(run: Run) -> list[str]:
    def shown(value: float | None) -> str:
        return "" if value is None else text.number(value, run["std_error"])

    def span(interval: Run | None) -> str:
        if interval is None or run["estimate"] is None:
            return ""
        return " to ".join(map(shown, ends(interval)))

    notes = [f"ALERT {name}" for name in run["alerts"]] + [run["error"], *run["warnings"]]
    notes += ["overridden" * run["overridden"], "another study" * run["other_study"]]
    return [
        *(date_of(run), run["status"].lower(), "" if run["n"] is None else f"{run['n']:,.0f}"),
        *(shown(run["estimate"]), span(run), span(run["sequential"])),
        ("+" if (run["moved"] or 0) > 0 else "") + shown(run["moved"]),
        *(_changes(run), ", ".join(filter(None, notes))),
    ]


def _drawing(runs: Sequence[Run]) -> str:
    """A line per run, on a scale that includes zero."""
    values = [0.0, *(run["estimate"] for run in runs)]
    values += [
        end for run in runs for part in (run, run["sequential"]) if part for end in ends(part)
    ]
    low, high = (pick(filter(math.isfinite, values)) for pick in (min, max))

    width = max(len(date_of(run)) for run in runs)

    def place(value: float) -> int:
        return round((_COLUMNS - 1) * (min(max(value, low), high) - low) / (high - low or 1))

    def line(run: Run) -> str:
        marks = [" "] * _COLUMNS
        for interval, mark in ((run["sequential"], "-"), (run, "=")):
            if interval:
                start, end = map(place, ends(interval))
                marks[start : end + 1] = mark * (end + 1 - start)
        marks[place(0)], marks[place(run["estimate"])] = "|", "o"
        return f"{date_of(run):{width}}  {''.join(marks)}".rstrip()

    left, right = (text.number(value, runs[-1]["std_error"]) for value in (low, high))
    sequential = "  - sequential interval" * any(run["sequential"] for run in runs)
    margin = " " * (width + 2)
    scale = margin + left + right.rjust(_COLUMNS - len(left))
    return "\n".join(
        [*map(line, runs), scale, f"{margin}o estimate  = interval{sequential}  | zero"]
    )


def figure(name: str, runs: Sequence[Run]) -> Any:
    """The same series as a matplotlib figure, by date."""
    from matplotlib import dates

    from effectflow.reports.figures import draw

    times = [datetime.fromisoformat(run["as_of"]) for run in runs]
    x = [dates.date2num(time.replace(tzinfo=None)) for time in times]

    def bounds(parts: Sequence[Run | None]) -> dict[str, list[Any]]:
        return {end: [part and part[f"conf_{end}"] for part in parts] for end in ("low", "high")}

    estimates = [run["estimate"] for run in runs]
    layers = [Layer(kind="points", label="Estimate and interval", x=x, y=estimates, **bounds(runs))]
    if any(wider := [run["sequential"] for run in runs]):
        layers.insert(0, Layer(kind="band", label="Sequential interval", x=x, **bounds(wider)))
    chart = Chart(
        name="history",
        title=name,
        caption="The estimate at each run.",
        x_label="As of",
        y_label="Effect",
        layers=(*layers, Layer(kind="y_rule", y=[0])),
    )
    drawn, locator = draw(chart), dates.AutoDateLocator(minticks=3, maxticks=8)
    drawn.axes[0].xaxis.set(
        major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator)
    )
    return drawn


def _changes(run: Run) -> str:
    changed = run["changed"]
    found = [word for key, word in (("as_of", "date"), ("data", "data")) if key in changed]
    for name, values in changed.get("settings", {}).items():
        if None in values and "version" in changed:  # a setting that an upgrade added
            continue
        old, new = (textwrap.shorten(str(value), 32, placeholder="...") for value in values)
        found.append(f"{name}: {old} -> {new}")
    if "version" in changed:
        found.append(f"version of {', '.join(changed['version'])}")
    return "; ".join(found) or ("nothing" if run["moved"] is not None else "")
