"""Read the column that `by` names. It changes neither the sample nor its order."""

from itertools import compress

import numpy as np

from effectflow.schemas.arrays import Bools, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Subgroups
from effectflow.tables.cells import Column
from effectflow.validation.values import read_category

MOST_LEVELS = 50


def read_subgroups(column: Column, kept: Bools, order: Ints) -> Subgroups:
    """Each sample row's level. A row without one stays in the study, and is in no subgroup."""
    reading = read_category(column)
    assert reading.levels is not None
    codes = np.nan_to_num(reading.values[kept][order], nan=-1).astype(np.intp)
    used = np.bincount(codes[codes >= 0], minlength=len(reading.levels)) > 0
    require_levels(column.name, int(used.sum()))
    renumbered = np.append(np.cumsum(used) - 1, -1)
    return Subgroups(column.name, renumbered[codes], tuple(compress(reading.levels, used)))


def require_levels(column: str, count: int) -> None:
    """Refuse too many levels, or too few."""
    if count > MOST_LEVELS:
        raise InputError(
            f"'by' names {column!r}, which has {count:,} different values, and the "
            f"limit is {MOST_LEVELS}. Group them into a few bands in a new column."
        )
    if count < 2:
        raise InputError(
            f"'by' names {column!r}, which has fewer than two values in the rows used, so "
            "there is nothing to compare. Name another column, or remove 'by'."
        )
