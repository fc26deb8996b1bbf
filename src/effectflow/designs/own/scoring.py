"""Call a user's score, and turn whatever goes wrong in it into a clear error."""

import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError, listing, suggest
from effectflow.schemas.sample import Sample
from effectflow.scores.effect import Effect, mean_of


class Named(dict[str, np.ndarray]):
    """Arrays by name. They are copies, so a score may change them."""

    def __init__(self, what: str, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__({name: values.copy() for name, values in arrays.items()})
        self._what = what

    def __missing__(self, name: str) -> np.ndarray:
        known = f" It has {listing(self, len(self))}." if self else ""
        raise LookupError(f"there is no {self._what} {name!r}.{suggest(str(name), self)}{known}")


class ScoreRows(Named):
    """What a score reads: `rows[role]` is a column, and `rows.mean` takes a weighted mean."""

    def __init__(self, sample: Sample, weights: Floats) -> None:
        super().__init__("role", {"outcome": sample.outcome, **sample.roles})
        self._weights = weights

    def mean(self, values: Any) -> Effect:
        """The mean of a value for each row, under the sampling weights."""
        return mean_of(self._terms(values), self._weights)

    def _terms(self, values: Any) -> Floats:
        values = np.array(values, dtype=float)
        if values.shape != self._weights.shape:
            raise ValueError(
                f"rows.mean takes one value for each of the {len(self._weights):,} rows, and was "
                f"given the shape {values.shape}. For the mean of some rows, multiply by a 0/1 "
                "column, and divide by that column's mean"
            )
        values[self._weights == 0] = 0
        if wrong := int((~np.isfinite(values)).sum()):
            raise ValueError(
                f"rows.mean was given values that are not finite in {wrong:,} rows. Look for a "
                "division by zero, or the logarithm of a number that is not positive"
            )
        return values


Score = Callable[[ScoreRows, Mapping[str, Floats]], Effect]


def scored(design: str, score: Score, rows: ScoreRows, fitted: Mapping[str, Floats]) -> Effect:
    """One split's effect."""
    whose = f"The score of the design {design!r}"
    try:
        with np.errstate(all="ignore"):
            effect = score(rows, Named("nuisance", fitted))
    except Exception as error:
        reason = f"{type(error).__name__}{_place(error)}: {str(error).rstrip('.')}"
        raise InputError(f"{whose} raised {reason}. Correct the score, or its data.") from error
    if not isinstance(effect, Effect):
        raise InputError(
            f"{whose} returned {type(effect).__name__}, not an Effect. Build the estimate from "
            "rows.mean(...), as in rows.mean(a) / rows.mean(b), so that it has an error."
        )
    if not (np.isfinite(effect.value) and np.isfinite(effect.influence).all()):
        raise InputError(
            f"{whose} is not finite: its value is {effect.value:.4g}. Look for a division by a "
            "mean of zero, or for values that overflow."
        )
    return effect


def _place(error: Exception) -> str:
    """The score's own line, since no traceback is shown."""
    frames = traceback.extract_tb(error.__traceback__)[1:2]
    return "".join(f" at line {at.lineno} of {Path(at.filename).name}" for at in frames)
