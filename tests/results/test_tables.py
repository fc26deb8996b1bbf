import math
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from docx import Document

import effectflow
from effectflow.reports import diagnostics, exports, page
from tests.cases import DESIGNS, get_case

EXPECTED = {
    "ate": "balance",
    "rd_local": "placebo_cutoffs",
    "rd_global": "balance",
    "event_study": "by_event_time",
    "synthetic": "unit_weights",
    "did": "covariate_shift",
    "dose": "curve",
    "iv": "first_stage",
}


@cache
def result_of(design):
    return get_case(design).estimate()


@pytest.mark.parametrize("design", DESIGNS)
def test_the_reports_tables_are_frames_that_survive_saving(tmp_path, design):
    result = result_of(design)
    result.save(tmp_path / "result.json")
    found, loaded = result.tables(), effectflow.load(tmp_path / "result.json").tables()
    assert {"estimates", "descriptives", "checks", EXPECTED[design]} <= set(found) == set(loaded)
    for name, frame in found.items():
        pd.testing.assert_frame_equal(frame, loaded[name])
        for column in {"estimate", "conf_low", "p_value", "mean", "value"} & set(frame):
            assert frame[column].dtype.kind in "fi", (name, column)
    pd.testing.assert_frame_equal(found["estimates"], result.tidy())
    report = page.of_result(result._record, defaultdict(str), page.Origin())
    for item in diagnostics.describe(result._record):
        assert not item.cells or (
            item.key in found and item.cells[1][-1] in report.replace("&lt;", "<")
        )
    outcome = get_case(design).settings["outcome"]
    own = found["descriptives"].query("variable == @outcome")
    assert own["mean"].iloc[0] == pytest.approx(get_case(design).frame()[outcome].mean())
    assert design == "dose" or own.rows.iloc[1:].sum() == own.rows.iloc[0]


def test_a_panels_clusters_are_its_units():
    case = get_case("synthetic")
    result = case.estimate(diagnostics=False, specifications={"Usual": {}})
    assert list(result.tables()["specifications"].clusters) == [case.frame().region.nunique()]


def test_descriptives_are_weighted_and_leave_out_filled_gaps():
    frame = get_case("rd_local").frame()
    rng = np.random.default_rng(0)
    gaps = frame.index % 7 == 0
    frame = frame.assign(
        w=rng.uniform(1, 3, len(frame)),
        kind=rng.choice(["a", "b"], len(frame)),
        z1=frame.z1.mask(gaps),
        z2=frame.z2.mask(gaps),
    )
    settings = {"covariates": ["z1", "z2", "kind"], "weights": "w", "missing": "indicate"}
    labels = {"z2": "Age (years)"}
    result = get_case("rd_local").estimate(frame, **settings, labels=labels, diagnostics=False)
    found = result.tables()["descriptives"].set_index(["variable", "group"])
    left = frame[frame.x < 0]
    seen, row = left.dropna(), found.loc["z2", "x below 0"]
    variance = np.cov(seen.z2, aweights=seen.w, ddof=0) * len(seen) / (len(seen) - 1)
    assert (row.rows, row.label) == (len(seen), "Age (years)")
    assert row["mean"] == pytest.approx(np.average(seen.z2, weights=seen.w))
    assert row.std_dev == pytest.approx(math.sqrt(variance))
    share = np.average(left.kind == "a", weights=left.w)
    assert found.loc["kind=a", "x below 0"]["mean"] == pytest.approx(share)
    assert "Age (years)" in result.to_latex("descriptives")


def test_a_table_is_saved_by_name_in_each_format(tmp_path):
    result = result_of("rd_local")
    for suffix in ("csv", "md", "tex", "html", "docx"):
        result.save(tmp_path / f"t.{suffix}", table="balance")
    expected = result.tables()["balance"]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv"), expected)
    [grid] = Document(tmp_path / "t.docx").tables
    assert [cell.text for cell in grid.columns[0].cells] == ["Covariate", *expected.covariate]
    for suffix in ("md", "tex", "html"):
        assert grid.cell(1, 2).text.lstrip("-") in (tmp_path / f"t.{suffix}").read_text()
    with pytest.raises(effectflow.InputError, match="Did you mean 'balance'"):
        result.save(tmp_path / "t.md", table="balanse")
    with pytest.raises(effectflow.InputError, match="whole result"):
        result.save(tmp_path / "t.json", table="balance")


def test_a_saved_table_is_whole_and_an_open_end_is_infinite():
    rows = [{"estimate": 1.0, "std_error": 1.0, "conf_low": None, "conf_high": 2.0}] * 70
    record = result_of("rd_local")._record.model_copy(update={"diagnostics": {"many": rows}})
    result = effectflow.Result(record)
    assert list(result.tables()["many"].conf_low) == [-math.inf] * 70
    assert result.to_markdown("many").count("no limit") == 70


def test_word_takes_control_characters_and_many_columns(tmp_path):
    cells = [["a\x00<w:t>", *"bcdefghijk"]] * 2
    (tmp_path / "t.docx").write_bytes(exports.word(exports.Table("T", [], cells)))
    grids = Document(tmp_path / "t.docx").tables
    assert [len(grid.columns) for grid in grids] == [9, 3]
    assert grids[1].cell(1, 0).text == "a\\x00<w:t>"


@pytest.mark.parametrize("name", ["result.json", "sweep.json"])
def test_an_old_result_has_its_tables(name):
    result = effectflow.load(Path(__file__).parents[1] / "stored" / "1" / name)
    found = result.tables()
    assert list(found["estimates"].estimate.dropna()) == list(result.tidy().estimate.dropna())
    assert "descriptives" not in found
    assert all("\\end{tabular}" in result.to_latex(table) for table in found)
