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
SPECIFICATIONS = "specifications"
MAX_VARIANTS = 2000
_OWN_TAGS = "effectflow mlflow prefect alert check data version warning".split()  # noqa: SIM905


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float | date) else value


def _is_one_line(text: str) -> bool:
    return bool(text.strip()) and all(category(c) not in ("Cc", "Cs", "Zl", "Zp") for c in text)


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
    specifications: dict[str, dict[str, Any]] | None = None

    @property
    def has_variants(self) -> bool:
        """Whether the study gives a `SweepResult`."""
        return bool(self.sweep or self.specifications)

    @field_validator(SPECIFICATIONS, mode="before")
    @classmethod
    def _named_changes(cls, given: Any) -> Any:
        if given is None:
            return None
        if not (isinstance(given, Mapping) and given):
            raise ValueError(
                "give each a name and the settings that it changes, such as "
                "{Baseline: {}, Narrow: {bandwidth: 2}}"
            )
        named: dict[str, Any] = {
            str(name): {} if own is None else own for name, own in given.items()
        }
        for name, own in named.items():
            if not _is_one_line(name):
                raise ValueError(f"the name {name!r:.80} is not one line of text. Choose another")
            if not isinstance(own, Mapping):
                raise ValueError(f"write {name!r} as settings, such as {{level: 0.9}}, or as {{}}")
        if len({" ".join(name.split()) for name in named}) < len(given):
            raise ValueError("two of them have the same name. Rename one")
        return named

    @field_validator("name")
    @classmethod
    def _usable_name(cls, name: str) -> str:
        if not _is_one_line(name):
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
        if self.alert is not None and self.alert.watches_estimate and self.has_variants:
            many = "a 'sweep' has" if self.sweep else "'specifications' have"
            raise ValueError(f"'alert' watches one estimate, and {many} many. Remove one")
        return self


@dataclass(frozen=True)
class Study:
    """A checked study file. `given` holds the settings as typed, without defaults.

    Its dates are filled in from `as_of`. It is `dated` if it mentions that anywhere, and `written`
    has its `where`, `sweep` and `specifications` as they were before, if they did. With
    specifications, `settings` are those of the first.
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
        apart = {"data", SPECIFICATIONS}
        header = self.header.model_dump(mode="json", exclude_defaults=True, exclude=apart)
        if self.header.specifications:  # from Python they may hold a learner, which is described
            header[SPECIFICATIONS] = plain(self.header.specifications)
        data, _ = portable(self.header.data.public(), self.path.parent)
        content = {"name": self.name, "data": data, **plain(self.given)}
        return study_text(content | header)


def study_text(content: Mapping[str, Any]) -> str:
    """A study's keys as YAML, in the order given."""
    return yaml.safe_dump(content, allow_unicode=True, sort_keys=False, default_flow_style=None)
