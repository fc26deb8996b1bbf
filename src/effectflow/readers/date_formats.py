"""Stata, SAS and SPSS store a date as a number, and only its display format says so."""

import re

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Floats
from effectflow.tables.dates import moments_since

_DAY = 86_400
_SAS_TIMES = r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|([EB]|IS)8601(D[TNZX]|LX)|NLDATM[A-Z]*|EURDFDT"
_SAS_DAYS = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|MINGUO|NENGO|"
    r"(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|"
    r"([EB]|IS)8601DA|NLDATE[A-Z]*|EURDF[A-Z]+"
)
_WIDTH = r"\d*\.?\d*"
# For each program, its formats with their first day and the seconds in their unit.
_COUNTS: dict[str, list[tuple[str, str, float]]] = {
    "stata": [(r"%-?(td|d).*", "1960", _DAY), (r"%-?t[cC].*", "1960", 0.001)],
    "sas": [
        (f"(?i)({_SAS_TIMES}){_WIDTH}", "1960", 1),
        (f"(?i)({_SAS_DAYS}){_WIDTH}", "1960", _DAY),
    ],
    "spss": [(f"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS){_WIDTH}", "1582-10-14", 1)],
}
_OF_DAY = re.compile(f"(?i)(TIME|HHMM|TOD|[EB]8601TM){_WIDTH}")
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}


def as_dates(values: pd.Series, program: str, display: str) -> pd.Series | None:
    """The dates or times that a column's numbers stand for, if its format is one of theirs.

    A month, a quarter or a half-year is its first day.
    """
    numbers = values.to_numpy(float, na_value=np.nan)
    for pattern, start, seconds in _COUNTS[program]:
        if re.fullmatch(pattern, display):
            whole = np.floor(numbers) if seconds == _DAY else numbers
            return pd.Series(moments_since(start, whole * seconds), values.index)
    if program == "stata" and (unit := re.match(r"%-?t([mqh])", display)):
        months = np.floor(numbers) * _MONTHS_IN[unit[1]]
        return pd.Series(_month_starts(months), values.index)
    if _OF_DAY.fullmatch(display) and not ((numbers < 0) | (numbers >= _DAY)).any():
        return pd.Series(moments_since("1970", numbers), values.index).dt.time
    return None


def _month_starts(months: Floats) -> np.ndarray:
    valid = np.abs(months) < 1e6
    starts = np.datetime64("1960-01") + np.where(valid, months, 0).astype(np.int64)
    seconds = starts.astype("datetime64[s]").astype(np.int64)
    return moments_since("1970", np.where(valid, seconds, np.nan))


def week_labels(values: pd.Series, display: str) -> dict[float, str]:
    """Stata's years have exactly 52 weeks, so its weeks are evenly spaced only as numbers. They
    stay numbers, and get their first days as labels."""
    if not re.match(r"%-?tw", display):
        return {}
    weeks = np.unique(values.to_numpy(float, na_value=np.nan))
    weeks = weeks[np.abs(weeks) < 1e5]
    days = _month_starts(12 * (weeks // 52)).astype("datetime64[D]") + 7 * (weeks % 52).astype(int)
    return dict(zip(weeks.tolist(), days.astype(str).tolist(), strict=True))
