"""A real `effectflow up`, and ways to ask its servers what they hold."""

import json
import os
import re
import signal
import socket
import sqlite3
import subprocess
import threading
import time
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import psutil

from tests.commands import start


def eventually(find, seconds=180):
    """The first true value of a function."""
    deadline = time.monotonic() + seconds
    while not (found := find()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)
    return found


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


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
    def __init__(self, workspace, *targets, variables=None):
        self.workspace = workspace
        own = "PREFECT_API_URL" not in (variables or {})
        arguments = ["up", *targets, *(["--prefect-port", 0, "--mlflow-port", 0] if own else [])]
        self.process = start(workspace, *arguments, stderr=subprocess.STDOUT, variables=variables)
        self.output = ""
        for line in self.process.stdout:
            self.output += line
            if line.startswith("Ready"):
                break
        assert "Ready" in self.output, self.output
        self.prefect, self.mlflow = re.findall(r"http://127\.0\.0\.1:\d+", self.output)

    def as_a_teams(self):
        """The variables with which another workspace uses these servers."""
        return {"PREFECT_API_URL": f"{self.prefect}/api", "MLFLOW_TRACKING_URI": self.mlflow}

    def post(self, path, **body):
        def answered():  # 503 says that the database is busy
            url = f"{self.prefect}/api{path}"
            response = httpx.post(url, json=body, timeout=60, trust_env=False)
            return response.status_code != 503 and response

        return eventually(answered).raise_for_status().json()

    def deployment(self, name):
        found = self.post("/deployments/filter", deployments={"name": {"any_": [name]}})
        return found[0] if found else None

    def events(self, study):
        chosen = {"resource": {"id": [f"effectflow.study.{study}"]}}
        return self.post("/events/filter", filter=chosen)["events"]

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
        self._ends = []

    def open(self):
        self._socket.listen()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._socket.accept()[0], socket.create_connection(self._target)
                self._ends += ends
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

    def cut(self):
        """End every connection, and refuse new ones, as a server that has died does."""
        for end in (self._socket, *self._ends):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()

    def __exit__(self, *error):
        self.cut()


class Webhook(ThreadingHTTPServer):
    """A loopback server that keeps what is posted to it, and answers with each of `statuses`.
    A `strict` one refuses every field but `text`."""

    def __init__(self, strict=False):
        self.posts, self.statuses = posts, statuses = [], []

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                status = statuses.pop(0) if statuses else 200
                status = 400 if strict and set(body) != {"text"} else status
                posts.extend([body] if status == 200 else [])
                self.send_response(status)
                self.end_headers()

            def log_message(self, *_):
                pass

        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/hooks/hunter2"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def events(self):
        return [post["event"].removeprefix("effectflow.") for post in self.posts]

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


@contextmanager
def stalled_query(folder, frame):
    """A study's `data` whose query waits until the function beside it is called."""
    with closing(sqlite3.connect(folder / "stalled.db")) as database:
        frame.to_sql("rows", database, index=False)
        database.execute("BEGIN EXCLUSIVE")
        url = f"sqlite:///{folder}/stalled.db?timeout=300"
        yield {"url": url, "query": "SELECT * FROM rows"}, database.rollback
