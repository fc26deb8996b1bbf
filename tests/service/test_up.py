import socket
from datetime import datetime
from itertools import pairwise

import psutil
import pytest

from tests.commands import SCENARIO, answer, finish, start, write_study
from tests.service.servers import Up, eventually, mlflow_runs


def finished(workspace, name):
    return [run for run in mlflow_runs(workspace, name) if run.info.status == "FINISHED"]


def test_a_schedule_fires_follows_the_data_and_survives_a_restart(tmp_path):
    schedule = {"interval": "5s", "timezone": "Europe/Paris"}
    study = write_study(tmp_path / "studies", "scheduled", schedule=schedule)
    write_study(
        tmp_path / "studies", "weekly", schedule={"cron": "0 6 * * 1", "timezone": "Asia/Tokyo"}
    )
    up = Up(tmp_path, study.parent)
    try:
        assert "every 5 seconds" in up.output
        weekly = up.deployment("weekly")["schedules"][0]["schedule"]
        assert (weekly["cron"], weekly["timezone"]) == ("0 6 * * 1", "Asia/Tokyo")
        first = eventually(lambda: finished(tmp_path, "scheduled"))[0]
        assert first.data.tags["effectflow.trigger"] == "schedule"
        flow_run = first.data.tags["prefect.flow_run_id"]
        eventually(lambda: up.flow_run(flow_run)["state_type"] == "COMPLETED")
        family = psutil.Process(up.process.pid).children(recursive=True)
    finally:
        up.stop()
    assert up.process.returncode == 0
    assert "Traceback" not in up.output
    assert not any(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in family)

    SCENARIO.draw(700).to_csv(study.with_suffix(".csv"), index=False)
    up = Up(tmp_path)
    try:
        eventually(lambda: finished(tmp_path, "scheduled")[-1].data.metrics["n"] == 700)
        runs = finished(tmp_path, "scheduled")
        assert runs[-1].data.metrics["estimate"] != first.data.metrics["estimate"]
        assert all(a.info.end_time <= b.info.start_time for a, b in pairwise(runs))
        assert up.post("/flow_runs/count", flow_runs={"state": {"name": {"any_": ["Skipped"]}}})
    finally:
        up.stop()


@pytest.mark.xdist_group("served")
def test_runs_started_from_prefect_take_overrides_and_do_not_overlap(up):
    path = f"/deployments/{up.deployment('deployed')['id']}/create_flow_run"
    started = [up.post(path, parameters={"overrides": {"level": v}})["id"] for v in (0.8, 0.9)]
    eventually(lambda: all(up.flow_run(run)["state_type"] == "COMPLETED" for run in started))
    first, second = sorted(map(up.flow_run, started), key=lambda run: run["start_time"])
    assert datetime.fromisoformat(first["end_time"]) <= datetime.fromisoformat(second["start_time"])
    assert {run.data.params["level"] for run in finished(up.workspace, "deployed")} == {
        "0.8",
        "0.9",
    }


@pytest.mark.xdist_group("served")
def test_another_workspace_uses_these_servers_as_a_teams(up, tmp_path):
    variables = {"PREFECT_API_URL": f"{up.prefect}/api", "MLFLOW_TRACKING_URI": up.mlflow}
    variables["PREFECT_HOME"] = str(tmp_path / "profile")
    result = answer(
        start(tmp_path, "run", write_study(tmp_path, "team"), "--json", variables=variables)
    )
    assert up.flow_run(result["run"]["prefect_run_id"])["state_type"] == "COMPLETED"
    [run] = answer(start(tmp_path, "history", "team", "--json", variables=variables))["runs"]
    assert run["estimate"] == result["estimate"]
    assert not (tmp_path / "mlruns").exists()


@pytest.mark.xdist_group("served")
def test_a_second_up_in_one_workspace_is_refused(up):
    ports = ["--prefect-port", 0, "--mlflow-port", 0]
    assert "already running" in finish(start(up.workspace, "up", *ports), status=1)[1]


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        process = start(tmp_path, "up", "--prefect-port", 0, "--mlflow-port", port)
        message = finish(process, status=1)[1]
    assert f"port {port}" in message
    assert "--mlflow-port" in message


def test_two_studies_with_one_name_are_refused(tmp_path):
    studies = [write_study(tmp_path / folder) for folder in "ab"]
    assert "both named" in finish(start(tmp_path, "up", *studies), status=2)[1]
