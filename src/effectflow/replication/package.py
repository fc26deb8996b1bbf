"""Write a replication package: whole, or not at all."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from effectflow.analysis.api import analyse_study
from effectflow.analysis.pipeline import versions
from effectflow.analysis.runner import Progress
from effectflow.analysis.studies import load_study
from effectflow.replication import data
from effectflow.replication.manifest import MANIFEST, RESULT, STUDY, Manifest
from effectflow.replication.readme import readme
from effectflow.reports import exports, figures
from effectflow.results.result import Result
from effectflow.results.sweep_result import SweepResult
from effectflow.schemas.errors import InputError
from effectflow.schemas.study import Study, study_text
from effectflow.workspace.keys import code_digest

# These keys say how a study is operated, and change no number.
_OPERATIONS = ("schedule", "alert", "timeout", "track_labels", "tags")
_TABLE_FORMATS = (".csv", ".md", ".tex", ".html", ".docx")


def export(
    study: Study, folder: Path, with_data: bool, workers: int | None, progress: Progress
) -> dict[str, Any]:
    """Run a study and write its package. Returns what `--json` prints.

    The outputs come from the package's own study file, and from its copy of the data.
    """
    source = study.header.data
    if source.path and folder.resolve().is_relative_to(Path(source.path).resolve()):
        raise InputError(f"{folder} is inside the data, {source.path}. Choose another folder.")
    as_of = str(study.as_of) if study.dated else None
    with _whole_or_absent(folder) as draft:
        if with_data:
            setting = data.copied(source, draft)
        else:
            snapshot = data.portable_snapshot(source)
            setting = data.named(source, snapshot)
        text = _study_text(study, setting)
        (draft / STUDY).write_text(text, encoding="utf-8")
        packaged = load_study(draft / STUDY, as_of=as_of)
        if with_data:
            snapshot = data.portable_snapshot(packaged.header.data)
        result = analyse_study(packaged, workers, progress, snapshot)
        if failures := getattr(result, "failures", None):
            label, reason = next(iter(failures.items()))
            raise InputError(
                f"{len(failures)} of the study's variants failed, so no package was written. "
                f"Mend or remove them. The first is {label}: {reason}"
            )
        _write_outputs(result, draft)
        manifest = Manifest(
            name=study.name,
            data_included=with_data,
            data_digest=str(snapshot.digest),
            as_of=as_of,
            versions=_pinned(source.example is not None and not with_data),
            code_digest=code_digest(),
        )
        pins = (f"{name}=={v}\n" for name, v in manifest.versions.items() if name != "python")
        texts = {
            MANIFEST: exports.json_text(manifest.model_dump(mode="json")),
            "requirements.txt": "".join(pins),
            "README.md": readme(manifest, setting, result.summary()),
        }
        for name, content in texts.items():
            (draft / name).write_text(content, encoding="utf-8")
        files = sorted(p.relative_to(draft).as_posix() for p in draft.rglob("*") if p.is_file())
    found = {"folder": str(folder), "files": files, "result": result.to_dict()}
    return manifest.model_dump(mode="json") | found


@contextmanager
def _whole_or_absent(folder: Path) -> Iterator[Path]:
    """A hidden folder to write in, which becomes `folder` if all goes well."""
    taken = InputError(f"{folder} already exists. Name a new or an empty folder.")
    empty = folder.is_dir() and not any(folder.iterdir())
    if os.path.lexists(folder) and not empty:
        raise taken
    beside = folder if empty else folder.parent
    made = list(takewhile(lambda above: not above.exists(), (beside, *beside.parents)))
    try:
        try:
            beside.mkdir(parents=True, exist_ok=True)
            hidden = TemporaryDirectory(prefix=".export-", dir=beside)
        except OSError as error:
            raise InputError(f"Can't write {folder}: {error.strerror}. Choose another.") from None
        with hidden as name:
            (draft := Path(name).absolute() / "package").mkdir()
            yield draft
            moves = {p: folder / p.name for p in draft.iterdir()} if empty else {draft: folder}
            if any(map(os.path.lexists, moves.values())):
                raise taken
            for path, target in moves.items():
                path.rename(target)
    except BaseException:
        for above in made:
            with suppress(OSError):
                above.rmdir()
        raise


def _study_text(study: Study, setting: dict[str, Any]) -> str:
    content = yaml.safe_load(study.resolved()) | {"data": setting}
    return study_text({key: value for key, value in content.items() if key not in _OPERATIONS})


def _write_outputs(result: Result | SweepResult, folder: Path) -> None:
    outputs = (folder / RESULT).parent
    for kind in ("tables", "figures"):
        (outputs / kind).mkdir(parents=True)
    result.save(folder / RESULT)
    result.save(outputs / "report.html")
    for name, stem in _stems(result.tables()).items():
        for suffix in _TABLE_FORMATS:
            result.save(outputs / "tables" / f"{stem}{suffix}", table=name)
    charts = {chart.name: chart for chart in result._charts()}
    drawn = figures.svgs(list(charts.values()))
    for name, stem in _stems(charts).items():
        (outputs / "figures" / f"{stem}.svg").write_text(drawn[name], encoding="utf-8")
        (outputs / "figures" / f"{stem}.pdf").write_bytes(figures.pdf(charts[name]))


def _stems(names: Iterable[str]) -> dict[str, str]:
    """A different file name for each, which any system can hold."""
    stems: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"[^\w-]+", "_", name.lower())[:60]
        stems[name] = f"{stem}.{len(stems)}" if stem in stems.values() else stem
    return stems


def _pinned(with_examples: bool) -> dict[str, str]:
    """The versions of all that can change a result, and of effectflow's other requirements."""
    needed = [line for line in metadata.requires("effectflow") or () if ";" not in line]
    found = versions()
    for line in [*needed, *(["causaldata"] if with_examples else [])]:
        with suppress(metadata.PackageNotFoundError):
            name = re.split(r"[^\w.-]", line)[0]
            found[name] = metadata.version(name)
    return found
