import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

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
