"""What each column of a table holds."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError
from effectflow.tables.cells import Column
from effectflow.tables.table import Table
from effectflow.validation.times import read_start, read_time
from effectflow.validation.values import Reading, read_covariate

Kind = Literal["number", "two values", "category", "date", "identifier", "constant", "unreadable"]
_KEYS = frozenset({"id", "identifier", "uuid", "key"})
_DATE = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?)?\b.*|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d{4}[- ]?Q[1-4]")


@dataclass(frozen=True, eq=False)
class Profile:
    """`values` are numbers or the codes of `levels`, with NaN for gaps. `words` are the name's."""

    name: str
    kind: Kind
    values: Floats
    levels: tuple[str, ...] | None
    distinct: int
    words: tuple[str, ...]
    column: Column

    @property
    def missing(self) -> int:
        return int(np.isnan(self.values).sum())

    @cached_property
    def codes(self) -> Floats:
        """Each value's rank among the different ones, or NaN."""
        codes = pd.factorize(self.values, sort=True)[0]
        return np.where(codes < 0, np.nan, codes)

    @cached_property
    def is_flag(self) -> bool:
        """Whether it holds 0 and 1, or no and yes."""
        two = self.distinct == 2 and self.levels is None
        return two and (np.nanmin(self.values), np.nanmax(self.values)) == (0, 1)

    @cached_property
    def discrete(self) -> bool:
        return self.kind == "date" or not (self.values % 1 > 0).any()

    @property
    def straddles_zero(self) -> bool:
        return bool(np.nanmin(self.values) < 0 < np.nanmax(self.values))

    @cached_property
    def times(self) -> Floats | None:
        """Each row's place in time, as a study would read it, if it can be a period."""
        return _places(read_time, self.column, "period")

    def starts(self, periods: Floats) -> Floats | None:
        """The same for a first treated period, with never at infinity."""
        return _places(read_start, self.column, "first_treated", np.unique(periods))

    @cached_property
    def on_calendar(self) -> bool:
        """Whether it holds dates, quarters or years."""
        if self.kind == "date" or self.times is None:
            return self.kind == "date"
        if self.levels is not None:
            return all(re.search(r"(19|20)\d\d", level) for level in self.levels)
        years = np.nanmin(self.values) >= 1800 and np.nanmax(self.values) <= 2100
        return self.discrete and bool(years)

    def follows(self, other: "Profile") -> bool:
        """Whether it has one value for each of another column's."""
        if self.distinct > other.distinct + 1:
            return False
        return bool(pd.Series(self.values).groupby(other.values, dropna=False).nunique().max() <= 1)

    def called(self, words: str) -> bool:
        """Whether one of some words is all of the name."""
        return "".join(self.words) in words.split()

    def named(self, words: str) -> bool:
        """Whether one of some words is in the name, or is all of it. A letter must be all of it."""
        return self.called(words) or any(len(w) > 1 and w in words.split() for w in self.words)


def _places(read: Callable[..., Reading], *arguments: Any) -> Floats | None:
    try:
        reading = read(*arguments)
    except InputError:
        return None
    if reading.labels is None or (places := reading.labels.places) is None:
        return None
    codes = np.nan_to_num(reading.values, nan=-1).astype(np.intp)
    return None if np.isnan(places).any() else np.append(places, np.nan)[codes]


def profiles_of(table: Table) -> list[Profile]:
    """A profile for each column that a study could name."""
    names = list(table.frame.columns)
    return [
        _profile(table, str(name), values)
        for name, values in table.frame.items()
        if name and names.count(name) == 1
    ]


def _profile(table: Table, name: str, raw: pd.Series) -> Profile:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    words = tuple(re.findall(r"[^\W\d_]+|\d+", spaced))
    column = Column(name, raw, table.labels.get(name, {}), table.notation)
    try:
        reading = read_covariate(column)
    except InputError:
        return Profile(name, "unreadable", np.full(len(raw), np.nan), None, 0, words, column)
    values, levels = reading.values, reading.levels
    seen = values[~np.isnan(values)]
    distinct = len(np.unique(seen))
    unique = distinct == len(seen) > 10
    counts = unique and (seen % 1 == 0).all() and np.ptp(seen) == distinct - 1
    labels = levels and 2 * distinct > max(len(seen), 20)
    kind: Kind = "number" if levels is None else "category"
    if distinct <= 2:
        kind = "two values" if distinct == 2 else "constant"
    elif raw.dtype.kind == "M" or (levels and all(map(_DATE.fullmatch, levels[:50]))):
        kind = "date"
    elif counts or labels or name in table.row_numbers or _KEYS.intersection(words):
        kind = "identifier"
    return Profile(name, kind, values, levels, distinct, words, column)
