"""Whose treatment starts when. One that switches off, or starts twice, is refused here."""

from typing import NamedTuple

import numpy as np

from effectflow.designs.panels.calendar import Calendar, calendar_of, with_empty
from effectflow.designs.panels.placing import Starts, holder_of, starts_of
from effectflow.schemas.arrays import Bools, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Sample

__all__ = ["Adoption", "adoption_of", "has_unseen_starts", "holder_of"]

_SAME = 1e-6  # times that differ by less are one


class Adoption(NamedTuple):
    """Each row's period and first treated period, as indices into the calendar.

    A start from `len(calendar)` on lies after the sample, or never comes.
    """

    calendar: Calendar
    periods: Ints
    starts: Ints


def adoption_of(sample: Sample, anticipation: int = 0, exact: bool = False) -> Adoption:
    """Read `treatment` or `first_treated`. Starts that lie `anticipation` periods or more beyond
    the sample's end can't touch it, and all become `len(calendar) + anticipation`.

    A start in a period without rows moves to the next that has some. If `exact`, the calendar gains
    that period instead.
    """
    calendar, periods = calendar_of(sample)
    found = starts_of(sample, calendar)
    if exact and len(unseen := _unseen(calendar, found)):
        calendar = with_empty(calendar, found.times[unseen], found.words[unseen])
        periods = calendar.observed[periods]
    beyond = np.ceil((found.times - calendar.times[-1]) / calendar.step - 0.1) - 1
    places = np.searchsorted(calendar.times, found.times - _SAME) + np.clip(beyond, 0, anticipation)
    starts = places.astype(np.int32).take(found.codes)
    if "treatment" in sample.roles:
        _require_lasting(sample, calendar, periods, starts)
    if "unit" in sample.roles:
        _require_constant_units(sample, starts)
    return Adoption(calendar, periods, starts)


def has_unseen_starts(sample: Sample) -> bool:
    """Whether some treatment starts between the sample's periods, in one that has no rows."""
    calendar = calendar_of(sample)[0]
    return bool(len(_unseen(calendar, starts_of(sample, calendar))))


def _unseen(calendar: Calendar, starts: Starts) -> Ints:
    """A code for each such period, in order."""
    times, own = starts.times.round(6), calendar.times.round(6)
    unseen = (times > own[0]) & (times < own[-1]) & ~np.isin(times, own)
    if unseen.any():
        unseen &= np.bincount(starts.codes, minlength=len(times)) > 0
    return np.flatnonzero(unseen)[np.unique(times[unseen], return_index=True)[1]]


def _first_of(sample: Sample, role: str, codes: Ints, faulty: Bools) -> tuple[int, str]:
    """Of the faulty rows' units or clusters, the one whose label sorts first: a row, and a count
    with its name."""
    rows, labels = np.flatnonzero(faulty), sample.labels[role]
    row = int(rows[np.argsort(labels.words[codes[rows]], kind="stable")[0]])
    return row, (
        f"{len(np.unique(codes[rows])):,} of the {int(codes.max()) + 1:,} {role}s in "
        f"{sample.names[role]!r}, such as {labels.word(codes[row])!r}"
    )


def _require_lasting(sample: Sample, calendar: Calendar, periods: Ints, starts: Ints) -> None:
    role, codes = holder_of(sample)
    if (off := (sample.roles["treatment"] == 0) & (periods >= starts)).any():
        row, who = _first_of(sample, role, codes, off)
        start, later = starts[row], periods[off & (codes == codes[row])].min()
        story = f"is treated in {calendar.word(start)} and untreated in {calendar.word(later)}"
        if later == start:
            story = f"has both treated and untreated rows in {calendar.word(start)}"
        raise InputError(
            f"The treatment {sample.names['treatment']!r} switches off in {who}, which {story}. "
            f"It must stay on for the whole {role} once it starts. Drop the later rows or, for "
            "the effect of ever having been treated, give the start in 'first_treated'."
        )


def _varies(unit: Ints, values: Ints) -> Bools:
    """Mark some rows of each unit in which the values differ."""
    if not (unit[1:] < unit[:-1]).any():
        return np.r_[False, (values[1:] != values[:-1]) & (unit[1:] == unit[:-1])]
    last = np.zeros(int(unit.max()) + 1, dtype=values.dtype)
    last[unit] = values
    return values != last[unit]


def _require_constant_units(sample: Sample, starts: Ints) -> None:
    unit = sample.roles["unit"]
    if "first_treated" in sample.roles and (changed := _varies(unit, starts)).any():
        raise InputError(
            f"{sample.names['first_treated']!r} changes between the rows of "
            f"{_first_of(sample, 'unit', unit, changed)[1]}. It must hold the unit's first treated "
            "period in every row, also before then. If it marks the treated rows with 0 and 1, "
            "give it as 'treatment' instead of 'first_treated'."
        )
    if sample.clustered and (moved := _varies(unit, sample.clusters)).any():
        raise InputError(
            f"The cluster {sample.names['cluster']!r} changes between the rows of "
            f"{_first_of(sample, 'unit', unit, moved)[1]}. Give each unit one cluster, such as "
            "its first."
        )
