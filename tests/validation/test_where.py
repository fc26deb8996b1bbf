"""Selecting rows."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from effectflow import InputError
from effectflow.schemas.plain import plain
from tests.readers.tables import ROWS, Study, codes, frame, load, save

DATA = frame(
    region=["north", "South ", "North", None],
    year=[2018, 2019, 2020],
    age=[10, 18, 30, 65, np.nan],
    owner=["yes", "no"],
    code=["007", "7"],
).assign(seen=pd.date_range("2020-01-01 09:00", periods=ROWS))


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"Region": "north"}, DATA.region.isin(["north", "North"])),
        ({"region": {"none_of": "north"}}, DATA.region == "South "),
        ({"year": [2019, "2020"]}, DATA.year > 2018),
        ({"year": np.int64(2019)}, DATA.year == 2019),
        ({"age": {"at_least": 18, "below": 65}}, DATA.age.isin([18, 30])),
        ({"age": {"above": 18, "at_most": "65"}}, DATA.age.isin([30, 65])),
        ({"owner": True, "year": range(2019, 2021)}, (DATA.owner == "yes") & (DATA.year > 2018)),
        ({"code": "007"}, DATA.code == "007"),
        ({"seen": {"at_most": "2020-01-31"}}, DATA.seen.dt.month == 1),
        ({"seen": {"above": date(2020, 1, 31)}}, DATA.seen.dt.month > 1),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_conditions_select_the_same_rows_from_a_frame_and_a_file(tmp_path, where, expected):
    for data in (DATA, save(tmp_path, DATA.to_csv())):
        found = load(data, where=where)
        assert sorted(found.positions) == np.flatnonzero(expected).tolist()
        assert sum(found.summary.rows_dropped.values()) == (~expected).sum()
    assert Study(**plain(Study(where=where))) == Study(where=where)


def test_excluded_rows_are_counted_but_neither_validated_nor_warned_of():
    data = frame(keep=[1, 1, 0, 0, 0], d=[0, 1, 2, None, 3], x=[1, 2, "?!", np.inf, None])
    where = {"x": {"above": 0}, "keep": 1}
    found = load(data, treatment="d", covariates="x", where=where, missing="error")
    assert found.summary.rows_dropped == {"excluded by where: keep": 36} and not found.warnings


def test_gaps_are_weighed_against_the_selected_rows():
    data = frame(keep=[1, 0, 0], x=[None, *range(11)])
    assert codes(load(data, covariates="x", where={"keep": 1})) == ["many_rows_dropped"]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"region": "nort"}, "Did you mean '[Nn]orth'"),
        ({"year": [2019, 2091]}, "2091, but no row"),
        ({"year": {"none_of": 1999}}, "1999, but no row"),
        ({"age": ">= 18"}, "at_least"),
        ({"age": {"above": 65}}, "No row meets"),
        ({"region": {"above": 3}}, r"row 1 \('north'\)"),
        ({"year": {"above": "2019-01-01"}}, "not all of its values are dates"),
        ({"yaer": 2019}, "Did you mean 'year'"),
        ({"year": 2019, "YEAR": 2020}, "twice"),
    ],
)
def test_a_condition_that_cannot_be_meant_is_refused(where, message):
    with pytest.raises(InputError, match=message):
        load(DATA, where=where)


@pytest.mark.parametrize(
    "where",
    [
        "age > 18",
        {"age": None},
        {"age": []},
        {"age": {}},
        {"age": {"min": 1}},
        {"a": {"above": "x"}},
    ],
)
def test_a_malformed_condition_is_refused(where):
    with pytest.raises(ValidationError, match="where"):
        Study(where=where)


def test_dates_in_either_order_need_the_setting(tmp_path):
    file = save(tmp_path, frame(day=["01/02/2020", "03/01/2020"]).to_csv())
    where = {"day": {"at_least": "2020-02-01"}}
    with pytest.raises(InputError, match=r"data\.date_order"):
        load(file, where=where)
    assert load(file | {"date_order": "day_first"}, where=where).positions.min() == 0
    assert load(file | {"date_order": "month_first"}, where=where).positions.min() == 1


HOURS = pd.date_range("2024-03-01", periods=60, freq="h", tz="UTC")


@pytest.mark.parametrize(
    "times",
    [
        HOURS,
        HOURS.tz_convert("America/New_York"),
        pd.Series(HOURS.tz_convert("Asia/Kolkata"), dtype=object),
        HOURS.strftime("%Y-%m-%d %H:%M:%S UTC"),
        [t.tz_convert(["Asia/Tokyo", "UTC"][i % 2]).isoformat() for i, t in enumerate(HOURS)],
    ],
    ids=["UTC", "zone", "objects", "named", "mixed"],
)
def test_times_with_offsets_are_compared_as_instants(times):
    data = frame().assign(at=times)
    found = load(data, where={"at": {"at_least": "2024-03-02T05:00:00+09:00"}})
    assert (found.positions.min(), found.sample.n, found.warnings) == (20, 40, ())
    assert 24 not in load(data, where={"at": {"none_of": "2024-03-02T09:00+09:00"}}).positions


def test_an_offset_against_times_without_a_zone_is_doubted():
    data = frame().assign(at=HOURS.tz_localize(None))
    found = load(data, where={"at": {"at_least": "2024-03-02T05:00:00+09:00"}})
    assert (found.sample.n, [warning.code for warning in found.warnings]) == (31, ["time_zone"])
