"""The stored form of a model of each row's effect. It holds no row, and no category's label."""

from hashlib import sha256
from typing import Any

from pydantic import Field

from effectflow.schemas.layout import Missing
from effectflow.schemas.results import FORMAT_VERSION, Record

MODEL_FOLDER = "model"  # among a tracked run's files
Numbers = tuple[float, ...]


def level_keys(label: str) -> tuple[str, str]:
    """Digests of a category's label: as it is spelled, and as its other spellings would be."""
    try:
        loose = repr(float(label))
    except ValueError:
        loose = label.casefold() if len(label) > 2 else label
    exact, other = (sha256(text.encode()).hexdigest()[:16] for text in (label, f"~{loose}"))
    return exact, other


class Input(Record):
    """How one column of the data becomes features, which are given by their positions.

    A number goes to `feature`. Its gaps get the value `fill`, and set the feature `flag`. A
    category has `levels`: for each key, the dummy that it sets, or -1. Its gaps set `flag`.
    """

    name: str
    feature: int | None = None
    fill: float = 0.0
    flag: int | None = None
    levels: dict[str, int] | None = None


class EffectModel(Record):
    """`edges` cut each feature into bins. The effect is the sum of the `terms`, and a term is a
    product of factors: each a feature, and a value for each of its bins.

    `missing` and `read_options` are the study's.
    """

    format_version: int = FORMAT_VERSION
    inputs: tuple[Input, ...]
    edges: tuple[Numbers, ...]
    terms: tuple[tuple[tuple[int, Numbers], ...], ...]
    missing: Missing = "drop"
    read_options: dict[str, Any] = Field(default_factory=dict)
