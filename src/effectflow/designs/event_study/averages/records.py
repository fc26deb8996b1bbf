"""What the final stage hands to the tables, the tests and the figures."""

from collections.abc import Mapping
from dataclasses import dataclass

from effectflow.designs.event_study.averages.statistics import Cell, Family, Statistic
from effectflow.designs.panels.calendar import Calendar
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Estimate, Fit


@dataclass(frozen=True)
class Average:
    """An estimate, and the treated weight behind it.

    Its treated side may be one `lone` cluster. If it is not `measured`, its error would ignore
    that cluster's noise, or is zero, and it gets no interval.
    """

    statistic: Statistic
    estimate: Estimate
    mass: float
    lone: bool
    measured: bool


@dataclass(frozen=True)
class EventFit(Fit):
    """`correlations` are among each family's averages. Those of the event times have one more
    row, the last, for the average over their treated periods. `bases` has each cohort's last
    period that the treatment can't have touched."""

    calendar: Calendar
    bases: Mapping[int, int]
    averages: tuple[Average, ...]
    correlations: Mapping[Family, Floats]
    cells: Mapping[Cell, Average]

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

    def base_times(self) -> list[float]:
        """The event times of the base periods: one, unless the periods are unevenly spaced."""
        cohorts = {cell[0] for item in self.family("event_time") for cell in item.statistic.cells}
        since = self.calendar.since
        return sorted({since(cohort, self.bases[cohort]) for cohort in cohorts})
