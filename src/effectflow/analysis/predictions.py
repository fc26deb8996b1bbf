"""Out-of-fold predictions that were made outside effectflow, checked and put in order."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from effectflow.designs import NAMES, get_design
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError, listing, refuse_all, suggest
from effectflow.schemas.sample import Validated
from effectflow.schemas.settings import Settings


def read_predictions(given: Any, data: Validated, settings: Settings) -> dict[str, Floats]:
    """Each prediction that the design needs, in the sample's order."""
    supplied = get_design(settings.design).supplied
    if supplied is None:
        able = [name for name in NAMES if get_design(name).supplied]
        raise InputError(
            f"{settings.design} fits its own nuisances, and only {listing(able)} and your own "
            "designs take 'predictions'. Leave them out, and call fit_nuisances."
        )
    needs = supplied.needs(data.sample, settings)
    wanted = f"This study needs {listing(needs, len(needs))}."
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise InputError(f"Give 'predictions' as a mapping or a data frame, by name. {wanted}")
    names = list(given if isinstance(given, Mapping) else given.columns)
    problems = [
        f"Unknown prediction {name!r}.{suggest(str(name), needs)} {wanted}"
        for name in names
        if name not in needs
    ]
    problems += [f"The prediction {n!r} is missing. {wanted}" for n in needs if n not in names]
    found = {}
    for name in filter(names.__contains__, needs):
        try:
            found[name] = _in_sample_order(name, given[name], data)
            _check_values(name, found[name], needs[name] == "probability", data)
        except InputError as error:
            problems.append(str(error))
    refuse_all(problems, "'predictions'")
    return found


def _in_sample_order(name: str, given: Any, data: Validated) -> Floats:
    """Values indexed by `row` are matched on it. Others are in the order of the data."""
    try:
        series = isinstance(given, pd.Series)
        values = given.to_numpy(float, na_value=np.nan) if series else np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The prediction {name!r} must hold numbers only.") from None
    used, read = data.sample.n, data.summary.source_rows or data.summary.rows_read
    if values.ndim != 1 or len(values) not in (used, read):
        also = f", or for each of the {read:,} rows read" if read != used else ""
        found = f"{len(values):,} values" if values.ndim == 1 else f"the shape {values.shape}"
        raise InputError(
            f"The prediction {name!r} has {found}, which is the wrong length. Give one number for "
            f"each of the {used:,} rows used{also}, in the order of the data."
        )
    if series and given.index.name == "row":
        if not given.index.is_unique:
            raise InputError(f"The prediction {name!r} has a row twice. Give each row once.")
        return pd.Series(values, given.index).reindex(data.positions).to_numpy()
    if len(values) == read:
        return values[data.positions]
    return values[np.argsort(np.argsort(data.positions, kind="stable"))]


def _check_values(name: str, values: Floats, probability: bool, data: Validated) -> None:
    if (gaps := ~np.isfinite(values)).any():
        raise InputError(
            f"The prediction {name!r} is missing or infinite in {gaps.sum():,} of the rows used, "
            f"first at position {data.positions[gaps].min():,}. Predict every row, from a model "
            "fitted on the other folds."
        )
    if probability and (outside := (values < 0) | (values > 1)).any():
        raise InputError(
            f"The prediction {name!r} is a probability, but lies outside 0 to 1 in "
            f"{outside.sum():,} rows, first at position {data.positions[outside].min():,}. Use "
            "a classifier's predict_proba."
        )
