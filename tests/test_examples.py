"""The manual's examples, run as they are written."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import effectflow
from effectflow.service.catalog import scan
from effectflow.workspace.paths import Workspace
from tests.commands import invoke
from tests.docs import ROOT, blocks
from tests.service.servers import mlflow_runs
from tests.tasks.flows import on

pytestmark = pytest.mark.xdist_group("served")


def follow(page):
    """Save each named YAML block, and run each command and Python block. Returns the output."""
    names, output = {}, ""
    for language, text in blocks(ROOT / page):
        if language == "yaml" and text.startswith("# "):
            with Path(text.split()[1].rstrip(",")).open("a") as file:
                file.write(text)
        elif language == "python":
            exec(text, names)
        for line in text.splitlines() if language == "sh" else []:
            program, *arguments = shlex.split(line, comments=True)
            if program == "effectflow" and arguments[0] == "up":
                assert scan(
                    Workspace.current(), [*map(Path, arguments[1:])] or [Path.cwd()]
                ).studies
            elif program == "effectflow":
                done = invoke(*arguments)
                assert done.exit_code == 0, (line, done.stderr)
                output += done.stdout
    return output, names


@pytest.fixture(autouse=True)
def _empty_folder(up, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readme_shows_real_output():
    output, _ = follow("README.md")
    [shown] = [text for language, text in blocks(ROOT / "README.md") if language == "text"]
    assert shown in output


def test_the_tutorial():
    output, names = follow("docs/tutorial.md")
    assert names["result"].summary() in output
    output += Path("transfers/study.yaml").read_text()
    assert all(
        shown in output for kind, shown in blocks(ROOT / "docs/tutorial.md") if kind == "text"
    )
    assert "[low_coverage]" not in output
    assert "level: 0.95 -> 0.9" in output


def test_the_page_on_composing(up):
    with on(up):
        _, names = follow("docs/composing.md")
    spend, visits, at_cutoff = names["results"]
    own = [(names[name], 20) for name in ("mine", "by_forest")]
    shown = {"validate": True, "nuisance: propensity, fold 1": False, "final": False}
    assert shown.items() <= names["stages"].items()
    for result, truth in [(spend, 20), (visits, 1), (at_cutoff, 20), *own]:
        assert abs(result.estimate - truth) < 3 * result.std_error
    assert names["decision"].startswith("review" if spend.warnings else "continue")
    for name, result in [("offer spend", spend), ("offer visits", visits)]:
        [run] = mlflow_runs(up.workspace, name)
        assert (run.data.metrics["estimate"], run.data.params["level"]) == (result.estimate, "0.9")
        assert effectflow.load(result.run.result).estimate == result.estimate


def test_the_page_on_papers():
    output, names = follow("docs/papers.md")
    assert "Replicated." in output and "Open seat" in Path("table.tex").read_text()
    assert len(names["balance"]) and Path("figure.pdf").read_bytes().startswith(b"%PDF")


def test_the_simulation_page():
    assert "[low_coverage]" in follow("docs/simulation.md")[0]


def test_the_work_pool_deployment(up):
    [code] = [text for kind, text in blocks(ROOT / "docs/operations.md") if kind == "python"]
    up.post("/work_pools/", name="analytics", type="process")
    variables = {"PREFECT_API_URL": f"{up.prefect}/api", "PREFECT_HOME": str(Path.cwd())}
    subprocess.run([sys.executable, "-c", code], env=os.environ | variables, check=True)
    deployed = up.deployment("tutoring")
    assert deployed["work_pool_name"] == "analytics"
    assert deployed["entrypoint"] == up.deployment("deployed")["entrypoint"]
