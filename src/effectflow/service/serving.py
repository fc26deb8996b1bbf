"""The process that follows the study files and starts their runs. `effectflow up` starts it."""

import asyncio
import sys
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any
from uuid import UUID

from prefect import get_client
from prefect.client.orchestration import PrefectClient
from prefect.client.schemas.responses import DeploymentResponse
from prefect.logging import get_logger
from prefect.runner import Runner
from prefect.settings import get_current_settings
from prefect.utilities.urls import url_for

from effectflow.schemas.redaction import redact
from effectflow.service import deployments
from effectflow.service.catalog import Catalog, Listed, scan
from effectflow.service.profile import PREFECT
from effectflow.service.status import Status
from effectflow.tracking import alerts, notices, pages, webhooks
from effectflow.tracking.orphans import close_orphans
from effectflow.tracking.store import Store
from effectflow.workspace.memory import remember
from effectflow.workspace.paths import Workspace

_POLL_SECONDS = 3
_POLLS_PER_ROUND = 5
_RESTART_SECONDS = 15


def _log(what: str, error: BaseException) -> None:
    get_logger("effectflow").warning("%s: %s", what, redact(repr(error)))


class Scheduler:
    """Keeps the server's deployments the same as the files."""

    def __init__(self, workspace: Workspace, targets: Sequence[Path]) -> None:
        self._workspace, self._targets = workspace, targets
        own_server = workspace.own_address(PREFECT) == get_current_settings().api.url
        self._owner = deployments.Owner(workspace, own_server)
        self._runner = Runner(
            "effectflow", query_seconds=_POLL_SECONDS, prefetch_seconds=1, pause_on_shutdown=False
        )
        self._catalog = Catalog()
        self._served: dict[str, tuple[UUID, Listed]] = {}
        self._experiments: list[str] | None = None
        self._began = datetime.now(UTC)
        self._reported: set[UUID] = set()

    async def serve(self) -> None:
        async with get_client() as client:
            await self._close_orphans()  # this also frees the slot of a study whose run was killed
            await self._deploy(client, scan(self._workspace, self._targets))
            await self._tidy(client)
            following = asyncio.create_task(self._follow(client))
            try:
                await self._runner.start()
            finally:
                following.cancel()

    async def _follow(self, client: PrefectClient) -> None:
        for poll in count(1):
            await asyncio.sleep(_POLL_SECONDS)
            try:
                served = [study.path for _, study in self._served.values()]
                catalog = scan(self._workspace, self._targets, served)
                thorough = poll % _POLLS_PER_ROUND == 0
                if thorough or catalog != self._catalog:
                    await self._deploy(client, catalog)
                await self._close_orphans()
                if thorough:
                    await self._tidy(client)
            except Exception as error:
                _log("Could not look after the schedules", error)

    async def _deploy(self, client: PrefectClient, catalog: Catalog) -> None:
        found, problems = await deployments.existing(client), list(catalog.problems)
        served = {}
        for name, before in found.items():
            if name not in catalog.studies and self._owner.owns(before, None):
                await client.delete_deployment(before.id)
        for name, study in catalog.studies.items():
            current = found.get(name)
            if current and not self._owner.owns(current, study):
                problems.append(deployments.taken(study))
                continue
            try:
                served[name] = await self._apply(client, current, study), study
            except Exception as error:
                problems.append(redact(f"{study.path}: Prefect did not take it ({error})."))
            if problem := webhooks.problem(study.known.webhook_env):
                problems.append(f"{study.path}: {problem}")
        if served != self._served or self._experiments is None:
            self._experiments = await asyncio.to_thread(self._publish, served)
        self._served, self._catalog = served, catalog
        studies = [study for _, study in served.values()]
        Status.of(studies, problems, self._experiments).write(self._workspace)

    def _publish(self, served: dict[str, tuple[UUID, Listed]]) -> list[str]:
        """Give each study its page, with today's links, and return their experiments' ids."""
        store, experiments = Store(self._workspace), []
        for name, (deployment, study) in served.items():
            try:
                experiments.append(store.experiment(name))
                if (deployment, study) != self._served.get(name):
                    link = url_for("deployment", obj_id=deployment)
                    pages.rewrite(store, name, study.known, link and redact(link))
            except Exception as error:
                _log(f"Could not write the page of {name}", error)
        pages.unschedule_others(self._workspace, served)
        return experiments

    async def _apply(
        self, client: PrefectClient, current: DeploymentResponse | None, study: Listed
    ) -> UUID:
        remember(self._workspace, study.path, study.known)
        identifier, last = self._served.get(study.known.name, (None, study))
        if current and (current.id, last.path, last.known) == (identifier, study.path, study.known):
            return current.id
        if current:
            await deployments.redirect(client, current, study)
        runner: Any = self._runner  # on an event loop, its method is one to await
        return await runner.add_deployment(self._owner.deployment(study))

    async def _tidy(self, client: PrefectClient) -> None:
        for identifier, study in self._served.values():
            await deployments.skip_missed(client, identifier)
            for run in await deployments.stillborn(client, identifier, self._began):
                if run.id not in self._reported:
                    self._reported.add(run.id)
                    alert, known = alerts.crash("its process could not start"), study.known
                    arguments = known.name, [alert], known.webhook_env
                    await asyncio.to_thread(notices.deliver, *arguments, prefect_run_id=str(run.id))

    async def _close_orphans(self) -> None:
        try:
            await asyncio.to_thread(close_orphans, self._workspace, Store(self._workspace))
        except Exception as error:
            _log("Could not close killed runs", error)


def main(*targets: str) -> None:
    """Serve until stopped. Once it has begun, an outage of a team's server is waited out."""
    workspace = Workspace.current()
    while True:
        try:
            return asyncio.run(Scheduler(workspace, [Path(target) for target in targets]).serve())
        except Exception as error:
            if (status := Status.read(workspace)) is None:
                raise
            _log("Lost Prefect's server", error)
            status.interrupted().write(workspace)
            time.sleep(_RESTART_SECONDS)


if __name__ == "__main__":
    main(*sys.argv[1:])
