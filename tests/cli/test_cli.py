import json
import subprocess
import sys

import pandas as pd
import pytest

import effectflow
from tests.cases import DESIGNS
from tests.commands import SCENARIO, finish, invoke, start, write_study

HEADLINE = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "n"]


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path)


@pytest.mark.parametrize("design", DESIGNS)
def test_init_writes_a_study_that_runs_and_never_overwrites(tmp_path, design):
    assert invoke("init", tmp_path / "new", "--design", design).exit_code == 0
    path = tmp_path / "new/study.yaml"
    assert "ready to run" in invoke("check", path).stdout
    done = invoke("estimate", path, "--json", "--set", "bootstrap=0", "--set", "diagnostics=false")
    assert {"format_version", *HEADLINE} <= set(json.loads(done.stdout))
    path.write_text("mine")
    assert invoke("init", tmp_path / "new", "--design", design).exit_code == 2
    assert path.read_text() == "mine"


def test_the_command_and_the_function_give_one_result(study):
    printed = json.loads(invoke("estimate", study, "--json", "--set", "level=0.9").stdout)
    settings = {**SCENARIO.settings, "repeats": 1, "bootstrap": 0, "diagnostics": False}
    assert (
        printed == effectflow.estimate(study.with_suffix(".csv"), **settings, level=0.9).to_dict()
    )


def test_data_replaces_the_file(study, tmp_path):
    SCENARIO.draw(700).to_parquet(tmp_path / "other.parquet")
    done = invoke("check", study, "--json", "--data", tmp_path / "other.parquet")
    assert json.loads(done.stdout)["n"] == 700


def test_rows_and_save_write_files_and_overwrite_none(study, tmp_path):
    arguments = ["--rows", tmp_path / "rows.csv", "--save", tmp_path / "result.json"]
    assert "is estimated at" in invoke("estimate", study, *arguments).stdout
    assert len(pd.read_csv(tmp_path / "rows.csv")) == effectflow.load(tmp_path / "result.json").n
    refused = invoke("estimate", study, "--save", study.with_suffix(".csv"))
    assert refused.exit_code == 2
    assert "already exists" in refused.stderr


@pytest.mark.parametrize("command", ["check", "estimate", "run"])
@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("outcome=yy", "'yy'"),
        ("cutof=1", "Did you mean 'cutoff'?"),
        ("design=rd_globl", "Did you mean 'rd_global'?"),
        ("level=95", "'level'"),
        ("cutoff=99", "cutoff"),
        ("data=absent.csv", "absent.csv"),
        ("schedule=every day", "'0 6 * * 1'"),
        ("schedule={interval: 1h, timezone: Mars/Olympus}", "time zone"),
        ("name=a/b", "name"),
    ],
)
def test_bad_input_is_named_before_any_server_starts(
    study, monkeypatch, command, assignment, words
):
    monkeypatch.setenv("EFFECTFLOW_HOME", str(study.parent))
    done = invoke(command, study, "--json", "--set", assignment)
    assert (done.exit_code, done.stdout) == (2, "")
    assert words in done.stderr
    assert not (study.parent / ".effectflow").exists()


def test_a_tracked_run_refuses_what_it_could_not_store_or_should_not_show(study, monkeypatch):
    monkeypatch.setenv("EFFECTFLOW_HOME", str(study.parent))
    with pytest.raises(effectflow.InputError, match="data frame or a path, not list"):
        effectflow.run(study, data=[1, 2])
    with pytest.raises(effectflow.InputError, match="knots"):
        effectflow.run(study, knots=object())
    done = invoke("run", study, "--set", "data.url=postgresql://me:hunter2@127.0.0.1/db")
    assert done.exit_code == 2
    assert "hunter2" not in done.output


def loaded_by(*arguments):
    script = (
        "import sys; from effectflow.cli import main; main(sys.argv[1:], standalone_mode=False); "
        "print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


def test_light_commands_stay_light(study):
    assert not {"numpy", "pandas", "pydantic"} & loaded_by("--help")
    for command in ("check", "estimate"):
        assert not {"prefect", "mlflow", "plotnine"} & loaded_by(command, study)
    with_density_test = loaded_by("estimate", study, "--set", "diagnostics=true")
    assert "rddensity" in with_density_test
    assert not {"prefect", "mlflow"} & with_density_test


def test_history_of_an_empty_workspace_says_what_to_do(tmp_path):
    assert "Run a study" in finish(start(tmp_path, "history", "study"), status=2)[1]
    assert list(tmp_path.iterdir()) == []
