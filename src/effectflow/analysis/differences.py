"""Each subgroup's effect less the first one's, overall and by event time: a triple difference."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from effectflow.inference.intervals import analytic_row
from effectflow.inference.simultaneous import pointwise_level
from effectflow.inference.subgroups import Subgroup, differences
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import mention

Course = Mapping[float | None, Subgroup]
Record = dict[str, Any]
_MOST_TIMES = 200  # those nearest the start
_MOST_DRAWN = 4  # levels


def level_differences(
    column: str, courses: Mapping[str, Course], level: float, seed: int
) -> Findings:
    """A course has a level's effect at each event time, and its headline under None."""
    if len(courses) < 2:
        return Findings()
    (versus, base), *others = courses.items()
    overall: list[Record] = []
    timed: list[Record] = []
    for name, course in others:
        names = {"level": name, "versus": versus}
        if None in course and None in base:
            overall += [names | row for _, row in _rows(course, base, [None], level, seed)]
        times = sorted((time for time in course if time is not None and time in base), key=abs)
        rows = _rows(course, base, sorted(times[:_MOST_TIMES]), level, seed) if times else []
        timed += [names | {"event_time": time} | row for time, row in rows]
    diagnostics = {"subgroup_differences": overall, "subgroup_differences_by_event_time": timed}
    return Findings(diagnostics, charts=(_chart(column, versus, timed),) if timed else ())


def _rows(
    course: Course, base: Course, times: Sequence[float | None], level: float, seed: int
) -> list[tuple[float | None, Record]]:
    """The differences that have an error. Those by event time get a band that holds them all."""
    estimates, correlations = differences([(course[time], base[time]) for time in times])
    kept = [at for at, own in enumerate(estimates) if 0 < own.std_error < np.inf]
    joint, rows = pointwise_level(correlations[np.ix_(kept, kept)], level, seed), []
    for at in kept:
        row = analytic_row(estimates[at], level).model_dump(exclude={"estimator"})
        if times[at] is not None:
            band = analytic_row(estimates[at], joint)
            row |= {"band_low": band.conf_low, "band_high": band.conf_high}
        rows.append((times[at], row))
    return rows


def _chart(column: str, versus: str, rows: Sequence[Record]) -> Chart:
    names, layers = list(dict.fromkeys(row["level"] for row in rows)), []
    for name in names[:_MOST_DRAWN]:
        x, y, low, high = (
            [row[key] for row in rows if row["level"] == name]
            for key in ("event_time", "estimate", "conf_low", "conf_high")
        )
        layers.append(Layer(kind="points", label=name, x=x, y=y, low=low, high=high))
    rest = " The table has the other levels." * (len(names) > _MOST_DRAWN)
    return Chart(
        name="subgroup_differences",
        title=f"The difference in effects by {mention(column)}",
        caption=f"Each level's effect less that of {versus}, with its interval. Shocks that hit "
        f"both alike cancel, and before the start the points should be near zero.{rest}",
        x_label="Time since the start",
        y_label="Difference in effects",
        layers=(*layers, Layer(kind="y_rule", y=[0])),
    )
