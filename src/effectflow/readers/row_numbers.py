"""Find the columns that only number the rows. In sorted rows, they give away the sort's key."""

import re

import numpy as np
import pandas as pd

# The names that pandas, R, Spark and Polars give a saved index.
_SAVED = re.compile(r"unnamed:? ?\d+(\.\d+|_level_\d)?|level_\d|\.\.\.\d+|_c0|_duplicated_\d+")
_FIRST_SAVED = re.compile(r"unnamed:? ?0|\.\.\.1$")
_COUNTER = re.compile(
    r"index(_?\d)?|idx|#|_n_?|(s|sr|sl|serial)\W*no\W?|n[or]\W?|seqn?|obs|"
    r"(row|obs|observation|record|case|line|respondent|serial|sequence)\W*_?"
    r"(names?|num(ber)?|n[or]|id|index)?\W?|(.*[\W_])?id"
)
# A rank or a date can be as regular as a counter, and still mean something.
_RANK = re.compile(r"(?<![a-z])(rank(ing)?|place|position)(?![a-z])")
_MEASURE = re.compile(
    r"(?<![a-z])(percentile|score|age|t|time|trend|date|period|wave|"
    r"(hour|day|week|month|quarter|year)s?)(?![a-z])"
)
_FEWEST_ROWS = 10
_HEAD = 64
_LONG_HEAD = 2048  # among these, even an identifier with many values repeats one


def row_numbers(frame: pd.DataFrame) -> frozenset[str]:
    """The names of the columns that are a saved index or a counter, in any order of the rows."""
    floats = np.array([dtype == np.float64 for dtype in frame.dtypes], dtype=bool)
    head = (frame if floats.all() else frame.loc[:, floats]).head(_HEAD).to_numpy(float)
    floats[floats] = (head > np.floor(head)).any(axis=0)  # most are ruled out at once
    floats &= ~frame.columns.astype(str).str.startswith("__index_level_")
    rest = frame.iloc[:, ~floats].items()
    return frozenset(name for name, values in rest if _numbers_rows(name.lower(), values))


def _numbers_rows(name: str, values: pd.Series) -> bool:
    if name.startswith("__index_level_"):
        return True
    saved = _SAVED.fullmatch(name) is not None
    named = saved or _COUNTER.fullmatch(name) is not None
    if values.dtype.kind in "iuf":
        head = np.asarray(values.array[: _HEAD if named else _LONG_HEAD], float)
    elif saved and pd.api.types.infer_dtype(values) == "string" and values.is_unique:
        return True
    else:
        head = _as_numbers(values.iloc[:_HEAD])
    head = head[~np.isnan(head)]
    if not len(head) or (head != np.floor(head)).any() or head.min() < 0:
        return False
    if not saved and len(np.unique(head)) < len(head) and name != "index":
        return False
    numbers = _as_numbers(values)
    return _are_a_count(numbers[~np.isnan(numbers)], name, named)


def _as_numbers(values: pd.Series) -> np.ndarray:
    """A counter is text where the word Total stands among its numbers."""
    try:
        numbers = values if values.dtype.kind in "iufMm" else pd.to_numeric(values, errors="coerce")
        return (
            numbers.to_numpy(float, na_value=np.nan) if numbers.dtype.kind in "iuf" else np.empty(0)
        )
    except (TypeError, ValueError, OverflowError):
        return np.empty(0)


def _are_a_count(numbers: np.ndarray, name: str, named: bool) -> bool:
    rows = len(numbers)
    if rows < _FEWEST_ROWS or not np.isfinite(numbers).all() or (numbers % 1).any():
        return False
    values, counts = np.unique(numbers, return_counts=True)
    span = np.ptp(values) + 1
    if len(values) < rows:  # the index of stacked tables starts again with each
        restarts = values[0] == 0 and len(values) == span and (np.diff(counts) <= 0).all()
        many = len(values) >= _FEWEST_ROWS
        return bool(
            many and (_FIRST_SAVED.match(name) or (named and restarts and counts[0] < span))
        )
    # Whole numbers this close together would not all differ by chance.
    dense = span == rows or (span <= 10 * rows and rows**2 > 40 * span)
    meaningful = _MEASURE.search(name) or (_RANK.search(name) and values[0] > 0)
    return bool(named or (dense and not meaningful))
