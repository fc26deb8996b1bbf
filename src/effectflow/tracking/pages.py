"""Keeping each study's page, and the workspace's index of them, up to date.

A page is made from what MLflow holds, so it has no more than that: no row, and with
`track_labels: false` no label. A note beside it has what the index needs.
"""

import os
from collections.abc import Collection
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

from filelock import FileLock

from effectflow.reports import study_pages
from effectflow.schemas.operations import Schedule
from effectflow.tracking import dashboard, schedules
from effectflow.tracking.history import Described, look_back
from effectflow.tracking.labels import QUOTING
from effectflow.tracking.store import ANSWER, PREFECT_LINK, REPORT, Store, StoredRun
from effectflow.workspace.memory import Known
from effectflow.workspace.paths import Workspace, read_json, slug, write_json, write_text

_RUNS_SHOWN = 60


def index_of(workspace: Workspace) -> Path:
    return workspace.state / "pages" / "index.html"


def path_of(workspace: Workspace, name: str) -> Path:
    return workspace.state / "pages" / "studies" / f"{slug(name)}.html"


def _note_of(workspace: Workspace, name: str) -> Path:
    return path_of(workspace, name).with_suffix(".json")


def rewrite(
    store: Store, name: str, known: Known | None = None, prefect: str | None = None
) -> None:
    """Write a study's page and the index. `known` is the study as written, if that is at hand, and
    `prefect` is its deployment's page. Otherwise both are as they last were."""
    workspace = store.workspace
    workspace.folder("pages", "studies")
    with FileLock(workspace.lock_path("pages")):
        note = read_json(_note_of(workspace, name)) or {"schedule": None, "track_labels": True}
        note |= known.model_dump(include={"schedule", "track_labels"}) if known else {}
        note |= {"name": name, "prefect": prefect or note.get("prefect")}
        experiment = store.experiment(name)
        found, stored = look_back(store, experiment, name, _RUNS_SHOWN, thorough=False)
        runs = [run for run in found["runs"] if not run["other_study"]]
        for run in runs:
            run |= _details(store, experiment, stored[run["mlflow_run_id"]], note["track_labels"])
            if not note["track_labels"]:
                _hide_values(run)
        links = {
            "Runs in MLflow": store.server and dashboard.runs_link(store.server, [experiment]),
            "Deployment in Prefect": note["prefect"],
        }
        page = study_pages.StudyPage(name, runs, found["warnings"], links, *_schedule(note))
        write_text(path_of(workspace, name), study_pages.of_study(page))
        write_json(_note_of(workspace, name), note | page.summary())
        _write_index(workspace)


def unschedule_others(workspace: Workspace, served: Collection[str]) -> None:
    """A study that `up` doesn't serve has no next run."""
    workspace.folder("pages", "studies")
    with FileLock(workspace.lock_path("pages")):
        for note in _notes(workspace):
            if note["name"] not in served:
                write_json(
                    _note_of(workspace, note["name"]), note | {"schedule": None, "prefect": None}
                )
        _write_index(workspace)


def _details(store: Store, experiment: str, run: StoredRun, keeps_labels: bool) -> Described:
    """A run's words and links. Its report is linked by a relative path, which survives a move."""
    workspace, tags = store.workspace, run.tags
    places = workspace.root / tags.get(REPORT, "")
    copies = places, workspace.artifacts / run.run_id / "artifacts" / "report.html"
    report = next((path for path in copies if path.is_file()), None)
    folder = path_of(workspace, "any").parent
    words = {k.removeprefix("warning."): v for k, v in tags.items() if k.startswith("warning.")}
    return {
        "sentence": tags.get(ANSWER) if keeps_labels else None,
        "doubts": words if keeps_labels else {},
        "level": run.params.get("level"),
        "report": report and quote(Path(os.path.relpath(report, folder)).as_posix()),
        "mlflow": store.link(experiment, run.run_id),
        "prefect": tags.get(PREFECT_LINK),
    }


def _hide_values(run: Described) -> None:
    """Runs from before `track_labels: false` was set have their labels in their settings."""
    settings = run["changed"].get("settings", {})
    settings.update({name: ["hidden", "hidden"] for name in settings if name in QUOTING})


def _schedule(note: dict[str, Any]) -> tuple[Schedule | None, datetime | None]:
    """A study's schedule, and its next time."""
    if note["schedule"] is None:
        return None, None
    schedule = Schedule.model_validate(note["schedule"])
    return schedule, next(iter(schedules.times(schedule, datetime.now(UTC), 1)), None)


def _notes(workspace: Workspace) -> list[dict[str, Any]]:
    found = map(read_json, (workspace.state / "pages" / "studies").glob("*.json"))
    return sorted(filter(None, found), key=lambda note: note["name"].casefold())


def _write_index(workspace: Workspace) -> None:
    studies = [
        note | {"page": f"studies/{slug(note['name'])}.html", "next": _schedule(note)[1]}
        for note in _notes(workspace)
    ]
    write_text(index_of(workspace), study_pages.of_workspace(workspace.root.name, studies))
