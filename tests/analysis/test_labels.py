import json
import re

import pyreadstat
import pytest

import effectflow
from effectflow.analysis.api import analyse_study
from effectflow.analysis.pipeline import Analysis, prepare
from effectflow.analysis.runner import LocalRunner
from effectflow.analysis.snapshots import snapshot_of
from effectflow.analysis.studies import load_study, parse_settings
from effectflow.schemas.naming import term_label
from effectflow.tracking.entries import parameters
from effectflow.workspace.keys import Keys
from tests.cases import DESIGNS, get_case, with_levels

CASE = get_case("iv")
QUICK = {**CASE.settings, "nuisance": "parametric", "bootstrap": 0}


@pytest.mark.parametrize(
    ("term", "shown"),
    [
        ("a", "Age"),
        ("a a", "a a"),
        ("region=a", "Home region: a"),
        ("region=x=y", "Home region: x=y"),
        ("other=a", "other=a"),
        ("a * region=west", "Age * Home region: west"),
        ("a times region=a", "Age times Home region: a"),
        ("missing a", "missing Age"),
        ("treated (a at or above 2)", "treated (Age at or above 2)"),
        ("a = a against a = b", "Age = a against Age = b"),
        ("a^2", "Age^2"),
        ("a (missing)", "Age (missing)"),
        ("a squared, in a", "Age squared, in a"),
        ("spline 2 of a", "spline 2 of Age"),
        ("sin(2pi a)", "sin(2pi Age)"),
    ],
)
def test_a_term_takes_the_labels_of_its_columns(term, shown):
    assert term_label(term, {"a": "Age", "region": "Home region"}) == shown


@pytest.mark.parametrize(
    "write", [pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport]
)
def test_a_files_variable_labels_are_the_default(write, tmp_path):
    path = tmp_path / f"data.{write.__name__[6:].replace('xport', 'xpt')}"
    write(CASE.frame(), str(path), column_labels={"y": "Earnings", "z": "Offer", "block": "Offer"})

    def shown(**labels):
        return effectflow.estimate(path, **QUICK | {"covariates": ["block"]}, **labels).to_dict()

    assert shown()["data"]["labels"] == {
        "y": "Earnings",
        "z": "Offer (z)",
        "block": "Offer (block)",
    }
    assert " on Earnings" in shown()["narrative"]["effect"]
    own = shown(labels={"Y": {"label": "Pay", "unit": "USD"}})
    assert " on Pay (USD)" in own["narrative"]["effect"]
    assert own["data"]["labels"]["z"] == "Offer (z)"
    assert " on y" in shown(labels=False)["narrative"]["effect"]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"blok": "Block"}, "no column 'blok' .setting 'labels'.. Did you mean 'block'"),
        ({"y": "One", "Y": "Other"}, "names one column twice"),
        (["y"], "give columns with their words"),
        ({"y": True}, "label of 'y' as text"),
        ({"y": " "}, "label of 'y' as text"),
        ({"y": {"units": "USD"}}, "unit: USD"),
    ],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(effectflow.InputError, match=message):
        CASE.estimate(labels=labels)


def renamed(value, names):
    if isinstance(value, list | tuple):
        return [renamed(item, names) for item in value]
    return names.get(value, value) if isinstance(value, str) else value


def labelled_study(design):
    """A case whose columns have names that no sentence holds by chance, and a label for each."""
    case = get_case(design)
    frame = with_levels(case)
    names = {column: f"col_{number}_" for number, column in enumerate(frame)}
    given = case.settings | ({} if "by" in case.refused else {"by": "side"})
    settings = {key: renamed(value, names) for key, value in given.items()}
    labels = {name: f"Label {number} <b>$_$" for number, name in enumerate(names.values())}
    return frame.rename(columns=names), settings | {"design": design, "bootstrap": 0}, labels


@pytest.mark.parametrize("design", DESIGNS)
def test_labels_show_in_all_that_is_read_and_nowhere_else(design, tmp_path):
    frame, settings, labels = labelled_study(design)
    result = effectflow.estimate(frame, **settings, labels=labels)
    stored = result.to_dict()
    read = [stored[key] for key in ("narrative", "charts", "remarks")]
    read += [check["detail"] for check in stored["checks"]]
    read += [result.summary().partition("Warning [")[0], result.methods()]
    read += [result.to_markdown(name) for name in result.tables() if name != "columns"]
    assert not re.findall(r".{0,60}col\\*_\d+", json.dumps(read))
    assert labels[settings["outcome"]] in stored["narrative"]["effect"]
    kept = [stored["diagnostics"], stored["estimators"], [c["remedy"] for c in stored["checks"]]]
    assert "Label " not in json.dumps(kept)
    assert r"\ufdd" not in json.dumps(stored)
    result.save(tmp_path / "result.json")
    assert effectflow.load(tmp_path / "result.json").summary() == result.summary()


@pytest.mark.parametrize("design", DESIGNS)
def test_labels_change_no_stage(design):
    frame, settings, labels = labelled_study(design)

    def keys(**more):
        parsed = parse_settings(settings | more)
        analysis = Analysis.of(prepare(LocalRunner(1), snapshot_of(frame), parsed), parsed)
        return list(map(Keys().of, analysis.stages()))

    assert keys(labels=labels) == keys()


def test_words_that_are_also_names_are_left_alone():
    frame = CASE.frame().rename(columns={"y": "effect", "d": "a"})
    given = QUICK | {"outcome": "effect", "treatment": "a"}
    plain = effectflow.estimate(frame, **given)
    shown = effectflow.estimate(frame, **given, labels={"effect": "PAY", "a": "COURSE"})
    assert shown.to_dict()["narrative"]["effect"].startswith("The effect of COURSE on PAY")
    assert shown.methods().replace("PAY", "effect").replace("COURSE", "a") == plain.methods()
    assert shown.tidy().equals(plain.tidy())


def test_labels_are_no_parameter_of_a_tracked_run():
    assert parameters({"seed": 1, "labels": {"y": "Pay"}}) == parameters({"seed": 1})


def test_data_in_partitions_takes_labels(tmp_path):
    CASE.frame().to_parquet(tmp_path / "part.parquet")
    data = {"path": str(tmp_path), "partitioned": True}
    given = {key: QUICK[key] for key in ("design", "outcome", "treatment", "instruments")}
    assert " on Pay" in repr(effectflow.estimate(data, **given, bootstrap=0, labels={"y": "Pay"}))
    with pytest.raises(effectflow.InputError, match="Did you mean 'block'"):
        effectflow.estimate(data, **given, labels={"blok": "Block"})


def test_a_sweep_shows_labels_and_is_keyed_by_names(tmp_path):
    frame = get_case("ate").frame().assign(other=lambda f: f["y"] + f["x1"], linear=0)
    frame.to_csv(path := tmp_path / "data.csv", index=False)
    labels = {"y": "Pay", "other": "Pay", "x1": "Age", "linear": "Never shown"}
    study = {"design": "ate", "treatment": "d", "bootstrap": 0, "diagnostics": False}
    study |= {"labels": labels, "repeats": 1, "folds": 2}

    def swept(**sweep):
        return analyse_study(load_study(study | {"sweep": sweep}, data=path), 1, None)

    result = swept(outcome=["y", "other"], covariates=[["x1"]], learner=["linear"])
    assert result.tidy()["variant"][0] == "outcome=y, covariates=[x1], learner=linear"
    assert result.to_markdown().count(r"outcome=Pay, covariates=\[Age\], learner=linear") == 2
    titles = [chart["title"] for chart in result.to_dict()["charts"]]
    assert titles == ["Specification curve: Pay"] * 2
    readout = swept(metrics=["y"], subgroups=[{"x1": {"at_least": 0}}])
    assert readout.to_dict()["charts"][0]["categories"] == ["Pay, Age at least 0"]


def test_a_design_of_ones_own_takes_labels():
    design = effectflow.ScoreDesign(
        name="mean", roles=(), nuisances={}, score=lambda rows, fitted: rows.mean(rows["outcome"])
    )
    result = effectflow.estimate(CASE.frame(), design=design, outcome="y", labels={"y": "Pay"})
    assert "estimate for Pay" in result.summary()
