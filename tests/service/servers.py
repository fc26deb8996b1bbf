"""A real `effectflow up`, and ways to ask its servers what they hold."""

import os
import re
import signal
import socket
import subprocess
import threading
import time
from contextlib import suppress

import httpx

from tests.commands import start


def eventually(find, seconds=180):
    """The first true value of a function."""
    deadline = time.monotonic() + seconds
    while not (found := find()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)
    return found


def mlflow_runs(workspace, name):
    """An experiment's runs, oldest first, read from the workspace's database."""
    client = mlflow_client(workspace)
    experiment = client.get_experiment_by_name(name)
    order = ["attributes.start_time"]
    return client.search_runs([experiment.experiment_id], order_by=order) if experiment else []


def mlflow_client(workspace):
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    from mlflow import MlflowClient

    return MlflowClient(f"sqlite:///{workspace}/mlruns/mlflow.db")


class Up:
    def __init__(self, workspace, *targets):
        self.workspace = workspace
        ports = ["--prefect-port", 0, "--mlflow-port", 0]
        self.process = start(workspace, "up", *targets, *ports, stderr=subprocess.STDOUT)
        self.output = ""
        for line in self.process.stdout:
            self.output += line
            if line.startswith("Ready"):
                break
        assert "Ready" in self.output, self.output
        self.prefect, self.mlflow = re.findall(r"http://127\.0\.0\.1:\d+", self.output)

    def post(self, path, **body):
        response = httpx.post(f"{self.prefect}/api{path}", json=body, timeout=60, trust_env=False)
        return response.raise_for_status().json()

    def deployment(self, name):
        return self.post("/deployments/filter", deployments={"name": {"any_": [name]}})[0]

    def flow_run(self, identifier):
        return self.post("/flow_runs/filter", flow_runs={"id": {"any_": [identifier]}})[0]

    def tasks(self, identifier):
        """A flow run's tasks by name, once its last has been recorded."""

        def whole():
            found = self.post("/task_runs/filter", flow_runs={"id": {"any_": [identifier]}})
            ended = {task["name"] for task in found if task["end_time"]}
            return "track" in ended and {task["name"]: task for task in found}

        return eventually(whole)

    def stop(self):
        if self.process.poll() is None:
            self.process.send_signal(signal.SIGINT)
            self.output += self.process.communicate(timeout=120)[0]


class Gate:
    """A loopback port that refuses connections until it is opened, and then forwards them."""

    def __init__(self, target):
        self._target = ("127.0.0.1", target)
        self._socket = socket.socket()
        self._socket.bind(("127.0.0.1", 0))
        self.port = self._socket.getsockname()[1]

    def open(self):
        self._socket.listen()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._socket.accept()[0], socket.create_connection(self._target)
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self._copy, args=pair, daemon=True).start()

    @staticmethod
    def _copy(source, sink):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()
