"""Chosen event times and cohorts, all earlier periods as the base, and covariates that change."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import effectflow
from effectflow import InputError
from tests.designs.event_study import plain
from tests.designs.event_study.studies import assert_same, codes, draw, estimate, message, table


@pytest.fixture(scope="module")
def panel():
    return draw("staggered", 1500).assign(w=lambda frame: 1 + frame["id"] % 3)


@pytest.mark.parametrize(
    ("chosen", "covers"),
    [
        ({"event_times": [1, 3]}, lambda g, t: 1 <= t - g <= 3),
        ({"event_times": 1}, lambda g, t: 0 <= t - g <= 1),
        ({"cohorts": [2014, "2018"]}, lambda g, t: t >= g != 2016),
        ({"cohorts": 2016.0, "event_times": [2, 99]}, lambda g, t: g == 2016 and t >= 2018),
    ],
)
def test_the_headline_averages_the_chosen_cells(panel, chosen, covers):
    result = estimate(panel, covariates=["x1"], weights="w", **chosen)
    assert result.estimate == pytest.approx(plain.average(plain.cells(panel, ["x1"]), covers))
    unviolated = result.diagnostics["sensitivity"][0]
    assert unviolated["conf_low"] == pytest.approx(result.conf_low)


def test_one_event_time_or_cohort_is_its_row_of_the_table(panel):
    whole = estimate(panel)
    for result, row in (
        (estimate(panel, event_times=[2, 2]), table(whole).loc[2]),
        (estimate(panel, cohorts=[2016]), table(whole, "by_cohort").loc[2016]),
    ):
        assert (result.estimate, result.conf_low) == pytest.approx(
            tuple(row[["estimate", "conf_low"]])
        )


def test_the_bounds_follow_the_chosen_event_times(panel):
    whole, first = estimate(panel), estimate(panel, event_times=0)
    expected = whole.diagnostics["breakdown"]["event time 0"]
    assert first.diagnostics["breakdown"]["average"] == pytest.approx(expected, rel=1e-3)


def test_a_cohort_may_be_named_by_its_date(panel):
    dated = panel.assign(year=pd.to_datetime(panel["year"].astype(str)))
    assert_same(estimate(dated, cohorts=[pd.Timestamp("2016")]), estimate(panel, cohorts=[2016]))


@pytest.mark.parametrize(
    ("chosen", "words"),
    [
        ({"event_times": [-2, 3]}, "from 0 on"),
        ({"event_times": [20, 30]}, "run from 0 to 6"),
        ({"event_times": [4, 5], "same_cohorts": 2}, "under same_cohorts run from 0 to 2"),
        ({"cohorts": [2015]}, "'2015'.*among '2014', '2016'"),
        ({"time_varying": ["x1"], "unit": None}, "needs 'unit'"),
        ({"time_varying": ["id"]}, "List it in 'covariates'"),
    ],
)
def test_what_cannot_be_chosen_is_refused(panel, chosen, words):
    with pytest.raises(InputError, match=words):
        estimate(panel, **chosen)


def test_the_covariance_is_that_of_the_units_own_changes():
    frame = draw("unadjusted", 1000).query("start in (0, 2016)")
    found = table(estimate(frame), "event_time_covariance")
    wide = frame.pivot(index=["start", "id"], columns="year", values="y")
    changes = wide.sub(wide.pop(2015), axis=0)
    expected = sum(group.cov() / len(group) for _, group in changes.groupby("start"))
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert list(found.columns) == [str(time) for time in found.index]


def test_the_bounds_are_cited_only_when_they_were_computed(panel):
    assert estimate(panel).methods().count("Rambachan") == 2
    assert "Rambachan" not in estimate(panel, diagnostics=False).methods()
    assert "Rambachan" not in estimate(panel.query("year in (2017, 2018)")).methods()


def test_one_or_two_treated_units_are_pointed_to_synthetic():
    frame = draw("one_state")
    for treated in (1, 2, 3):
        result = estimate(frame.assign(start=2016 * (frame["id"] < treated)))
        assert ("synthetic" in result.summary()) == (treated < 3)


def test_all_bases_with_one_start_is_the_regression():
    frame = draw("unadjusted", 1000).query("start in (0, 2016)")
    result = estimate(frame, base_period="all")
    rows = result.tidy().set_index("estimator")[["estimate", "std_error"]]
    np.testing.assert_allclose(rows.loc["doubly_robust"], rows.loc["twfe"])
    before = table(result)["estimate"].loc[:-1]
    assert len(before) == 5 and before.sum() == pytest.approx(0, abs=1e-12)
    for name in ("pre_trend_p_value", "breakdown"):
        assert result.diagnostics[name] == estimate(frame).diagnostics[name]


@pytest.mark.parametrize("covariates", [[], ["x1"]])
def test_all_bases_agree_with_the_plain_version_by_either_route(panel, covariates):
    """A unit that is treated throughout, with one row, makes the panel incomplete."""
    chosen = {"covariates": covariates, "weights": "w", "base_period": "all", "small_sample": False}
    result = estimate(panel, **chosen)
    assert_same(
        estimate(pd.concat([panel, panel.head(1).assign(id=-1, start=1)]), **chosen), result, 1e-6
    )
    means = panel[panel["year"] < 2016].groupby("id")["y"].mean()
    rebased = panel.assign(y=panel["y"].mask(panel["year"] == 2015, panel["id"].map(means)))
    expected = plain.average(plain.cells(rebased, covariates), lambda g, t: t >= g == 2016)
    assert table(result, "by_cohort")["estimate"][2016] == pytest.approx(expected)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(["id", None]), st.sampled_from([[], ["x1"]]))
def test_all_bases_ignore_levels_and_common_shocks_despite_gaps(seed, unit, covariates):
    frame, rng = (
        draw("gaps", 1500).query("year > 2012 and year < 2019"),
        np.random.default_rng(seed),
    )
    shocks = rng.normal(size=3000)[frame["year"]] + rng.normal(size=3000)[frame[unit or "start"]]
    chosen = {"unit": unit, "covariates": covariates, "base_period": "all", "diagnostics": False}
    chosen["comparison"] = "not_yet_treated" if unit else "never_treated"  # a pool's mix may vary
    shocked = estimate(frame.assign(y=frame["y"] + 10 * shocks), **chosen)
    assert shocked.estimate == pytest.approx(estimate(frame, **chosen).estimate)


def priced(push, seed=0):
    """The price adds to the outcome, and rises by `push` with the treatment, whose effect is 1."""
    rng, (unit, year) = np.random.default_rng(seed), np.divmod(np.arange(2400), 6)
    start = np.array([0, 0, 2, 4])[unit % 4]
    on = (start > 0) & (year >= start)
    price = rng.normal(size=2400) + push * on
    y = on + price + np.sin(unit) + year + 0.3 * rng.normal(size=2400)
    columns = {"id": unit, "year": year, "start": start, "price": price, "y": y}
    return pd.DataFrame({**columns, "age": unit % 37 + year})


def test_a_covariate_that_moves_with_the_treatment_is_named_either_way():
    kept, adjusted = (
        estimate(priced(0.5), **{key: ["price"]}) for key in ("covariates", "time_varying")
    )
    assert (kept.estimate, adjusted.estimate) == pytest.approx((1.5, 1), abs=0.15)
    assert "'price' changes" in message(kept, "changing_covariates")
    assert "lacks that part" in message(adjusted, "changing_covariates")


def test_a_covariate_that_only_wanders_gets_a_remark_and_age_gets_none():
    result = estimate(priced(0), covariates=["price", "age"])
    assert not result.warnings and "values of 'price' are adjusted" in result.summary()


def test_did_names_a_covariate_that_moves_with_the_treatment():
    roles = {
        "outcome": "y",
        "group": "group",
        "period": "year",
        "unit": "id",
        "covariates": ["price"],
    }
    for push in (0, 1):
        frame = priced(push).query("year in (1, 2)").assign(group=lambda f: f["start"] == 2)
        result = effectflow.estimate(
            frame, design="did", **roles, nuisance="parametric", bootstrap=0
        )
        assert ("changing_covariates" in codes(result)) == push


def test_changes_are_adjusted_for_as_covariates_of_their_own():
    frame = priced(0.5).query("year in (1, 2)")
    change = frame.groupby("id")["price"].transform(lambda own: own.iloc[1] - own.iloc[0])
    expected = estimate(frame.assign(change=change), covariates=["price", "change"])
    assert_same(estimate(frame, time_varying=["price"]), expected, 1e-6)


@pytest.mark.parametrize("more", [{}, {"base_period": "all"}, {"nuisance": "linear"}])
def test_a_gap_in_a_time_varying_covariate_is_not_filled(more):
    frame = priced(0.5)
    frame.loc[frame.index % 11 == 3, "price"] = np.nan
    result = estimate(frame, time_varying=["price"], **more, diagnostics=False)
    assert result.n <= frame["price"].count()
    assert result.estimate == pytest.approx(1, abs=0.1)
