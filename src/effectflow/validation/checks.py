"""Read every column for its job in the study, and report all problems at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from effectflow.numerics.threads import map_if_large
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError, refuse_all
from effectflow.schemas.layout import Layout, Role
from effectflow.schemas.limits import MAX_MAGNITUDE
from effectflow.schemas.tables import table_problems
from effectflow.tables.cells import Column
from effectflow.validation import times, values
from effectflow.validation.binary import read_binary
from effectflow.validation.covariates import category_problem
from effectflow.validation.digits import rounding_doubts
from effectflow.validation.fixed_effects import as_category
from effectflow.validation.gaps import carried_forward
from effectflow.validation.scores import read_amount, read_score
from effectflow.validation.values import Reading
from effectflow.validation.weights import for_whole_units

# For each kind of numeric column, the rule that reports its words.
_STRAY_RULES = {
    "number": "number",
    "weight": "number",
    "amount": "number",
    "covariate": "covariate",
}


def _read_number(column: Column, setting: str, role: Role) -> Reading:
    return read_score(column, role) if setting == "score" else values.read_number(column)


def _read_labelled(column: Column, setting: str, role: Role) -> Reading:
    reading = times.read_labelled(column)
    if reading.labels is None or reading.labels.words.dtype.kind not in "iuf":
        return reading
    return replace(reading, warnings=rounding_doubts(column, reading.labels.words.astype(float)))


READERS: dict[str, Callable[[Column, str, Role], Reading]] = {
    "number": _read_number,
    "weight": _read_number,
    "date": lambda column, _, role: read_score(column, role),
    "amount": read_amount,
    "binary": read_binary,
    "period": read_binary,
    "time": lambda column, setting, _: times.read_time(column, setting),
    "start": lambda column, setting, _: times.read_start(column, setting),
    "identifier": lambda column, *_: values.read_identifier(column),
    "labelled": _read_labelled,
}


@dataclass(frozen=True)
class Readings:
    """The roles by setting, and the covariates by column. `gappy` has those with missing values."""

    roles: dict[str, Reading]
    covariates: dict[str, Reading]
    gappy: dict[str, Reading]


def read_columns(columns: Mapping[str, Column], layout: Layout, rows: pd.Index) -> Readings:
    """Each column's meaning. `rows` numbers the rows for messages."""
    problems: list[str] = []
    roles: dict[str, Reading] = {}
    for setting, role in layout.roles.items():
        try:
            roles[setting] = READERS[role.kind](columns[role.column], setting, role)
        except InputError as error:
            problems.append(str(error))
    if {"unit", "period", "weights"} <= roles.keys():
        places = roles["unit"].values, roles["period"].values
        roles["weights"] = for_whole_units(roles["weights"], *places)
    listed = list(dict.fromkeys(n for names in layout.covariate_sets.values() for n in names))

    def attempt(name: str) -> tuple[Reading | str, bool]:
        try:
            reading = read_listed(columns[name], layout)
        except InputError as error:
            return str(error), False
        return reading, _is_ordinary(reading.values)

    found = dict(zip(listed, map_if_large(attempt, listed, len(rows) * len(listed)), strict=True))
    problems += [reading for reading, _ in found.values() if isinstance(reading, str)]
    covariates = {name: r for name, (r, _) in found.items() if isinstance(r, Reading)}
    if layout.baseline_covariates and {"unit", "period"} <= roles.keys():
        units, periods = roles["unit"].values, roles["period"].values
        for name in covariates.keys() - set(layout.covariate_sets.get("time_varying", ())):
            covariates[name] = carried_forward(covariates[name], units, periods)
    # pandera costs a millisecond a column, so it gets no covariate that is plainly fine.
    checked = {layout.roles[setting].column: roles[setting] for setting in reversed(roles)}
    checked |= {name: r for name, r in covariates.items() if not found[name][1]}
    rules = {n: own for n in sorted(checked) if (own := _rules(n, checked[n], layout))}
    frame = pd.DataFrame({name: checked[name].uncast() for name in rules}, rows, copy=False)
    refuse_all(table_problems(frame, rules) + problems, "The data")
    names = [role.column for role in layout.roles.values()] + list(covariates)
    gappy = {n: checked[n] for n in names if n in checked and np.isnan(checked[n].values).any()}
    return Readings(roles, covariates, gappy)


def _is_ordinary(numbers: Floats) -> bool:
    """Whether no value is missing, infinite or vast."""
    return bool(numbers.min(initial=0) > -MAX_MAGNITUDE and numbers.max(initial=0) < MAX_MAGNITUDE)


def read_listed(column: Column, layout: Layout) -> Reading:
    if column.name in layout.ordered:
        return values.read_ordered(column)
    grouping = column.name in layout.groupings
    declared = grouping or column.name in layout.categorical
    if grouping:
        reading = as_category(times.read_labelled(column))
    else:
        reading = values.read_category(column) if declared else values.read_covariate(column)
    absorbs = layout.absorb_above is not None
    if problem := category_problem(column.name, reading, declared, absorbs, grouping):
        raise InputError(problem)
    return reading


def _rules(name: str, reading: Reading, layout: Layout) -> list[str]:
    kind = next((role.kind for role in layout.roles.values() if role.column == name), "covariate")
    rules = ["present"] if layout.missing == "error" else []
    if reading.strays is not None:
        rules.append("ordered" if name in layout.ordered else _STRAY_RULES[kind])
    if kind in _STRAY_RULES:
        rules += ["finite", "magnitude"]
    return [*rules, "weight"] if kind == "weight" else rules
