import json
import os
import resource
import signal
import sqlite3
import threading
from urllib.parse import urlsplit

import psutil
import pytest

import effectflow
from effectflow.execution.stage_tasks import Entry
from effectflow.tracking.alerts import CRASHED
from tests.commands import SCENARIO, answer, finish, invoke, start, write_study
from tests.service.servers import Gate, eventually, has_ended, mlflow_runs, stalled_query

pytestmark = pytest.mark.xdist_group("served")


def values_in(workspace):
    return len(list((workspace / ".effectflow/cache").glob("*.value")))


def estimators(study):
    return json.loads(invoke("estimate", study, "--json").stdout)["estimators"]


def test_a_killed_run_resumes_and_is_marked_but_a_live_one_is_left_alone(up, tmp_path):
    frame = SCENARIO.draw(600, seed=11)
    study = write_study(tmp_path, "killed", frame, bootstrap=1500)
    before = values_in(up.workspace)
    process = start(up.workspace, "run", study, "--workers", 1)
    try:
        eventually(lambda: values_in(up.workspace) >= before + 11)
        process.send_signal(signal.SIGSTOP)
        effectflow.run(write_study(tmp_path, "bystander"))
        assert [run.info.status for run in mlflow_runs(up.workspace, "killed")] == ["RUNNING"]
    finally:
        process.kill()
        process.communicate()
    result = effectflow.run(study)
    chunks = [stage.cached for stage in result.run.stages if stage.name.startswith("inference")]
    assert chunks[0]
    assert not chunks[-1]
    assert result.to_dict()["estimators"] == estimators(study)
    eventually(lambda: mlflow_runs(up.workspace, "killed")[0].info.status != "RUNNING")
    killed, resumed = mlflow_runs(up.workspace, "killed")
    assert (killed.info.status, resumed.info.status) == ("KILLED", "FINISHED")
    assert up.flow_run(killed.data.tags["prefect.flow_run_id"])["state_type"] == "CRASHED"
    assert "alert.crashed" in killed.data.tags
    assert [e["event"] for e in eventually(lambda: up.events("killed"))] == [CRASHED]


def test_a_full_disk_fails_the_task_the_flow_and_the_mlflow_run(up, tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    study = write_study(tmp_path, "full", SCENARIO.draw(6000))
    variables = {"PYTHONDONTWRITEBYTECODE": "1"}
    process = start(up.workspace, "run", study, preexec_fn=limit_files, variables=variables)
    assert "is full" in finish(process, status=1)[1]
    [run] = mlflow_runs(up.workspace, "full")
    flow_run = run.data.tags["prefect.flow_run_id"]
    assert run.info.status == up.flow_run(flow_run)["state_type"] == "FAILED"
    assert up.tasks(flow_run)["read columns"]["state_type"] == "FAILED"
    assert not list((up.workspace / ".effectflow/cache").glob("*.draft"))


def logs_of(up, name):
    [run] = up.post("/flow_runs/filter", flow_runs={"name": {"like_": name}}) or [None]
    lines = run and up.post("/logs/filter", logs={"flow_run_id": {"any_": [run["id"]]}})
    return "\n".join(line["message"] for line in lines or [])


def test_bad_input_is_not_retried_and_its_values_stay_out_of_mlflow(up, tmp_path):
    frame = SCENARIO.draw(600).astype({"y": object})
    frame.loc[3, "y"] = "private"
    done = invoke("run", write_study(tmp_path, "invalid", frame))
    assert done.exit_code == 2
    assert "private" in done.stderr
    [run] = mlflow_runs(up.workspace, "invalid")
    assert run.info.status == "FAILED"
    assert "private" not in str(run.to_dictionary())
    eventually(lambda: "Finished in state Failed" in logs_of(up, "invalid"))
    assert "trying again" not in logs_of(up, "invalid")


def test_a_brief_outage_of_mlflow_is_ridden_out(up, tmp_path):
    with Gate(urlsplit(up.mlflow).port) as gate:
        variables = {"MLFLOW_TRACKING_URI": f"http://127.0.0.1:{gate.port}"}
        study = write_study(tmp_path, "outage")
        process = start(up.workspace, "run", study, "--json", variables=variables)
        eventually(lambda: "trying again" in logs_of(up, "outage"))
        gate.open()
        result = answer(process)
    [run] = mlflow_runs(up.workspace, "outage")
    assert (run.info.status, run.data.metrics["estimate"]) == ("FINISHED", result["estimate"])


def test_if_tracking_stays_down_the_result_is_saved_and_the_status_says_so(
    up, tmp_path, monkeypatch
):
    monkeypatch.setattr("effectflow.execution.outside.DELAYS", (0,))
    with Gate(urlsplit(up.mlflow).port) as gate:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:hunter2@127.0.0.1:{gate.port}")
        done = invoke("run", write_study(tmp_path, "untracked"), "--json")
    result = json.loads(done.stdout)
    assert done.exit_code == 1
    assert "Tracking failed" in done.stderr
    assert result["run"]["mlflow_run_id"] is None
    assert effectflow.load(result["run"]["result"]).estimate == result["estimate"]
    eventually(lambda: "Finished in state Failed" in logs_of(up, "untracked"))
    assert "hunter2" not in done.output + logs_of(up, "untracked")


def test_a_query_runs_every_time_and_later_stages_are_cached_on_its_rows(up, tmp_path):
    database = sqlite3.connect(tmp_path / "warehouse.db")
    SCENARIO.draw(600, seed=12).to_sql("pupils", database, index=False)
    source = {"url": f"sqlite:///{tmp_path}/warehouse.db", "query": "select * from pupils"}
    study = write_study(tmp_path, "queried", data=source)
    effectflow.run(study)
    assert all(stage.cached for stage in effectflow.run(study).run.stages)
    with database:
        database.execute("delete from pupils where rowid <= 10")
    database.close()
    assert effectflow.run(study).n == 590


def test_a_database_outage_is_retried_and_no_password_is_stored(up, tmp_path, postgres):
    from sqlalchemy import create_engine, make_url

    url = make_url(postgres)
    engine = create_engine(url.set(drivername="postgresql+psycopg"))
    SCENARIO.draw(600).to_sql("outage", engine, index=False, if_exists="replace")
    engine.dispose()
    with Gate(url.port) as gate:
        source = {"url": url.set(port=gate.port).render_as_string(False), "query": "table outage"}
        process = start(
            up.workspace, "run", write_study(tmp_path, "warehouse", data=source), "--json"
        )
        eventually(lambda: "trying again" in logs_of(up, "warehouse"))
        gate.open()
        result = answer(process)
    assert result["n"] == 600
    up.tasks(result["run"]["prefect_run_id"])
    stored = (p for p in up.workspace.rglob("*") if p.is_file() and "ui" not in p.parts)
    assert [path for path in stored if url.password.encode() in path.read_bytes()] == []


def test_dask_gives_the_same_numbers_though_a_worker_is_killed(up, tmp_path):
    study = write_study(tmp_path, "dask", SCENARIO.draw(600, seed=13), bootstrap=1500)
    before = values_in(up.workspace)
    process = start(up.workspace, "run", "--workers", 2, "--json", "--dask", study)
    eventually(lambda: values_in(up.workspace) >= before + 10 or process.poll() is not None)
    children = psutil.Process(process.pid).children()
    workers = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
    assert len(workers) == 2
    workers[0].kill()
    output, progress = finish(process)
    assert json.loads(output)["estimators"] == estimators(study)
    assert "never awaited" not in progress


def test_an_unreachable_prefect_server_is_named(up, tmp_path, monkeypatch):
    with Gate(urlsplit(up.prefect).port) as gate:
        monkeypatch.setenv("PREFECT_API_URL", f"http://127.0.0.1:{gate.port}/api")
        done = invoke("run", write_study(tmp_path))
    assert done.exit_code == 1
    assert "Check PREFECT_API_URL" in done.stderr


def test_a_run_outlives_the_prefect_server_of_the_users_profile(up, tmp_path):
    with (
        Gate(urlsplit(up.prefect).port) as gate,
        stalled_query(tmp_path, SCENARIO.draw(600)) as (source, release),
    ):
        gate.open()
        (tmp_path / "profiles.toml").write_text(
            f'active = "team"\n[profiles.team]\nPREFECT_API_URL = "http://127.0.0.1:{gate.port}/api"'
        )
        variables = {"PREFECT_HOME": str(tmp_path), "MLFLOW_TRACKING_URI": up.mlflow}
        study = write_study(tmp_path, "bereaved", data=source)
        process = start(tmp_path, "run", study, "--json", variables=variables)
        eventually(lambda: mlflow_runs(up.workspace, "bereaved"))
        gate.cut()
        release()
        output, said = finish(process)
    result = json.loads(output)
    assert "went down during the run" in said
    [run] = mlflow_runs(up.workspace, "bereaved")
    assert (run.info.status, run.data.metrics["estimate"]) == ("FINISHED", result["estimate"])
    assert effectflow.load(result["run"]["result"]).estimate == result["estimate"]
    flow_run = result["run"]["prefect_run_id"]
    assert up.flow_run(flow_run)["state_type"] == "RUNNING"
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (up.as_a_teams() | {"EFFECTFLOW_HOME": str(tmp_path)}).items():
            patch.setenv(name, value)
        effectflow.run(write_study(tmp_path, "successor"))
    assert up.flow_run(flow_run)["state_type"] == "COMPLETED"


def test_a_hung_stage_or_query_ends_at_the_runs_time_limit(up, tmp_path, monkeypatch):
    frame, released = SCENARIO.draw(600, seed=14), threading.Event()
    monkeypatch.setattr(Entry, "save", lambda *_: released.wait())
    try:
        with stalled_query(tmp_path, frame) as (source, _):
            for data in ("hung.csv", source):
                done = invoke("run", write_study(tmp_path, "hung", frame, data=data, timeout="2s"))
                assert done.exit_code == 1
                assert "time limit of 2 seconds" in done.stderr
    finally:
        released.set()
    for run in mlflow_runs(up.workspace, "hung"):
        assert (run.info.status, run.data.tags["alert.failed"]) == ("FAILED", "TimeLimitError")
        assert up.flow_run(run.data.tags["prefect.flow_run_id"])["state_type"] == "FAILED"


def test_ctrl_c_under_dask_is_quiet_and_is_no_failure(up, tmp_path):
    study = write_study(tmp_path, "interrupted", SCENARIO.draw(600, seed=15), bootstrap=20_000)
    before = values_in(up.workspace)
    process = start(up.workspace, "run", "--workers", 1, "--dask", study, start_new_session=True)
    eventually(lambda: values_in(up.workspace) >= before + 9 or process.poll() is not None)
    family = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    said = finish(process, status=1)[1]
    assert said.endswith("Aborted!\n"), said
    [run] = mlflow_runs(up.workspace, "interrupted")
    assert run.info.status == "KILLED"
    assert not any(tag.startswith("alert.") for tag in run.data.tags)
    eventually(lambda: all(map(has_ended, family)))
