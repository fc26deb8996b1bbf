"""Which cohorts and periods each average covers."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from effectflow.designs.event_study.comparisons.schedule import Schedule
from effectflow.schemas.errors import InputError

Cell = tuple[int, int]
Family = Literal["overall", "event_time", "cohort", "period"]
Window = tuple[float, float]


class Statistic(NamedTuple):
    """An average over `cells`. `key` is an event time, or the index of a cohort or a period."""

    family: Family
    key: float
    cells: frozenset[Cell]


def statistics_of(schedule: Schedule, window: Window | None) -> list[Statistic]:
    """The headline first. With a window, the average over its treated periods comes second."""
    cells, since = schedule.cells(), schedule.timeline.calendar.since
    treated = [(cohort, period) for cohort, period in cells if period >= cohort]
    overall, events = [Statistic("overall", 0, frozenset(treated))], cells
    if window is not None:
        events = _same_cohorts(schedule, window)
        overall.append(Statistic("overall", 1, overall[0].cells.intersection(events)))
    return [
        *overall,
        *_grouped("event_time", events, lambda cell: since(*cell)),
        *_grouped("cohort", treated, lambda cell: cell[0]),
        *_grouped("period", treated, lambda cell: cell[1]),
    ]


def _grouped(
    family: Family, cells: Iterable[Cell], key: Callable[[Cell], float]
) -> list[Statistic]:
    groups = defaultdict(set)
    for cell in cells:
        groups[key(cell)].add(cell)
    return [Statistic(family, key, frozenset(groups[key])) for key in sorted(groups)]


def _same_cohorts(schedule: Schedule, window: Window) -> list[Cell]:
    """The cohorts that are seen throughout the window, at the event times that all of them have,
    up to its end."""
    timeline, (first, last) = schedule.timeline, window
    since, seen = timeline.calendar.since, defaultdict[int, set[float]](set)
    for cohort, period in schedule.cells():
        seen[cohort] |= {since(cohort, period), since(cohort, timeline.earlier(cohort)[-1])}
    spanning = {
        cohort: {time for time in times if first <= time <= last}
        for cohort, times in seen.items()
        if min(times) <= first and max(times) >= last
    }
    wanted = max(spanning.values(), key=len, default=set())
    kept = [c for c, times in spanning.items() if wanted <= times and max(wanted, default=-1) >= 0]
    if not kept:
        spans = "; ".join(
            f"{timeline.calendar.word(cohort)} from {min(times):g} to {max(times):g}"
            for cohort, times in list(seen.items())[:8]
        )
        raise InputError(
            f"'same_cohorts' asks for every event time from {first:g} to {last:g}, and no cohort "
            f"has them all. The cohorts' event times run: {spans}. Choose a shorter window."
        )
    common = set.intersection(*(seen[cohort] for cohort in kept))
    shown = {time for time in common if time <= last and (time >= first or first == 0)}
    return [cell for cell in schedule.cells() if cell[0] in kept and since(*cell) in shown]
