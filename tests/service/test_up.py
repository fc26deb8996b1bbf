import shutil
import socket
from datetime import datetime
from itertools import pairwise

import httpx
import psutil
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from effectflow.service import logs
from tests.commands import SCENARIO, answer, finish, start, write_study
from tests.service.servers import Up, Webhook, eventually, has_ended, mlflow_runs


def finished(workspace, name):
    return [run for run in mlflow_runs(workspace, name) if run.info.status == "FINISHED"]


def test_a_schedule_fires_follows_the_data_and_survives_a_restart_in_a_copy(tmp_path):
    original, copy = tmp_path / "original", tmp_path / "a copy"
    schedule = {"interval": "5s", "timezone": "Europe/Paris"}
    study = write_study(original / "studies", "scheduled", schedule=schedule)
    write_study(study.parent, "weekly", schedule={"cron": "0 6 * * 1", "timezone": "Asia/Tokyo"})
    up = Up(original, study.parent)
    try:
        assert "every 5 seconds" in up.output
        weekly = up.deployment("weekly")["schedules"][0]["schedule"]
        assert (weekly["cron"], weekly["timezone"]) == ("0 6 * * 1", "Asia/Tokyo")
        first = eventually(lambda: finished(original, "scheduled"))[0]
        assert first.data.tags["effectflow.trigger"] == "schedule"
        flow_run = first.data.tags["prefect.flow_run_id"]
        eventually(lambda: up.flow_run(flow_run)["state_type"] == "COMPLETED")
        family = psutil.Process(up.process.pid).children(recursive=True)
    finally:
        up.stop()
    assert up.process.returncode == 0
    assert "Traceback" not in up.output
    assert all(map(has_ended, family))

    shutil.copytree(original, copy, ignore=shutil.ignore_patterns("ui"))
    before = {path: path.stat().st_mtime_ns for path in original.rglob("*")}
    SCENARIO.draw(700).to_csv(copy / "studies/scheduled.csv", index=False)
    (copy / "studies/weekly.yaml").unlink()
    inherited, up = len(finished(copy, "scheduled")), Up(copy)
    try:
        [added, *_] = eventually(lambda: finished(copy, "scheduled")[inherited:])
        assert added.data.metrics["n"] == 700
        assert added.info.artifact_uri.startswith(copy.as_uri())
        runs = finished(copy, "scheduled")
        assert all(a.info.end_time <= b.info.start_time for a, b in pairwise(runs))
        assert up.post("/flow_runs/count", flow_runs={"state": {"name": {"any_": ["Skipped"]}}})
        assert up.deployment("weekly") is None
        query = {"run_uuid": first.info.run_id, "path": "report.html"}
        assert httpx.get(f"{up.mlflow}/get-artifact", params=query, trust_env=False).is_success
    finally:
        up.stop()
    assert (copy / ".effectflow/logs/prefect.log").read_text().count(" starts at ") == 2
    assert {path: path.stat().st_mtime_ns for path in original.rglob("*")} == before


@pytest.mark.xdist_group("served")
def test_up_follows_the_files_and_leaves_other_peoples_deployments_alone(up, tmp_path):
    yearly, alert = {"cron": "0 0 1 1 *"}, {"webhook_env": "HOOK"}
    kept = write_study(tmp_path, "kept", schedule=yearly, alert=alert)
    removed = write_study(tmp_path, "removed", schedule=yearly)
    write_study(tmp_path, "deployed", schedule=yearly)
    (tmp_path / "broken.yaml").write_text("design: [")
    theirs = up.deployment("deployed")
    with Webhook() as webhook:
        variables = up.as_a_teams() | {"HOOK": webhook.url, "PREFECT_HOME": str(tmp_path / "home")}
        guest = Up(tmp_path, tmp_path, variables=variables)
        try:
            assert "broken.yaml" in guest.output
            assert "named 'deployed', which is not this workspace's" in guest.output
            assert up.deployment("removed")["schedules"]

            removed.unlink()
            write_study(tmp_path, "added", schedule={"cron": "0 0 2 1 *"})
            shutil.copy(kept, tmp_path / "kept again.yaml")
            kept.write_text("\t{")
            eventually(lambda: up.deployment("added") and not up.deployment("removed"))
            write_study(tmp_path, "added")
            eventually(lambda: not up.deployment("added")["schedules"])

            assert up.deployment("kept")["schedules"]
            up.post(f"/deployments/{up.deployment('kept')['id']}/create_flow_run")
            assert eventually(webhook.events) == ["run.failed"]
            assert [run.info.status for run in mlflow_runs(up.workspace, "kept")] == ["FAILED"]

            [scheduler] = psutil.Process(guest.process.pid).children()
            eventually(lambda: not scheduler.children())
            scheduler.kill()
            said = finish(guest.process, status=1)[0]
        finally:
            guest.stop()
    assert webhook.events() == ["run.failed", "service.stopped"]
    assert "removed is no longer served" in said and "both named 'kept'" in said
    now = up.deployment("deployed")
    assert (now["parameters"], now["schedules"]) == (theirs["parameters"], [])


@pytest.mark.xdist_group("served")
def test_both_servers_answer_only_their_own_pages(up):
    searches = {up.prefect: "api/flows/filter", up.mlflow: "api/2.0/mlflow/experiments/search"}
    for server, path in searches.items():

        def status(url=f"{server}/{path}", **headers):
            body = {"max_results": 1} if "mlflow" in url else {}
            return httpx.post(url, json=body, headers=headers, trust_env=False).status_code

        assert status() == status(origin=server) == 200
        assert status(origin=server.replace("127.0.0.1", "localhost")) == 200
        assert status(origin="http://localhost:9", host="localhost:9") == 200  # a tunnel
        for origin in ("https://page.example", "http://127.0.0.1:9", "null"):
            assert status(origin=origin) == 403
        assert status(origin="http://page.example", host="page.example") == 403
    events = up.prefect.replace("http", "ws") + "/api/events/in"
    with pytest.raises(InvalidStatus, match="403"):
        connect(events, origin="https://page.example", subprotocols=["prefect"], proxy=None)

    # A connection that its own page has opened doesn't let another page's request through.
    with httpx.Client(base_url=up.prefect, trust_env=False) as client:
        assert client.post("/api/flows/filter", json={}).status_code == 200
        page = {"origin": "https://page.example"}
        assert client.post("/api/flows/filter", json={}, headers=page).status_code == 403

    commands = [child.cmdline() for child in psutil.Process(up.process.pid).children()]
    [command] = (words for words in commands if "start" in words)
    behind = f"http://127.0.0.1:{command[-1]}"
    assert httpx.post(f"{behind}/api/flows/filter", json={}, trust_env=False).is_client_error


@pytest.mark.xdist_group("served")
def test_notification_blocks_are_registered(up):
    blocks = {block["slug"] for block in up.post("/block_types/filter")}
    assert {"slack-webhook", "ms-teams-webhook", "custom-webhook", "webhook"} <= blocks


def test_a_log_is_rotated_while_its_writer_carries_on(tmp_path, monkeypatch):
    monkeypatch.setattr(logs, "MOST_BYTES", 4)
    log = tmp_path / "a.log"
    with log.open("ab", buffering=0) as writer:
        for line in (b"1111", b"2222", b"3333", b"4444", b"5"):
            writer.write(line)
            logs.rotate(log)
    assert [path.read_text() for path in sorted(tmp_path.iterdir())] == [
        "5",
        "4444",
        "3333",
        "2222",
    ]


@pytest.mark.xdist_group("served")
def test_runs_started_from_prefect_take_overrides_and_do_not_overlap(up):
    path = f"/deployments/{up.deployment('deployed')['id']}/create_flow_run"
    started = [up.post(path, parameters={"overrides": {"level": v}})["id"] for v in (0.8, 0.9)]
    eventually(lambda: all(up.flow_run(run)["state_type"] == "COMPLETED" for run in started))
    first, second = sorted(map(up.flow_run, started), key=lambda run: run["start_time"])
    assert datetime.fromisoformat(first["end_time"]) <= datetime.fromisoformat(second["start_time"])
    runs = {run.data.tags["prefect.flow_run_id"]: run for run in finished(up.workspace, "deployed")}
    assert [runs[run].data.params["level"] for run in started] == ["0.8", "0.9"]


@pytest.mark.xdist_group("served")
def test_another_workspace_uses_these_servers_as_a_teams(up, tmp_path):
    variables = up.as_a_teams() | {"PREFECT_HOME": str(tmp_path / "profile")}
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
