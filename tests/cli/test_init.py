import json

import numpy as np
import pandas as pd
import pytest
import yaml

from effectflow.designs import NAMES
from effectflow.starting.draft import draft
from tests.commands import invoke

ODD = 'pay: "net" # €'


@pytest.fixture
def data(tmp_path):
    rng = np.random.default_rng(0)
    test = rng.integers(100, size=600)
    frame = pd.DataFrame(
        {
            "PupilID": rng.permutation(9000)[:600],
            "school": rng.integers(30, size=600),
            "test": test,
            "treated": 1 * (test < 50),
            "no": rng.choice(["f", "m"], 600),
            "joined": pd.date_range("2020-01-01", periods=600).astype(str),
            ODD: rng.normal(size=600),
        }
    )
    frame.to_csv(tmp_path / "my pupils.csv", sep=";")
    return tmp_path / "my pupils.csv"


def test_a_study_is_guessed_from_the_users_file_and_runs(data, tmp_path):
    done = invoke("init", tmp_path / "new", "--data", data, "--design", "rd_local")
    assert done.exit_code == 0, done.stderr
    rows = {line.split()[0]: line for line in done.stdout.splitlines() if line}
    assert "identifier" in rows["PupilID"] and "date" in rows["joined"] and "score" in rows["test"]
    content = (tmp_path / "new/study.yaml").read_text()
    assert yaml.safe_load(content) == {
        "name": "new",
        "data": "../my pupils.csv",
        "design": "rd_local",
        "outcome": ODD,
        "score": "test",
        "cutoff": 50,
        "treated": "below",
        "covariates": ["no"],
        "cluster": "school",
    }
    assert content.count("# a guess") == 6
    assert json.loads(invoke("check", tmp_path / "new/study.yaml", "--json").stdout)["n"] == 600
    assert "already exists" in invoke("init", tmp_path / "new", "--data", data).stderr


def test_the_design_is_left_to_the_user(data, tmp_path):
    assert "Choose its design" in invoke("init", tmp_path, "--data", data).stdout
    study = tmp_path / "study.yaml"
    assert yaml.safe_load(study.read_text())["outcome"] == ODD
    assert "'design' is missing" in invoke("check", study).stderr
    blocks = study.read_text().split("\n\n")
    chosen = [b.replace("\n# ", "\n") if "design: rd_local" in b else b for b in blocks]
    study.write_text("\n\n".join(chosen))
    assert invoke("check", study).exit_code == 0


@pytest.mark.parametrize("design", NAMES)
def test_each_designs_sample_data_gets_the_roles_of_its_starter(design, tmp_path):
    invoke("init", tmp_path / "a", "--design", design)
    invoke("init", tmp_path / "b", "--design", design, "--data", tmp_path / "a/data.csv")
    starter, guessed = (yaml.safe_load((tmp_path / n / "study.yaml").read_text()) for n in "ab")
    for role in ("outcome", "treatment", "group", "period", "first_treated", "score", "cutoff"):
        assert guessed.get(role) == starter.get(role), role


def test_a_bad_file_or_no_choice_leaves_nothing_behind(tmp_path):
    assert invoke("init", tmp_path / "new").exit_code == 2
    assert invoke("init", tmp_path / "new", "--data", tmp_path / "absent.csv").exit_code == 2
    assert list(tmp_path.iterdir()) == []


def guessed(frame, design, folder):
    frame.to_csv(folder / "rows.csv", index=False)
    study = yaml.safe_load(draft(folder / "rows.csv", folder, design)[0])
    return {key: value for key, value in study.items() if key not in ("name", "data", "design")}


def panel(periods, never, starts=(3, 5)):
    """Its names say nothing: a is the unit, b the period, c the start and e the outcome."""
    rng = np.random.default_rng(0)
    unit, time = np.repeat(np.arange(30), len(periods)), np.tile(np.arange(len(periods)), 30)
    start = rng.choice([*starts, 99], 30)[unit]
    columns = {
        "e": rng.normal(size=len(unit)),
        "size": rng.integers(4, size=30)[unit],
        "c": [never if s == 99 else periods[s] for s in start],
        "b": [periods[t] for t in time],
        "a": 7 * unit + 100,
        "on": 1 * (time >= start),
        "ever": 1 * (start < 99),
    }
    return pd.DataFrame(columns).sample(frac=0.95, random_state=0)


YEARS = list(range(2001, 2009))


@pytest.mark.parametrize("starts", [(3, 5), (4,)])
@pytest.mark.parametrize(
    ("periods", "never"),
    [
        (YEARS, 0),
        (YEARS, None),
        (YEARS, "never"),
        (YEARS, 9999),
        (list(range(1, 9)), 0),
        ([f"2020-0{month}-01" for month in range(1, 9)], None),
        ([f"{year}Q{quarter}" for year in (2019, 2020) for quarter in range(1, 5)], None),
    ],
)
def test_a_panel_is_found_from_its_structure(periods, never, starts, tmp_path):
    found = guessed(panel(periods, never, starts), "event_study", tmp_path)
    roles = {"outcome": "e", "period": "b", "first_treated": "c", "unit": "a"}
    assert found == roles | {"covariates": ["size"]}


@pytest.mark.parametrize("design", ["event_study", "synthetic"])
def test_a_switch_stands_in_for_the_start_and_lookalikes_do_not(design, tmp_path):
    frame = panel(YEARS, 0)
    frame = frame[frame.b >= 2001 + frame.a % 3].drop(columns=["c", "ever"])
    frame["entered"] = frame.groupby("a").b.transform("min")
    frame["built"] = 1975 + frame.a % 11 * 3
    found = guessed(frame.assign(late=1 * (frame.b > 2004)), design, tmp_path)
    assert (found["treatment"], found.get("first_treated")) == ("on", None)
    found = guessed(frame.drop(columns="on"), design, tmp_path)
    assert (found.get("treatment"), found["first_treated"]) == (None, None)
    (tmp_path / "study.yaml").write_text(draft(tmp_path / "rows.csv", tmp_path, design)[0])
    assert "'first_treated'" in invoke("check", tmp_path / "study.yaml").stderr


def test_a_cutoff_is_found_where_a_flag_jumps_and_not_where_it_only_rises(tmp_path):
    rng = np.random.default_rng(0)
    a, b, chance = rng.uniform(20, 90, 4000), rng.normal(size=4000), rng.random(4000)
    frame = pd.DataFrame({"a": a, "b": b})
    rule = {"outcome": "b", "score": "a", "cutoff": 60, "treated": "below"}
    assert guessed(frame.assign(c=1 * (a < 60)), "rd_local", tmp_path) == rule
    fuzzy = frame.assign(treated=1 * (chance < 0.1 + 0.7 * (a < 60)))
    assert guessed(fuzzy, "rd_local", tmp_path) == rule | {"treatment": "treated"}
    smooth = frame.assign(treated=1 * (a + 5 * rng.logistic(size=4000) < 60))
    assert guessed(smooth, "rd_local", tmp_path)["score"] is None


def test_an_offer_and_a_group_are_found_from_the_treatment(tmp_path):
    a, b, c, d = np.random.default_rng(0).integers(2, size=(4, 400))
    frame = pd.DataFrame({"y": d, "a": a, "post": b, "c": c, "treated": a * b})
    assert guessed(frame, "did", tmp_path)["group"] == "a"
    assert guessed(frame.drop(columns="post"), "iv", tmp_path)["instruments"] == ["a"]


@pytest.mark.parametrize("design", NAMES)
def test_no_evidence_leaves_blanks_that_the_error_names(design, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(np.c_[rng.normal(size=(200, 3)), rng.integers(2, size=(200, 3))])
    found = guessed(frame.add_prefix("v"), design, tmp_path)
    assert set(found.values()) <= {None, "at_or_above"}
    invoke("init", tmp_path, "--data", tmp_path / "rows.csv", "--design", design)
    done = invoke("estimate", tmp_path / "study.yaml")
    assert done.exit_code == 2
    for setting in {key for key in found if found[key] is None} - {"first_treated"}:
        assert f"The setting {setting!r} is blank" in done.stderr
