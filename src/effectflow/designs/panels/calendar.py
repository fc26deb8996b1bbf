"""The periods that a sample has, in their own units, and where a moment falls among them."""

from dataclasses import dataclass

import numpy as np

from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.labels import Labels
from effectflow.schemas.lazy import cached_property
from effectflow.schemas.sample import Sample

_FIRST_LOOK = 10_000  # rows, which mostly show every period
DAYS_A_YEAR = 365.2425
_MONTHS = ((12, "years"), (6, "half-years"), (3, "quarters"), (1, "months"))
_DAYS = ((7, "weeks"), (1, "days"), (1 / 24, "hours"), (1 / 1440, "minutes"))
_SHORTEST_MONTH = 25  # days between two monthly surveys, which need not be on the same day
_ROUNDING = 0.02  # of a step: what writing months as 2020.083 may cost
_WIDEST_STEP = 10  # units between periods, up to which a start between them keeps its own time
_MONDAY = 4  # the first one's day in 1970


@dataclass(frozen=True)
class Calendar:
    """`times` count in the periods' own `unit`, and `axis` places them in a figure.

    The `empty` periods have no rows. They are there because a treatment starts in them.
    """

    labels: Labels
    times: Floats
    unit: str
    axis: Floats
    empty: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def observed(self) -> Ints:
        """The periods that have rows."""
        return np.delete(np.arange(len(self)), self.empty)

    @property
    def step(self) -> float:
        """The usual time from one period with rows to the next."""
        return float(np.median(np.diff(self.times[self.observed])))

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
    return Calendar(labels, *_in_own_units(places), 1970 + places / DAYS_A_YEAR), codes


def _places(labels: Labels) -> Floats:
    assert labels.places is not None
    return labels.places


def _evened(places: Floats) -> Floats:
    """Evenly spaced periods without their rounding, so that cohorts share their event times."""
    steps = np.diff(places)
    counts = np.r_[0, np.cumsum(np.round(steps / steps[steps < 1.5 * steps.min()].mean()))]
    step = (places[-1] - places[0]) / counts[-1]
    rounded = np.abs(places - places[0] - counts * step).max() < _ROUNDING * step
    return counts * step if rounded and (places % 1).any() else places


def _in_own_units(days: Floats) -> tuple[Floats, str]:
    """Dates in the largest unit of which all are whole multiples apart."""
    if np.diff(days).min() >= _SHORTEST_MONTH and not _four_weekly(days):
        months = np.r_[0, np.cumsum(np.round(np.diff(days) * 12 / DAYS_A_YEAR))]
        size, unit = next((size, unit) for size, unit in _MONTHS if not (months % size).any())
        return months / size, unit
    for length, unit in _DAYS:
        counts = (days - days[0]) / length
        if np.abs(counts - np.round(counts)).max() < 1e-6:
            return np.round(counts), unit
    return days - days[0], "days"


def _four_weekly(days: Floats) -> bool:
    return len(days) > 2 and not (np.diff(days) % 28).any() and np.diff(days).min() == 28


def times_of(calendar: Calendar, places: Floats) -> tuple[Floats, Bools]:
    """The time of the period from which each start counts, whether or not it has rows; and whether
    the start falls inside a period that has.

    A date on which a year, quarter, month, week or day begins stands for all of it, so a start
    counts from the period that holds it. Among other periods, it counts from the next.
    """
    own, times, finite = _places(calendar.labels), calendar.times, np.isfinite(places)
    places = np.where(finite, places, own[0])
    if months := {unit: size for size, unit in _MONTHS}.get(calendar.unit):
        closing = not (_months(own + 1) % 1).any()  # each date is its month's last
        own, places = (_months(days + closing) / months for days in (own, places))
        opening = not closing and not (own % 1).any()
        shared = np.isin(np.floor(places), np.floor(own)) & (places % 1 > 0) & (not closing)
    else:
        length = {unit: days for days, unit in _DAYS}.get(calendar.unit, 1)
        own, places = ((days - _MONDAY * bool(calendar.unit)) / length for days in (own, places))
        opening, shared = bool(calendar.unit) and np.allclose(own, own.round(), 0, 1e-6), finite
    exact = np.interp(places, own, times) + places - np.clip(places, own[0], own[-1])
    least = np.diff(times).min()
    grain = 1.0 if least <= _WIDEST_STEP and not (times % 1).any() else least
    slack = 1e-6 if calendar.unit or grain == 1 else 2 * _ROUNDING
    anchors = times[np.searchsorted(times[:-1], exact - slack * grain)]
    found = anchors - grain * np.floor((anchors - exact) / grain + slack)
    within = found - exact > slack * grain
    inside = within & shared & np.isin((found - grain).round(6), times.round(6))
    return np.where(finite, found - grain * (within & opening), np.inf), inside


def _months(days: Floats) -> Floats:
    """Months since 1970, with the part of its own that has passed by each moment."""
    whole = np.floor(days).astype("datetime64[D]").astype("datetime64[M]")
    first, end = ((whole + later).astype("datetime64[D]").astype(float) for later in (0, 1))
    return whole.astype(float) + (days - first) / (end - first)


def with_empty(calendar: Calendar, times: Floats, words: np.ndarray) -> Calendar:
    """The calendar with further periods between its own, which have no rows."""
    at, labels = np.searchsorted(calendar.times, times), calendar.labels
    places, axis, merged = (
        np.insert(values, at, np.interp(times, calendar.times, values))
        for values in (_places(labels), calendar.axis, calendar.times)
    )
    words = np.insert(labels.words.astype(object), at, words).astype(str)
    empty = tuple((at + np.arange(len(at))).tolist())
    return Calendar(Labels(words, places, labels.dated), merged, calendar.unit, axis, empty)
