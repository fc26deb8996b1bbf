"""A study's past runs, and what changed between them."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import compress
from pathlib import Path
from typing import Any

from effectflow.analysis.dating import ROLLING_WINDOW
from effectflow.schemas.errors import InputError, LastingError, ServiceError, listing, suggest
from effectflow.schemas.redaction import redact
from effectflow.schemas.results import warnings_of
from effectflow.tracking.alerts import AS_WRITTEN
from effectflow.tracking.entries import headline, sequential_interval, warning_codes
from effectflow.tracking.kinship import Traits, clash
from effectflow.tracking.store import AS_OF_METRIC, WINDOW, Store, StoredRun
from effectflow.workspace.paths import Workspace

Described = dict[str, Any]

_FARTHEST_BASELINE = 200


def history(workspace: Workspace, name: str, limit: int, file: Path | None = None) -> Described:
    """The latest `runs` by date, and `warnings` on reading them as one series. Given its
    file, the study's runs are told from any others of that name."""
    with _reading(workspace) as store:
        if store.is_own and not workspace.mlflow_database.exists():
            raise InputError(
                f"Nothing has been run in {workspace.root}. Run a study there first, or set "
                "EFFECTFLOW_HOME to the workspace."
            )
        if (experiment := store.find_experiment(name)) is None:
            known = store.studies()
            hint = suggest(name, known) or f" The studies are {listing(known) or 'none yet'}."
            raise InputError(f"No study named {name!r} has been run.{hint}")
        return look_back(store, experiment, name, limit, file)[0]


def finished_dates(
    workspace: Workspace, name: str, file: Path, first: datetime, last: datetime
) -> set[float]:
    """The dates in a period, as timestamps, for which a study has finished as it was written."""
    with _reading(workspace) as store:
        if (experiment := store.find_experiment(name)) is None:
            return set()
        date = f"metrics.{AS_OF_METRIC}"
        within = f"{AS_WRITTEN} AND {date} >= {first.timestamp()} AND {date} <= {last.timestamp()}"
        runs = list(store.runs(experiment, within, page=1000))
    files = (Traits.of(run.params, run.tags).file for run in runs)
    own = (
        not other or Path(other) == file.resolve() or not Path(other).exists() for other in files
    )
    return {run.as_of.timestamp() for run in compress(runs, own)}


def look_back(
    store: Store,
    experiment: str,
    name: str,
    limit: int,
    file: Path | None = None,
    thorough: bool = True,
) -> tuple[Described, dict[str, StoredRun]]:
    """The history, and its runs by id. A `thorough` one looks far back for runs to compare with."""
    studies = "tags.`effectflow.kind` != 'variant'"
    count = limit + (_FARTHEST_BASELINE if thorough else 5)
    runs = store.latest(experiment, studies, count)[::-1]
    if thorough and len(runs) == count and any(sequential_interval(run.metrics) for run in runs):
        runs = store.latest(experiment, studies, sys.maxsize)[::-1]
    traits = [Traits.of(run.params, run.tags) for run in runs]
    described = [_describe(run, _baseline(runs, traits, at)) for at, run in enumerate(runs)]
    own = _subject(runs, traits, file)
    for run, each in zip(described, traits, strict=True):
        run["other_study"] = own is not None and not own.is_kin(each)
    shown = [run for run in described if file is None or not run["other_study"]][-limit:]
    # A sequential interval rests on every look, however few are shown.
    judged = described if any(run["sequential"] for run in shown) else shown
    rolling = {run.run_id for run in runs if run.tags.get(WINDOW) == "rolling"}
    looks = [run for run in judged if not (run["other_study"] or run["overridden"])]
    warnings = list(_doubts(looks, rolling))
    others = [each for run, each in zip(described, traits, strict=True) if run["other_study"]]
    if own and (rivals := [each for each in others if each.digest]):
        warnings.append({"code": "name_shared", "message": clash(name, own, rivals[-1])})
    return {"runs": shown, "warnings": warnings}, {run.run_id: run for run in runs}


@contextmanager
def _reading(workspace: Workspace) -> Iterator[Store]:
    store = Store(workspace)
    try:
        yield store
    except (InputError, LastingError):
        raise
    except Exception as error:
        raise ServiceError(redact(f"Can't read {store.uri} ({error})")[:600]) from None


def _is_overridden(run: StoredRun) -> bool:
    return run.tags.get("effectflow.overridden") == "true"


def _subject(runs: Sequence[StoredRun], traits: list[Traits], file: Path | None) -> Traits | None:
    """The study that the history is about: the file's, or else the one that last finished."""

    def rank(at: int) -> tuple[bool, bool, bool, int]:
        asked = file is not None and traits[at].file == str(file.resolve())
        return asked, runs[at].status == "FINISHED", not _is_overridden(runs[at]), at

    return traits[max(range(len(runs)), key=rank)] if runs else None


def _baseline(runs: Sequence[StoredRun], traits: list[Traits], at: int) -> StoredRun | None:
    """The last finished run of the same study, as it was written."""
    for before in reversed(range(at)):
        run = runs[before]
        usable = run.status == "FINISHED" and not _is_overridden(run)
        if usable and traits[at].is_kin(traits[before]):
            return run
    return None


def _differences(old: Mapping[str, str], new: Mapping[str, str]) -> dict[str, list[str | None]]:
    keys = sorted({*old, *new}) if new else []  # a broken file has no settings to compare
    return {key: [old.get(key), new.get(key)] for key in keys if old.get(key) != new.get(key)}


def _prefixed(run: StoredRun, prefix: str) -> dict[str, str]:
    return {key.removeprefix(prefix): v for key, v in run.tags.items() if key.startswith(prefix)}


def _describe(run: StoredRun, previous: StoredRun | None) -> Described:
    metrics, tags = run.metrics, run.tags
    changed: dict[str, Any] = {}
    moved = rows_added = None
    if previous is not None:
        digests = [previous.tags.get("data.digest"), tags.get("data.digest")]
        dates = [each.as_of.isoformat() for each in (previous, run)]
        changed = {
            "as_of": dates if WINDOW in tags and previous.as_of != run.as_of else None,
            "data": digests if digests[1] not in (None, digests[0]) else None,
            "settings": _differences(previous.params, run.params),
            "version": _differences(_prefixed(previous, "version."), _prefixed(run, "version.")),
        }
        if "estimate" in metrics and "estimate" in previous.metrics:
            moved = metrics["estimate"] - previous.metrics["estimate"]
            rows_added = round(metrics["n"] - previous.metrics["n"])
    return {
        "mlflow_run_id": run.run_id,
        "as_of": run.as_of.isoformat(),
        "started": datetime.fromtimestamp(run.started // 1000, UTC).isoformat(),
        "status": run.status,
        **headline(metrics),
        "moved": moved,
        "rows_added": rows_added,
        "changed": {kind: change for kind, change in changed.items() if change},
        "overridden": _is_overridden(run),
        "error": tags.get("error", "").partition(";")[0] or None,
        "warnings": warning_codes(tags),
        "alerts": _prefixed(run, "alert."),
    }


def _doubts(runs: Sequence[Described], rolling: set[str]) -> Iterator[dict[str, str]]:
    """What keeps a study's runs from being looks at one growing sample. In the `rolling`
    ones, fewer rows than before are no surprise."""
    looks = [run for run in runs if run["status"] == "FINISHED"]
    sequential = any(run["sequential"] for run in looks)
    growing = [run for run in looks if sequential or run["mlflow_run_id"] not in rolling]
    if fell := [run for run in growing if (run["rows_added"] or 0) < 0]:
        run = fell[-1]
        stake = "The sequential interval holds only if rows are just added. " if sequential else ""
        message = (
            f"The rows fell from {run['n'] - run['rows_added']:,.0f} to {run['n']:,.0f} on "
            f"{run['as_of'][:10]}. {stake}Check that the data is complete."
        )
        yield {"code": "rows_fell", "message": message}
    if looks and ROLLING_WINDOW.code in looks[-1]["warnings"]:
        yield warnings_of([ROLLING_WINDOW])[0].model_dump()
    if edited := [(run, names) for run in looks if (names := _edits(run))]:
        names = sorted({name for _, changed in edited for name in changed})
        stake = "The runs before and after may not be comparable."
        if sequential:
            stake = "The sequential interval holds only for settings fixed before the first look."
        message = (
            f"The settings changed ({', '.join(names)}), last on {edited[-1][0]['as_of'][:10]}. "
            f"{stake} To start a new series, give the study another 'name'."
        )
        yield {"code": "settings_changed", "message": message}


def _edits(run: Described) -> list[str]:
    """The settings that were changed, and not merely added by an upgrade."""
    return [name for name, pair in run["changed"].get("settings", {}).items() if None not in pair]
