import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.commands import write_study
from tests.object_store import ObjectStore
from tests.service.servers import Up

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # Prefect and MLflow load a million objects, which are slow to scan

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference results that sits beside the checkout."""
    if not SHARED.is_dir():
        if os.environ.get("CI"):
            pytest.fail("../shared is missing, and CI must run the tests that need it")
        pytest.skip("needs ../shared")
    return SHARED


@pytest.fixture(scope="session")
def postgres():
    """The address of the throwaway PostgreSQL that `source .ci/postgres` starts."""
    if not (url := os.environ.get("EFFECTFLOW_TEST_POSTGRES")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs 'source .ci/postgres'")
    return url


@pytest.fixture(scope="session")
def mysql():
    """The address of the throwaway MariaDB that `source .ci/mariadb` starts."""
    if not (url := os.environ.get("EFFECTFLOW_TEST_MYSQL")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs 'source .ci/mariadb'")
    return url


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


@pytest.fixture(scope="session")
def object_store(tmp_path_factory):
    running = ObjectStore(tmp_path_factory.mktemp("object store"))
    yield running
    running.stop()


@pytest.fixture
def s3(object_store, monkeypatch):
    """The shared S3 server, which this process and its children find through their environment."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in object_store.environment.items():
        monkeypatch.setenv(name, value)
    return object_store
