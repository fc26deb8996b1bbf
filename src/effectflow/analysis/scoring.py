"""Score new rows with a study's model of the effect, read and coded as its own rows were."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from effectflow.analysis.snapshots import snapshot_of
from effectflow.learners.effects.terms import coded, evaluate
from effectflow.readers.sources import read_table
from effectflow.schemas.arrays import Bools, Floats
from effectflow.schemas.errors import InputError, listing, suggest
from effectflow.schemas.models import EffectModel, Input, level_keys
from effectflow.tables.cells import Column
from effectflow.tables.columns import folded
from effectflow.validation.values import read_category, read_number


@dataclass(frozen=True)
class Predictor:
    """What `Result.predict` and the MLflow model both call."""

    model: EffectModel

    def __call__(self, data: Any) -> pd.Series:
        model, columns = self.model, self._columns(data)
        rows = len(columns[0].raw)
        features, gaps = np.zeros((rows, len(model.edges)), order="F"), {}
        unseen = dict.fromkeys((item.name for item in model.inputs), 0)
        for item, column in zip(model.inputs, columns, strict=True):
            if item.levels is None:
                gaps[item.name] = _number(item, column, features)
            else:
                gaps[item.name], unseen[item.name] = _category(item.levels, column, features)
            if item.flag is not None:
                features[:, item.flag] = gaps[item.name]
        terms = [tuple((j, np.array(table)) for j, table in term) for term in model.terms]
        effects = evaluate(terms, coded(features, [np.array(cuts) for cuts in model.edges]))
        gaps = {
            name: own for name, own in gaps.items() if own.any() and model.missing != "indicate"
        }
        if gaps and model.missing == "error":
            raise InputError(
                f"{listing(gaps)} has missing values, and the study has missing: error. Fill them "
                "in, or leave those rows out."
            )
        for own in gaps.values():
            effects[own] = np.nan
        found = pd.Series(
            effects, data.index if isinstance(data, pd.DataFrame) else None, name="effect"
        )
        found.attrs["unseen"] = {name: count for name, count in unseen.items() if count}
        found.attrs["incomplete"] = int(found.isna().sum())
        _warn(**found.attrs)
        return found

    def _columns(self, data: Any) -> list[Column]:
        snapshot, names = snapshot_of(data), tuple(item.name for item in self.model.inputs)
        options = tuple((self.model.read_options | dict(snapshot.options)).items())
        table = read_table(replace(snapshot, options=options), names)
        header, columns = list(table.frame.columns), []
        for name in names:
            found = [own for own in header if own == name]
            found = found or [own for own in header if folded(own) == folded(name)]
            if len(found) != 1 or table.header.count(found[0]) > 1:
                problem = "more than one column" if found else "no column"
                hint = "" if found else suggest(name, table.header)
                raise InputError(
                    f"The data has {problem} {name!r}.{hint} To predict, give one each of "
                    f"{listing(names, len(names))}."
                )
            own = found[0]
            columns.append(Column(own, table.frame[own], table.labels.get(own, {}), table.notation))
        return columns


def _number(item: Input, column: Column, features: Floats) -> Bools:
    """Fill in the column's feature, and mark its gaps."""
    reading = read_number(column)
    values = reading.uncast()
    wrong = np.isinf(reading.values) | (reading.strays is not None and pd.notna(reading.strays))
    if wrong.any():
        raise InputError(
            f"Column {column.name!r} held finite numbers in the study, but {wrong.sum():,} of "
            f"these rows don't, such as {values[wrong.argmax()]!s:.40}. Correct them."
        )
    gaps = np.isnan(reading.values)
    if item.feature is not None:
        features[:, item.feature] = np.where(gaps, item.fill, reading.values)
    return gaps


def _category(known: dict[str, int], column: Column, features: Floats) -> tuple[Bools, int]:
    """Set the dummies, mark the gaps, and count the rows whose level the study didn't have.

    Those set no dummy, and so are scored as the study's commonest level.
    """
    reading = read_category(column)
    gaps = np.isnan(reading.values)
    keys = map(level_keys, reading.levels or ())
    dummies = np.array([known.get(exact, known.get(loose, -2)) for exact, loose in keys] + [-1])
    own = dummies[np.where(gaps, -1, reading.values).astype(np.intp)]
    features[np.flatnonzero(own >= 0), own[own >= 0]] = 1
    return gaps, int((own == -2).sum())


def _warn(unseen: dict[str, int], incomplete: int) -> None:
    said = [
        f"{count:,} rows have a value of {name!r} that the study didn't have, and are scored as "
        "its commonest value."
        for name, count in unseen.items()
    ]
    if incomplete:
        said.append(
            f"{incomplete:,} rows have a gap, and so no prediction. To score such rows, run the "
            "study with missing: indicate."
        )
    if said:
        warnings.warn(" ".join(said), stacklevel=4)
