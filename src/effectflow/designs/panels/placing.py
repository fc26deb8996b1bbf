"""Place each start among the periods, and say where that took a guess."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from effectflow.designs.panels.calendar import DAYS_A_YEAR, Calendar, calendar_of, times_of
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample

# The dates that a 0 becomes in Stata and SAS, in R and Unix, in spreadsheets and SQL, and in SPSS.
_ZEROS = np.array(
    ["1960-01-01", "1970-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1582-10-14", "0001"],
    dtype="datetime64[D]",
).astype(float)
_LONG_BEFORE = 25  # years before the first period, from which such a date is hardly a real start


class Starts(NamedTuple):
    """The starts that occur: each one's time in the calendar, and its word. `codes` has each row's.

    A start may fall `inside` a period, or be a `zero`: a date that stands for 0.
    """

    times: Floats
    words: np.ndarray
    codes: Ints
    inside: Bools
    zero: Bools


def holder_of(sample: Sample) -> tuple[str, Ints]:
    """The role that follows a treatment over time, and its codes."""
    return (
        ("unit", sample.roles["unit"]) if "unit" in sample.roles else ("cluster", sample.clusters)
    )


def starts_of(sample: Sample, calendar: Calendar) -> Starts:
    """Read `first_treated`, or the history of `treatment`. Never is an infinite time."""
    periods = sample.labels["period"]
    assert periods.places is not None
    if "treatment" in sample.roles:
        role, codes = holder_of(sample)
        history = sample.labels[role].history
        assert history is not None
        times = times_of(calendar, np.append(periods.places, np.inf))[0]
        codes, none = np.searchsorted(periods.places, history.starts)[codes], np.isnan(times)
        return Starts(times, np.append(periods.words, "never"), codes, none, none)
    starts = sample.labels["first_treated"]
    assert starts.places is not None
    places, zero = starts.places, np.isin(starts.places, _ZEROS) & starts.dated
    if starts.dated != periods.dated:
        dated = periods.dated
        converted = _years_as_days(places) if dated else _days_as_years(places, periods.places)
        places = np.where(np.isposinf(places), np.inf, converted)
    known = dict(zip(np.char.lower(periods.words), periods.places, strict=True))
    named = np.array([known.get(word, np.nan) for word in np.char.lower(starts.words)])
    places = np.where(np.isnan(named) | np.isposinf(places), places, named)
    places[zero & ~(places >= periods.places[0])] = np.inf
    if unplaced := starts.words[np.isnan(places)].tolist():
        raise InputError(
            f"{sample.names['first_treated']!r} has {listing(unplaced, 4)}, "
            f"which can't be placed among the periods of {sample.names['period']!r}, such as "
            f"{periods.word(0)!r}. Write both in the same way, with 0 or an empty cell for those "
            "never treated."
        )
    times, inside = times_of(calendar, places)
    return Starts(times, starts.words, sample.roles["first_treated"].astype(np.intp), inside, zero)


def _first_days(years: Floats) -> Floats:
    return (years.astype(int) - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(float)


def _are_years(numbers: Floats) -> np.ndarray:
    return (numbers == np.round(numbers)) & (numbers >= 1000) & (numbers <= 9999)


def _years_as_days(numbers: Floats) -> Floats:
    years = _are_years(numbers)
    return np.where(years, _first_days(np.where(years, numbers, 1970)), np.nan)


def _days_as_years(days: Floats, periods: Floats) -> Floats:
    """Only a first of January is clear: a later day may or may not count for its year."""
    years = np.round(1970 + np.nan_to_num(days, posinf=0) / DAYS_A_YEAR)
    clear = (_first_days(years) == days) & _are_years(periods).all()
    return np.where(clear, years, np.nan)


def start_findings(sample: Sample) -> Findings:
    """The check `unclear_start`: one doubt for each way in which a start may have been misread."""
    calendar = calendar_of(sample)[0]
    if "treatment" in sample.roles:
        doubts, remarks = list(_of_treatment(sample, calendar)), list[str]()
    else:
        doubts, remarks = _of_starts(sample, calendar)
    checks = [Check(code="unclear_start", detail=found, remedy=remedy) for found, remedy in doubts]
    fine = Check(code="unclear_start", verdict="fine", detail="Every start is clear.")
    return Findings(checks=tuple(checks) or (fine,), remarks=tuple(remarks))


def _of_treatment(sample: Sample, calendar: Calendar) -> Iterator[tuple[str, str]]:
    role, periods = holder_of(sample)[0], sample.labels["period"].places
    history, own = sample.labels[role].history, calendar.labels.places
    assert history is not None and periods is not None and own is not None
    within = (history.starts > own[0]) & (history.starts <= own[-1])
    within &= np.isfinite(history.untreated)
    starts, before = history.starts[within], history.untreated[within]
    skipped = np.searchsorted(periods, starts) - np.searchsorted(periods, before) > 1
    steps = np.diff(periods)
    if (steps < 1.5 * steps.min()).mean() > 0.5:  # among regular periods, a long step is a hole
        hole = starts - before > 1.5 * np.median(steps)
        if calendar.unit == "days":  # a weekend is none
            hole &= np.busday_count(*np.array([before, starts]).astype("datetime64[D]")) > 1
        skipped |= hole
    if skipped.any():
        yield (
            f"{skipped.sum():,} of {within.sum():,} treated {role}s have no value of "
            f"{quoted(sample.names['treatment'])} in the period before their first treated one.",
            "They may have started in that gap, and are counted from the first period in which "
            "they are seen treated. Give 'first_treated' if you know the starts.",
        )
    if history.lapsed.any():
        named = sorted(map(sample.labels[role].word, np.flatnonzero(history.lapsed)[:10_000]))
        yield (
            f"{history.lapsed.sum():,} of the {role}s ({listing(named, 3)}) are treated in rows "
            "that 'where' excludes, and untreated later.",
            "That earlier treatment is ignored. Exclude them if its effect may last.",
        )


def _of_starts(sample: Sample, calendar: Calendar) -> tuple[list[tuple[str, str]], list[str]]:
    starts, name = starts_of(sample, calendar), sample.names["first_treated"]
    rows = np.bincount(starts.codes, minlength=len(starts.times))
    places, days = calendar.labels.places, sample.labels["first_treated"].places
    assert places is not None and days is not None
    never, doubts, remarks = np.isinf(starts.times), [], []
    if (inside := starts.inside & (rows > 0)).any():
        code = int(inside.argmax())
        counted = int(np.searchsorted(calendar.times, starts.times[code] - 1e-6))
        word = calendar.word(counted) if counted < len(calendar) else "after the last period"
        doubts.append(
            (
                f"In {rows[inside].sum():,} rows, {quoted(name)} falls inside a period, which may "
                f"be partly treated: {starts.words[code]} is counted from {word}.",
                "A partly treated period weakens the estimate, whether it counts as treated or "
                "as untreated. Write each start as the period from which it should count. In an "
                "event study, 'anticipation' or 'event_times' can then leave that period out.",
            )
        )
    for code in np.flatnonzero(starts.zero & (rows > 0)).tolist():
        said = (
            f"{quoted(name)} is {starts.words[code]} in {rows[code]:,} rows, which is how some "
            f"programs show a date of 0. It is read as "
            f"{'never' if never[code] else 'a real start'}."
        )
        year = 1970 + days[code] / DAYS_A_YEAR
        if never[code] and year < calendar.axis[0] - _LONG_BEFORE:
            remarks.append(said)
        elif never[code] or not rows[never].any():
            doubts.append(
                (
                    said,
                    "Leave never empty, and exclude the units that truly started then.",
                )
            )
    if not calendar.labels.dated and places[0] < 0 <= places[-1] and rows[never].any():
        doubts.append(
            (
                f"The periods run through 0, and {rows[never].sum():,} rows are read as never "
                "treated, as a start of 0 always is.",
                "If some of them start in period 0, add the same number to the periods and the "
                "starts, or give 'treatment' instead.",
            )
        )
    return doubts, remarks
