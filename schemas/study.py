"""A study file's contents."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from effectflow.schemas.plain import plain
from effectflow.schemas.settings import Name, Settings, Strict
from effectflow.schemas.source import Source


class Header(Strict):
    """The keys of a study file that are not estimation settings."""

    name: Name = Field(max_length=100)
    data: Source

    @field_validator("name")
    @classmethod
    def _usable_name(cls, name: str) -> str:
        if any(mark in name for mark in "/\\%&<>") or not name.isprintable() or not name.strip():
            raise ValueError("Prefect allows none of / \\ % & < > in a name; leave them out")
        return name

    @field_validator("data", mode="before")
    @classmethod
    def _bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value


@dataclass(frozen=True)
class Study:
    """A checked study file. `given` holds the settings as typed, without defaults."""

    path: Path
    header: Header
    settings: Settings
    given: Mapping[str, Any]

    @property
    def name(self) -> str:
        return self.header.name

    def resolved(self) -> dict[str, Any]:
        """A study file that gives the same result again, without credentials."""
        return {"name": self.name, "data": self.header.data.public(), **plain(self.given)}
