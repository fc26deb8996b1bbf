"""Choose the categories that a design absorbs, in place of giving them dummies."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import pandas as pd

from effectflow.numerics.linear import two_values
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.sample import Variable
from effectflow.validation.covariates import levels_in_use
from effectflow.validation.values import Reading

_STRAYS = 0.1
_MANY = 0.249  # a quarter, whatever the rounding


def as_category(identifier: Reading) -> Reading:
    """The cluster or the unit as a covariate: a level for each of its values."""
    assert identifier.labels is not None
    words = identifier.labels.words
    levels = words.astype(str).tolist()
    if words.dtype.kind == "f":
        levels = [level.removesuffix(".0") for level in levels]
    return Reading(identifier.values, "categorical", tuple(levels))


def singletons(fixed_effects: Sequence[Reading], kept: Bools) -> Bools:
    """The kept rows that are alone in a level, or would be once those are dropped. An intercept
    fits such a row exactly, so it would only make the sample look larger."""
    left = kept.copy()
    categories = [np.where(kept, own.values, 0).astype(np.intp) for own in fixed_effects]
    while True:
        before = left.sum()
        for codes in categories:
            if (alone := np.bincount(codes, left) == 1).any():
                left &= ~alone[codes]
        if left.sum() == before:
            return kept & ~left


def absorbed_categories(
    readings: Mapping[str, Reading],
    names: Sequence[str],
    most_dummies: int | None,
    groups: Floats | Ints | None,
    roles: Sequence[Floats] = (),
    fixed_effects: Sequence[str] = (),
) -> tuple[tuple[Variable, ...], list[str], dict[str, str]]:
    """The absorbed categories, the names left for the matrix, and each copy that is dropped.

    A category is absorbed if it has over `most_dummies` levels, if folds that keep the `groups`
    whole would hide its levels, or if it determines one of the `roles`. The last two also hold
    for a category that the user has spelled as dummies. With None for the limit, none is. The
    `fixed_effects` always are.
    """
    if most_dummies is None or not names:
        return (), list(names), {}
    candidates: list[tuple[tuple[str, ...], Reading]] = [
        ((name,), readings[name]) for name in names if readings[name].levels is not None
    ]
    if spelled := _from_dummies(readings, names, [*roles] if groups is None else [groups, *roles]):
        candidates.append(spelled)
    group_codes = cache(lambda: pd.factorize(groups)[0])
    absorbed: list[Variable] = []
    dropped: dict[str, str] = {}
    taken: set[str] = set()
    for columns, reading in candidates:
        codes, levels = levels_in_use(reading)
        if len(levels) < 2:
            continue
        declared = len(columns) == 1 and columns[0] in fixed_effects
        if declared:  # it is absorbed anyway, which spares the search for stray rows
            nested = groups is not None and _determines(codes, groups)
        else:
            nested = groups is not None and _is_nested(codes, group_codes())
        many = declared or (len(columns) == 1 and len(levels) > most_dummies)
        if not (nested or many or any(_determines(codes, role) for role in roles)):
            continue
        name = ", ".join(columns if len(columns) < 4 else (columns[0], "...", columns[-1]))
        variable = Variable(name, "categorical", (), codes, levels, nested)
        taken.update(columns)
        if any(_same_levels(variable, other) for other in absorbed):
            dropped |= dict.fromkeys(columns, "a linear function of other covariates")
        else:
            absorbed.append(variable)
    return tuple(absorbed), [name for name in names if name not in taken], dropped


def _from_dummies(
    readings: Mapping[str, Reading], names: Sequence[str], keys: Sequence[Floats | Ints]
) -> tuple[tuple[str, ...], Reading] | None:
    """The two-valued numbers whose rarer value has a single value of some key, if there are
    several, and the category that their patterns make."""
    marked = {}
    for name in names if keys else ():
        rows = _rarer_rows(readings[name])
        if rows is not None and any(np.ptp(key[rows]) == 0 for key in keys):
            marked[name] = rows
    if len(marked) < 2:
        return None
    codes, levels = np.zeros(len(keys[0])), ["none of them"]
    for name in sorted(marked):
        own, earlier = pd.factorize(codes[marked[name]])
        codes[marked[name]] = len(levels) + own
        levels += [f"{levels[int(code)]} and {name}" if code else name for code in earlier]
    return tuple(marked), Reading(codes, "categorical", tuple(levels))


def _rarer_rows(reading: Reading) -> Ints | None:
    if reading.levels is not None or (values := two_values(reading.values)) is None:
        return None
    high = reading.values == values[1]
    return np.flatnonzero(high if 2 * high.sum() <= len(high) else ~high)


def _determines(one: Ints, other: Ints | Floats) -> bool:
    """Whether rows that agree on one code agree on the other."""
    last = np.empty(int(one.max()) + 1, dtype=other.dtype)
    last[one] = other
    return bool((last[one] == other).all())


def _same_levels(one: Variable, other: Variable) -> bool:
    assert one.codes is not None and other.codes is not None
    return len(one.levels) == len(other.levels) and _determines(one.codes, other.codes)


def _is_nested(codes: Ints, groups: Ints) -> bool:
    """Whether many levels lie within a group or two, give or take stray rows.

    Every group counts the same, so that a vast one doesn't make its common levels look nested.
    """
    sizes, levels = np.bincount(groups), int(codes.max()) + 1
    if len(sizes) == len(groups):
        return False
    if _determines(codes, groups):
        return True
    pairs, keys = pd.factorize(groups * levels + codes)
    level, shares = keys % levels, np.bincount(pairs) / sizes[keys // levels]
    order = np.lexsort((-shares, level))
    level, shares, totals = level[order], shares[order], np.bincount(level, shares)
    two_largest = np.r_[True, True, level[2:] != level[:-2]]
    within = np.bincount(level, shares * two_largest) >= (1 - _STRAYS) * totals
    return bool(len(sizes) > 2 and totals[within].sum() >= _MANY * len(sizes))
