"""A program of the user's that runs studies is left as it was."""

import os
import subprocess
import sys

from tests.commands import OUTSIDE, write_study

HOST = """
import gc, logging, os, sys, threading
import effectflow, prefect, mlflow, psutil
import pandera.pandas, sklearn  # which set variables of their own as they load
from prefect.settings import get_current_settings

def state():
    settings = get_current_settings()
    return dict(os.environ), gc.isenabled(), gc.get_threshold(), settings.home, settings.api.url

before = state()
done, seen = threading.Event(), []

def meanwhile():
    while not done.wait(0.05):
        seen.append(state())
        logging.getLogger("prefect.flow_runs.host").warning("the host's own line")

thread = threading.Thread(target=meanwhile)
thread.start()
try:
    effectflow.run("study.yaml")
    # The second run's server is killed as its first stage ends.
    from effectflow.execution.progress import watched_by
    with watched_by(lambda *_: [child.kill() for child in psutil.Process().children()]):
        result = effectflow.run("study.yaml", seed=1)
finally:
    done.set()
    thread.join()
assert all(each == before for each in [*seen, state()])
assert mlflow.MlflowClient(result.run.tracking_uri).get_run(result.run.mlflow_run_id).data.metrics
print(len(seen))
"""


def test_a_host_keeps_its_state_and_its_log_and_outlives_a_killed_server(tmp_path):
    write_study(tmp_path)
    variables = {k: v for k, v in os.environ.items() if not k.startswith(OUTSIDE)}
    variables |= {"PREFECT_HOME": str(tmp_path / "home"), "MLFLOW_DISABLE_TELEMETRY": "true"}
    variables |= {"PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
    options = {"env": variables, "cwd": tmp_path, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", HOST], timeout=300, **options)
    assert done.returncode == 0, done.stderr.replace("the host's own line", "")[-3000:]
    assert done.stderr.count("the host's own line") == int(done.stdout)
    assert "Beginning flow run" not in done.stderr and "went down during the run" in done.stderr
