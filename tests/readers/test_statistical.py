"""Dates and value labels in Stata, SAS and SPSS files."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from effectflow.analysis.snapshots import snapshot_of
from effectflow.readers.sources import read_table
from tests.readers.tables import frame, load, role

WRITERS = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}
DAYS = 18_444  # from 1960 to 1 July 2010
SPSS = 13_497_321_600  # the seconds from 14 October 1582 to that day


@pytest.mark.parametrize(
    ("kind", "number", "displays"),
    [
        ("dta", DAYS, "%td %tdDD/NN/CCYY %-tdnn/dd/YY %dD_m_Y"),
        ("dta", 606, "%tm %tmMon_CCYY"),
        ("dta", 202, "%tq"),
        ("dta", 101, "%th"),
        ("dta", DAYS * 86_400_000, "%tc %tcDDmonCCYY_HH:MM"),
        ("xpt", DAYS, "DATE9. MONYY7. YYQ6. WORDDATE18. YYMMDDN8. YEAR4."),
        ("xpt", DAYS * 86_400, "DATETIME22.3 DTDATE9. E8601DT19."),
        ("sav", SPSS, "DATE11 EDATE10 MOYR8 QYR8 DATETIME20"),
    ],
)
def test_a_number_with_a_dates_format_is_that_date(tmp_path, kind, number, displays):
    formats = {f"c{i}": display for i, display in enumerate(displays.split())}
    data = pd.DataFrame({name: [number, np.nan] for name in formats}).assign(y=[2010.0, 2])
    WRITERS[kind](data, path := tmp_path / f"a.{kind}", variable_format=formats)
    found = read_table(snapshot_of(path), ("*",)).frame
    assert found.loc[1].tolist() == [*[pd.Timestamp("2010-07-01")] * len(formats), 2010]
    assert found.loc[2, list(formats)].isna().all()


def test_statas_months_and_weeks_meet_dates_in_a_study(tmp_path):
    data = frame(month=[600, 612, 613], week=[2600, 2651, 2652], year=[2010, 2011, 2011])
    formats = {"month": "%tm", "week": "%tw", "year": "%ty"}
    pyreadstat.write_dta(data, path := tmp_path / "a.dta", variable_format=formats)
    assert load(path, where={"month": {"at_least": "2011-01-01"}}).sample.n == 40
    assert load(path, where={"week": {"below": "2011-01-01"}, "year": 2011}).sample.n == 20


def test_labels_on_text_codes_work_like_those_on_numbers(tmp_path):
    data = frame(
        arm=["1", "2"],
        area=["01", "02", "03"],
        job=["a", "b", "c", "x", "e"],
        pay=["10", "25", "7", "999"],
    )
    labels = {
        "arm": {"1": "Treated", "2": "Control"},
        "area": {"01": "North", "02": "South", "03": "East"},
        "job": {"a": "Clerk", "b": "Other", "c": "Other", "x": "Refused"},
        "pay": {"999": "Refused"},
    }
    pyreadstat.write_sav(data, path := tmp_path / "a.sav", variable_value_labels=labels)
    found = load(path, treatment="arm", covariates=["area", "job", "pay"])
    assert role(found, "treatment")[:2] == [1, 0]
    area, job, pay = found.sample.covariates().variables
    assert (area.levels, pay.kind) == (("North", "South", "East"), "continuous")
    assert job.levels == ("Clerk", "e", "Other (b)", "Other (c)", "Refused")
    assert any("999 has the label 'Refused'" in warning.message for warning in found.warnings)
    for where, rows in [
        ({"area": "01"}, 20),
        ({"area": "North"}, 20),
        ({"job": ["b", "clerk"]}, 24),
    ]:
        assert load(path, where=where).sample.n == rows
    assert load({"path": path, "missing_values": ["x"]}, covariates="job").sample.n == 48
