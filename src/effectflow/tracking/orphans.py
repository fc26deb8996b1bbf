"""Closing the runs that could not close themselves."""

from contextlib import closing, suppress

from effectflow.schemas.errors import InputError
from effectflow.tracking import alerts, notices, pages
from effectflow.tracking.prefect_records import settle
from effectflow.tracking.store import PREFECT_RUN, Store
from effectflow.workspace.liveness import Marker, orphans
from effectflow.workspace.paths import Workspace


def close_orphans(workspace: Workspace, store: Store) -> None:
    """Mark each killed run as such in both systems, and raise its alert."""
    with closing(orphans(workspace)) as found:
        for orphan in found:
            settle(orphan.prefect_run_id, orphan.ended)
            if orphan.ended is None:
                _close(store, orphan)


def _close(store: Store, orphan: Marker) -> None:
    alert, run_id = alerts.crash("its process was killed"), None
    tags = alert.tags if orphan.alerts else {}
    condition = (
        f"tags.`{PREFECT_RUN}` = '{orphan.prefect_run_id}' AND attributes.status = 'RUNNING'"
    )
    with suppress(InputError):  # the experiment was deleted, and the run with it
        if experiment := store.find_experiment(orphan.experiment):
            for run in list(store.runs(experiment, condition)):
                run_id = run.run_id
                store.log(run_id, tags=tags)
                store.end(run_id, "KILLED")
    if run_id and pages.path_of(store.workspace, orphan.experiment).exists():
        with suppress(Exception):  # the alert matters more
            pages.rewrite(store, orphan.experiment)
    if orphan.alerts:
        links = {"mlflow_run_id": run_id, "prefect_run_id": orphan.prefect_run_id}
        notices.deliver(orphan.experiment, [alert], orphan.webhook_env, **links)
