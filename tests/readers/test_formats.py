"""Workbooks, columnar and statistical files, and frames in memory."""

import pickle
from datetime import date, datetime
from hashlib import sha256

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import effectflow
from effectflow import InputError
from effectflow.analysis.snapshots import snapshot_of
from effectflow.readers.sources import read_table
from effectflow.schemas.source import Source
from tests.readers.tables import (
    ROWS,
    SURVEY,
    assert_is_survey,
    codes,
    covariate,
    frame,
    load,
    repeated,
    role,
    save,
    survey,
)

WRITERS = {
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "jsonl": lambda data, path: data.to_json(path, orient="records", lines=True),
    "jsonl.gz": lambda data, path: data.to_json(path, orient="records", lines=True),
    "json": lambda data, path: data.to_json(path, orient="records", indent=2),
    "dta": lambda data, path: data.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "xls": lambda data, path: data.to_csv(path, sep="\t", index=False),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_the_same_sample(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](survey().assign(unused=1.0), path)
    assert_is_survey(path)
    table = read_table(pickle.loads(pickle.dumps(snapshot_of(path))), ("y", "D"))
    assert list(pickle.loads(pickle.dumps(table)).frame) == ["y", "d"]
    with pytest.raises(InputError, match="Did you mean 'income'"):
        load(path, outcome="incom")


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "feather", "jsonl", "dta", "sav"])
def test_a_file_that_was_cut_short_is_refused(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](survey(), path)
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(InputError, match=f"Can't read data.{suffix}"):
        load(path, **SURVEY)


FRAMES = {
    "polars": pl.from_pandas,
    "polars categories": lambda data: pl.from_pandas(data).cast({"city": pl.Categorical}),
    "arrow": pa.table,
    "nullable": pd.DataFrame.convert_dtypes,
    "arrow types": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda data: data.astype(object),
    "text": lambda data: data.astype(str).where(data.notna()),
    "categories": lambda data: data.astype({"city": "category", "d": "category"}),
    "index": lambda data: data.set_index(["city", "d"]),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_each_kind_of_frame_gives_the_same_sample_and_gaps(kind):
    assert_is_survey(FRAMES[kind](survey()))
    gappy = survey().mask(np.eye(ROWS, 5, dtype=bool))
    found = load(FRAMES[kind](gappy), **SURVEY).summary.rows_dropped
    assert found == {f"missing {name}": 1 for name in gappy}


def test_other_objects_are_refused():
    with pytest.raises(InputError, match="not ndarray"):
        snapshot_of(np.ones((20, 2)))


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


def cells(data):
    return [list(data), *data.to_numpy(object).tolist()]


def test_the_table_is_found_among_sheets_titles_and_totals(tmp_path):
    rows = [["Title"], [], *cells(survey()), [], [1, 1, "Total", 1, 1], ["Source: us"]]
    path = workbook(tmp_path, Notes=[["y", "the outcome"]], Data=[[None, *row] for row in rows])
    detected = assert_is_survey(path).summary.detected
    assert detected == {"format": "excel", "sheet": "Data", "header_row": 3, "last_row": ROWS + 3}


def test_two_sheets_that_fit_need_the_setting(tmp_path):
    path = workbook(tmp_path, Old=cells(survey().head(20)), New=cells(survey()))
    with pytest.raises(InputError, match=r"'Old', 'New'.*data\.sheet"):
        load(path, **SURVEY)
    assert_is_survey({"path": path, "sheet": "new"})
    with pytest.raises(InputError, match="'Old', 'New'"):
        load({"path": path, "sheet": "Newest"})


def test_numbers_stored_as_text_do_not_change_how_real_ones_are_read(tmp_path):
    path = workbook(tmp_path, Data=cells(frame(x=[1.234, "1.234,5", "2,5", "#DIV/0!"])))
    data = load(path, covariates="x")
    assert covariate(data)[:3] == [1.234, 1234.5, 2.5] and data.sample.n == 45


def test_a_sheets_rows_are_named_as_in_excel(tmp_path):
    rows = [["Title"], ["y", 2019], *([i, i if i != 4 else "four"] for i in range(ROWS))]
    with pytest.raises(InputError, match=r"'2019'.*row 7 \('four'\)"):
        load(workbook(tmp_path, Data=rows), covariates=[2019])


def test_a_sheets_dates_may_be_typed_in_several_ways(tmp_path):
    data = frame(t=[date(2020, 1, 31), datetime(2019, 1, 31), "31 Jan 2020", "2019-01-31"])
    assert role(load(workbook(tmp_path, Data=cells(data)), period="t"), "period") == repeated(
        [1, 0]
    )


def test_a_merged_cell_holds_for_each_of_its_rows(tmp_path):
    path = workbook(tmp_path, Data=cells(frame().assign(d=[0] * 30 + [1] * 30)))
    book = openpyxl.load_workbook(path)
    book["Data"].merge_cells("B2:B31")
    book.save(path)
    assert role(load(path, treatment="d"), "treatment") == [0] * 30 + [1] * 30


def test_a_partitioned_folder_or_a_pattern_is_one_table(tmp_path):
    folder = tmp_path / "lake [new]"
    survey().to_parquet(folder, partition_cols=["city", "d"], index=False)
    (folder / "_SUCCESS").touch()
    (folder / ".part.crc").touch()
    assert assert_is_survey(folder).summary.detected["files"] == 6
    assert_is_survey(folder / "**" / "*.parquet")
    before = snapshot_of(folder).digest
    next(folder.glob("city=New*")).rename(folder / "city=Oslo")
    assert snapshot_of(folder).digest != before


def test_parquet_files_that_disagree_are_refused(tmp_path):
    survey().to_parquet(tmp_path / "a.parquet")
    survey().drop(columns="count").to_parquet(tmp_path / "b.parquet")
    assert load(tmp_path, covariates="income").sample.n == 2 * ROWS
    with pytest.raises(InputError, match=r"b\.parquet lacks 'count'"):
        load(tmp_path, **SURVEY)
    survey().astype({"count": str}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(InputError, match="disagree"):
        load(tmp_path, **SURVEY)
    save(tmp_path, "y\n1")
    with pytest.raises(InputError, match=r"data\.csv is not one"):
        load(tmp_path)


def test_json_keys_may_come_late_and_lists_are_refused(tmp_path):
    lines = ['{"y": 0}', "", *(f'{{"y": {i}, "x": {i * i}, "z": [1]}}' for i in range(20))]
    file = save(tmp_path, "\n".join(lines), "data.jsonl")
    assert load(file, covariates="x").summary.rows_dropped == {"missing x": 1}
    with pytest.raises(InputError, match="'z' holds lists"):
        load(file, covariates="z")


LABELS = {
    "d": {1: "Yes", 2: "No"},
    "region": {1: "north", 2: "south", 3: "east"},
    "age": {99: "Refused"},
}


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_name_treatments_and_categories(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    write = getattr(pyreadstat, f"write_{suffix}")
    data = frame(d=[1, 2], region=[1, 2, 3], age=[20, 31, 45, 50, 99])
    write(data, path, variable_value_labels=LABELS)
    found = load(path, treatment="d", covariates=["age", "region"])
    assert role(found, "treatment") == repeated([1, 0])
    assert found.sample.covariates().names == ("age", "region=south", "region=east")
    assert codes(found) == ["ambiguous_missing"] and "'Refused'" in found.warnings[0].message
    for level in (2, "no"):
        assert role(load(path, treatment="d", treated_level=level), "treatment")[:2] == [0, 1]
    assert load(path, where={"region": ["north", 2]}).sample.n == 40
    assert load({"path": path, "missing_values": 99}, covariates="age").sample.n == 48


def test_labels_that_contradict_their_codes_need_the_setting(tmp_path):
    labels = {"d": {0: "treated", 1: "control"}}
    pyreadstat.write_dta(frame(d=[0, 1]), tmp_path / "a.dta", variable_value_labels=labels)
    with pytest.raises(InputError, match="treated_level"):
        load(tmp_path / "a.dta", treatment="d")


def test_extended_missing_codes_are_missing(tmp_path):
    stata, spss = tmp_path / "a.dta", tmp_path / "a.sav"
    pyreadstat.write_dta(frame(x=[1.0, 2.0, "a"]), stata, missing_user_values={"x": ["a"]})
    pyreadstat.write_sav(frame(x=[1.0, 2.0, 99.0]), spss, missing_ranges={"x": [99.0]})
    for path in (stata, spss):
        assert load(path, covariates="x").summary.rows_dropped == {"missing x": 20}


def test_a_single_precision_score_stays_at_its_cutoff(tmp_path):
    frame(x=[0.7, 0.1]).astype({"x": "float32"}).to_stata(tmp_path / "a.dta")
    assert role(load(tmp_path / "a.dta", score="x"), "score") == repeated([0.7, 0.1])
    assert load(tmp_path / "a.dta", where={"x": {"at_least": 0.7}}).sample.n == 30


def test_the_birth_weight_file_runs_as_it_is(shared):
    path = shared / "data" / "birthweight.dta"
    study = {"design": "ate", "outcome": "bweight", "treatment": "mbsmoke", "propensity": "logit"}
    study |= {"covariates": ["mage", "mmarried", "fbaby"], "repeats": 1, "bootstrap": 0}
    result = effectflow.estimate(path, **study)
    coded = effectflow.estimate(pd.read_stata(path, convert_categoricals=False), **study)
    assert result.n == 4642 and result.estimate == coded.estimate < 0


def test_the_bribes_file_runs_as_it_is(shared):
    result = effectflow.estimate(
        shared / "data" / "bribes_original.dta",
        design="did",
        outcome="bp",
        group="tariff_change_2008",
        period="post_2008",
        cluster="hc_4digits",
        covariates=["lvalue_tonnage", "tariff2007", "monitor", "day_w_arrival"],
        nuisance="linear",
        repeats=1,
        bootstrap=0,
    )
    assert result.estimate < 0 and result.to_dict()["data"]["rows_read"] == 2849
    terminals = load(shared / "data" / "bribes_original.dta", outcome="bp", covariates="term")
    assert "Delegação Aduaneira da Matola" in terminals.sample.covariates().variables[0].levels


def test_a_snapshot_outlives_a_change_to_its_file(tmp_path):
    file = save(tmp_path, "y\n1\n")
    snapshot = snapshot_of(file)
    assert snapshot == snapshot_of(file) != snapshot_of(file | {"decimal": ","})
    assert snapshot_of(save(tmp_path, "y\n2\n")) != snapshot
    assert read_table(snapshot, ("y",)).frame["y"].tolist() == [1]


def test_a_large_files_digest_is_that_of_its_bytes(tmp_path):
    content = np.random.default_rng(0).bytes(4_500_000)
    snapshot = snapshot_of(save(tmp_path, content))
    assert pickle.loads(pickle.dumps(snapshot)) == snapshot and snapshot.content == content
    assert snapshot.digest == sha256(content).hexdigest()


def test_a_missing_file_gets_the_nearest_name(tmp_path):
    save(tmp_path, "y\n1\n")
    with pytest.raises(InputError, match=r"Did you mean 'data\.csv'"):
        snapshot_of(tmp_path / "date.csv")


def test_another_file_keeps_the_options_that_apply_to_it(tmp_path):
    source = Source(path="a.csv", delimiter="tab", missing_values=[-9])
    assert source.at(tmp_path / "b.CSV").given() == {"delimiter": "\t", "missing_values": (-9,)}
    assert source.at(tmp_path / "b.xlsx").given() == {"missing_values": (-9,)}
