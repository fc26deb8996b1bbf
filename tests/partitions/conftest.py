import pytest

from effectflow.partitions import files


@pytest.fixture(autouse=True)
def small_partitions(monkeypatch):
    monkeypatch.setattr(files, "PARTITION_ROWS", (500, 2000))
