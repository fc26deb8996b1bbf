"""Child processes that serve on loopback."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self, TypeVar
from urllib.request import getproxies, proxy_bypass

import psutil

from effectflow.schemas.errors import ServiceError
from effectflow.schemas.redaction import redact
from effectflow.service import logs
from effectflow.service.tether import stop_tree
from effectflow.tracking import NO_TELEMETRY

T = TypeVar("T")
Variables = Mapping[str, str | None]

HOST = "127.0.0.1"
_START_SECONDS = 300


def claim_port(port: int = 0) -> int:
    """The given port, or any if it is 0. Raises `OSError` if it is in use."""
    with socket.create_server((HOST, port)) as probe:
        return probe.getsockname()[1]


def proxy_exemption() -> dict[str, str]:
    """Variables that keep loopback traffic away from a proxy, if the user has set one."""
    if not getproxies().keys() - {"no"} or proxy_bypass(HOST):
        return {}
    listed = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    hosts = ",".join(filter(None, [listed, HOST]))
    return {"no_proxy": hosts, "NO_PROXY": hosts}


class Child:
    """A Python module in a process of its own, with its output in a log.

    It has its own session, so Ctrl-C reaches only the parent, which stops its children in order.
    A variable whose value is None is removed from the child's environment.
    """

    def __init__(
        self, title: str, arguments: Sequence[str], variables: Variables, log: Path
    ) -> None:
        self.title = title
        self.log = log
        merged = {**NO_TELEMETRY, **os.environ, **proxy_exemption(), **variables}
        logs.rotate(log)
        with log.open("ab", buffering=0) as output:
            output.write(f"--- {title} starts at {time.strftime('%F %T %Z')}\n".encode())
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "effectflow.service.tether", *arguments],
                env={name: value for name, value in merged.items() if value is not None},
                cwd=log.parent,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )

    def check(self) -> None:
        """Raise if the process has ended."""
        if self._process.poll() is not None:
            lines = self.log.read_text(errors="replace").strip().splitlines()
            last = f" Its last words: {redact(lines[-1])[:300]}" if lines else ""
            raise ServiceError(f"{self.title} stopped. See {self.log}.{last}")

    def wait_until(self, ready: Callable[[], T | None]) -> T:
        """The first true value of a function."""
        deadline = time.monotonic() + _START_SECONDS
        while not (found := ready()):
            self.check()
            if time.monotonic() > deadline:
                raise ServiceError(f"{self.title} did not start in time. See {self.log}.")
            time.sleep(0.05)
        return found

    def stop(self, patience: float = 15) -> None:
        if self._process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                stop_tree(psutil.Process(self._process.pid), patience)
        self._process.communicate()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()
