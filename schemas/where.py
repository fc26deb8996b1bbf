"""The `where` setting: conditions that select rows. They are data, and never run as code."""

import math
import re
from collections.abc import Mapping
from datetime import date, datetime
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import listing, suggest


def _as_level(value: Any) -> Any:
    if isinstance(value, date):
        return value.isoformat()
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, int | float | str) or value != value:
        raise ValueError("give a number, a word or a date")
    return value


def _as_levels(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


def percentage(bound: float | str) -> float | None:
    """The share that a bound such as "50%" stands for."""
    written = re.fullmatch(r"([+-]?\d*\.?\d+) ?%", bound) if isinstance(bound, str) else None
    return float(np.round(float(written[1]) / 100, 15)) if written else None


def _as_bound(value: float | str) -> float | str:
    if percentage(value) is not None or AsOf.read(value):
        return value
    try:
        if not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    except ValueError:
        pass
    try:
        datetime.fromisoformat(str(value))
    except ValueError:
        raise ValueError("give a number, a percentage, or a date such as 2020-03-31") from None
    return value


Level = Annotated[bool | int | float | str, BeforeValidator(_as_level)]
Levels = Annotated[tuple[Level, ...], BeforeValidator(_as_levels)]
Bound = Annotated[Level, AfterValidator(_as_bound)]
BOUNDS = ("at_least", "above", "at_most", "below")


class Condition(BaseModel):
    """What one column must satisfy. A bare value, or a list of values, means `one_of`."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    one_of: Levels | None = Field(None, min_length=1, description="Keep rows with these values.")
    none_of: Levels | None = Field(None, min_length=1, description="Leave out these values.")
    at_least: Bound | None = Field(None, description="The smallest number or date to keep.")
    above: Bound | None = Field(None, description="Keep larger numbers, or later dates.")
    at_most: Bound | None = Field(None, description="The largest number or date to keep.")
    below: Bound | None = Field(None, description="Keep smaller numbers, or earlier dates.")

    @model_validator(mode="before")
    @classmethod
    def _known_tests(cls, value: Any) -> Any:
        if not isinstance(value, Mapping | cls):
            value = {"one_of": value}
        for key in dict(value):
            if key not in cls.model_fields:
                hint = suggest(str(key), cls.model_fields)
                raise ValueError(f"{key!r} is none of {listing(cls.model_fields)}.{hint}")
        return {key: item for key, item in dict(value).items() if item is not None}

    @model_validator(mode="after")
    def _tests_something(self) -> Self:
        if not self.model_fields_set:
            raise ValueError("give a value, a list of values, or a test such as {at_least: 18}")
        return self

    @property
    def rolls(self) -> bool:
        """Whether rows leave as a run's `as_of` moves on."""
        return any(map(AsOf.read, (self.at_least, self.above, *(self.one_of or ()))))

    def bounds(self) -> dict[str, Any]:
        """The bounds that were given, by name."""
        return {name: bound for name in BOUNDS if (bound := getattr(self, name)) is not None}
