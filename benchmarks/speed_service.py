"""What the command line, Prefect and MLflow cost, each command in a new process.

With BASELINE set to the Python of another installation, it compares start-up with that one instead.
CANDIDATE may name this version's, since an ordinary install loads less than a developer's.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import seconds, table
from benchmarks.startup import compare
from tests.commands import SCENARIO, finish, start, write_study
from tests.service.servers import Up

BARE = """
import mlflow, numpy, pandas, pandera.pandas, scipy.linalg, sklearn.linear_model
from prefect import flow

@flow
def empty():
    with mlflow.start_run():
        mlflow.log_metric("estimate", 1)

empty()
"""
DEFAULTS = {"repeats": 11, "bootstrap": 500, "diagnostics": True}


def command(workspace: Path, *arguments: object) -> tuple[float, str]:
    began = time.perf_counter()
    output = finish(start(workspace, *arguments))[0]
    return time.perf_counter() - began, output


def cached(workspace: Path, *arguments: object) -> float:
    return seconds(lambda: command(workspace, *arguments))


def bare(folder: Path, **variables: str) -> float:
    """A script that imports the same libraries, runs an empty flow and writes one MLflow run."""
    from effectflow.tracking import NO_TELEMETRY

    local = {"PREFECT_HOME": str(folder / "bare"), "MLFLOW_TRACKING_URI": "sqlite:///bare.db"}
    local["PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS"] = "120"
    options = {
        "env": os.environ | NO_TELEMETRY | local | variables,
        "cwd": folder,
        "capture_output": True,
    }
    return seconds(lambda: subprocess.run([sys.executable, "-c", BARE], check=True, **options))


def rows(workspace: Path) -> Iterator[list[str]]:
    study = write_study(workspace, frame=SCENARIO.draw(4000), **DEFAULTS)
    yield ["`--help`", f"{cached(workspace, '--help'):.2f}", "under 0.5"]
    yield ["`check`", f"{cached(workspace, 'check', study):.1f}", ""]
    yield ["`run`, in a new workspace", f"{command(workspace, 'run', study)[0]:.1f}", ""]
    yield ["`run`, fully cached", f"{cached(workspace, 'run', study):.1f}", "the bare script's"]
    yield ["A bare script, on Prefect's temporary server", f"{bare(workspace):.1f}", ""]
    up = Up(workspace)
    try:
        yield ["`run`, fully cached, servers up", f"{cached(workspace, 'run', study):.1f}", "4"]
        servers = {"PREFECT_API_URL": f"{up.prefect}/api", "MLFLOW_TRACKING_URI": up.mlflow}
        yield ["A bare script, servers up", f"{bare(workspace, **servers):.1f}", ""]
        yield from chain_rows(workspace, study)
        yield from sweep_rows(workspace)
        yield from worker_rows(workspace)
    finally:
        up.stop()


def chain_rows(workspace: Path, study: Path) -> Iterator[list[str]]:
    """A cached study within one process, so that the seven steps' tasks are all that is timed."""
    import effectflow
    from effectflow.tracking import variables

    with variables({"EFFECTFLOW_HOME": str(workspace)}):
        took = seconds(lambda: effectflow.run(study))
    yield ["`effectflow.run`, fully cached, servers up, after imports", f"{took:.1f}", ""]


def sweep_rows(workspace: Path) -> Iterator[list[str]]:
    """Orchestration is what `run` takes beyond `estimate`, less that gap for a single variant."""
    for label, changes in (("", {}), (", with draws and diagnostics", DEFAULTS)):
        gaps = []
        for seeds in (range(1), range(1, 51)):
            settings = {**changes, "bootstrap": 100 * bool(changes), "repeats": 1}
            study = write_study(workspace, "sweep", sweep={"seed": list(seeds)}, **settings)
            took, output = command(workspace, "run", study, "--json")
            gaps.append(took - command(workspace, "estimate", study)[0])
        tasks = len(json.loads(output)["run"]["stages"])
        each = f"{(gaps[1] - gaps[0]) / 49:.2f}"
        yield [f"Orchestration per variant, of 50{label} ({tasks} tasks)", each, "0.3"]


def worker_rows(workspace: Path) -> Iterator[list[str]]:
    """The draws' time is a run's, less that of a run with the same start-up and two draws."""
    study = write_study(workspace, "long", SCENARIO.draw(100_000))
    draws = []
    for seed, flags in enumerate(("--workers 1", "--workers 2", "--workers 2 --dask")):
        run = (workspace, "run", study, *flags.split(), "--set")
        short = command(*run, f"seed={10 + seed}", "--set", "bootstrap=2")[0]
        whole = command(*run, f"seed={seed}", "--set", "bootstrap=4000")[0]
        draws.append(whole - short)
        gain = f", {draws[0] / draws[-1]:.2f} times as fast" if seed else ""
        label = f"4,000 draws on 100,000 rows, `{flags}`"
        yield [label, f"{draws[-1]:.1f}{gain} ({whole:.1f} in all)", "1.7 times" if seed else ""]


def main() -> None:
    with TemporaryDirectory() as folder:
        if baseline := os.environ.get("BASELINE"):
            compare(Path(folder), baseline, os.environ.get("CANDIDATE", sys.executable))
            return
        table("Commands and servers", ["Case", "Seconds", "Target"], rows(Path(folder)))


if __name__ == "__main__":
    main()
