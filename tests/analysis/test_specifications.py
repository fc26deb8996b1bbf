import json

import numpy as np
import pytest
import yaml
from docx import Document

import effectflow
from effectflow.analysis.studies import load_study
from effectflow.inference.multiplicity import holm
from effectflow.tracking.labels import masked
from tests.cases import get_case
from tests.commands import invoke

STUDY = {"design": "dose", "outcome": "y", "treatment": "d", "covariates": ["x1"]}
STUDY |= {"nuisance": "parametric", "bootstrap": 0, "diagnostics": False}
NAMED = {
    "Raw": {"covariates": None},
    "Baseline": {},
    "Within": {"covariates": ["x1", "x2"], "fixed_effects": ["town"], "cluster": "town"},
}


@pytest.fixture(scope="module")
def frame():
    frame = get_case("dose").frame()
    days = np.where(frame.index % 2, "2026-03-01", "2026-03-08")
    noise = np.random.default_rng(0).normal(size=len(frame))
    return frame.assign(town=frame.index % 40, day=days, noise=noise + 0.05 * frame.d)


def written(folder, frame, **more):
    frame.to_csv(folder / "data.csv", index=False)
    path = folder / "study.yaml"
    path.write_text(yaml.safe_dump({"data": "data.csv", **STUDY, **more}, sort_keys=False))
    return path


def printed(result):
    lines = [line[2:-2].split(" | ") for line in result.to_markdown().splitlines()]
    return {line[0]: line[1:] for line in lines if len(line) > 1}


def test_each_column_is_its_own_study_and_every_format_prints_it(tmp_path, frame):
    path = written(tmp_path, frame, specifications=NAMED)
    assert invoke("check", path).exit_code == 0
    saves = [item for end in ("docx", "tex", "html") for item in ("--save", tmp_path / f"t.{end}")]
    (tmp_path / "t.json").write_text(invoke("estimate", path, "--json", *saves).stdout)
    result = effectflow.load(tmp_path / "t.json")
    assert list(result.results) == list(NAMED)
    table, rows = result.tables()["specifications"], printed(result)
    for place, own in enumerate(NAMED.values()):
        alone = effectflow.estimate(frame, **STUDY | own)
        assert table.estimate[place] == pytest.approx(alone.estimate)
        assert float(rows["Estimate"][place]) == pytest.approx(alone.estimate, abs=1e-3)
        error = rows["Std. error"][place]
        assert float(error[1:-1]) == pytest.approx(alone.std_error, abs=1e-3)
    assert list(table.p_adjusted) == list(table.p_value)
    assert "Adjusted p" not in rows
    assert rows["x1"] == ["No", "Yes", "Yes"]
    assert rows["x2"] == rows["town fixed effects"] == ["No", "No", "Yes"]
    assert (rows["Rows"], rows["Clusters"]) == (["600"] * 3, ["none", "none", "40"])
    [grid] = Document(tmp_path / "t.docx").tables
    assert [cell.text for cell in grid.rows[0].cells] == ["", *NAMED]
    assert [cell.text for cell in grid.rows[2].cells] == ["Estimate", *rows["Estimate"]]
    for shown in (result.summary(), *((tmp_path / f"t.{e}").read_text() for e in ("tex", "html"))):
        assert "town fixed effects" in shown
    assert set(result.tables()["descriptives"].variant) == set(NAMED)


def test_failures_warnings_and_odd_names_reach_every_format(tmp_path, frame):
    odd = "<b>50% & \\x_1 | $"
    named = {"Lost": {"outcome": "absent"}, odd: {"cluster": "few"}}
    result = effectflow.estimate(frame.assign(few=frame.index % 3), **STUDY, specifications=named)
    assert printed(result)["Estimate"][0] == "failed"
    result.save(tmp_path / "t.docx")
    word = Document(tmp_path / "t.docx")
    assert word.tables[0].cell(0, 2).text == odd
    page, code = result.to_html("specifications"), result.results[odd].warnings[0].code
    notes = " ".join(line.text for line in word.paragraphs)
    for shown in (result.to_latex(), result.to_markdown(), result.summary(), page, notes):
        assert "absent" in shown
        assert code in shown.replace("\\", "")
    assert "<b>" not in page + result.to_markdown() + result.to_latex()


def test_only_different_hypotheses_are_adjusted_for(frame):
    named = {"A": {}, "Again": {}, "B": {"outcome": "noise"}}
    named["C"] = {"outcome": "noise", "covariates": ["x2"]}
    table = effectflow.estimate(frame, **STUDY, specifications=named).tidy()
    chances = list(table.p_value)
    assert list(table.p_adjusted[[0, 2]]) == holm([chances[0], chances[2]])
    assert list(table.p_adjusted[[1, 3]]) == [min(2 * chances[i], 1) for i in (1, 3)]


def test_a_sweep_runs_under_each_specification(tmp_path, frame):
    named, sweep = {"Raw": NAMED["Raw"], "All": None}, {"outcome": ["y", "noise"]}
    done = invoke("estimate", written(tmp_path, frame, specifications=named, sweep=sweep), "--json")
    found = json.loads(done.stdout)["variants"]
    assert [v["label"] for v in found] == [
        f"{n}, outcome={y}" for n in named for y in sweep["outcome"]
    ]
    assert [v["p_adjusted"] for v in found[:2]] == holm([v["result"]["p_value"] for v in found[:2]])


def test_a_named_table_of_a_sweep_is_saved_with_the_columns_labels(tmp_path, frame):
    path = written(tmp_path, frame, sweep={"outcome": ["y", "noise"]}, labels={"y": "Sales"})
    done = invoke("estimate", path, "--save", tmp_path / "t.md", "--table", "descriptives")
    assert "outcome=Sales" in done.stdout
    assert "| outcome=y | Sales |" in (tmp_path / "t.md").read_text()
    assert "needs --save" in invoke("estimate", path, "--table", "descriptives").stderr


def test_a_specification_may_change_the_design_and_date_its_rows(frame):
    named = {"Today": {"where": {"day": "as_of"}}, "IV": {"design": "iv", "instruments": ["x2"]}}
    result = effectflow.estimate(frame, **STUDY, specifications=named, as_of="2026-03-08")
    assert printed(result)["Rows"] == ["300", "600"]
    assert printed(result)["Design"] == ["dose", "iv"]
    assert "2026" not in str(masked({"specifications": {"A": {"where": {"day": "2026"}}}}))
    assert not load_study({"data": "d.csv", **STUDY, "specifications": NAMED}).dated


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"specifications": {"A": {}, "B": {"clustr": "town"}}}, r"'B': Line \d+: .*'cluster'"),
        ({"specifications": {"B": {"clustr": None}}}, "'B'.*Unknown setting 'clustr'"),
        ({"specifications": {"B": {"level": 2}}}, "'B'.*'level' is 2"),
        ({"specifications": {"B": {"outcome": None}}}, "'B'.*'outcome' is missing"),
        ({"specifications": {"B": {"data": "other.csv"}}}, "'B'.*whole study"),
        ({"specifications": {"B": {"design": "ate"}}}, "'B'.*nuisance: null"),
        ({"specifications": {"B": {"design": "rd"}}}, "'B'.*design"),
        ({"specifications": {"B": {"where": {"day": "as_of - 3 moons"}}}}, "'B'.*no date"),
        ({"specifications": {"B": "level"}}, "write 'B' as settings"),
        ({"specifications": ["A", "B"]}, "give each a name"),
        ({"specifications": {}}, "give each a name"),
        ({"specifications": {"B": {"seed": 1}}, "sweep": {"seed": [2, 3]}}, "'B'.*Keep one"),
        ({"specifications": {"B": {}}, "alert": {"change": 1}}, "watches one estimate"),
    ],
)
def test_a_bad_specification_is_named(tmp_path, frame, more, words):
    with pytest.raises(effectflow.InputError, match=words):
        load_study(written(tmp_path, frame.head(), **more))
