"""Rerun a package's study, and compare its data and its numbers with the recorded ones."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from effectflow.analysis.api import analyse_study
from effectflow.analysis.pipeline import versions
from effectflow.analysis.runner import Progress
from effectflow.analysis.studies import load_study
from effectflow.replication.data import portable_snapshot
from effectflow.replication.manifest import MANIFEST, RESULT, STUDY, Manifest
from effectflow.schemas.errors import InputError
from effectflow.schemas.results import FORMAT_VERSION, Record
from effectflow.workspace.keys import code_digest

# Another machine's linear algebra rounds differently. Near zero the tolerance is a share of the
# standard error, so that an outcome in tiny units is held to it too.
_RELATIVE, _OF_ERROR = 1e-6, 1e-9
_MOST_SHOWN = 10

Number = int | float | None


class Difference(Record):
    """A number that has changed. `where` is its place in the result's JSON."""

    where: str
    recorded: Number
    rerun: Number


class Verdict(Record):
    """What a rerun found. `error` says why data that differs gave no numbers."""

    format_version: int = FORMAT_VERSION
    replicated: bool
    recorded_digest: str
    data_digest: str
    compared: int
    differences: tuple[Difference, ...]
    other_versions: tuple[str, ...]
    error: str | None

    def __str__(self) -> str:
        lines = ["Replicated." if self.replicated else "Not replicated."]
        if self.data_digest == self.recorded_digest:
            lines.append("The data has the recorded digest.")
        else:
            lines.append(
                f"The data differs: its digest is {self.data_digest}, and the package records "
                f"{self.recorded_digest}."
            )
        if self.error is not None:
            lines.append(f"The study can't run on it: {self.error}")
        elif self.differences:
            lines.append(f"{len(self.differences):,} of {self.compared:,} numbers differ:")
        else:
            lines.append(f"All {self.compared:,} numbers agree.")
        lines += [
            f"  {item.where}: recorded {item.recorded}, now {item.rerun}"
            for item in self.differences[:_MOST_SHOWN]
        ]
        if len(self.differences) > _MOST_SHOWN:
            lines.append("  and more, which --json lists.")
        if self.other_versions:
            lines.append(f"The software is not the same: {'; '.join(self.other_versions)}.")
        return "\n".join(lines)


def replicate(folder: Path, data: Path | None, workers: int | None, progress: Progress) -> Verdict:
    """`data` stands in for the package's own."""
    try:
        manifest = Manifest.model_validate_json((folder / MANIFEST).read_bytes())
        recorded = dict(_numbers(dict(json.loads((folder / RESULT).read_bytes()))))
    except (OSError, ValueError, TypeError):
        recorded = {}
    if not recorded:
        raise InputError(
            f"{folder.absolute()} is not a whole package: {MANIFEST} or {RESULT} is missing or "
            "damaged. Name a folder that 'effectflow export' wrote."
        )
    study = load_study(folder / STUDY, data=data, as_of=manifest.as_of)
    path = study.header.data.path
    if data is None and path and not manifest.data_included and not Path(path).exists():
        raise InputError(f"This package leaves its data out. Put it at {path}, or give --data.")
    snapshot = portable_snapshot(study.header.data)
    same_data, error = snapshot.digest == manifest.data_digest, None
    try:
        found = dict(_numbers(analyse_study(study, workers, progress, snapshot).to_dict()))
    except InputError as refusal:
        if same_data:
            raise
        recorded, found, error = {}, {}, str(refusal)
    errors = (value for where, value in recorded.items() if where.endswith("std_error") and value)
    near_zero = _OF_ERROR * min([1, *map(abs, errors)])
    differences = tuple(
        Difference(where=where, recorded=value, rerun=found.get(where))
        for where, value in recorded.items()
        if not _agree(value, found.get(where), near_zero)
    )
    return Verdict(
        replicated=same_data and not differences,
        recorded_digest=manifest.data_digest,
        data_digest=str(snapshot.digest),
        compared=len(recorded),
        differences=differences,
        other_versions=tuple(_other_versions(manifest)),
        error=error,
    )


def _numbers(value: Any, where: str = "") -> Iterator[tuple[str, Number]]:
    """Each number with its place, each null, which may be an open end, and each list's length."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _numbers(item, f"{where}.{key}" if where else key)
    elif isinstance(value, list):
        yield f"the length of {where}", len(value)
        for position, item in enumerate(value):
            yield from _numbers(item, f"{where}[{position}]")
    elif not isinstance(value, str):
        yield where, value if value is None or math.isfinite(value) else None


def _agree(recorded: Number, rerun: Number, near_zero: float) -> bool:
    if recorded is None or rerun is None or isinstance(rerun, int):
        return recorded == rerun
    return math.isclose(recorded, rerun, rel_tol=_RELATIVE, abs_tol=near_zero)


def _other_versions(manifest: Manifest) -> Iterator[str]:
    here = versions()
    for name, recorded in manifest.versions.items():
        with suppress(metadata.PackageNotFoundError):
            here[name] = here.get(name) or metadata.version(name)
        if here.get(name) != recorded:
            yield f"{name} is {here.get(name, 'absent')}, and was {recorded}"
    if here == manifest.versions and manifest.code_digest != code_digest():
        yield "effectflow's code has changed"
