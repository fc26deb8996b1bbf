"""Turn a column's checked values into numbers."""

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.layout import Role


def as_numbers(values: pd.Series) -> Floats:
    """A complete numeric column."""
    return pd.to_numeric(values).to_numpy(dtype=float)


def as_codes(values: pd.Series) -> tuple[Ints, list[object]]:
    """Each row's index into the column's sorted levels, and those levels."""
    codes, levels = pd.factorize(values, sort=True)
    return codes, levels.tolist()


def as_binary(values: pd.Series, setting: str, role: Role) -> tuple[Floats, tuple[str, str]]:
    """A two-valued column as 0.0 and 1.0, with the labels of both."""
    codes, levels = as_codes(values)
    if len(levels) != 2:
        found = dict(zip(levels, np.bincount(codes), strict=True))
        counts = listing(f"{level} ({count:,} rows)" for level, count in found.items())
        raise InputError(
            f"The {setting} {role.column!r} must have exactly two values, and has "
            f"{len(levels):,}: {counts}. Recode it, or select rows."
        )
    labels = [str(level) for level in levels]
    if role.level is not None and (role.level in levels or str(role.level) in labels):
        one = levels.index(role.level) if role.level in levels else labels.index(str(role.level))
    elif role.level is None and (
        levels == [0, 1] or (role.kind == "period" and pd.api.types.is_numeric_dtype(values))
    ):
        one = 1
    else:
        raise InputError(
            f"The {setting} {role.column!r} has the values {listing(levels)}. Name one of them "
            f"in {role.level_setting!r}."
        )
    return (codes == one).astype(float), (labels[1 - one], labels[one])
