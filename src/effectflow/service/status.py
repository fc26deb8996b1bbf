"""What the scheduler tells `effectflow up`, through a file: what is served, and what is wrong."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

from effectflow.service.catalog import Listed
from effectflow.workspace.paths import Workspace, read_json, write_json


def _path(workspace: Workspace) -> Path:
    return workspace.folder() / "serving.json"


@dataclass(frozen=True)
class Status:
    """`runs` says when each study runs, and `webhooks` names its variable. `experiments` are
    the studies' ids in MLflow."""

    runs: dict[str, str]
    webhooks: dict[str, str]
    problems: list[str]
    experiments: list[str]
    connected: bool = True

    @classmethod
    def of(cls, studies: Sequence[Listed], problems: list[str], experiments: list[str]) -> Self:
        runs, webhooks = {}, {}
        for study in studies:
            known, failing = study.known, ", but its file is broken" * study.broken
            runs[known.name] = f"{known.schedule or 'on demand'}{failing}"
            if known.webhook_env:
                webhooks[known.name] = known.webhook_env
        return cls(runs, webhooks, problems, experiments)

    @classmethod
    def read(cls, workspace: Workspace) -> Self | None:
        content = read_json(_path(workspace))
        return cls(**content) if content else None

    @staticmethod
    def clear(workspace: Workspace) -> None:
        _path(workspace).unlink(missing_ok=True)

    def write(self, workspace: Workspace) -> None:
        if self != self.read(workspace):
            write_json(_path(workspace), asdict(self))

    def interrupted(self) -> Self:
        return replace(self, connected=False)

    def changes_since(self, before: "Status") -> Iterator[str]:
        if self.connected != before.connected:
            lost = "Warning: Prefect is not answering, so no study runs. Waiting for it."
            yield "Prefect is back." if self.connected else lost
        for name in sorted(before.runs.keys() - self.runs.keys()):
            yield f"{name} is no longer served."
        for name, runs in self.runs.items():
            if before.runs.get(name) != runs:
                yield f"{name} runs {runs}."
        yield from (f"Warning: {item}" for item in self.problems if item not in before.problems)
