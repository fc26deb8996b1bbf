"""Dates in their usual spellings."""

import re
from collections.abc import Sequence
from datetime import datetime, tzinfo
from typing import get_args

import numpy as np

from effectflow.schemas.arrays import Floats
from effectflow.schemas.source import DateOrder

_THREE_NUMBERS = re.compile(r"(\d{1,4})[-/.] ?(\d\d?)[-/.] ?(\d{1,4})(?:,? (.+))?")
_YEAR_PART = re.compile(r"(?P<year>\d{4})[-/ ]?(?P<unit>[qhm])(?P<part>\d\d?)", re.IGNORECASE)
_PART_YEAR = re.compile(r"(?P<unit>[qh])(?P<part>\d)[-/ ]?(?P<year>\d{4})", re.IGNORECASE)
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_POSITIONS = {"day_first": (2, 1, 0), "month_first": (2, 0, 1), "year_first": (0, 1, 2)}
_TIMES = ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")
_SPELLINGS = (
    *("%Y %m", "%m %Y"),
    *(
        spelling.replace("%b", month)
        for spelling in ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d%b%Y", "%b %Y", "%Y %b", "%d %b %y")
        for month in ("%b", "%B")
    ),
)


def date_readings(
    texts: Sequence[str], order: DateOrder | None, zone: tzinfo | None = None
) -> list[np.ndarray]:
    """Each way of reading all of the texts as dates. There are several if 01/02/2024 could be
    either, and none if some text is not a date.

    A time with an offset is that on its own clock, or else on the clock of the `zone`.
    """
    orders = [order] if order else get_args(DateOrder)
    if order is None and not any(map(_depends_on_order, texts)):
        orders = orders[:1]
    readings = []
    for candidate in orders:
        try:
            moments = [_moment(text, candidate, zone) for text in texts]
        except ValueError:
            continue
        readings.append(np.array(moments, dtype="datetime64[us]"))
    return readings


def moments_since(start: str, seconds: Floats) -> np.ndarray:
    """Times from their seconds after a date. Those outside the years 1 to 9999 are missing."""
    micros = np.round(seconds * 1e6) + np.datetime64(start, "us").astype(np.int64)
    first, end = np.array(["0001", "10000"], "datetime64[us]").astype(float)
    valid = (first <= micros) & (micros < end)
    moments = np.where(valid, micros, 0).astype(np.int64).view("datetime64[us]")
    return np.where(valid, moments, np.datetime64("NaT"))


def _depends_on_order(text: str) -> bool:
    parts = _THREE_NUMBERS.fullmatch(text)
    return parts is not None and len(parts[1]) < 4


def _moment(text: str, order: str, zone: tzinfo | None) -> datetime:
    if re.match(r"\d{4}-\d\d-\d\d", text):
        moment = datetime.fromisoformat(re.sub(" UTC$", "Z" if ":" in text else "", text))
        if zone and moment.tzinfo and 1 < moment.year < 9999:
            moment = moment.astimezone(zone)
        return moment.replace(tzinfo=None)
    if parts := _THREE_NUMBERS.fullmatch(text):
        positions = _POSITIONS["year_first" if len(parts[1]) == 4 else order]
        day = " ".join(parts[position + 1] for position in positions)
        midnight = _first_fit(day, ("%Y %m %d", "%y %m %d"))
        return datetime.combine(midnight, _first_fit(parts[4] or "0:00", _TIMES).time())
    if parts := _YEAR_PART.fullmatch(text) or _PART_YEAR.fullmatch(text):
        month = (int(parts["part"]) - 1) * _MONTHS_IN[parts["unit"].lower()] + 1
        return datetime(int(parts["year"]), month, 1)
    words = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    return _first_fit(re.sub(r"[-/., ]+", " ", words), _SPELLINGS)


def _first_fit(text: str, spellings: Sequence[str]) -> datetime:
    for spelling in spellings:
        try:
            return datetime.strptime(text, spelling)
        except ValueError:
            continue
    raise ValueError(f"{text!r} is not a date")
