"""Running the command line as a user does, and writing studies for it."""

import json
import os
import subprocess
import sys
from inspect import signature

import yaml
from click.testing import CliRunner

from effectflow.cli import main
from effectflow.designs.scenarios import get_scenario

SCENARIO = get_scenario("rd_global.linear")
OUTSIDE = ("PREFECT_", "MLFLOW_", "EFFECTFLOW_HOME", "EFFECTFLOW_DEBUG", "DO_NOT_TRACK")


def write_study(folder, name="study", frame=None, **changes):
    """A quick `rd_global` study with its data. Returns the study file's path."""
    folder.mkdir(parents=True, exist_ok=True)
    (SCENARIO.draw(600) if frame is None else frame).to_csv(folder / f"{name}.csv", index=False)
    quick = {"repeats": 1, "bootstrap": 0, "diagnostics": False}
    study = {"name": name, "data": f"{name}.csv", **SCENARIO.settings, **quick, **changes}
    path = folder / f"{name}.yaml"
    path.write_text(yaml.safe_dump(study, sort_keys=False))
    return path


def invoke(*arguments):
    """A command in this process."""
    apart = {"mix_stderr": False} if "mix_stderr" in signature(CliRunner).parameters else {}
    return CliRunner(**apart).invoke(main, list(map(str, arguments)))


def start(workspace, *arguments, variables=None, **options):
    """A command in a new process."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(OUTSIDE)}
    return subprocess.Popen(
        [sys.executable, "-m", "effectflow", *map(str, arguments)],
        env={**inherited, "EFFECTFLOW_HOME": str(workspace), **(variables or {})},
        cwd=workspace,
        text=True,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options},
    )


def finish(process, status=0):
    """A command's two outputs, once it has ended with the expected status and no traceback."""
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, err
    assert "Traceback" not in (out if err is None else err)
    return out, err


def answer(process):
    """The JSON of a command that ends well and prints nothing else but its progress."""
    out, err = finish(process)
    assert [line for line in err.splitlines() if "stages done" not in line] == []
    return json.loads(out)
