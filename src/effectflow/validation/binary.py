"""Read a treatment, a group or a period as 0 and 1, or a treatment as several arms."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Ints
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.layout import Level, Role
from effectflow.tables.cells import Column
from effectflow.tables.dates import date_readings
from effectflow.validation.selection import matching
from effectflow.validation.times import order_of
from effectflow.validation.values import Reading, described

# For each kind of role, the words that mean 0 and those that mean 1.
_WORDS = {
    "binary": (
        r"control( group)?|comparison( group)?|untreated|unexposed|not treated|placebo|c",
        r"treated( group)?|treatment( group)?|treat|exposed|intervention|t",
    ),
    "period": (
        r"(pre|before)([-_ ]?(treatment|period|policy|reform))?|baseline",
        r"(post|after)([-_ ]?(treatment|period|policy|reform))?|endline|follow[- ]?up",
    ),
}
_MOST_ARMS = 30
_NEGATION = re.compile(r"(?:non[-_ ]?|not[-_ ]?|no[-_ ])(.{3,})")


def read_binary(column: Column, setting: str, role: Role) -> Reading:
    """A two-valued column as 0.0 and 1.0. Its levels are the labels of both, in that order."""
    cells = column.cells
    if not len(cells.texts):
        return Reading(cells.per_row(cells.numbers), role.kind, ())
    sides = _distinct_meanings(column, role)
    if role.control is not None and sides.max() > 0:
        return _read_arms(column, role, sides)
    if sides.max() != 1:
        raise InputError(_not_two(column, setting, sides))
    labels = tuple(pd.Series(cells.words()).groupby(sides).min())
    one = (
        _evident(column, role, labels) if role.level is None else _named(column, role.level, sides)
    )
    if one is None:
        raise InputError(_which_is_one(column, setting, role, labels))
    meanings = ("before", "after") if role.kind == "period" else ("0", "1")
    kind = f"{role.kind}: {labels[one]} is {meanings[1]}, {labels[1 - one]} is {meanings[0]}"
    kind = described(
        "binary" if kind == "binary: 1 is 1, 0 is 0" else kind, replace(cells, note="")
    )
    return Reading(cells.per_row(sides == one), kind, (labels[1 - one], labels[one]))


def _read_arms(column: Column, role: Role, sides: Ints) -> Reading:
    """The control as 0, the headline's arm as 1, and any others after them."""
    if sides.max() >= _MOST_ARMS:
        raise InputError(
            f"The treatment {column.name!r} has {sides.max() + 1:,} values, and a study can have "
            f"{_MOST_ARMS} arms. Group them, or select some with 'where'. If it is an amount, use "
            "design: dose."
        )
    labels, first = tuple(pd.Series(column.cells.words()).groupby(sides).min()), list[int]()
    for setting, level in (("control_level", role.control), (role.level_setting, role.level)):
        if level is None:
            continue
        if (side := _named(column, level, sides)) is None:
            raise InputError(
                f"The treatment {column.name!r} has the values {listing(labels, len(labels))}, and "
                f"{level!r} is not one of them. Name one in {setting!r}."
            )
        if side in first:
            raise InputError(
                f"'control_level' and {setting!r} both name {labels[side]!r}. Change one of them."
            )
        first.append(side)
    order = [*first, *(side for side in range(len(labels)) if side not in first)]
    names = tuple(labels[side] for side in order)
    kind = f"{len(names)} arms: {names[0]} is the control, {names[1]} the headline"
    kind = described(kind, replace(column.cells, note=""))
    return Reading(column.cells.per_row(np.argsort(order)[sides]), kind, names)


def _which_is_one(column: Column, setting: str, role: Role, labels: tuple[str, ...]) -> str:
    meaning = "the later period" if role.kind == "period" else "treated"
    problem = f"it is not evident which is {meaning}"
    if role.level is not None:
        problem = f"{role.level!r} is not one of them"
    dated = role.kind == "period" and len(date_readings(labels, None)) > 1
    other_remedy = ", or set 'data.date_order'" if dated else ""
    return (
        f"The {setting} {column.name!r} has the values {listing(labels)}, and {problem}. Name the "
        f"value that means {meaning} in {role.level_setting!r}{other_remedy}."
    )


def _distinct_meanings(column: Column, role: Role) -> Ints:
    """Number the distinct values in sorted order, so that spellings of one value share a number."""
    cells = column.cells
    keys = cells.truths()
    if keys is None and not np.isnan(cells.numbers).any():
        keys = cells.numbers
    if keys is None and role.kind == "period":
        readings = date_readings(cells.words(), column.notation.options.date_order)
        keys = readings[0] if readings else None
    if keys is None:
        keys = cells.texts.to_pandas().str.lower()
    return pd.factorize(keys, sort=True)[0]


def _not_two(column: Column, setting: str, sides: Ints) -> str:
    counts, words = np.bincount(sides, column.cells.counts()).astype(int), column.cells.words()
    commonest = np.argsort(-counts, kind="stable")[:6]
    firsts = [int(np.argmax(sides == side)) for side in commonest]
    found = ", ".join(
        f"{words[value]!r:.40} (count {counts[side]:,}, first in row {column.first_row(value)})"
        for side, value in zip(commonest, firsts, strict=True)
    )
    remedy = (
        "Both values must occur among the selected rows."
        if len(counts) == 1
        else "Recode it, select two with 'where', or list gaps' codes in 'data.missing_values'."
    )
    if setting == "treatment" and 2 < len(counts) <= _MOST_ARMS:
        remedy += " In design: ate, name the control in 'control_level' to compare several arms."
    if setting == "treatment" and len(counts) > 2 and column.cells.mostly_numbers():
        remedy += " If it is an amount, such as a price or years of school, use design: dose."
    if setting == "period" and len(counts) > 2:
        remedy += " For three or more periods, use design: event_study."
    return (
        f"The {setting} {column.name!r} must have exactly two values, and has {len(counts):,}: "
        f"{found}{', and more' if len(counts) > len(commonest) else ''}. {remedy}"
    )


def _named(column: Column, level: Level, sides: Ints) -> int | None:
    found = np.unique(sides[matching(column, level)])
    return int(found[0]) if len(found) == 1 else None


def _evident(column: Column, role: Role, labels: tuple[str, ...]) -> int | None:
    """The side that means 1, if the words, the numbers and the dates all agree on it."""
    cells = column.cells
    if cells.truths() is not None:
        return 1
    answers = _by_words(role.kind, [label.lower() for label in labels])
    numbered_periods = role.kind == "period" and not np.isnan(cells.numbers).any()
    if set(cells.numbers) == {0, 1} or (numbered_periods and not answers):
        answers.add(1)
    if role.kind == "period":
        for dates in date_readings(labels, column.notation.options.date_order):
            answers.add(int(dates.argmax()))
        if not answers and (order := order_of(labels)) is not None:
            answers.add(int(order.argmax()))
    return answers.pop() if len(answers) == 1 else None


def _by_words(kind: str, labels: list[str]) -> set[int]:
    zero, one = _WORDS[kind]
    answers = set()
    for side, (label, other) in enumerate([labels, labels[::-1]]):
        negation = _NEGATION.fullmatch(other)
        if re.fullmatch(one, label) and re.fullmatch(zero, other):
            answers.add(side)
        elif kind == "binary" and negation and negation[1] == label:
            answers.add(1 - side if re.fullmatch(zero, label) else side)
    return answers
