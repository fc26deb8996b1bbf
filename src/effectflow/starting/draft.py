"""The text of a first study file, and of the list of columns that goes with it."""

import math
import os
import re
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from effectflow.analysis.snapshots import snapshot_of
from effectflow.designs import NAMES, get_design
from effectflow.readers.sources import read_table
from effectflow.reports import text
from effectflow.schemas.errors import InputError
from effectflow.schemas.source import store_address
from effectflow.starting.guesses import guess
from effectflow.starting.profiles import Profile, profiles_of
from effectflow.starting.structure import Structure

_COMMON = ("outcome", "covariates", "cluster", "weights")
_GUESSABLE = (
    "score",
    "cutoff",
    "treated",
    "group",
    "period",
    "first_treated",
    "treatment",
    "instruments",
    "unit",
)
_NOTES = {
    "covariates": "keep only columns that were fixed before the treatment",
    "cluster": "rows that share a value are not independent",
    "weights": "sampling weights",
}
_MOST_LISTED = 200


def draft(data: Path, folder: Path, design: str | None) -> tuple[str, str]:
    """A study file for `folder`, and a table of the data's columns with their guessed roles."""
    table = read_table(snapshot_of(data), ("*",))
    if table.frame.empty:
        raise InputError(f"{data} has no rows, or no named columns. Check the export.")
    structure = Structure(columns := profiles_of(table))
    name = re.sub(r"[^\w.-]+", " ", folder.resolve().name)[:100].strip() or "study"
    path = store_address(str(data)) or os.path.relpath(data.resolve(), folder.resolve())
    lines = [
        "# Every line marked as a guess comes from a column's name and values. Check each one.",
        f"name: {_yaml(name)}",
        f"data: {_yaml(path)}",
    ]
    if design is not None:
        guessed = guess(structure, _settings_of(design), design)
        lines += [f"design: {design}", "", *_lines(design, _settings_of(design), guessed)]
    else:
        guessed = guess(structure, (*_COMMON, "treatment"), "ate")
        lines += ["", "# The design is your choice. Remove the # from one block's lines."]
        for option in NAMES:
            settings = _settings_of(option)
            own = _lines(option, settings, guess(structure, settings, option))
            lines += ["", f"## {_summary(option)}", f"# design: {option}"]
            lines += [f"# {line}" for line in own]
        lines = [*lines[:3], *_shared_first(lines[3:])]
    heading = f"{data.name}: {len(table.frame):,} rows"
    return "\n".join(lines) + "\n", text.printable(f"{heading}\n\n{_listing(columns, guessed)}")


def _shared_first(blocks: list[str]) -> list[str]:
    """Make active, once, the lines that every design's block has."""
    shared = [
        line
        for line in dict.fromkeys(blocks)
        if line[2:].startswith(_COMMON) and blocks.count(line) == len(NAMES)
    ]
    return ["", *(line[2:] for line in shared), *(line for line in blocks if line not in shared)]


def _summary(design: str) -> str:
    starter = files(f"effectflow.designs.{design}").joinpath("starter.yaml").read_text("utf-8")
    return starter.removeprefix("# ").partition("\n")[0].partition(". ")[0].rstrip(".")


def _settings_of(design: str) -> list[str]:
    fields = get_design(design).settings.model_fields
    settings = [_COMMON[0], *(name for name in _GUESSABLE if name in fields), *_COMMON[1:]]
    if "unit" in fields and fields["unit"].is_required():  # its units are its clusters
        settings.remove("cluster")
    return settings


def _lines(design: str, settings: Sequence[str], guessed: dict[str, Any]) -> list[str]:
    """A line for each guess, and an empty one for a needed setting with none."""
    fields, lines = get_design(design).settings.model_fields, []
    blank = [name for name in settings if name not in guessed and fields[name].is_required()]
    if "first_treated" in settings and not {"first_treated", "treatment"} & set(guessed):
        blank.append("first_treated")
    for setting in settings:
        if setting == "covariates" and setting in guessed and set(blank) - {"cutoff"}:
            # The columns that belong in the blanks are among these.
            lines.append(f"# {setting}: {_yaml(guessed[setting])}   # {_NOTES[setting]}")
        elif setting == "treated" and setting not in guessed:
            lines.append("treated: at_or_above   # the default. Or: above, at_or_below, below")
        elif setting in guessed:
            note = f": {_NOTES[setting]}" if setting in _NOTES else ""
            lines.append(f"{setting}: {_yaml(guessed[setting])}   # a guess{note}")
        elif setting in blank:
            lines.append(f"{setting}:   # fill this in. {fields[setting].description}")
    return lines


def _yaml(value: Any) -> str:
    """A value on one line. A name that YAML could take for anything else is quoted."""
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    if not isinstance(value, str):
        return repr(value)
    if re.fullmatch(r"[A-Za-z_][\w./-]*", value) and yaml.safe_load(value) == value:
        return value
    return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=math.inf).strip()


def _listing(columns: Sequence[Profile], guessed: dict[str, Any]) -> str:
    roles = dict.fromkeys(
        guessed.get("covariates", ()) if "outcome" in guessed else (), "covariate"
    )
    roles |= dict.fromkeys(guessed.get("instruments", ()), "instrument")
    roles |= {
        v: setting for setting, v in guessed.items() if isinstance(v, str) and setting != "treated"
    }
    cells = [["Column", "Type", "Guessed role", "Distinct", "Missing"]]
    for column in columns[:_MOST_LISTED]:
        name = text.printable(column.name).replace("\n", " ")
        role = roles.get(column.name, "")
        cells.append([name, column.kind, role, f"{column.distinct:,}", f"{column.missing:,}"])
    rest = len(columns) - _MOST_LISTED
    return text.table(cells, 3) + (f"\nand {rest:,} more columns" if rest > 0 else "")
