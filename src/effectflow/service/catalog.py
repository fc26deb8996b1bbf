"""The studies in the files and folders that `effectflow up` serves, as they are now."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from effectflow.analysis.studies import load_study
from effectflow.schemas.errors import InputError
from effectflow.schemas.limits import MAX_STUDY_BYTES
from effectflow.tracking import schedules
from effectflow.workspace.memory import Known, recall
from effectflow.workspace.paths import Workspace


@dataclass(frozen=True)
class Listed:
    """A study to serve. A file that has broken is served as it last was, so that its runs fail
    where they are seen."""

    path: Path
    known: Known
    broken: bool = False


@dataclass
class Catalog:
    studies: dict[str, Listed] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)


def scan(workspace: Workspace, targets: Sequence[Path], served: Collection[Path] = ()) -> Catalog:
    """Every study that can be served, and what is wrong with the others. Of two with one name,
    the one that is `served` keeps it, or else the only one that has had it before."""
    catalog, by_name = Catalog(), defaultdict(list)
    paths = (path.resolve() for target in targets for path in _study_files(workspace, target))
    for path in dict.fromkeys(paths):
        found = _read(path, _content(path))
        if isinstance(found, Known):
            by_name[found.name].append(Listed(path, found))
            continue
        catalog.problems.append(f"{path}: {found}")
        if path.exists() and (known := recall(workspace, path)):
            by_name[known.name].append(Listed(path, known, broken=True))
    for name, rivals in by_name.items():
        if len(rivals) > 1:
            first, second = (listed.path for listed in rivals[:2])
            catalog.problems.append(
                f"{first} and {second} are both named {name!r}. Rename one, by giving it another "
                "'name'."
            )
            earlier = [r for r in rivals if _had_its_name(workspace, r)]
            rivals = [r for r in earlier if r.path in served] or earlier
        if len(rivals) == 1:
            catalog.studies[name] = rivals[0]
    return catalog


def _had_its_name(workspace: Workspace, study: Listed) -> bool:
    known = recall(workspace, study.path)
    return known is not None and known.name == study.known.name


def _content(path: Path) -> bytes | None:
    with suppress(OSError), path.open("rb") as file:
        return file.read(MAX_STUDY_BYTES + 1)
    return None


@lru_cache(maxsize=1024)
def _read(path: Path, content: bytes | None) -> Known | str:
    """A study, or its problem. It is parsed again only when its content changes."""
    try:
        header = load_study(path).header
        schedules.check(header.schedule)
        return Known.of(header)
    except InputError as error:
        return str(error)
    except Exception as error:  # no one file may stop the others
        return f"It can't be read ({type(error).__name__})."


def _study_files(workspace: Workspace, target: Path) -> list[Path]:
    """A folder may hold other YAML, so there a file counts only if it names a design, or has."""
    if not target.is_dir():
        return [target]
    found = sorted([*target.glob("*.yaml"), *target.glob("*.yml")])
    return [
        path
        for path in found
        if not path.name.startswith(".")
        and (b"design" in (_content(path) or b"").replace(b"\0", b"") or recall(workspace, path))
    ]
