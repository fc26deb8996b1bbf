"""A study's page, with its latest answer and its history, and the index of all studies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from effectflow.reports import history_text, text
from effectflow.reports.history_text import Run
from effectflow.reports.page import Origin, render
from effectflow.schemas.as_of import shown
from effectflow.schemas.operations import Schedule

_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 690, 12, 222
_DATE_WIDTH = 135


@dataclass(frozen=True)
class StudyPage:
    """`runs` are those of `history`, the earliest date first, each with its words and links."""

    name: str
    runs: Sequence[Run]
    warnings: Sequence[Mapping[str, str]]
    links: Mapping[str, str | None]
    schedule: Schedule | None
    next_run: datetime | None

    @property
    def last(self) -> Run | None:
        """The study as written, on its latest date. It may have failed."""
        ended = (r for r in reversed(self.runs) if r["status"] != "RUNNING")
        return next((run for run in ended if not run["overridden"]), None)

    @property
    def latest(self) -> Run | None:
        """The last such run that gave an answer."""
        finished = (r for r in reversed(self.runs) if r["status"] == "FINISHED")
        return next((run for run in finished if not run["overridden"]), None)

    def summary(self) -> dict[str, Any]:
        """The study's row in the index."""
        last, latest = self.last, self.latest
        return {
            "last": last and f"{history_text.date_of(last)}, {last['status'].lower()}",
            "failing": last is not latest,
            "answer": latest and history_text.answer(latest),
            "doubts": latest["warnings"] if latest else [],
        }


def of_study(page: StudyPage) -> str:
    runs = [run for run in history_text.series(page.runs) if not run["overridden"]]
    values = {"page": page, "history": history_text, "plot": _plot(runs) if runs else None}
    return render(
        "study.html", origin=Origin(page.name), when=_when, now=datetime.now(UTC), **values
    )


def of_workspace(name: str, studies: Sequence[Mapping[str, Any]]) -> str:
    origin = Origin(f"Studies in {name}")
    return render("studies.html", origin=origin, studies=studies, when=_when, now=datetime.now(UTC))


def _when(moment: datetime) -> str:
    return f"{shown(moment.replace(microsecond=0))} {moment:%Z}"


def _plot(runs: Sequence[Run]) -> dict[str, Any]:
    """The places of the history's marks. The template draws them, since loading matplotlib would
    add a fifth to every cached run. An open end of an interval runs to the edge."""
    spans = [history_text.ends(part) for run in runs for part in (run, run["sequential"]) if part]
    values = [0.0, *(run["estimate"] for run in runs), *(end for span in spans for end in span)]
    low, high = (pick(filter(math.isfinite, values)) for pick in (min, max))
    rough = (high - low or 1) / 4
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(size * power for size in (1, 2, 5, 10) if size * power >= rough)
    ticks = [step * k for k in range(math.floor(low / step), math.floor(high / step) + 2)]
    times = [datetime.fromisoformat(run["as_of"]).timestamp() for run in runs]

    def y(value: float) -> float:
        share = (min(max(value, ticks[0]), ticks[-1]) - ticks[0]) / (ticks[-1] - ticks[0])
        return round(_BOTTOM - share * (_BOTTOM - _TOP), 1)

    points, labelled = [], math.inf
    for run, time in reversed(list(zip(runs, times, strict=True))):
        share = (time - times[0]) / (times[-1] - times[0]) if times[-1] > times[0] else 0.5
        x = round(_LEFT + 20 + share * (_RIGHT - _LEFT - 40), 1)
        labelled = x if (fits := labelled - x >= _DATE_WIDTH) else labelled
        bars = {
            kind: [y(end) for end in history_text.ends(part)]
            for kind, part in (("sequential", run["sequential"]), ("interval", run))
            if part
        }
        points.append({"run": run, "x": x, "y": y(run["estimate"]), "bars": bars, "dated": fits})
    marks = [(y(tick), text.number(tick, 10 * step) if tick else "0") for tick in ticks]
    return {"points": points, "ticks": marks, "zero": y(0), "left": _LEFT, "right": _RIGHT}
