"""Amounts, brackets, flags, codes and identifiers, as spreadsheets and offices write them."""

import numpy as np
import pandas as pd
import pytest
import yaml

from effectflow import InputError
from tests.readers.tables import ROWS, codes, covariate, frame, load, repeated, save

AMOUNTS = [f"{number:,}" for number in range(3100, 9100, 100)]


def file_of(folder, texts, delimiter=",", outcome=0.5, **options):
    data = frame(x=texts).assign(y=np.arange(ROWS) + outcome)
    decimal = "," if delimiter == ";" else "."
    return save(folder, data.to_csv(index=False, sep=delimiter, decimal=decimal), **options)


def advice(message):
    return [yaml.safe_load(line) for line in message.split("`")[1::2]]


@pytest.mark.parametrize(
    ("texts", "delimiter", "expected"),
    [
        ([" $1,234.50 ", " $(12.00)", " $-   "], ",", [1234.5, -12, 0]),
        (["£ 1,234", "-£ 12", "£ -", "7"], ",", [1234, -12, 0, 7]),
        ([" 1.234,50 € ", "-12,00 € ", " -   € "], ";", [1234.5, -12, 0]),
        (["$45,987", "$120,000", "$950"], ",", [45987, 120000, 950]),
        (["$45,987", "$120,000"], "\t", [45987, 120000]),
        (["€45,987", "€120,000"], ",", [45987, 120000]),
        (["USD 45,987", "USD 12"], ",", [45987, 12]),
        (["CHF 1'234.50", "CHF 12.-"], ",", [1234.5, 12]),
        (["$3.459", "$3.199"], ",", [3.459, 3.199]),
        (["(2.5%)", "12 %", "\u20137%"], ",", [-0.025, 0.12, -0.07]),
        ([*(f"{i}.25" for i in range(20)), "100.00-"], ",", [*np.arange(20) + 0.25, -100]),
    ],
    ids=str,
)
def test_amounts_are_read_without_a_setting(tmp_path, texts, delimiter, expected):
    data = load(file_of(tmp_path, texts, delimiter, outcome=0), covariates="x")
    assert covariate(data) == repeated(expected) and not data.warnings


@pytest.mark.parametrize("texts", [["$45.987", "$120.000"], ["$5", "€6", "7", "8", "9"]])
def test_amounts_that_could_mean_two_things_are_refused(tmp_path, texts):
    with pytest.raises(InputError, match=r"data\.decimal|not numbers"):
        load(file_of(tmp_path, texts), covariates="x")


def test_a_bare_dash_is_missing_or_zero_as_the_user_says(tmp_path):
    file = file_of(tmp_path, [" 12.50 ", " 90.00 ", " -   "])
    warning = load(file, covariates="x").warnings[0]
    missing, zero = (load(file | line, covariates="x") for line in advice(warning.message))
    assert missing.sample.n == 40 and codes(missing) == ["many_rows_dropped"]
    assert covariate(zero) == repeated([12.5, 90, 0]) and not zero.warnings
    assert "ambiguous_missing" not in codes(load(file_of(tmp_path, [*"012-"]), covariates="x"))


@pytest.mark.parametrize(
    ("bracket", "bound"),
    [
        ("2,500-", 2500),
        ("5,000-", 5000),
        ("250,000+", 250000),
        ("<100", 100),
        ("9,500 or more", 9500),
    ],
)
def test_an_open_bracket_is_no_number_until_the_user_says_so(tmp_path, bracket, bound):
    file = file_of(tmp_path, [bracket, *AMOUNTS])
    with pytest.raises(InputError, match=r"open brackets.*first in row 2") as refusal:
        load(file, covariates="x")
    [line] = advice(str(refusal.value))
    assert covariate(load(file | line, covariates="x"))[:2] == [bound, 3100]
    assert load(file | {"missing_values": bracket}, covariates="x").sample.n == ROWS - 1


@pytest.mark.parametrize("flag", [" p", " bep", "e", " (r)", "*", " [u]", "\u00b2"])
def test_a_flag_is_dropped_and_pointed_out(tmp_path, flag):
    texts = [f"{i}.3{flag * (i % 3 > 0)}" for i in range(28)]
    file = file_of(tmp_path, [*texts, ":", ": c"])
    data = load(file, covariates="x")
    assert covariate(data)[:3] == [0.3, 1.3, 2.3] and data.summary.rows_dropped == {"missing x": 4}
    assert codes(data) == ["number_flags"]
    again = load(file | advice(data.warnings[0].message)[0], covariates="x")
    assert covariate(again) == covariate(data) and not again.warnings


def test_units_and_labels_are_no_flags(tmp_path):
    with pytest.raises(InputError, match=r"'1\.2 k'"):
        load(file_of(tmp_path, ["1.2 k", *AMOUNTS]), covariates="x")
    stages = load(file_of(tmp_path, ["1 b", "1 c", "2 b", "2 c"]), covariates="x")
    assert len(stages.sample.covariates().names) == 3 and not stages.warnings


@pytest.mark.parametrize(
    ("texts", "columns"), [(["01001", "06037", "48201"], 2), (["018", "019", "020"], 1)]
)
def test_leading_zeros_are_pointed_out_until_settled(tmp_path, texts, columns):
    file = file_of(tmp_path, texts)
    data = load(file, covariates="x")
    assert len(data.sample.covariates().names) == columns and codes(data) == ["leading_zeros"]
    assert not load(file, covariates="x", categorical="x").warnings
    amounts = load(file | advice(data.warnings[0].message)[0], covariates="x")
    assert covariate(amounts) == repeated(map(int, texts)) and not amounts.warnings


def test_leading_zeros_far_down_a_sorted_file_are_seen(tmp_path):
    areas = np.repeat(["48201", "36061", "06037"], 1500)
    content = pd.DataFrame({"y": np.arange(4500.5, 0.5, -1), "x": areas}).to_csv(index=False)
    assert codes(load(save(tmp_path, content), covariates="x")) == ["leading_zeros"]


@pytest.mark.parametrize(
    "texts", [["4.10E+11", "4.11E+11"], ["4,1E+11", "12"], ["1.5e+12", "1.6e+12"]]
)
def test_identifiers_that_a_spreadsheet_rounded_are_refused(tmp_path, texts):
    with pytest.raises(InputError, match="a spreadsheet has rounded"):
        load(file_of(tmp_path, texts), cluster="x")


def test_long_identifiers_are_doubted_only_if_all_end_in_zeros(tmp_path):
    assert codes(load(frame(x=[410001e6, 410002e6]), cluster="x")) == ["rounded_identifiers"]
    for texts in (["1e+11", "100000000001"], ["410001000000", "410001000001"]):
        assert not load(file_of(tmp_path, texts), cluster="x").warnings
    amounts = load(file_of(tmp_path, ["4.1E+11", "12.5"]), covariates="x")
    assert covariate(amounts) == repeated([4.1e11, 12.5])


def test_a_bound_on_percentages_says_its_unit(tmp_path):
    file = file_of(tmp_path, [f"{i}%" for i in range(ROWS)])
    for bound in ("29%", 0.29):
        data = load(file, where={"x": {"at_most": bound}})
        assert data.sample.n == 30 and not data.warnings
    with pytest.raises(InputError, match=r'holds percentages.*"29%"'):
        load(file, where={"x": {"at_most": 29}})
    shares = frame(x=np.arange(ROWS) / 100)
    assert codes(load(shares, where={"x": {"at_most": 29}})) == ["percent_bound"]
    assert load(shares, where={"x": {"at_most": "29%"}}).sample.n == 30
    with pytest.raises(InputError, match="neither percentages nor shares"):
        load(shares, where={"y": {"at_most": "29%"}})


def test_bytes_are_text_only_if_they_look_it():
    ids = [bytes([i // 2]) for i in range(60)]
    data = frame(d=[b"\0", b"\1"], id=ids, city=[b"Bern\0\0", "Köln".encode()])
    found = load(data, treatment="d", cluster="id")
    assert (found.sample.n, found.summary.clusters, found.warnings) == (60, 30, ())
    assert load(data, where={"city": "Bern", "d": False}).sample.n == 30
