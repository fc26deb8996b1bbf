"""A deployment per study. On a shared server, only this workspace's own are ever changed."""

from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from prefect.client.orchestration import PrefectClient
from prefect.client.schemas.filters import FlowFilter, FlowRunFilter
from prefect.client.schemas.objects import ConcurrencyLimitConfig, FlowRun
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.sorting import FlowRunSort
from prefect.deployments.runner import RunnerDeployment
from prefect.states import Cancelled
from prefect.types.entrypoint import EntrypointType

from effectflow.flows.study import study_flow
from effectflow.service.catalog import Listed
from effectflow.tracking.schedules import for_prefect
from effectflow.workspace.identity import identities
from effectflow.workspace.paths import Workspace

_TAG, _OWNER = "effectflow", "workspace-"
_PAGE = 200


class Owner:
    """A workspace, as its deployments' tags name it. On its own server it also owns those that
    came with the database, from the workspace that it is a copy of."""

    def __init__(self, workspace: Workspace, own_server: bool) -> None:
        own, *inherited = (_OWNER + code for code in identities(workspace))
        self._tag, self._own_server = own, own_server
        self._tags = {own, *inherited} if own_server else {own}

    def owns(self, found: DeploymentResponse, wanted: Listed | None) -> bool:
        if found.work_pool_name or _TAG not in found.tags:
            return False
        if owners := {tag for tag in found.tags if tag.startswith(_OWNER)}:
            return bool(owners & self._tags)
        same_file = wanted is not None and found.parameters.get("study") == str(wanted.path)
        return self._own_server or same_file  # 0.1.0 tagged no owner

    def deployment(self, study: Listed) -> RunnerDeployment:
        """Each run reads the study file anew, and waits for the one before."""
        one_at_a_time = ConcurrencyLimitConfig(limit=1, grace_period_seconds=120)
        schedule = study.known.schedule
        return RunnerDeployment.from_flow(
            study_flow,
            name=study.known.name,
            schedules=[for_prefect(schedule)] if schedule else [],
            parameters={"study": str(study.path)},
            concurrency_limit=one_at_a_time,
            description="Served by 'effectflow up'. Use a custom run to override settings.",
            tags=[_TAG, self._tag],
            entrypoint_type=EntrypointType.MODULE_PATH,
        )


def taken(study: Listed) -> str:
    """Why a study is not served."""
    name = study.known.name
    return (
        f"{study.path}: Prefect already has a deployment named {name!r}, which is not this "
        "workspace's, and is left as it is. Rename the study, by giving it another 'name'. If that "
        f"deployment is no longer wanted, delete {study_flow.name}/{name} in Prefect."
    )


async def existing(client: PrefectClient) -> dict[str, DeploymentResponse]:
    """Everyone's deployments of the study flow, by name."""
    flow = FlowFilter.model_validate({"name": {"any_": [study_flow.name]}})
    found: list[DeploymentResponse] = []
    while page := await client.read_deployments(flow_filter=flow, limit=_PAGE, offset=len(found)):
        found += page
    return {deployment.name: deployment for deployment in found}


async def _waiting(client: PrefectClient, deployment: UUID, **more: Any) -> list[FlowRun]:
    """A deployment's runs that have not begun, the latest first."""
    state = {"type": {"any_": ["SCHEDULED"]}}
    chosen = FlowRunFilter.model_validate(
        {"deployment_id": {"any_": [deployment]}, "state": state, **more}
    )
    latest = FlowRunSort.EXPECTED_START_TIME_DESC
    runs: list[FlowRun] = []
    while page := await client.read_flow_runs(
        flow_run_filter=chosen, sort=latest, offset=len(runs)
    ):
        runs += page
    return runs


async def redirect(client: PrefectClient, before: DeploymentResponse, study: Listed) -> None:
    """Runs that were already waiting still name the file's former place."""
    if (former := before.parameters.get("study")) != str(study.path):
        for run in await _waiting(client, before.id):
            if run.parameters.get("study") == former:
                parameters = run.parameters | {"study": str(study.path)}
                await client.update_flow_run(run.id, parameters=parameters)


async def skip_missed(client: PrefectClient, deployment: UUID) -> None:
    """Of a study's overdue scheduled runs, keep the latest: all would read the same data."""
    due = {
        "tags": {"all_": ["auto-scheduled"]},
        "expected_start_time": {"before_": datetime.now(UTC)},
    }
    for run in (await _waiting(client, deployment, **due))[1:]:
        skipped: Any = Cancelled(name="Skipped", message="A later run is already due.")
        await client.set_flow_run_state(run.id, skipped, force=True)


async def stillborn(client: PrefectClient, deployment: UUID, since: datetime) -> list[FlowRun]:
    """Runs whose process died before the flow began, and so left no marker."""
    chosen = {
        "deployment_id": {"any_": [deployment]},
        "state": {"type": {"any_": ["CRASHED"]}},
        "start_time": {"is_null_": True},
        "expected_start_time": {"after_": since},
    }
    return await client.read_flow_runs(
        flow_run_filter=FlowRunFilter.model_validate(chosen),
        sort=FlowRunSort.EXPECTED_START_TIME_DESC,
    )
