"""Read many periods, the start of a treatment, and identifiers that a message can name."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.labels import Labels
from effectflow.tables.cells import MAYBE_MISSING, Column, number_in, spell
from effectflow.tables.dates import date_readings
from effectflow.validation.values import Reading, are_small_counts, described, read_identifier

_NEVER = MAYBE_MISSING | {
    *("never", "never treated", "never-treated", "never_treated", "not treated", "untreated"),
    *("control", "no", "inf", "infinity", "0000-00-00"),
}
_NUMBERED = re.compile(r"([^\W\d_]+)[ _#.]*(-?\d+)")
_PACKED_DAY = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_PACKED_PART = re.compile(r"((?:19|20)\d\d)\.?(\d\d?)")  # a year, and a month, quarter or week
_UNNAMED_PARTS = (13, 24, 26)  # of a year: four weeks, half a month, two weeks
_NINES = re.compile(r"9{4,}")  # a start that never comes
_WEEK = re.compile(r"(\d{4})[- ]?[wW](\d\d?)")
_MOST_TIMES = 100_000
_DAY = np.timedelta64(1, "D")


def read_time(column: Column, setting: str) -> Reading:
    """Periods as numbers, dates, quarters, numbered words or ordered categories, coded in order."""
    codes, words, numbers = _distinct(column, setting)
    _require_padded(column, numbers)
    found = places_of(column, words, numbers) or _ranks(column, words)
    if found is None or not np.isfinite(found[0]).all():
        odd = words[~np.isfinite(numbers)].tolist()
        raise InputError(
            f"The {setting} {column.name!r} has values such as {listing(odd, 4)}, whose order is "
            "not evident. Write all of them as numbers, as dates such as 2020-03-31, or as "
            "quarters such as 2020Q1."
        )
    return _coded(column, codes, words, *found, "periods")


def _require_padded(column: Column, numbers: Floats) -> None:
    parts = set(np.round(numbers[(numbers > 1900) & (numbers < 2100)] % 1, 6).tolist())
    if {0.11, 0.12, 0.9} <= parts and min(parts) >= 0.1:
        raise InputError(
            f"The period {column.name!r} seems to write a year and its month or week as 2020.9 and "
            "2020.11, which as numbers are out of order. Write them as 2020-09 or 202009."
        )


def read_start(column: Column, setting: str, periods: Floats | None = None) -> Reading:
    """Times like `read_time`'s, among which 0, an empty cell or the word never mean never.

    202003 may be a month, a quarter or a week. It is read as it would be among the `periods`.
    """
    codes, words, numbers = _distinct(column, setting)
    never = (numbers == 0) | np.isposinf(numbers) | np.isin(np.char.lower(words), list(_NEVER))
    found = places_of(column, words[~never], numbers[~never], periods)
    places = np.append(np.where(never, np.inf, numbers), np.inf)
    if found is not None:
        places[:-1][~never] = found[0]
    words = np.append(np.where(never, "never", words), "never")
    dated = found is not None and found[1]
    return _coded(column, codes, words, places, dated, "starts, with 0 or empty as never")


def read_labelled(column: Column) -> Reading:
    """An identifier that keeps the value behind each code."""
    if column.raw.dtype.kind in "iu" and column.plain and not _has_missing_codes(column):
        return _whole_numbers(column.raw)
    reading = read_identifier(column)
    if column.raw.dtype.kind == "f":
        codes, distinct = pd.factorize(reading.values, sort=True)
        return Reading(_gapped(codes), reading.type, labels=Labels(distinct))
    present = ~np.isnan(reading.values)
    text_of_code = np.zeros(int(reading.values[present].max(initial=-1)) + 1, dtype=np.intp)
    text_of_code[reading.values[present].astype(np.intp)] = column.cells.codes[present]
    words = np.array([word[:60] for word in column.cells.words()], dtype=str)[text_of_code]
    return Reading(reading.values, reading.type, warnings=reading.warnings, labels=Labels(words))


def _whole_numbers(raw: pd.Series) -> Reading:
    """Identifiers that arrive in order, as a panel's do, need no hash table."""
    if isinstance(raw.dtype, np.dtype) and not ((values := raw.to_numpy())[1:] < values[:-1]).any():
        firsts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
        codes = np.repeat(np.arange(len(firsts), dtype=float), np.diff(firsts, append=len(values)))
        return Reading(codes, "identifier", labels=Labels(values[firsts]))
    if are_small_counts(raw):
        used = np.bincount(places := raw.to_numpy(np.intp)) > 0
        labels = Labels(np.flatnonzero(used).astype(raw.dtype))
        return Reading((np.cumsum(used) - 1.0).take(places), "identifier", labels=labels)
    codes, distinct = pd.factorize(raw, sort=True)
    return Reading(_gapped(codes), "identifier", labels=Labels(np.asarray(distinct)))


def _has_missing_codes(column: Column) -> bool:
    return bool(column.notation.options.missing_values)


def _gapped(codes: Ints) -> Floats:
    return np.where(codes < 0, np.nan, codes) if codes.min(initial=0) < 0 else codes.astype(float)


def _distinct(column: Column, setting: str) -> tuple[Ints, np.ndarray, Floats]:
    """Each row's index among the distinct values, or -1, and their words and numbers."""
    cells = column.cells
    if len(cells.texts) > _MOST_TIMES:
        raise InputError(
            f"The {setting} {column.name!r} has {len(cells.texts):,} different values. Round "
            "them to the periods that you want to compare, such as months or years."
        )
    column.require_clear_numbers()
    return cells.codes, np.array(cells.words(), dtype=str), cells.numbers


def places_of(
    column: Column, words: np.ndarray, numbers: Floats, among: Floats | None = None
) -> tuple[Floats, bool] | None:
    """Each value as a number or a day, and whether they are days."""
    if not np.isnan(numbers).any():
        texts = [spell(float(number)) for number in numbers]
        if all(map(_PACKED_DAY.fullmatch, texts)):
            days = _days(column, [_PACKED_DAY.sub(r"\1-\2-\3", text) for text in texts])
            return (numbers, False) if days is None else (days, True)
        alike = among is not None and (np.abs(numbers - among[0]) < 0.1 * abs(among[0])).any()
        return _unpacked(numbers, among if among is not None and alike else numbers) or (
            numbers,
            False,
        )
    if (days := _days(column, [_monday(word) for word in words.tolist()])) is not None:
        return days, True
    return None if (numbered := _numbered(words.tolist())) is None else (numbered, False)


def order_of(words: Sequence[str]) -> np.ndarray | None:
    """Keys that sort weeks such as 2020-W05, or numbered words such as wave 9, in time."""
    mondays = np.array([_monday(word) for word in words])
    return mondays if (mondays != words).all() else _numbered(words)


def _numbered(words: Sequence[str]) -> Floats | None:
    parts = [_NUMBERED.fullmatch(word.lower()) for word in words]
    if all(parts) and len({part[1] for part in parts if part}) == 1:
        return np.array([number_in(part[2]) for part in parts if part])
    return None


def _monday(word: str) -> str:
    """The first day of a week such as 2020-W05. Any other word stays as it is."""
    with suppress(ValueError):
        if week := _WEEK.fullmatch(word):
            return date.fromisocalendar(int(week[1]), int(week[2]), 1).isoformat()
    return word


def _years_and_parts(numbers: Floats, padded: bool) -> tuple[Ints, Ints] | None:
    texts = [f"{n:.2f}" if padded and round(n, 2) == n else spell(n) for n in numbers.tolist()]
    found = [_PACKED_PART.fullmatch(text) for text in texts]
    if not found or not all(found) or len(set(map(len, texts))) > 1:
        return None
    years, parts = np.array([match.groups() for match in found if match], dtype=int).T
    return years, parts


def _unpacked(numbers: Floats, among: Floats) -> tuple[Floats, bool] | None:
    """Numbers such as 202003, and also 20201 or 2020.1 if they span several years.

    The parts that occur `among` the periods show how many a year has: 201004 is followed by 201101
    in quarters, and 201952 by 202001 in weeks.
    """
    padded = any(re.fullmatch(r"\d{4}\.0\d", spell(number)) for number in among.tolist())
    long = bool((among >= 100_000).all())
    guide = _years_and_parts(among, padded)
    if guide is None:
        return None
    seen, count, several = set(zip(*guide, strict=True)), int(guide[1].max()), np.ptp(guide[0]) > 0
    steady = np.mean([(year, part + 1) in seen for year, part in seen]) >= 0.5
    real = np.array([not _NINES.fullmatch(spell(number)) for number in numbers.tolist()])
    found = _years_and_parts(numbers[real], padded)
    if found is None or not (several or long or (padded and steady)):
        return None
    (years, parts), places = found, np.full(len(numbers), 1e6)
    if not (long or padded) and count > 4:
        return None
    if count in _UNNAMED_PARTS and several and (guide[0].min(), count) in seen:
        places[real] = years * count + parts
        return places, False
    if count > 12:
        if count > 53 or not (long or steady):
            return None
        places[real] = _mondays(years, parts, seen)
        return places, True
    months = {2: 6, 4: 3}.get(count, 1 if long or padded else 3) if several else 1
    if parts.min() < 1 or guide[1].min() < 1 or parts.max() * months > 12:
        return None
    firsts = ((years - 1970) * 12 + (parts - 1) * months).astype("datetime64[M]")
    places[real] = firsts.astype("datetime64[D]").astype(float)
    return places, True


def _mondays(years: Ints, weeks: Ints, seen: set[tuple[int, int]]) -> Floats:
    """Calendars disagree on which years have a week 0 or 53, so the weeks `seen` decide."""
    first = min(seen)[0]
    odd = np.array(sorted(100 * year + week for year, week in seen if week in (0, 53)))
    passed = 52 * (years - first) + np.clip(weeks, 1, 53) - 1
    passed += np.searchsorted(odd, 100 * years + weeks) - (100 * first in odd)
    return 7.0 * passed + (date.fromisocalendar(first, 1, 1) - date(1970, 1, 1)).days


def _days(column: Column, words: list[str]) -> Floats | None:
    readings = date_readings(words, column.notation.options.date_order) if words else []
    if any((dates != readings[0]).any() for dates in readings):
        # 01/02/2020 to 01/12/2020 and on are far likelier months than the first days of January.
        monthly = [dates for dates in readings if (dates == dates.astype("datetime64[M]")).all()]
        if len(monthly) != 1 or len(np.unique(monthly[0].astype("datetime64[Y]"))) < 2:
            raise InputError(
                f"Column {column.name!r} has dates such as {words[-1]!r}, which can be read in "
                "more than one way. Set 'data.date_order' to day_first, month_first or year_first."
            )
        readings = monthly
    return (readings[0] - np.datetime64(0, "D")) / _DAY if readings else None


def _ranks(column: Column, words: np.ndarray) -> tuple[Floats, bool] | None:
    """The places of a data frame's ordered categories."""
    if not (isinstance(column.raw.dtype, pd.CategoricalDtype) and column.raw.cat.ordered):
        return None
    ranks, present = np.zeros(len(words)), column.cells.codes >= 0
    ranks[column.cells.codes[present]] = column.raw.cat.codes.to_numpy()[present] + 1.0
    return ranks, False


def _coded(
    column: Column, codes: Ints, words: np.ndarray, places: Floats, dated: bool, kind: str
) -> Reading:
    """Codes in the order of time, with one for all spellings of the same time.

    A row with no value takes the entry that follows the distinct values, if there is one.
    """
    order = np.lexsort((words, places))
    fresh = np.r_[True, places[order][1:] != places[order][:-1]][: len(order)]
    new = np.full(len(column.cells.texts) + 1, np.nan)
    new[order] = np.cumsum(fresh) - 1
    labels = Labels(words[order[fresh]], places[order[fresh]], dated)
    kind = f"{kind}, as dates" if dated else kind
    return Reading(new[codes], described(kind, column.cells), labels=labels)
