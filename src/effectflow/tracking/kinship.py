"""Whether two runs under one name are of the same study.

A study may be edited, and its file may be moved or checked out elsewhere. So runs belong together
if they come from one file, or if they ask the same question of the same data.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

_QUESTION = (
    *("design", "outcome", "treatment", "treated_level", "score", "cutoff"),
    *("group", "period", "first_treated", "where"),
)


@dataclass(frozen=True)
class Traits:
    """What a run shows of its study. A run that failed early may show only its file."""

    file: str | None
    question: tuple[str, ...]
    data: str | None
    digest: str | None

    @classmethod
    def of(cls, params: Mapping[str, str], tags: Mapping[str, str]) -> Self:
        source = tags.get("mlflow.source.name", "")
        file = os.path.realpath(source) if os.path.isabs(source) else None  # noqa: PTH117
        question = tuple(params.get(setting, "null") for setting in _QUESTION)
        return cls(file, question, tags.get("data.name"), tags.get("data.digest"))

    def is_kin(self, other: "Traits") -> bool:
        files = [file for file in (self.file, other.file) if file]
        if len(files) == 2 and self.file == other.file:
            return True
        if self.question != other.question:
            return False
        if not files or self.digest == other.digest:
            return True
        side_by_side = len(files) == 2 and all(map(os.path.exists, files))
        return self.data == other.data and not side_by_side

    def __str__(self) -> str:
        return self.file or f"one of the outcome {self.question[1]!r}"


def clash(name: str, one: Traits, other: Traits) -> str:
    """What to tell the owner of two studies with one name."""
    return (
        f"Two different studies are named {name!r}: {one} and {other}. Their runs are not compared "
        "with each other, but they share an MLflow experiment. Rename one, by giving it another "
        "'name'."
    )
