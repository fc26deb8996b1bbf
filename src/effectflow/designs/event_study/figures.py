"""The event-study plot, the cohorts' raw trends, and who is treated when."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from effectflow.designs.event_study.averages.statistics import EventFit
from effectflow.designs.event_study.comparisons.schedule import Schedule
from effectflow.designs.event_study.comparisons.timeline import LEFT_OUT, Timeline
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import mention
from effectflow.schemas.sample import Sample

_BLOCK = 500_000  # rows summed at once
_MOST_TIMES = 200
_MOST_TRENDS = 4
_MOST_BARS = 24
_REACH = 3  # typical half-widths beyond the estimates, at which an interval is cut off


def event_study(
    fit: EventFit, rows: Sequence[Mapping[str, Any]], outcome: str, level: float, all_bases: bool
) -> Chart:
    """The effects by event time. A very wide interval is cut off, so that the rest stay legible."""
    names = ("event_time", "estimate", "conf_low", "conf_high", "band_low", "band_high")
    table = np.array([[row[name] for name in names] for row in rows], dtype=float)
    table = table[np.sort(np.argsort(np.abs(table[:, 0]), kind="stable")[:_MOST_TIMES])]
    times, values, ends = table[:, 0], table[:, 1], table[:, 2:]
    widths = (ends[:, 3] - values)[np.isfinite(ends[:, 3])]
    reach = _REACH * float(np.median(widths)) if len(widths) else 0.0
    shown = np.clip(ends, min(values.min(), 0) - reach, max(values.max(), 0) + reach)
    low, high, band_low, band_high = shown.T
    bases = [time for time in fit.base_times() if time not in times and not all_bases]
    order = np.argsort(np.r_[times, bases])
    band = [np.r_[end, np.zeros(len(bases))][order] for end in (band_low, band_high)]
    sides = {"Before the start": times < 0, "From the start on": times >= 0}
    layers = [
        Layer(kind="band", label="Band", x=np.r_[times, bases][order], low=band[0], high=band[1]),
        *(
            Layer(kind="points", label=label, x=times[at], y=values[at], low=low[at], high=high[at])
            for label, at in sides.items()
            if at.any()
        ),
        Layer(kind="y_rule", y=[0]),
    ]
    cut = " The widest are cut off; the table has them." if (np.abs(shown - ends) > 0).any() else ""
    base = "the base period, where the band closes to zero"
    base = "the mean of the periods before the start" if all_bases else base
    return Chart(
        name="event_study",
        title="The effect by time since treatment",
        caption=f"Each point is measured from {base}. Bars "
        f"are {100 * level:.4g}% intervals, and the band holds all of the effects at once.{cut} "
        "Before the start, points near zero support parallel trends.",
        x_label=f"{(fit.calendar.unit or 'time').capitalize()} since the start",
        y_label=f"Effect on {mention(outcome)}",
        layers=tuple(layers),
    )


def cohorts(sample: Sample, schedule: Schedule) -> Findings:
    """The cohorts' sizes, their mean outcomes over time, and when each is treated."""
    timeline, calendar = schedule.timeline, schedule.timeline.calendar
    starts = np.minimum(timeline.starts, len(calendar))
    rows = np.append(timeline.sizes[: len(calendar)], timeline.sizes[len(calendar) :].sum())
    present = np.flatnonzero(rows)
    step = len(calendar) if timeline.complete else 1
    pairs = pd.unique((starts[::step] - LEFT_OUT) + (len(rows) + 1) * sample.independent[::step])
    clusters = np.bincount(pairs % (len(rows) + 1), minlength=len(rows) + 1)[1:]
    sizes = [
        {
            "cohort": calendar.value(start) if start < len(calendar) else "never",
            "rows": int(rows[start]),
            "clusters": int(clusters[start]),
        }
        for start in present.tolist()
    ]
    charts = (
        _trends(sample, timeline, starts, present),
        _adoption(sample, timeline, rows, present),
    )
    return Findings({"cohort_sizes": sizes}, charts=charts)


def _grouped(timeline: Timeline, present: Ints, most: int) -> dict[str, Ints]:
    """The starts under a few labels, neighbouring cohorts together if there are many."""
    calendar = timeline.calendar
    treated = present[present < len(calendar)]
    groups = {
        " to ".join(dict.fromkeys([calendar.word(run[0]), calendar.word(run[-1])])): run
        for run in np.array_split(treated, min(most, len(treated)))
    }
    return groups | ({"Never": present[-1:]} if len(treated) < len(present) else {})


def _trends(sample: Sample, timeline: Timeline, starts: Ints, present: Ints) -> Chart:
    calendar, count = timeline.calendar, len(timeline.calendar)
    step = -(-count // _MOST_TIMES)
    bins = -(-count // step)
    sums = np.zeros((2, (count + 2) * bins))
    for rows in (slice(at, at + _BLOCK) for at in range(0, sample.n, _BLOCK)):
        keys, own = (
            (starts[rows] - LEFT_OUT) * bins + timeline.periods[rows] // step,
            sample.weights[rows],
        )
        sums += [np.bincount(keys, v, sums.shape[1]) for v in (own * sample.outcome[rows], own)]
    totals, weights = sums.reshape(2, -1, bins)[:, 1:]
    axis, lines, marks = calendar.axis[::step], [], []
    groups = _grouped(timeline, present, _MOST_TRENDS)
    for label, run in groups.items():
        seen = weights[run].sum(axis=0) > 0
        means = totals[run].sum(axis=0)[seen] / weights[run].sum(axis=0)[seen]
        lines.append(Layer(kind="line", label=label, x=axis[seen], y=means))
        if run[0] < count:
            at = calendar.axis[run]
            marks.append(
                Layer(kind="points", label=label, x=at, y=np.interp(at, axis[seen], means))
            )
    pooled = ", neighbouring cohorts together" if len(groups) < len(present) else ""
    return Chart(
        name="cohort_trends",
        title="The cohorts' raw trends",
        caption=f"The mean outcome of each cohort{pooled}, before any adjustment for covariates. "
        "A marker shows when treatment starts. Until then, the lines should run parallel.",
        x_label=mention(sample.names["period"]),
        y_label=f"Mean of {mention(sample.names['outcome'])}",
        layers=(*lines, *marks),
    )


def _adoption(sample: Sample, timeline: Timeline, rows: Ints, present: Ints) -> Chart:
    axis, groups = timeline.calendar.axis, _grouped(timeline, present, _MOST_BARS)
    firsts = np.array([run[0] for run in groups.values()])
    places, gaps = np.arange(len(firsts)), np.full(len(firsts), np.nan)
    treated, turns = firsts < len(axis), axis[np.minimum(firsts, len(axis) - 1)]

    def spans(label: str, begin: Floats, end: Floats, at: np.ndarray) -> Layer:
        x, y = (np.column_stack(each)[at] for each in ([places, places, gaps], [begin, end, gaps]))
        return Layer(kind="line", label=label, x=x.ravel(), y=y.ravel())

    return Chart(
        name="adoption",
        title="Who is treated when",
        caption="Each cohort, by the period in which its treatment starts, with its number of "
        "rows. Only untreated periods serve as comparisons.",
        y_label=mention(sample.names["period"]),
        layers=(
            spans("Treated", turns, np.full(len(firsts), axis[-1]), treated),
            spans("Untreated", np.full(len(firsts), axis[0]), turns, places >= 0),
            Layer(kind="points", label="Treated", x=places[treated], y=turns[treated]),
        ),
        categories=tuple(f"{label} ({rows[run].sum():,})" for label, run in groups.items()),
        horizontal=True,
    )
