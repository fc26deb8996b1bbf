"""Starts that the rows in use don't show plainly. The effect is 1 more than the event time."""

import numpy as np
import pandas as pd
import pytest

import effectflow
from effectflow import InputError
from tests.designs.event_study.studies import assert_same, codes, estimate, message, table

BY_TREATMENT = {"first_treated": None, "treatment": "on"}
MONTHS = pd.date_range("2021-01-01", periods=10, freq="MS")


def panel(starts, periods=range(2011, 2021)):
    """`starts` are positions among the periods, and each has twenty units."""
    first = np.repeat([np.inf, *starts], 20 * len(periods))
    unit, step = np.divmod(np.arange(len(first)), len(periods))
    noise = 0.01 * np.random.default_rng(0).normal(size=len(first))
    y = np.maximum(1 + step - first, 0) + np.sin(unit) + np.cos(step) + noise
    frame = pd.DataFrame({"id": unit, "year": np.asarray(periods)[step], "step": step, "y": y})
    spelled = pd.Series(first).map(dict(enumerate(periods)))
    return frame.assign(first=first, start=spelled, on=1 * (step >= first))


def assert_timed(result):
    effects = table(result)["estimate"]
    np.testing.assert_allclose(effects, np.maximum(effects.index + 1, 0), atol=0.02)


@pytest.mark.parametrize("roles", [{}, {"unit": None, "cluster": "id"}])
@pytest.mark.parametrize("settings", [{}, BY_TREATMENT])
@pytest.mark.parametrize("how", ["gap", "where", "gap in one cohort"])
def test_event_time_counts_from_a_start_whose_rows_are_left_out(how, settings, roles):
    frame = panel([3, 4])
    if how == "where":
        settings = {**settings, "where": {"year": {"none_of": [2014]}}}
    else:
        lost = (frame["year"] == 2014) & ((how == "gap") | (frame["first"] == 3))
        frame = frame.assign(y=frame["y"].mask(lost))
    result = estimate(frame, **settings, **roles)
    assert_timed(result)
    assert list(table(result, "by_cohort").index) == [2014, 2015]
    assert "unclear_start" not in codes(result)


@pytest.mark.parametrize(
    "periods",
    [
        range(2011, 2021),
        MONTHS,
        MONTHS + pd.offsets.MonthEnd(),
        [round(2020 + month / 12, 3) for month in range(10)],
        [*range(201949, 201953), *range(202001, 202007)],
        [201002, 201003, 201004, 201101, 201102, 201103, 201104, 201201, 201202, 201203],
    ],
)
def test_a_period_that_is_missing_for_everyone(periods):
    frame = panel([5, 6], periods).query("step != 5")
    result, whole = estimate(frame), estimate(panel([5, 6], periods))
    assert not result.warnings
    treated, expected = (table(r)["estimate"].loc[0:] for r in (result, whole))
    pd.testing.assert_series_equal(treated, expected, atol=0.02)
    assert "in that gap" in message(estimate(frame, **BY_TREATMENT), "unclear_start")


def test_a_weekend_is_no_gap_before_a_start():
    days = pd.bdate_range("2021-03-01", periods=10)
    assert not estimate(panel([5], days), **BY_TREATMENT).warnings


def test_the_last_cohort_may_start_just_after_the_data():
    frame = panel([4, 10]).query("first < 99").assign(start=lambda f: 2011 + f["first"])
    result = estimate(frame, anticipation=1)
    assert_timed(result)
    assert result.diagnostics["periods_lost"] == [2020]


def test_a_start_that_where_cuts_off_is_still_anticipated():
    frame, window = panel([4, 8]), {"where": {"year": {"below": 2019}}, "anticipation": 1}
    assert_same(estimate(frame, **BY_TREATMENT, **window), estimate(frame, **window))


def test_where_may_pick_rows_that_have_a_start_of_their_own():
    own, other = panel([5]).assign(product="a"), panel([2]).assign(product="b")
    where = {"product": "a", "year": {"none_of": [2015]}}
    result = estimate(pd.concat([own, other]), **BY_TREATMENT, where=where)
    assert_timed(result)
    assert not result.warnings


def test_where_may_exclude_what_is_no_period_or_treatment():
    frame = panel([5]).astype({"year": str, "on": str})
    junk = frame.head(5).assign(year="pilot", on="unknown", step=-1)
    result = estimate(pd.concat([frame, junk]), **BY_TREATMENT, where={"step": {"at_least": 0}})
    assert_same(result, estimate(frame, **BY_TREATMENT))


def test_an_earlier_treatment_in_excluded_rows_is_reported():
    frame = panel([5])
    frame.loc[(frame["id"] == 3) & (frame["year"] == 2011), "on"] = 1
    result = estimate(frame, **BY_TREATMENT, where={"year": {"above": 2011}})
    assert "('3') are treated in rows" in message(result, "unclear_start")


@pytest.mark.parametrize(
    ("frequency", "late"),
    [("MS", "2D"), ("QS", "40D"), ("YS", "200D"), ("W-MON", "3D"), ("D", "9h")],
)
def test_a_start_inside_a_period_counts_from_that_period_and_is_reported(frequency, late):
    frame = panel([5], pd.date_range("2021-01-01", periods=10, freq=frequency))
    result = estimate(frame.assign(start=frame["start"] + pd.Timedelta(late)))
    assert_same(result, plain := estimate(frame))
    assert "partly treated" in message(result, "unclear_start") and not plain.warnings


def test_a_start_before_its_months_own_date_is_clear():
    frame = panel([5], MONTHS + pd.Timedelta("14D"))
    early, late = (frame.assign(start=frame["start"] + pd.Timedelta(d)) for d in ("-14D", "5D"))
    assert_same(estimate(early), estimate(frame))
    assert not estimate(early).warnings and "unclear_start" in codes(estimate(late))


@pytest.mark.parametrize("zero", ["1960-01-01", "1970-01-01", "1899-12-30"])
def test_a_date_of_zero_means_never(zero):
    frame = panel([3, 5], MONTHS)
    result = estimate(frame.assign(start=frame["start"].fillna(pd.Timestamp(zero))))
    assert_same(result, estimate(frame))
    assert not result.warnings and zero in result.summary()


@pytest.mark.parametrize("first", ["1955", "1965"])
def test_a_date_of_zero_near_the_periods_is_doubted(first):
    frame = panel([3, 7], pd.date_range(first, periods=10, freq="YS"))
    result = estimate(frame.assign(start=frame["start"].fillna(pd.Timestamp("1960-01-01"))))
    assert "date of 0" in message(result, "unclear_start")


def test_packed_starts_are_read_like_the_periods():
    """Alone, these starts would be months."""
    frame = panel([5, 7], [*range(201950, 201953), *range(202001, 202008)])
    later = frame.assign(start=frame["start"].fillna(202008))
    assert estimate(later, anticipation=1).diagnostics["periods_lost"] == [202007]
    assert_same(estimate(frame.assign(start=frame["start"].fillna(999999))), estimate(frame))


def test_months_without_their_leading_zero_are_refused():
    months = [float(f"2020.{month}") for month in (3, 4, 5, 6, 7, 8, 9, 10, 11, 12)]
    with pytest.raises(InputError, match="out of order"):
        estimate(panel([5], months))


@pytest.mark.parametrize(
    "periods", [(201004, 201101), (201952, 202001), ("2019-W52", "2020-W01"), ("wave 9", "wave 10")]
)
def test_did_orders_two_periods_in_the_same_spellings(periods):
    frame = panel([1], periods).assign(group=lambda f: f["first"] == 1)
    result = effectflow.estimate(
        frame, design="did", outcome="y", group="group", period="year", unit="id", bootstrap=0
    )
    assert result.estimate == pytest.approx(1, abs=0.02)
