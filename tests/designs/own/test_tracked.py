import json
import os
import pickle
import subprocess
import sys

import cloudpickle
import pytest
import yaml

import effectflow
from effectflow.analysis.studies import parse_settings
from tests.designs.own.studies import STUDY, partially_linear, prices, slope
from tests.tasks.flows import computed

PACKAGE = """
[build-system]
requires = ["setuptools"]
build-backend = "setuptools.build_meta"
[project]
name = "mean-design"
version = "1"
[project.entry-points."effectflow.designs"]
plain_mean = "mean_design:DESIGN"
broken = "mean_design:MISSING"
"""
MODULE = """
from effectflow import ScoreDesign
DESIGN = ScoreDesign("plain_mean", score=lambda rows, fitted: rows.mean(rows["outcome"]))
"""


@pytest.mark.xdist_group("served")
def test_an_edited_helper_is_never_stale_and_refits_nothing(up):
    helpers = {"factor": lambda: 1}
    design = partially_linear(lambda rows, fitted: slope(rows, fitted) * helpers["factor"]())
    study = STUDY | {"design": design, "bootstrap": 50, "by": "half", "repeats": 1, "folds": 2}
    first = effectflow.run(study, data=prices())
    assert first.estimate == effectflow.estimate(prices(), **study).estimate
    helpers["factor"] = lambda: 2
    second = effectflow.run(study, data=prices())
    for one, two in zip(*(r.diagnostics["subgroups"] for r in (first, second)), strict=True):
        assert two["estimate"] == pytest.approx(2 * one["estimate"])
    assert list(second.tidy().conf_high) == pytest.approx(list(2 * first.tidy().conf_high))
    assert "nuisance" in computed(first) - computed(second)
    assert effectflow.load(second.run.result).estimate == second.estimate


def test_a_study_reaches_a_worker_in_another_process():
    settings = parse_settings(STUDY | {"design": partially_linear(lambda rows, fitted: 3)})
    copy = pickle.loads(cloudpickle.dumps(settings))
    assert (copy.layout(), copy.design.score(0, 0)) == (settings.layout(), 3)


def test_an_installed_package_offers_its_design_to_study_files(tmp_path):
    (source := tmp_path / "source").mkdir()
    (source / "pyproject.toml").write_text(PACKAGE)
    (source / "mean_design.py").write_text(MODULE)
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "zipfile", "-e", wheel, tmp_path / "site"], check=True)
    prices().to_csv(tmp_path / "data.csv", index=False)

    def run(design):
        study = tmp_path / "study.yaml"
        study.write_text(yaml.safe_dump({"data": "data.csv", "design": design, "outcome": "sales"}))
        command = [sys.executable, "-m", "effectflow", "estimate", study, "--json"]
        path = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        return subprocess.run(command, env=path, capture_output=True, text=True)

    assert json.loads(run("plain_mean").stdout)["estimate"] == pytest.approx(prices().sales.mean())
    broken = run("broken")
    assert broken.returncode == 2 and "could not be loaded" in broken.stderr
