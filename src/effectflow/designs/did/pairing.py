"""Pair a panel's rows: one row for each unit and period, or the mean of many."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.sample import Covariates, Sample, Variable

_STRAY = 0.02  # the share of rows whose level may differ from their unit's, and be ignored


class Period(NamedTuple):
    """One period's sample rows, each one's unit, and its share of that unit's weight."""

    rows: Ints
    units: Ints
    shares: Floats

    def mean(self, values: Floats) -> Floats:
        """Each unit's weighted mean of a column of the sample."""
        return np.bincount(self.units, self.shares * values[self.rows]).astype(float, copy=False)

    def first_rows(self) -> Ints:
        first = np.empty(int(self.units.max()) + 1, dtype=np.intp)
        first[self.units[::-1]] = self.rows[::-1]
        return first

    def of_units(self, kept: Bools) -> "Period":
        inside = kept[self.units]
        units = (np.cumsum(kept) - 1)[self.units[inside]]
        return Period(self.rows[inside], units, self.shares[inside])

    def covariates(self, covariates: Covariates) -> Covariates:
        """Each unit's mean of every column, and its commonest level of every category."""
        matrix = np.empty((int(self.units.max()) + 1, len(covariates.names)), order="F")
        first = self.first_rows()
        for column, values in enumerate(covariates.matrix.T):
            # Taken from the first row, so that a value that all of a unit's rows share stays exact.
            gaps = values[self.rows] - values[first][self.units]
            matrix[:, column] = values[first] + np.bincount(self.units, self.shares * gaps)
        variables, absorbed = (
            tuple(map(self._commonest, group))
            for group in (covariates.variables, covariates.absorbed)
        )
        levels = None if covariates.subgroups is None else covariates.subgroups[first]
        return Covariates(matrix, covariates.names, variables, absorbed, levels)

    def _commonest(self, variable: Variable) -> Variable:
        if variable.codes is None:
            return variable
        size = len(variable.levels)
        pairs, keys = pd.factorize(self.units * size + variable.codes[self.rows])
        units, codes = np.divmod(keys, size)
        order = np.lexsort((codes, -np.bincount(pairs, self.shares).round(9), units))
        return replace(variable, codes=codes[order][np.diff(units[order], prepend=-1) > 0])


def paired_rows(sample: Sample) -> Bools:
    """The rows whose unit is seen in both periods."""
    if "unit" not in sample.roles:
        return np.zeros(sample.n, dtype=bool)
    unit = sample.roles["unit"]
    after = np.bincount(unit, sample.roles["period"])
    return np.asarray((after > 0) & (after < np.bincount(unit)))[unit]


def row_level_category(sample: Sample) -> str | None:
    """An absorbed category that differs among a unit's rows in one period, if there is one.

    A unit's mean can't be adjusted for it, so the rows are not averaged.
    """
    absorbed = sample.covariates().absorbed
    if "unit" not in sample.roles or not absorbed:
        return None
    visits = 2 * sample.roles["unit"] + sample.roles["period"].astype(np.intp)
    last = np.empty(int(visits.max()) + 1, dtype=np.intp)
    for variable, codes in zip(absorbed, sample.covariates().absorbed_codes, strict=True):
        last[visits] = codes
        if (last[visits] != codes).mean() > _STRAY:
            return variable.name
    return None


def with_unit_effects(sample: Sample) -> Covariates:
    """The covariates, with the unit among the absorbed categories."""
    covariates, name, codes = sample.covariates(), sample.names["unit"], sample.roles["unit"]
    if any(variable.name == name for variable in covariates.absorbed):
        return covariates
    unit = Variable(name, "categorical", (), codes, nested=True)
    return replace(covariates, absorbed=(*covariates.absorbed, unit))


def periods_of(sample: Sample, paired: Bools) -> tuple[Period, Period]:
    """The paired rows before and after. Units are numbered as they first appear after."""
    unit, after = sample.roles["unit"], sample.roles["period"] == 1
    earlier, later = np.flatnonzero(paired & ~after), np.flatnonzero(paired & after)
    seen = unit[later] if np.bincount(unit[later]).max() == 1 else pd.unique(unit[later])
    number = np.zeros(sample.n, dtype=np.intp)
    number[seen] = np.arange(len(seen))

    def period(rows: Ints) -> Period:
        units, weights = number[unit[rows]], sample.weights[rows]
        return Period(rows, units, weights / np.bincount(units, weights)[units])

    return period(earlier), period(later)
