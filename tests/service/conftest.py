import pytest

from tests.commands import write_study
from tests.service.servers import Up


@pytest.fixture(scope="session")
def servers(tmp_path_factory):
    workspace = tmp_path_factory.mktemp("served workspace")
    write_study(workspace, "deployed")
    running = Up(workspace, workspace)
    yield running
    running.stop()


@pytest.fixture
def up(servers, monkeypatch):
    """The shared servers, which `effectflow.run` in this process finds through its workspace."""
    for name in ("PREFECT_API_URL", "MLFLOW_TRACKING_URI"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("EFFECTFLOW_HOME", str(servers.workspace))
    return servers
