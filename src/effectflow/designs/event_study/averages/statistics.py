"""Which cohorts and periods each average covers, and the fit that holds them all."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from effectflow.designs.event_study.comparisons.schedule import Schedule
from effectflow.designs.panels.calendar import Calendar
from effectflow.inference.subgroups import Subgroup
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Fit

Cell = tuple[int, int]
Family = Literal["overall", "event_time", "cohort", "period"]
Window = tuple[float, float]


class Statistic(NamedTuple):
    """An average over `cells`. `key` is an event time, or the index of a cohort or a period."""

    family: Family
    key: float
    cells: frozenset[Cell]


@dataclass(frozen=True)
class Average:
    """An estimate, and the treated weight behind it.

    Its treated side may be one `lone` cluster. If it is not `measured`, its error would ignore
    that cluster's noise, or is zero, and it gets no interval. `donors` has the error that each of
    the other clusters would cause in a lone one's place, if they are enough to permute.
    """

    statistic: Statistic
    estimate: Estimate
    mass: float
    lone: tuple[int, ...]
    measured: bool
    donors: tuple[float, ...] = ()


@dataclass(frozen=True)
class EventFit(Fit):
    """`correlations` are among each family's averages. Those of the event times have one more
    row, the last, for the average over their treated periods. `bases` has each cohort's last
    period that the treatment can't have touched. `directions` has each event time's influence by
    cluster, scaled to length 1 and without a lone cluster's."""

    calendar: Calendar
    bases: Mapping[int, int]
    averages: tuple[Average, ...]
    correlations: Mapping[Family, Floats]
    cells: Mapping[Cell, Average]
    directions: np.ndarray

    def family(self, family: Family) -> list[Average]:
        return [average for average in self.averages if average.statistic.family == family]

    def is_before(self, average: Average) -> bool:
        """Whether all of its periods come before their cohorts' base periods."""
        cells = average.statistic.cells
        return all(period <= self.bases[cohort] for cohort, period in cells)

    def testable(self) -> list[int]:
        """The positions of the event times that can speak for or against parallel trends. One
        that is a lone cluster's does so only if all are, since its error is an assumption."""
        events = self.family("event_time")
        before = [at for at, item in enumerate(events) if item.measured and self.is_before(item)]
        return [at for at in before if not events[at].lone] or before

    def courses(self) -> dict[float | None, Subgroup]:
        """The headline, under None, and each event time that has an error, as subgroups."""
        overall, sums = self.averages[0], self.influence[:, 0] / self.estimates[0].std_error
        sums[list(overall.lone)] = 0
        # A lone cluster's interval is no multiple of an error, so it can't enter a difference.
        headline = overall if overall.lone else replace(overall, estimate=self.estimates[0])
        events = self.family("event_time")
        times = [None, *(average.statistic.key for average in events)]
        return {
            time: Subgroup(
                average.estimate, np.flatnonzero(own), own[own != 0].astype(float), average.lone
            )
            for time, average, own in zip(
                times, [headline, *events], [sums, *self.directions], strict=True
            )
            if average.measured
        }

    def base_times(self) -> list[float]:
        """The event times of the base periods: one, unless the periods are unevenly spaced."""
        cohorts = {cell[0] for item in self.family("event_time") for cell in item.statistic.cells}
        since = self.calendar.since
        return sorted({since(cohort, self.bases[cohort]) for cohort in cohorts})


def statistics_of(
    schedule: Schedule, event_times: Window | None, same_cohorts: Window | None
) -> list[Statistic]:
    """The headline first. With `same_cohorts`, the part of it that lies in them comes second."""
    cells, since = schedule.cells(), schedule.timeline.calendar.since
    treated = [(cohort, period) for cohort, period in cells if period >= cohort]
    overall, events = [_overall(0, treated, since, event_times)], cells
    if same_cohorts is not None:
        events = _same_cohorts(schedule, same_cohorts)
        overall.append(_overall(1, set(treated).intersection(events), since, event_times))
    return [
        *overall,
        *_grouped("event_time", events, lambda cell: since(*cell)),
        *_grouped("cohort", treated, lambda cell: cell[0]),
        *_grouped("period", treated, lambda cell: cell[1]),
    ]


def _overall(
    key: int, cells: Iterable[Cell], since: Callable[[int, int], float], window: Window | None
) -> Statistic:
    times = {cell: since(*cell) for cell in cells}
    first, last = window or (0, np.inf)
    if not (kept := frozenset(cell for cell, time in times.items() if first <= time <= last)):
        raise InputError(
            f"'event_times' asks for {first:g} to {last:g}, and no effect is estimated there. The "
            f"treated event times{' under same_cohorts' * key} run from {min(times.values()):g} to "
            f"{max(times.values()):g}."
        )
    return Statistic("overall", key, kept)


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
