"""What a workspace remembers of its study files: which are served, and what each was called."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ValidationError

from effectflow.readers.study_file import read_study_file
from effectflow.schemas.errors import InputError
from effectflow.schemas.operations import Alert, Schedule
from effectflow.schemas.study import Header
from effectflow.workspace.paths import Workspace, read_json, write_json

_SERVED = "served.json"


class Known(BaseModel, frozen=True):
    """Enough of a study to keep its schedule and report its failures, should its file break."""

    name: str
    schedule: Schedule | None = None
    webhook_env: str | None = None
    track_labels: bool = True

    @classmethod
    def of(cls, header: Header) -> Self:
        webhook_env = header.alert.webhook_env if header.alert else None
        return cls(
            name=header.name,
            schedule=header.schedule,
            webhook_env=webhook_env,
            track_labels=header.track_labels,
        )


def _note_name(workspace: Workspace, study: Path) -> str:
    return sha256(workspace.portable(study).encode(errors="replace")).hexdigest()[:20] + ".json"


def remember(workspace: Workspace, study: Path, known: Known) -> None:
    if recall(workspace, study) != known:
        write_json(workspace.folder("studies") / _note_name(workspace, study), known.model_dump())


def recall(workspace: Workspace, study: Path) -> Known | None:
    note = read_json(workspace.state / "studies" / _note_name(workspace, study))
    with suppress(ValidationError):
        return Known.model_validate(note)
    return None


def salvage(workspace: Workspace, study: Path) -> Known:
    """What a study file says of itself even if it is broken, or else what it said last."""
    known = recall(workspace, study) or Known(name=study.stem)
    said: dict[str, Any] = {}
    with suppress(InputError):
        said = read_study_file(study)[0]
    with suppress(ValidationError):
        name = Header.model_validate({"name": said.get("name"), "data": "any"}).name
        known = known.model_copy(update={"name": name})
    with suppress(ValidationError, TypeError, KeyError):
        alert = Alert(webhook_env=said["alert"]["webhook_env"])
        known = known.model_copy(update={"webhook_env": alert.webhook_env})
    return known


def is_followed(workspace: Workspace, study: Path) -> bool:
    """Whether a study has a history here or someone to tell, so that its failures must be kept."""
    return bool(recall(workspace, study) or salvage(workspace, study).webhook_env)


def remember_served(workspace: Workspace, targets: Sequence[Path]) -> None:
    write_json(workspace.folder() / _SERVED, [workspace.portable(path) for path in targets])


def served(workspace: Workspace) -> list[Path]:
    """The files and folders that `up` was last given."""
    rebase_served(workspace, ())
    return [workspace.root / target for target in read_json(workspace.state / _SERVED) or ()]


def rebase_served(workspace: Workspace, former_roots: Iterable[Path]) -> None:
    """Version 0.1.0 stored absolute paths. Bring along those in the workspace's former place,
    which is also any folder above them that holds the very same list."""
    stored = read_json(workspace.state / _SERVED) or []
    targets, roots = [Path(target) for target in stored], list(former_roots)
    for target in filter(Path.is_absolute, targets):
        above = (target, *target.parents)
        roots += [root for root in above if read_json(Workspace(root).state / _SERVED) == stored]

    def rebased(target: Path) -> str:
        root = next((root for root in roots if target.is_relative_to(root)), None)
        return str(target.relative_to(root) if root else target)

    if (listed := list(map(rebased, targets))) != stored:
        write_json(workspace.state / _SERVED, listed)
