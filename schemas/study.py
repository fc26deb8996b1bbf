"""A study file's contents."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Self
from unicodedata import category

import yaml
from pydantic import BeforeValidator, Field, field_validator, model_validator

from effectflow.schemas.as_of import AsOf
from effectflow.schemas.locations import portable
from effectflow.schemas.operations import Alert, Duration, Schedule
from effectflow.schemas.plain import plain
from effectflow.schemas.settings import Name, Settings, Strict
from effectflow.schemas.source import Source

SUBGROUPS = "subgroups"
METRICS = "metrics"
MAX_VARIANTS = 2000
_OWN_TAGS = "effectflow mlflow prefect alert check data version warning".split()  # noqa: SIM905


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float | date) else value


_Tag = Annotated[str, Field(max_length=5000), BeforeValidator(_as_text)]


class Header(Strict):
    """The keys of a study file that are not estimation settings."""

    name: Name = Field(max_length=100)
    data: Source
    schedule: Schedule | None = None
    alert: Alert | None = None
    timeout: Duration | None = None
    track_labels: bool = True
    tags: dict[str, _Tag] | None = None
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] | None = Field(None, min_length=1)

    @field_validator("name")
    @classmethod
    def _usable_name(cls, name: str) -> str:
        if not name.strip() or any(category(mark) in ("Cc", "Cs", "Zl", "Zp") for mark in name):
            raise ValueError("give one line of text")
        if any(mark in name for mark in "/\\%&<>"):
            raise ValueError("Prefect allows none of / \\ % & < > in a name; leave them out")
        return name

    @field_validator("tags")
    @classmethod
    def _usable_tags(cls, tags: dict[str, str] | None) -> dict[str, str] | None:
        for name in tags or ():
            if not re.fullmatch(r"\w[\w .-]{0,249}", name):
                raise ValueError(f"name the tag {name!r} with letters, digits, spaces and _ . -")
            first, dot, _ = name.partition(".")
            if name in ("warnings", "error") or (dot and first in _OWN_TAGS):
                raise ValueError(f"effectflow sets the tag {name!r} itself. Choose another name")
        return tags

    @field_validator("data", mode="before")
    @classmethod
    def _bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_estimate_to_watch(self) -> Self:
        if self.alert is not None and self.alert.watches_estimate and self.sweep is not None:
            raise ValueError("'alert' watches one estimate, and a 'sweep' has many. Remove one")
        return self


@dataclass(frozen=True)
class Study:
    """A checked study file. `given` holds the settings as typed, without defaults.

    Its dates are filled in from `as_of`. It is `dated` if it mentions that anywhere, and `written`
    has its `where` and `sweep` as they were before, if they did.
    """

    path: Path
    header: Header
    settings: Settings
    given: Mapping[str, Any]
    as_of: AsOf
    dated: bool
    written: Mapping[str, Any]

    @property
    def name(self) -> str:
        return self.header.name

    def files(self) -> dict[str, str]:
        """What a tracked run keeps so that it can be run again."""
        _, note = portable(self.header.data.public(), self.path.parent)
        return {"study.yaml": self.resolved(), **note}

    def resolved(self) -> str:
        """The study as YAML, with its overrides applied, and no credential or absolute path."""
        header = self.header.model_dump(mode="json", exclude_defaults=True, exclude={"data"})
        data, _ = portable(self.header.data.public(), self.path.parent)
        content = {"name": self.name, "data": data, **plain(self.given)}
        return study_text(content | header)


def study_text(content: Mapping[str, Any]) -> str:
    """A study's keys as YAML, in the order given."""
    return yaml.safe_dump(content, allow_unicode=True, sort_keys=False, default_flow_style=None)
