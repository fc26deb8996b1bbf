import json
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest
from pyarrow import fs

import effectflow
from effectflow.execution.progress import watched_by
from effectflow.workspace import cache
from tests.object_store import SECRET
from tests.partitions.lakes import ATE, lake, numbers, partitioned, people
from tests.service.servers import eventually

pytestmark = pytest.mark.xdist_group("served")

FRAME = people(3000)
STUDY = ATE | {"cluster": "town", "diagnostics": False, "bootstrap": 100}
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def run(path, study=STUDY, **options):
    return effectflow.run({"data": {"path": str(path), "partitioned": True}, **study}, **options)


def cached(result):
    return {stage.name for stage in result.run.stages if stage.cached}


def test_a_stopped_run_resumes_and_changed_files_are_never_stale(up, tmp_path):
    study, folder = STUDY | {"covariates": [], "known_propensity": 0.5}, lake(tmp_path, FRAME)

    def stop(name, done, total):
        if name == "final: scores, partition 3 of 3":
            raise effectflow.InputError("stopped")

    with watched_by(stop), pytest.raises(effectflow.InputError, match="stopped"):
        run(folder, study)
    resumed = run(folder, study)
    assert {"validate: rows, partition 3 of 3", "final: scores, partition 1 of 3"} <= cached(
        resumed
    )
    assert "final" not in cached(resumed)
    assert (numbers(resumed) == numbers(partitioned(folder, **study))).all()
    with pytest.raises(effectflow.InputError, match="no process holds the rows"):
        resumed.rows()
    FRAME[2000:].assign(y=FRAME.y + FRAME.d).to_parquet(folder / "part-2.parquet", index=False)
    (folder / "part-1.parquet").rename(folder / "_part-1.parquet")
    FRAME[:100].to_parquet(folder / "part-3.parquet", index=False)
    changed = run(folder, study)
    assert changed.n == 2100 and changed.estimate == partitioned(folder, **study).estimate


@contextmanager
def dask(folder, *arguments):
    """A process with a folder, a home and a workspace of its own."""
    folder.mkdir()
    places = dict.fromkeys(["HOME", "EFFECTFLOW_HOME", "PREFECT_HOME", "TMPDIR"], str(folder))
    inherited = {k: v for k, v in os.environ.items() if k != "EFFECTFLOW_CACHE"}
    quiet = {"DO_NOT_TRACK": "1", "DASK_DISTRIBUTED__ADMIN__TICK__LIMIT": "1h"}
    command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            command, cwd=folder, env=inherited | places | quiet, stdout=log, stderr=log
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def test_a_cluster_with_no_shared_disk_loses_a_worker(up, s3, tmp_path, monkeypatch):
    address, bucket = s3.upload(lake(tmp_path / "lake", FRAME)), s3.bucket()
    monkeypatch.setenv("EFFECTFLOW_CACHE", f"s3://{bucket}/cache")
    on_disk, known = set(up.workspace.rglob("*.value")), tmp_path / "scheduler.json"
    with ExitStack() as stack:
        where = ("--scheduler-file", known)
        stack.enter_context(dask(tmp_path / "scheduler", "scheduler", "--port", 0, *where))
        eventually(lambda: known.exists() and known.read_text().endswith("}"))
        scheduler = json.loads(known.read_text())["address"]
        options = ("worker", scheduler, "--nthreads", 1, "--no-nanny")
        workers = [stack.enter_context(dask(tmp_path / name, *options)) for name in "ab"]
        for name in "ab":
            eventually(lambda name=name: "Registered" in (tmp_path / name / "log").read_text())

        def kill(name, done, total):
            if name.startswith("nuisance: pass 1, partition"):
                workers[0].kill()

        with watched_by(kill):
            result = run(address, dask=scheduler)
        assert workers[0].poll() is not None
    assert numbers(result) == pytest.approx(numbers(partitioned(tmp_path / "lake", **STUDY)))
    assert set(up.workspace.rglob("*.value")) == on_disk
    assert not list(tmp_path.rglob("*.value"))

    stored = s3.files.get_file_info(fs.FileSelector(f"{bucket}/cache"))
    contents = {info.path: s3.files.open_input_file(info.path).read() for info in stored}
    assert not any(SECRET.encode() in content for content in contents.values())
    [final] = [path for path, content in contents.items() if b"ArmsFit" in content]
    with s3.files.open_output_stream(final, None) as damaged:
        damaged.write(contents[final][:-1] + b"?")
    again = run(address)
    assert {stage.name for stage in again.run.stages} - cached(again) == {"final"}
    assert (numbers(again) == numbers(result)).all()


@pytest.mark.parametrize("address", ["/a/folder", f"s3://key:{SECRET}@bucket/cache"])
def test_the_caches_address_is_a_stores_and_holds_no_credentials(monkeypatch, address):
    monkeypatch.setenv("EFFECTFLOW_CACHE", address)
    with pytest.raises(effectflow.InputError, match="EFFECTFLOW_CACHE must") as refusal:
        cache.store()
    assert SECRET not in str(refusal.value)
