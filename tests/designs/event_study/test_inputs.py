"""Untidy timing: who is left out, what is refused, and what is said about it."""

import json

import numpy as np
import pandas as pd
import pytest

import effectflow
from effectflow import InputError
from tests.cases import remarks_on_few_events
from tests.designs.event_study.studies import (
    assert_same,
    codes,
    draw,
    estimate,
    message,
    table,
    with_treatment,
)

NUMBERS = ["estimate", "std_error"]
BY_TREATMENT = {"first_treated": None, "treatment": "on"}


@pytest.fixture(scope="module")
def panel():
    return draw("staggered", 1000)


@pytest.fixture(scope="module")
def base(panel):
    return estimate(panel)


def test_a_treatment_column_gives_the_starts(panel, base):
    frame = with_treatment(panel)
    assert_same(estimate(frame, **BY_TREATMENT), base)
    worded = frame.assign(on=frame["on"].map({0: "old", 1: "new"}))
    assert_same(estimate(worded, **BY_TREATMENT, treated_level="new"), base)
    surveys = {"unit": None, "cluster": "id"}
    assert_same(estimate(frame, **BY_TREATMENT, **surveys), estimate(frame, **surveys))


@pytest.mark.parametrize("never", [np.nan, np.inf, 9999, 2021, "never", ""])
def test_ways_to_say_never_and_a_start_after_the_last_period(panel, base, never):
    starts = panel["start"].astype(object if isinstance(never, str) else float)
    result = estimate(panel.assign(start=starts.where(panel["start"] > 0, never)), missing="error")
    assert_same(result, base)


def test_a_start_just_after_the_sample_is_anticipated(panel):
    soon = panel.assign(start=panel["start"].replace(2018, 2021))
    without = soon[(soon["start"] != 2021) | (soon["year"] < 2020)]
    assert_same(estimate(soon, anticipation=1), estimate(without, anticipation=1))
    never = estimate(soon.assign(start=soon["start"].replace(2021, 0)), anticipation=1)
    assert estimate(soon, anticipation=1).estimate != never.estimate


@pytest.mark.parametrize("settings", [{}, BY_TREATMENT])
def test_units_treated_before_their_first_row_are_left_out_and_counted(panel, base, settings):
    first = panel[panel["id"] == 0]
    always, late = first.assign(id=500, start=2009), first.assign(id=501, start=2016).tail(5)
    result = estimate(with_treatment(pd.concat([panel, always, late])), **settings)
    assert_same(result, base)
    assert result.n == len(panel) and result.diagnostics["rows_already_treated"] == 15
    assert "2 units ('500', '501')" in result.summary() and "already_treated" not in codes(result)


def test_leaving_out_most_of_the_treated_is_a_warning(panel):
    assert "units" in message(
        estimate(panel, where={"year": {"at_least": 2016}}), "already_treated"
    )


@pytest.mark.parametrize("comparison", ["not_yet_treated", "never_treated"])
def test_without_never_treated_units_the_last_cohort_is_the_comparison(panel, comparison):
    frame = panel.assign(y=panel["y"].where(panel["start"] > 0))
    result = estimate(frame, comparison=comparison)
    assert_same(result, estimate(panel.query("start > 0 and year < 2018"), comparison=comparison))
    assert result.diagnostics["periods_lost"] == [2018, 2019, 2020]
    assert "2018, 2019, 2020" in message(result, "no_never_treated")


def test_a_start_between_two_surveys_and_periods_two_years_apart(panel):
    frame = panel[panel["year"] % 2 == 1]
    result = estimate(frame)
    moved = estimate(frame.assign(start=frame["start"] + (frame["start"] > 0)))
    assert list(table(moved).index) == [-8, -6, -4, 0, 2, 4]
    assert list(table(result).index) == [-7, -5, -3, 1, 3, 5]
    assert list(table(result, "by_cohort").index) == [2014, 2016, 2018]
    assert (result.estimate, result.std_error) == pytest.approx((moved.estimate, moved.std_error))
    np.testing.assert_allclose(table(result)[NUMBERS], table(moved)[NUMBERS])
    assert result.diagnostics["breakdown"] == moved.diagnostics["breakdown"]


def test_uneven_periods_run_and_say_why_they_have_no_bounds(panel):
    result = estimate(panel[panel["year"] != 2015])
    assert "unevenly spaced" in result.diagnostics["sensitivity_verdict"]
    assert result.diagnostics["pre_trend_p_value"] > 0


QUARTERS = pd.period_range("2019Q3", periods=10, freq="Q")
MONTHS = pd.period_range("2019-08", periods=10, freq="M")
SPELLINGS = {
    "quarters": QUARTERS.strftime("%YQ%q"),
    "quarter first": QUARTERS.strftime("Q%q %Y"),
    "packed quarters": QUARTERS.strftime("%Y%q").astype(int),
    "padded quarters": QUARTERS.strftime("%Y0%q").astype(int),
    "dotted quarters": QUARTERS.strftime("%Y.%q").astype(float),
    "half-years": [20110 + 10 * (half // 2) + half % 2 + 1 for half in range(10)],
    "packed weeks": [*range(201949, 201953), *range(202001, 202007)],
    "a week 53": [*range(202051, 202054), *range(202101, 202108)],
    "a week 53 of another calendar": [*range(201451, 201454), *range(201501, 201508)],
    "a week 0": [201951, 201952, *range(202000, 202008)],
    "dotted weeks": [2019.51, 2019.52, *(round(2020 + week / 100, 2) for week in range(1, 9))],
    "thirteen a year": [201912, 201913, *range(202001, 202009)],
    "periods": QUARTERS,
    "quarter ends": QUARTERS.end_time.normalize(),
    "months": MONTHS.strftime("%b %Y"),
    "packed months": MONTHS.strftime("%Y%m").astype(int),
    "day first": MONTHS.strftime("01/%m/%Y"),
    "weeks": pd.date_range("2020-12-07", periods=10, freq="7D"),
    "numbered weeks": pd.date_range("2020-12-07", periods=10, freq="7D").strftime("%G-W%V"),
    "zoned days": pd.date_range("2021-03-24", periods=10, tz="Europe/Paris"),
    "years": pd.date_range("2011", periods=10, freq="YS").date,
    "waves": [f"wave {number}" for number in range(3, 13)],
    "ordered": pd.Categorical(list("jihgfedcba"), list("jihgfedcba"), ordered=True),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_dates_and_quarters_give_the_same_result_as_numbers(panel, base, name):
    spelled = pd.Series(SPELLINGS[name], index=range(2011, 2021))
    frame = panel.assign(year=panel["year"].map(spelled), start=panel["start"].map(spelled))
    result = estimate(frame.sample(frac=1, random_state=0))
    assert_same(result, base)
    assert list(table(result).index) == list(table(base).index)
    json.dumps(result.to_dict(), allow_nan=False)


def test_rounded_fractions_of_a_year_share_their_event_times(panel, base):
    spelled = {year: round(2020 + (year - 2011) / 12, 3) for year in range(2011, 2021)}
    frame = panel.assign(year=panel["year"].map(spelled), start=panel["start"].map(spelled))
    assert_same(estimate(frame), base)


def test_starts_may_be_years_among_dates_but_not_anything(panel, base):
    dated = panel.assign(year=pd.to_datetime(panel["year"].astype(str) + "-06-30"))
    assert_same(estimate(dated), base)
    with pytest.raises(InputError, match="'start' has 'soon', which can't be placed"):
        estimate(panel.assign(start=panel["start"].astype(str).replace("2016", "soon")))
    with pytest.raises(InputError, match=r"'year' has values such as 'spring'.*order"):
        estimate(panel.assign(year=panel["year"].astype(str).replace("2016", "spring")))


def test_periods_through_zero_make_a_start_of_zero_doubtful(panel):
    starts = (panel["start"] - 2016).where(panel["start"] > 0)
    assert "unclear_start" in codes(estimate(panel.assign(year=panel["year"] - 2016, start=starts)))


@pytest.mark.parametrize("gap", [2012, 2015, 2017])
def test_a_unit_with_a_gap_keeps_its_other_periods(panel, gap):
    """2015 is the cohort's base period."""
    unit = panel.loc[panel["start"] == 2016, "id"].iloc[0]
    frame = panel[(panel["id"] != unit) | (panel["year"] != gap)]
    moved = frame.assign(y=frame["y"] + 1.0 * ((frame["id"] == unit) & (frame["year"] == 2019)))
    change = estimate(moved).estimate - estimate(frame).estimate
    assert change == pytest.approx(1 / with_treatment(frame)["on"].sum())


def test_units_that_come_and_go_leave_their_levels_out_of_the_estimate():
    frame = draw("gaps", 1000)
    levels = np.random.default_rng(0).normal(size=100)[frame["id"]]
    assert_same(estimate(frame.assign(y=frame["y"] + 100 * levels)), estimate(frame), rtol=1e-7)


def test_a_gap_just_before_the_first_treated_row_is_reported(panel):
    frame = with_treatment(panel)
    unit = frame.loc[frame["start"] == 2016, "id"].iloc[0]
    result = estimate(frame[(frame["id"] != unit) | (frame["year"] != 2016)], **BY_TREATMENT)
    assert message(result, "unclear_start").startswith("1 of")


def test_a_covariate_that_is_filled_in_only_at_first_is_carried_forward(panel):
    frame = panel.assign(x1=panel["x1"].where(panel["year"] == 2011))
    assert_same(estimate(frame, covariates=["x1"]), estimate(panel, covariates=["x1"]))


@pytest.mark.parametrize("role", ["unit", "cluster"])
def test_a_treatment_that_switches_off_is_refused_with_the_unit(panel, role):
    frame = with_treatment(panel).assign(id=lambda f: "firm " + f["id"].astype(str))
    name = frame.loc[frame["start"] == 2014, "id"].iloc[-1]
    frame.loc[(frame["id"] == name) & (frame["year"] == 2017), "on"] = 0
    with pytest.raises(
        InputError, match=f"'{name}', which is treated in 2014 and untreated in 2017"
    ):
        estimate(frame, **BY_TREATMENT | {"unit": None, role: "id"})


def test_a_unit_with_two_starts_or_two_clusters_is_refused_by_name(panel):
    last = (panel["id"] == 42) & (panel["year"] == 2020)
    with pytest.raises(InputError, match=r"'start' changes.*such as '42'"):
        estimate(panel.assign(start=panel["start"].mask(last, 2019)))
    with pytest.raises(InputError, match=r"'site' changes.*such as '42'"):
        estimate(panel.assign(site=panel["id"] // 2 + last), cluster="site")


@pytest.mark.parametrize(
    ("rows", "settings", "words"),
    [
        ("year == 2015", {}, "at least two periods"),
        ("start == 0", {}, "Nobody's treatment in 'start' starts"),
        ("start == 2016", {}, "Nobody is left untreated.*2016"),
        ("year > 0", {"anticipation": 8}, "lower anticipation"),
        ("start == 2016 or id == @never", {}, "comparison group has 1 unit"),
        ("year > 0", {"first_treated": None}, "exactly one of 'first_treated'"),
        ("year > 0", {**BY_TREATMENT, "unit": None}, "needs 'unit' or 'cluster'"),
        ("year > 0", {"nuisance": "forest"}, "no first stage"),
        ("year > 0", {"folds": 3, "covariates": ["x1"]}, "'folds' applies only"),
        ("year > 0", {"smoothness": 1, "diagnostics": False}, "'smoothness' sets a diagnostic"),
        ("year > 0", {"same_cohorts": [1, 3]}, "event time 0"),
    ],
)
def test_what_identifies_no_effect_is_refused(panel, rows, settings, words):
    never = panel.loc[panel["start"] == 0, "id"].iloc[0]
    with pytest.raises(InputError, match=words):
        estimate(with_treatment(panel).query(rows, local_dict={"never": never}), **settings)


@pytest.mark.parametrize("unit", ["id", None])
def test_a_cohort_and_period_without_rows_is_named_and_left_out(panel, unit):
    result = estimate(panel.query("start != 2016 or year != 2018"), unit=unit)
    [gap] = result.diagnostics["not_estimated"]
    assert (gap["cohort"], gap["period"]) == (2016, 2018)
    assert "cohort 2016 in 2018" in message(result, "comparisons_left_out")
    cells, sizes = (
        table(result, "by_cohort_and_period").reset_index(),
        panel["start"].value_counts(),
    )
    treated = cells[cells["period"] >= cells["cohort"]]
    weights = sizes[treated["cohort"]]
    assert result.estimate == pytest.approx(np.average(treated["estimate"], weights=weights))


def test_a_cohort_of_one_cluster_counts_and_its_noise_is_not_ignored():
    frame = draw("small_cohorts")
    result, textbook = estimate(frame), estimate(frame, small_sample=False)
    lone = (frame["start"] == 2018) & (frame["year"] == 2020)
    moved = estimate(frame.assign(y=frame["y"] + lone)).estimate
    assert moved - result.estimate == pytest.approx(1 / with_treatment(frame)["on"].sum())
    own, ignored = (table(r, "by_cohort").loc[2018] for r in (result, textbook))
    outcomes = frame[frame["start"] == 0].pivot(index="id", columns="year", values="y")
    spread = (outcomes[[2018, 2019, 2020]].mean(axis=1) - outcomes[2017]).std()
    assert own["std_error"] == pytest.approx(spread * np.sqrt(1 + 1 / 34))
    assert "one cluster" in own["note"]
    assert ignored[["std_error", "conf_low", "band_low"]].isna().all()


@pytest.mark.parametrize("anticipation", [0, 1])
def test_the_periods_before_have_the_same_base_and_sign(panel, anticipation):
    drift = (panel["start"] > 0) * (panel["year"] - panel["start"])
    settings = {"comparison": "never_treated", "anticipation": anticipation}
    plain, drifting = (estimate(panel.assign(y=panel["y"] + k * drift), **settings) for k in (0, 1))
    gaps = table(drifting)["estimate"] - table(plain)["estimate"]
    np.testing.assert_allclose(gaps, gaps.index + 1 + anticipation)
    assert "pre_trends" in codes(drifting) and -1 - anticipation not in gaps.index


@pytest.mark.parametrize("nuisance", ["parametric", "linear"])
def test_the_cluster_as_a_covariate_is_adjusted_for(nuisance):
    frame = draw("survey", 6000)
    levels = np.random.default_rng(0).normal(size=60)[frame["state"]]
    settings = {"unit": None, "cluster": "state", "covariates": ["age", "state"]}
    plain, shifted = (
        estimate(frame.assign(y=frame["y"] + k * levels), **settings, nuisance=nuisance)
        for k in (0, 50)
    )
    assert_same(shifted, plain, rtol=1e-6)
    assert "poor_overlap" not in codes(plain)


def test_covariates_that_set_a_cohort_apart_are_reported(panel):
    frame = panel.assign(x1=panel["x1"] + 50 * (panel["start"] == 2014))
    assert "poor_overlap" in codes(estimate(frame, covariates=["x1"]))


def test_an_outcome_with_no_events_among_the_treated_keeps_a_wide_interval(panel):
    events = (np.random.default_rng(0).random(len(panel)) < 0.02) & (panel["start"] == 0)
    result = estimate(panel.assign(y=events))
    assert remarks_on_few_events(result)
    assert result.conf_high - result.conf_low > 4 * result.std_error
    json.dumps(result.to_dict(), allow_nan=False)


def test_the_tables_need_neither_diagnostics_nor_draws(panel, base):
    bare = estimate(panel, diagnostics=False)
    assert bare.diagnostics["by_event_time"] == base.diagnostics["by_event_time"]
    events, narrow = table(base), table(estimate(panel, level=0.8))
    assert (events["band_low"] < events["conf_low"]).all()
    assert (events[["band_low", "conf_low"]] < narrow[["band_low", "conf_low"]]).all(axis=None)


@pytest.mark.parametrize(("periods", "cohorts"), [(2001, 1), (1000, 101)])
def test_too_many_periods_or_comparisons_are_refused(periods, cohorts):
    unit, year = np.divmod(np.arange(periods * (cohorts + 1)), periods)
    frame = pd.DataFrame({"id": unit, "year": year, "start": unit, "y": np.sin(unit + year)})
    with pytest.raises(InputError, match=f"{periods:,} periods.*longer periods"):
        estimate(frame)


def test_did_on_more_periods_points_here(panel):
    frame = panel.assign(d=panel["start"] > 0)
    with pytest.raises(InputError, match="event_study"):
        effectflow.estimate(frame, design="did", outcome="y", group="d", period="year")
