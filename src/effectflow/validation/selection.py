"""Apply the `where` setting."""

import operator
import re
from collections.abc import Callable, Mapping
from datetime import datetime, tzinfo
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Bools, Floats
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import InputError, listing, refuse_all, suggest
from effectflow.schemas.results import Check
from effectflow.schemas.where import Condition, Level, percentage
from effectflow.tables.cells import Column, spell
from effectflow.tables.dates import date_readings
from effectflow.validation.codes import written
from effectflow.validation.values import Reading, read_number

Comparison = Callable[[Any, Any], Bools]
_OFFSET = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|[+-]\d\d(:?\d\d){0,2})$")
_COMPARISONS: dict[str, Comparison] = {
    "at_least": operator.ge,
    "above": operator.gt,
    "at_most": operator.le,
    "below": operator.lt,
}


def select_rows(
    columns: Mapping[str, Column], where: Mapping[str, Condition], candidates: Bools
) -> tuple[Bools, dict[str, int], list[Check]]:
    """The candidates that meet every condition, the count of the others by reason, and doubts.

    Bounds come last, and read only the rows that are still selected.
    """
    selected = candidates.copy()
    excluded: dict[str, int] = {}
    problems: list[str] = []
    doubts: list[Check] = []
    for test in (_has_listed_value, partial(is_within_bounds, doubts=doubts)):
        for name, condition in where.items():
            try:
                meets = test(columns[name], condition, selected)
            except InputError as error:
                problems.append(str(error))
                continue
            if count := int((selected & ~meets).sum()):
                reason = f"excluded by where: {name}"
                excluded[reason] = excluded.get(reason, 0) + count
                selected &= meets
    refuse_all(problems, "The setting 'where'")
    if not selected.any():
        counts = "; ".join(f"{count:,} {reason}" for reason, count in excluded.items())
        raise InputError(f"No row meets every condition in 'where' ({counts}). Loosen one.")
    return selected, excluded, doubts


def matching(column: Column, level: Level) -> Bools:
    """Mark the column's distinct values that a setting's value stands for."""
    found = column.cells.matches(level)
    if as_of := AsOf.read(level):
        level = f"{as_of.moment:%Y-%m-%d}"
    if isinstance(level, str) and _is_iso_date(level):
        on_date = _compare_dates(column, operator.eq, level, as_of)
        return found if on_date is None else on_date
    return found


def _has_listed_value(column: Column, condition: Condition, selected: Bools) -> Bools:
    if condition.one_of is None and condition.none_of is None:
        return selected
    cells = column.cells
    kept = np.full(len(cells.texts), condition.one_of is None)
    for levels, keep in ((condition.one_of, True), (condition.none_of, False)):
        for level in levels or ():
            if not isinstance(level, str):
                column.require_clear_numbers()
            found = matching(column, level)
            if not found.any():
                raise InputError(_no_match(column, level))
            kept[found] = keep
    return cells.per_row(kept, False)


def _no_match(column: Column, level: Level) -> str:
    words = sorted(set(column.cells.words()))
    hint = suggest(level, words[:1000]) if isinstance(level, str) else ""
    if str(level) in column.cells.gaps:
        hint = " It was read as missing. To keep it, list it in 'data.not_missing'."
    elif str(level).startswith(("<", ">", "!", "=")):
        hint = " Write a comparison as {at_least: 18}, or with above, at_most, below or none_of."
    return (
        f"'where' names the value {level!r}, but no row of {column.name!r} has it. Its values "
        f"are {listing(words) or 'all missing'}.{hint}"
    )


def is_within_bounds(
    column: Column, condition: Condition, selected: Bools, doubts: list[Check]
) -> Bools:
    within = selected.copy()
    if not condition.bounds() or not selected.any():
        return within
    part, reading = column.select(selected), None
    for name, bound in condition.bounds().items():
        if isinstance(bound, str) and percentage(bound) is None:
            within[selected] &= _compare_with_date(part, _COMPARISONS[name], bound, doubts)
            continue
        reading = reading or _numbers(part, bound)
        number = _on_scale(part, reading.values, bound, doubts)
        within[selected] &= _COMPARISONS[name](reading.values, number)
    if reading is not None and reading.warnings:  # a code matters only if it passes the bounds
        doubts += read_number(column.select(within), compared=True).warnings if within.any() else ()
    return within


def _on_scale(column: Column, values: Floats, bound: float | str, doubts: list[Check]) -> float:
    """A bound in the column's units, in which 50% is 0.5. A bare 50 may have been meant so."""
    in_percent = not column.plain and column.cells.unit == "%"
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    shares = in_percent or (low >= -1 and high <= 1)
    if (share := percentage(bound)) is not None:
        if not shares:
            raise InputError(
                f"'where' compares {column.name!r} with {bound}, but its values are neither "
                "percentages nor shares of 1. Give the bound as a number in the column's units."
            )
        return share
    number = float(bound)
    idle = not low <= number <= high and low < number / 100 < high
    if shares and (abs(number) > 1 or in_percent) and (idle or (in_percent and abs(number) > 1)):
        held = "percentages, so 50% is read as 0.5" if in_percent else "no value above 1"
        check = Check(
            code="percent_bound",
            detail=f"'where' compares {column.name!r} with {written(number)}, but that column "
            f"holds {held}.",
            remedy=f'Write the bound as "{written(number)}%" or "{written(100 * number)}%", '
            "whichever is meant.",
        )
        if in_percent and idle and abs(number) > 1:
            raise InputError(f"{check.detail} {check.remedy}")
        doubts.append(check)
    return number


def _compare_with_date(
    column: Column, comparison: Comparison, bound: str, doubts: list[Check]
) -> Bools:
    if as_of := AsOf.read(bound):
        bound = as_of.moment.date().isoformat() if as_of.whole_day else as_of.moment.isoformat()
    raw, zone = column.raw, _zone(bound, as_of)
    zoned = isinstance(raw.dtype, pd.DatetimeTZDtype)
    typed = zoned or (isinstance(raw.dtype, np.dtype) and raw.dtype.kind == "M")
    if typed and not column.notation.options.missing_values:
        if zoned:
            raw = (raw.dt.tz_convert(zone) if zone else raw).dt.tz_localize(None)
        meets = _compare_times(raw.to_numpy(), comparison, bound, as_of)
    elif (found := _compare_dates(column, comparison, bound, as_of)) is not None:
        meets = column.cells.per_row(found, False)
        zoned = zone is not None and all(map(_OFFSET.search, _date_texts(column)))
    else:
        raise InputError(
            f"'where' compares {column.name!r} with the date {bound}, but not all of its values "
            f"are dates: it has {listing(column.cells.words(), 4)}. Write them as 2020-03-31."
        )
    if zone is not None and not zoned and not as_of:
        doubts.append(
            Check(
                code="time_zone",
                detail=f"'where' compares {column.name!r} with {bound}, but that column has "
                "times without a zone. They were taken to be on the bound's clock.",
                remedy="Write the bound on the column's own clock, without an offset.",
            )
        )
    return meets


def _numbers(column: Column, bound: float | str) -> Reading:
    reading = read_number(column, compared=True)
    if reading.strays is not None:
        strays = np.flatnonzero(reading.strays)
        raise InputError(
            f"'where' compares {column.name!r} with the number {spell(bound)}, but "
            f"{len(strays):,} of its rows hold no number, such as row "
            f"{column.raw.index[strays[0]]} ({reading.strays[strays[0]]!r:.60}). Correct them, or "
            "list them in 'data.missing_values'. Compare dates with a date such as 2020-03-31."
        )
    return reading


def _is_iso_date(text: str) -> bool:
    try:
        datetime.fromisoformat(text)
    except ValueError:
        return False
    return "-" in text


def _zone(bound: str, as_of: AsOf | None) -> tzinfo | None:
    return (as_of.moment if as_of else datetime.fromisoformat(bound)).tzinfo


def _compare_times(
    times: np.ndarray, comparison: Comparison, bound: str, as_of: AsOf | None
) -> Bools:
    """Compare on the bound's own clock. A bound with no time is the whole day. So is a run's
    `as_of` beside a column that has only dates, so that the hour of a run doesn't matter."""
    days = times.astype("datetime64[D]")
    moment = np.datetime64(datetime.fromisoformat(bound).replace(tzinfo=None))
    if len(bound) <= len("2020-03-31") or (as_of and not (times > days).any()):
        return comparison(days, moment.astype(days.dtype))
    return comparison(times.astype("datetime64[us]"), moment.astype("datetime64[us]"))


def _date_texts(column: Column) -> list[str]:
    """The distinct values' words. A cell's own has no zone if it is at midnight."""
    words = column.cells.words()
    if isinstance(column.raw.dtype, pd.StringDtype):
        return words
    codes, rows = np.unique(column.cells.codes, return_index=True)
    values = zip(column.raw.iloc[rows[codes >= 0]], words, strict=True)
    return [value.isoformat() if isinstance(value, datetime) else word for value, word in values]


def _compare_dates(
    column: Column, comparison: Comparison, bound: str, as_of: AsOf | None
) -> Bools | None:
    """Compare each distinct value, if all are dates."""
    zone = _zone(bound, as_of)
    texts = column.cells.words() if zone is None else _date_texts(column)
    readings = date_readings(texts, column.notation.options.date_order, zone)
    answers = [_compare_times(dates, comparison, bound, as_of) for dates in readings]
    if any((answer != answers[0]).any() for answer in answers):
        raise InputError(
            f"Column {column.name!r} has dates such as {column.cells.words()[0]!r}, which can be "
            "read in more than one way. Set 'data.date_order' to day_first, month_first or "
            "year_first."
        )
    return answers[0] if answers else None
