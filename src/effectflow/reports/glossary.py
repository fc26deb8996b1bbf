"""The words for estimators, diagnostics and checks, from each design's `glossary.yaml`."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import yaml

_WORDS = {"p value": "p-value", "std error": "std. error", "r squared": "R²", "mse": "MSE"}


@dataclass(frozen=True)
class Glossary:
    """`main_figure` lists the charts that may open a report, best first. `other_estimands` are
    the rows of the table that estimate something other than the headline's effect.
    `textbook` has the words of `textbook.py`. `untestable` is the assumption that no check can
    test, if that isn't the study's first."""

    estimators: dict[str, str]
    diagnostics: dict[str, tuple[str, str]]
    checks: dict[str, str]
    main_figure: tuple[str, ...]
    other_estimands: tuple[str, ...]
    textbook: dict[str, Any]
    untestable: str

    def check(self, code: str) -> str:
        return self.checks.get(code) or title(code)


def _read(*path: str) -> dict[str, Any]:
    source = files("effectflow").joinpath(*path, "glossary.yaml")
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return yaml.load(source.read_bytes(), loader) if source.is_file() else {}


@cache
def glossary(design: str) -> Glossary:
    """The common words, and over them those of a design's folder."""
    own = _read("designs", design) if design.isidentifier() else {}
    parts = [_read("reports"), _read("designs", own["extends"]) if "extends" in own else {}, own]

    def words(kind: str) -> dict[str, Any]:
        return {key: said for part in parts for key, said in part.get(kind, {}).items()}

    def names(kind: str) -> tuple[str, ...]:
        return tuple(name for part in reversed(parts) for name in part.get(kind, ()))

    return Glossary(
        words("estimators"),
        words("diagnostics"),
        words("checks"),
        names("main_figure"),
        names("other_estimands"),
        words("textbook"),
        own.get("untestable", ""),
    )


def title(key: str) -> str:
    """A key as a heading."""
    words = key.replace("_", " ")
    for short, long in _WORDS.items():
        words = f" {words} ".replace(f" {short} ", f" {long} ").strip()
    return words if words.startswith("p-") else words[:1].upper() + words[1:]
