"""Who is treated when. What can't be a staggered adoption is refused here."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from effectflow.designs.panels.calendar import Calendar
from effectflow.designs.panels.starts import adoption_of
from effectflow.schemas.arrays import Ints
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.lazy import cached_property
from effectflow.schemas.limits import require_memory
from effectflow.schemas.sample import Sample
from effectflow.schemas.where import Level

LEFT_OUT = -1
MOST_PERIODS = 2_000
MOST_COMPARISONS = 100_000
# Rotating surveys see a unit once or twice, and are read as `did` reads a mixed panel.
Shape = Literal["panel", "rotating", "cross_sections"]


@dataclass(frozen=True)
class Timeline:
    """Each row's period and start, as indices into the calendar.

    A start from `len(calendar)` on lies after the sample. It is `LEFT_OUT` for rows that have no
    untreated period to be measured from. `sizes` counts the rows of each start. A
    `complete` panel has each unit's rows together, one for every period in turn.
    """

    calendar: Calendar
    shape: Shape
    anticipation: int
    periods: Ints
    starts: Ints
    sizes: Ints
    complete: bool

    @cached_property
    def onsets(self) -> Ints:
        """For each start, the first period with rows that the treatment may touch."""
        return _onsets(self.calendar, self.anticipation)

    @property
    def last(self) -> int:
        """The start from which on rows are only ever compared with."""
        return min(int(np.flatnonzero(self.sizes)[-1]), len(self.calendar))

    @property
    def cohorts(self) -> list[int]:
        """The starts whose effects are estimated."""
        return np.flatnonzero(self.sizes[: self.last]).tolist()

    @property
    def end(self) -> int:
        """The first period in which nobody is left to compare with."""
        return int(self.onsets[np.flatnonzero(self.sizes)[-1]])

    def earlier(self, cohort: int) -> list[int]:
        """A cohort's periods that the treatment can't have touched. The last is its base."""
        observed = self.calendar.observed
        return observed[observed < self.onsets[cohort]].tolist()


def _onsets(calendar: Calendar, anticipation: int) -> Ints:
    starts = np.arange(len(calendar) + anticipation + 1)
    ranks = np.searchsorted(calendar.observed, starts) + np.maximum(starts - len(calendar), 0)
    return np.append(calendar.observed, len(calendar))[np.maximum(ranks - anticipation, 0)]


def timeline_of(sample: Sample, anticipation: int, exact: bool = True) -> Timeline:
    """Read the starts, and leave out those who are treated from their first row.

    Unless `exact`, a start in a period without rows joins the cohort of the next period.
    """
    calendar, periods, starts = adoption_of(sample, anticipation, exact)
    shape: Shape = "cross_sections"
    first: Ints | int = 0
    complete = "unit" in sample.roles and _is_complete(sample.roles["unit"], periods, len(calendar))
    if "unit" in sample.roles:
        shape, first = ("panel", 0) if complete else _gappy(sample, periods, calendar)
    starts[starts < np.searchsorted(_onsets(calendar, anticipation), first, "right")] = LEFT_OUT
    step = len(calendar) if complete else 1
    sizes = step * np.bincount(starts[::step] + 1, minlength=len(calendar) + 1)[1:]
    timeline = Timeline(calendar, shape, anticipation, periods, starts, sizes, complete)
    _require_two_groups(sample, timeline)
    _require_bounded(sample, timeline)
    return timeline


def chosen(timeline: Timeline, cohorts: Sequence[Level] | None) -> list[int]:
    """The starts that the setting `cohorts` names, as `by_cohort` writes them."""
    if cohorts is None:
        return timeline.cohorts
    calendar = timeline.calendar
    known = {str(calendar.value(cohort)).lower(): cohort for cohort in timeline.cohorts}
    named = [re.sub(r"\.0$|t00:00:00$", "", str(level).lower()) for level in cohorts]
    if unknown := [str(level) for level, n in zip(cohorts, named, strict=True) if n not in known]:
        raise InputError(
            f"'cohorts' names {listing(unknown)}, and no cohort with others to compare with starts "
            f"then. Choose among {listing(map(calendar.word, timeline.cohorts), 20)}."
        )
    return sorted({known[name] for name in named})


def _is_complete(unit: Ints, periods: Ints, count: int) -> bool:
    if len(unit) != count * (int(unit[-1]) + 1):
        return False
    in_turn = (unit.reshape(-1, count) == np.arange(len(unit) // count)[:, None]).all()
    return bool(in_turn and (periods.reshape(-1, count) == np.arange(count)).all())


def _gappy(sample: Sample, periods: Ints, calendar: Calendar) -> tuple[Shape, Ints | int]:
    """How to read units that may lack periods, and the first period of each row's unit."""
    unit, count = sample.roles["unit"], len(calendar)
    units = int(unit.max()) + 1
    remedy = "Use longer periods, or give the unit as 'cluster' to read the rows as cross-sections."
    require_memory(32 * units * count, f"A panel of {units:,} units by {count:,} periods", remedy)
    seen = np.zeros((units, count), dtype=bool)
    seen.ravel()[unit * count + periods] = True
    gappy = not seen[:, calendar.observed].all()
    if np.count_nonzero(seen) <= 2 * units and gappy and "first_treated" in sample.roles:
        return "rotating", 0
    return "panel", seen.argmax(axis=1)[unit]


def _require_bounded(sample: Sample, timeline: Timeline) -> None:
    periods, cohorts = len(timeline.calendar), len(timeline.cohorts)
    if periods > MOST_PERIODS or periods * cohorts > MOST_COMPARISONS:
        raise InputError(
            f"{sample.names['period']!r} has {periods:,} periods, and treatment starts in "
            f"{cohorts:,} of them. The limits are {MOST_PERIODS:,} periods and "
            f"{MOST_COMPARISONS:,} pairs of cohort and period. Use longer periods, such as months."
        )


def _require_two_groups(sample: Sample, timeline: Timeline) -> None:
    calendar, sizes = timeline.calendar, timeline.sizes
    if sizes.any() and timeline.cohorts:
        observed = calendar.observed
        if ((observed >= timeline.cohorts[0]) & (observed < timeline.end)).any():
            return
    name = sample.names.get("first_treated") or sample.names["treatment"]
    within = np.flatnonzero(sizes[: len(calendar)])
    counts = (
        f"Of {sample.n:,} rows from {calendar.word(0)} to {calendar.word(len(calendar) - 1)}, "
        f"{sample.n - sizes.sum():,} belong to those treated from their first period on"
        f"{' (counting anticipation)' if timeline.anticipation else ''}, "
        f"{sizes[within].sum():,} to those who start later, and {sizes[len(calendar) :].sum():,} "
        "to those never treated."
    )
    if len(within):
        raise InputError(
            f"Nobody is left untreated to compare with once {name!r} starts in "
            f"{calendar.word(within[0])}. {counts} Add never-treated rows or later cohorts"
            f"{', or lower anticipation' if timeline.anticipation else ''}."
        )
    raise InputError(
        f"Nobody's treatment in {name!r} starts after an untreated period. {counts} Check that "
        "'first_treated' holds periods and not 0 and 1, and that 'treatment' is 0 before the "
        f"start{', or lower anticipation' if timeline.anticipation else ''}."
    )
