"""Whose treatment starts when. One that switches off, or starts twice, is refused here."""

from typing import NamedTuple

import numpy as np

from effectflow.designs.panels.calendar import NEVER, Calendar, calendar_of, start_periods
from effectflow.schemas.arrays import Bools, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Sample


class Adoption(NamedTuple):
    """Each row's period and first treated period, as indices into the calendar.

    A start from `len(calendar)` on lies after the sample, or never comes.
    """

    calendar: Calendar
    periods: Ints
    starts: Ints


def adoption_of(sample: Sample, anticipation: int = 0) -> Adoption:
    """Read `treatment` or `first_treated`. Starts that lie `anticipation` periods or more beyond
    the sample's end can't touch it, and all become `len(calendar) + anticipation`."""
    calendar, periods = calendar_of(sample)
    never = len(calendar) + anticipation
    if "treatment" in sample.roles:
        starts = np.minimum(_starts_of_treatment(sample, calendar, periods), never)
    else:
        places = np.minimum(start_periods(sample, calendar), never).astype(np.int32)
        starts = places.take(sample.roles["first_treated"].astype(np.intp))
    if "unit" in sample.roles:
        _require_constant_units(sample, starts)
    return Adoption(calendar, periods, starts)


def holder_of(sample: Sample) -> tuple[str, Ints]:
    """The role that follows a treatment over time, and its codes."""
    return (
        ("unit", sample.roles["unit"]) if "unit" in sample.roles else ("cluster", sample.clusters)
    )


def _first_of(sample: Sample, role: str, codes: Ints, faulty: Bools) -> tuple[int, str]:
    """Of the faulty rows' units or clusters, the one whose label sorts first: a row, and a count
    with its name."""
    rows, labels = np.flatnonzero(faulty), sample.labels[role]
    row = int(rows[np.argsort(labels.words[codes[rows]], kind="stable")[0]])
    return row, (
        f"{len(np.unique(codes[rows])):,} of the {int(codes.max()) + 1:,} {role}s in "
        f"{sample.names[role]!r}, such as {labels.word(codes[row])!r}"
    )


def _starts_of_treatment(sample: Sample, calendar: Calendar, periods: Ints) -> Ints:
    role, codes = holder_of(sample)
    treated = sample.roles["treatment"] == 1
    first = np.full(int(codes.max()) + 1, NEVER, dtype=np.intp)
    np.minimum.at(first, codes[treated], periods[treated])
    starts = first[codes]
    if (off := ~treated & (periods >= starts)).any():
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
    return starts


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
