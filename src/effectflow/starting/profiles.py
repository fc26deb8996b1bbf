"""What each column of a table holds."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError
from effectflow.tables.cells import Column
from effectflow.tables.table import Table
from effectflow.validation.values import read_covariate

Kind = Literal["number", "two values", "category", "date", "identifier", "constant", "unreadable"]
_KEYS = frozenset({"id", "identifier", "uuid", "key"})
_DATE = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?)?\b.*|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d{4}[- ]?Q[1-4]")


@dataclass(frozen=True)
class Profile:
    """`values` are numbers or the codes of `levels`, with NaN for gaps. `words` are the name's."""

    name: str
    kind: Kind
    values: Floats
    levels: tuple[str, ...] | None
    distinct: int
    words: tuple[str, ...]

    @property
    def missing(self) -> int:
        return int(np.isnan(self.values).sum())

    def named(self, words: str) -> bool:
        """Whether one of some words is in the name, or is all of it. A letter must be all of it."""
        wanted = set(words.split())
        return "".join(self.words) in wanted or any(len(w) > 1 and w in wanted for w in self.words)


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
    try:
        reading = read_covariate(Column(name, raw, table.labels.get(name, {}), table.notation))
    except InputError:
        return Profile(name, "unreadable", np.full(len(raw), np.nan), None, 0, words)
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
    return Profile(name, kind, values, levels, distinct, words)
