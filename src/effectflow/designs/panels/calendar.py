"""The periods that a sample has, in their own units, and where each start falls among them."""

from dataclasses import dataclass

import numpy as np

from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.labels import Labels
from effectflow.schemas.sample import Sample

NEVER = np.iinfo(np.int32).max
_FIRST_LOOK = 10_000  # rows, which mostly show every period
_DAYS_A_YEAR = 365.2425
_MONTHS = ((12, "years"), (6, "half-years"), (3, "quarters"), (1, "months"))
_DAYS = ((7, "weeks"), (1, "days"), (1 / 24, "hours"), (1 / 1440, "minutes"))
_SHORTEST_MONTH = 25  # days between two monthly surveys, which need not be on the same day
_ROUNDING = 0.02  # of a step: what writing months as 2020.083 may cost


@dataclass(frozen=True)
class Calendar:
    """`times` count in the periods' own `unit`, and `axis` places them in a figure."""

    labels: Labels
    times: Floats
    unit: str
    axis: Floats

    def __len__(self) -> int:
        return len(self.times)

    def word(self, period: int) -> str:
        return self.labels.word(period)

    def value(self, period: int) -> int | float | str:
        """A period as the result gives it: a number, if that is how the source writes it."""
        try:
            return tidy_number(float(self.word(period)))
        except ValueError:
            return self.word(period)

    def since(self, start: int, period: int) -> int | float:
        """The event time of a period, for the cohort first treated in `start`."""
        return tidy_number(float(f"{self.times[period] - self.times[start]:.9g}"))


def tidy_number(number: float) -> int | float:
    """A whole number as an integer."""
    return int(number) if number.is_integer() else number


def calendar_of(sample: Sample) -> tuple[Calendar, Ints]:
    """The periods that have rows, and each row's index among them."""
    codes, labels = sample.roles["period"].astype(np.intp), sample.labels["period"]
    used = np.bincount(codes[:_FIRST_LOOK], minlength=len(labels.words)) > 0
    used = used if used.all() else np.bincount(codes, minlength=len(labels.words)) > 0
    if not used.all():
        codes, labels = (np.cumsum(used) - 1)[codes], labels.take(np.flatnonzero(used))
    if used.sum() < 2:
        raise InputError(
            f"The period {sample.names['period']!r} is {labels.word(0)} in all {sample.n:,} rows. "
            "This design needs at least two periods."
        )
    places = _places(labels)
    if not labels.dated:
        return Calendar(labels, _evened(places), "", places), codes
    return Calendar(labels, *_in_own_units(places), 1970 + places / _DAYS_A_YEAR), codes


def _places(labels: Labels) -> Floats:
    assert labels.places is not None
    return labels.places


def _evened(places: Floats) -> Floats:
    """Evenly spaced periods without their rounding, so that cohorts share their event times."""
    even = np.linspace(places[0], places[-1], len(places))
    rounded = np.abs(places - even).max() < _ROUNDING * (even[1] - even[0])
    if rounded and (places % 1).any():
        return np.arange(len(places)) * (even[1] - even[0])
    return places


def _in_own_units(days: Floats) -> tuple[Floats, str]:
    """Dates in the largest unit of which all are whole multiples apart."""
    if np.diff(days).min() >= _SHORTEST_MONTH and not _four_weekly(days):
        months = np.r_[0, np.cumsum(np.round(np.diff(days) * 12 / _DAYS_A_YEAR))]
        size, unit = next((size, unit) for size, unit in _MONTHS if not (months % size).any())
        return months / size, unit
    for length, unit in _DAYS:
        counts = (days - days[0]) / length
        if np.abs(counts - np.round(counts)).max() < 1e-6:
            return np.round(counts), unit
    return days - days[0], "days"


def _four_weekly(days: Floats) -> bool:
    return len(days) > 2 and bool((np.diff(days) == 28).all())


def start_periods(sample: Sample, calendar: Calendar) -> Ints:
    """For each code of `first_treated`, the first period at or after it.

    A start after the last period gets the index that it would have if the periods went on.
    """
    starts, places = _start_places(sample), _places(calendar.labels)
    steps = np.diff(places)
    slack = 0.0 if calendar.labels.dated else 1e-3 * steps.min()
    found = np.searchsorted(places, starts - slack)
    beyond = np.maximum(np.ceil((starts - places[-1]) / np.median(steps) - 0.1), 1)
    found = np.where(found < len(places), found, len(places) - 1 + beyond)
    return np.minimum(found, NEVER).astype(np.intp)


def _start_places(sample: Sample) -> Floats:
    """The starts on the periods' scale. One that is spelled like a period is that period."""
    starts, periods = sample.labels["first_treated"], sample.labels["period"]
    known = dict(zip(np.char.lower(periods.words), _places(periods), strict=True))
    places = _places(starts)
    if starts.dated != periods.dated:
        converted = _years_as_days(places) if periods.dated else _days_as_years(places, periods)
        places = np.where(np.isposinf(places), np.inf, converted)
    named = np.array([known.get(word, np.nan) for word in np.char.lower(starts.words)])
    places = np.where(np.isnan(named) | np.isposinf(places), places, named)
    if unplaced := starts.words[np.isnan(places)].tolist():
        raise InputError(
            f"{sample.names['first_treated']!r} has {listing(unplaced, 4)}, "
            f"which can't be placed among the periods of {sample.names['period']!r}, such as "
            f"{periods.word(0)!r}. Write both in the same way, with 0 or an empty cell for those "
            "never treated."
        )
    return places


def _first_days(years: Floats) -> Floats:
    return (years.astype(int) - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(float)


def _are_years(numbers: Floats) -> np.ndarray:
    return (numbers == np.round(numbers)) & (numbers >= 1000) & (numbers <= 9999)


def _years_as_days(numbers: Floats) -> Floats:
    years = _are_years(numbers)
    return np.where(years, _first_days(np.where(years, numbers, 1970)), np.nan)


def _days_as_years(days: Floats, periods: Labels) -> Floats:
    """Only a first of January is clear: a later day may or may not count for its year."""
    years = np.round(1970 + np.nan_to_num(days, posinf=0) / _DAYS_A_YEAR)
    clear = (_first_days(years) == days) & _are_years(_places(periods)).all()
    return np.where(clear, years, np.nan)
