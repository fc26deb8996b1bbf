"""Frequency weights in every design, and a panel's weights from one period."""

import numpy as np
import pandas as pd
import pytest

from effectflow import InputError
from effectflow.analysis.predictions import _in_sample_order
from tests.cases import DESIGNS, get_case
from tests.commands import invoke
from tests.readers.tables import frame, load, save


@pytest.mark.parametrize("design", DESIGNS)
def test_frequencies_give_the_numbers_of_the_expanded_data(design):
    case = get_case(design)
    data = case.frame().reset_index(drop=True)
    counts = np.random.default_rng(0).choice([1, 1, 1, 2, 3], len(data))
    found = case.estimate(data.assign(copies=counts), frequency="copies", bootstrap=20)
    expected = case.estimate(data.loc[data.index.repeat(counts)], bootstrap=20)
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy(), check_exact=True)
    assert found.n == expected.n


TABLE = "arm,y,n\n0,0,900\n0,1,100\n1,0,850\n1,1,150\n1,2,0\n"


@pytest.mark.parametrize("total", ["", "Total,,2000\n"])
def test_a_table_of_four_counts_is_a_study(tmp_path, total):
    found = load(save(tmp_path, TABLE + total), treatment="arm", frequency="N")
    assert (found.summary.rows_read, found.sample.n, found.warnings) == (2000, 2000, ())
    assert np.bincount(found.positions).tolist() == [900, 100, 850, 150]
    assert (_in_sample_order("a", np.arange(5), found) == found.positions).all()
    assert sorted(_in_sample_order("a", np.arange(2000), found)) == list(range(2000))
    study = "data: data.csv\ndesign: ate\noutcome: y\ntreatment: arm\nfrequency: n\n"
    assert "2,000 rows" in invoke("check", save(tmp_path, study, "a.yaml")["path"]).output


def test_counts_are_of_the_expanded_rows_and_a_total_is_not_repeated():
    data = frame(n=[100, 200, 300], x=[1, np.nan, 2, 3], keep=["a"] * 5 + ["b"], who=["person"])
    total = pd.DataFrame({"y": [1.0], "n": [12_000], "x": 1, "keep": "a", "who": "Grand total"})
    data = pd.concat([data[:30], total, data[30:]])
    found = load(data, frequency="n", covariates="[nx]", where={"keep": "a"})
    dropped = {"summary row": 1, "excluded by where: keep": 3000, "missing x": 1500}
    assert found.summary.rows_dropped == dropped and found.sample.covariates().names == ("x",)


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (1.5, r"row 2 \(1.5\).*'weights'"),
        (-1, "whole number of 0 or more"),
        (np.nan, r"\(missing\)"),
        ("many", r"\(many\)"),
        (1e15, "GB of memory"),
    ],
)
def test_a_frequency_that_is_no_count_is_refused(count, message):
    with pytest.raises(InputError, match=message):
        load(frame(n=[1, count]), frequency="n")


@pytest.mark.parametrize("design", ["did", "event_study"])
@pytest.mark.parametrize("which", ["min", "max"])
def test_a_weight_from_one_period_holds_for_the_unit(design, which):
    case = get_case(design)
    data = case.frame()
    unit, period = case.settings.get("unit", "person"), data[case.settings["period"]]
    if unit not in data:
        group = data[case.settings["group"]]
        data[unit] = 2 * data.groupby([group, period]).cumcount() + pd.factorize(group)[0]
    data["w"] = 1.0 + pd.factorize(data[unit])[0] % 5
    once = data.assign(w=data["w"].where(period == period.groupby(data[unit]).transform(which)))
    found, expected = (case.estimate(rows, weights="w", unit=unit) for rows in (once, data))
    assert (found.estimate, found.n) == (expected.estimate, expected.n)


def test_weights_that_empty_a_period_are_named():
    data = frame(t=[2019, 2020], w=[1.0, np.nan])
    with pytest.raises(InputError, match=r"30 dropped for missing w.*name 'unit'"):
        load(data, period="t", weights="w")
