import sqlite3
from contextlib import closing

import httpx
import psutil

from tests.commands import answer, start, write_study
from tests.service.servers import eventually, mlflow_runs


def test_four_runs_at_once_in_a_new_workspace_all_finish_and_are_recorded(tmp_path):
    workspace, home = tmp_path / "a workspace (100%)", tmp_path / "home"
    home.mkdir()
    study = write_study(workspace)
    variables = {"HOME": str(home), "MPLCONFIGDIR": str(tmp_path / "matplotlib")}
    processes = [start(workspace, "run", study, "--json", variables=variables) for _ in range(4)]
    results = [answer(process) for process in processes]
    assert len({result["estimate"] for result in results}) == 1
    assert [run.info.status for run in mlflow_runs(workspace, "study")] == ["FINISHED"] * 4
    with closing(sqlite3.connect(workspace / ".effectflow/prefect/prefect.db")) as database:
        states = database.execute("select state_type, count(*) from task_run group by 1").fetchall()
    assert states == [("COMPLETED", 4 * (len(results[0]["run"]["stages"]) + 8))]
    assert list(home.iterdir()) == []


def test_the_server_is_guarded_sends_no_telemetry_and_dies_with_a_killed_run(tmp_path):
    process = start(tmp_path, "run", write_study(tmp_path))

    def servers():
        children = psutil.Process(process.pid).children()
        return [child for child in children if "server" in child.cmdline()]

    [server] = eventually(servers)
    assert server.environ()["PREFECT_SERVER_ANALYTICS_ENABLED"] == "false"
    [guard] = (c.laddr.port for c in psutil.Process(process.pid).net_connections() if not c.raddr)
    url, page = f"http://127.0.0.1:{guard}/api/flows/filter", {"origin": "https://page.example"}
    assert httpx.post(url, json={}, headers=page, trust_env=False).status_code == 403
    process.kill()
    process.communicate()
    eventually(lambda: not server.is_running() or server.status() == psutil.STATUS_ZOMBIE)
