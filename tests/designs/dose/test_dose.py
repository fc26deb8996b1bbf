import calendar

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

import effectflow
from effectflow import InputError
from effectflow.designs.scenarios import get_scenario

STUDY = {"design": "dose", "outcome": "y", "treatment": "d", "bootstrap": 0}
COVARIATES = ["x1", "x2", "x3"]


def estimate(frame, **changes):
    return effectflow.estimate(frame, **STUDY | changes)


def prices(rows=600):
    frame, rng = get_scenario("dose.price").draw(rows), np.random.default_rng(0)
    levels = {
        name: rng.integers(count, size=rows) for name, count in [("a", 30), ("b", 9), ("c", 4)]
    }
    return frame.assign(**levels, w=rng.uniform(1, 3, rows))


def codes(result):
    return {warning.code for warning in result.warnings}


def test_the_headline_and_its_sensitivity_match_doubleml():
    from doubleml import DoubleMLData, DoubleMLPLR

    frame, line = prices(), LinearRegression()
    ours = estimate(frame, covariates=COVARIATES, nuisance=line, repeats=1, small_sample=False)
    folds = ours.rows()["fold"].to_numpy()
    data = DoubleMLData(frame, "y", "d", COVARIATES)
    theirs = DoubleMLPLR(data, line, line, draw_sample_splitting=False)
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(1, 6)]
    theirs.set_sample_splitting(splits).fit().sensitivity_analysis(0.03, 0.03)
    assert (ours.estimate, ours.std_error) == pytest.approx((*theirs.coef, *theirs.se), rel=1e-9)
    bounds, found = theirs.sensitivity_params, ours.diagnostics
    assert found["sensitivity_bounds"]["low"] == pytest.approx(bounds["theta"]["lower"][0])
    assert found["robustness_value"] == pytest.approx(bounds["rv"][0], abs=1e-4)


def test_absorbing_equals_dummies_with_weights_and_clusters():
    frame = prices()
    study = {"covariates": COVARIATES, "fixed_effects": ["a", "b", "c"], "weights": "w"}
    ours = estimate(frame, **study, cluster="b", nuisance="parametric", small_sample=False)
    model = smf.wls("y ~ d + x1 + x2 + x3 + C(a) + C(b) + C(c)", frame, weights=frame.w)
    plain = model.fit(cov_type="cluster", cov_kwds={"groups": frame.b, "use_correction": False})
    assert (ours.estimate, ours.std_error) == pytest.approx((plain.params["d"], plain.bse["d"]))


def test_the_correction_is_hc2_for_rows_and_one_fixed_effect():
    frame = prices(150).loc[lambda f: f.duplicated("a", keep=False)]
    ours = estimate(frame, covariates=COVARIATES, fixed_effects="a", nuisance="parametric")
    plain = smf.ols("y ~ d + x1 + x2 + x3 + C(a)", frame).fit(cov_type="HC2")
    assert ours.std_error == pytest.approx(plain.bse["d"])


def test_singletons_are_dropped_until_none_is_left_and_counted():
    frame = prices()
    frame.loc[[0, 1], "a"], frame.loc[1, "b"] = 100, 100
    frame.loc[2:99, "a"] = np.arange(200, 298)
    result = estimate(frame, fixed_effects=["a", "b"])
    assert result.to_dict()["data"]["rows_dropped"] == {"singleton in a fixed effect": 100}
    assert result.tidy().equals(estimate(frame[100:], fixed_effects=["a", "b"]).tidy())
    assert "many_rows_dropped" not in codes(result)


def test_the_models_remove_curved_confounding_within_fixed_effects():
    frame = prices(3000).assign(d=lambda f: f.d + f.a, y=lambda f: f.y + 3 * f.a)
    result = estimate(frame, covariates=COVARIATES, fixed_effects=["a", "b"], repeats=1)
    assert result.conf_low < -2 < result.conf_high < result.tidy().conf_low[1]


@pytest.mark.parametrize(("name", "rows"), [("panel", 450), ("crossed", 1200)])
def test_it_covers_with_uneven_clusters_and_with_two_ways(name, rows):
    found = get_scenario(f"dose.{name}")
    frames = (found.draw(rows, replication=number) for number in range(100))
    results = [estimate(frame, **found.settings, diagnostics=False) for frame in frames]
    assert np.mean([r.conf_low <= found.truth <= r.conf_high for r in results]) >= 0.91


def test_the_band_holds_the_curve_and_the_test_sees_the_bend():
    found, held = get_scenario("dose.saturating"), []
    for number in range(40):
        frame = found.draw(500, replication=number).assign(x1=lambda f: np.cos(np.pi * f.x1))
        result = estimate(frame, covariates=COVARIATES, nuisance="parametric")
        curve = pd.DataFrame(result.diagnostics["curve"])
        truth = curve.dose - 0.2 * curve.dose**2 - (frame.d - 0.2 * frame.d**2).mean()
        held.append(truth.between(curve.band_low, curve.band_high).all())
        assert "curved_response" in codes(result)
    assert np.mean(held) >= 0.85


def test_curved_confounding_is_no_curved_response():
    result = estimate(prices(3000), covariates=COVARIATES, repeats=1)
    curve = pd.DataFrame(result.diagnostics["curve"])
    line = -2 * (curve.dose - prices(3000).d.mean())
    assert line.between(curve.band_low, curve.band_high).all()
    assert "curved_response" not in codes(result)


@pytest.mark.parametrize("values", [[0, 5], [0, 1, 2], [0] * 30 + list(range(1, 9))])
def test_a_dose_with_few_values_or_many_zeros_has_a_curve(values):
    rng = np.random.default_rng(0)
    d = rng.choice(values, 500)
    result = estimate(pd.DataFrame({"d": d, "y": 2 * d + rng.normal(size=500)}))
    curve = pd.DataFrame(result.diagnostics["curve"])
    assert list(curve.dose) == sorted(set(values))
    assert (2 * (curve.dose - d.mean())).between(curve.band_low, curve.band_high).all()
    assert (result.diagnostics["straight_line_p_value"] is None) == (len(values) == 2)


@given(scale=st.floats(0.001, 1000), shift=st.floats(-100, 100), sign=st.sampled_from([-1, 1]))
def test_the_doses_units_carry_over(scale, shift, sign):
    frame, study = prices(250), {"covariates": "x*", "nuisance": "parametric"}
    base = estimate(frame, **study)
    moved = estimate(frame.assign(d=sign * scale * frame.d + shift), **study)
    assert moved.estimate * sign * scale == pytest.approx(base.estimate)
    before, after = (pd.DataFrame(r.diagnostics["curve"]).estimate for r in (base, moved))
    np.testing.assert_allclose(after[::sign], before, atol=1e-6)


@pytest.mark.parametrize(
    ("dose", "changes", "words"),
    [
        (lambda f: np.where(f.a % 2, "low", "high"), {}, "'d'.*number"),
        (3.5, {}, "'d' is 3.5 in all"),
        (lambda f: f.a * 0.1, {"fixed_effects": ["b", "a"]}, "'d' is absorbed by .* of 'a',"),
        (lambda f: f.a + f.b, {"fixed_effects": ["b", "a"]}, "absorbed by .* 'b'.* 'a'"),
        (lambda f: f.x1 + f.x2, {"covariates": "x*"}, "'d' is determined by the covariates"),
        (lambda f: f.y / 2, {}, "determine it exactly"),
    ],
)
@pytest.mark.parametrize("rows", [200, 50_000])
def test_a_dose_with_nothing_to_use_is_refused_by_name(dose, changes, words, rows):
    with pytest.raises(InputError, match=words):
        estimate(prices(rows).assign(d=dose), **changes)


def test_little_variation_and_a_far_out_dose_are_noticed():
    frame = prices()
    tied = estimate(frame.assign(d=frame.d + 30 * frame.a), fixed_effects="a")
    assert "little_variation" in codes(tied)
    assert "concentrated_dose" in codes(
        estimate(frame.assign(d=frame.d.mask(frame.index == 3, 500)))
    )


@pytest.mark.parametrize(
    ("starts", "warned"), [([3, 6, 99], True), ([4, 99], False), ("at random", False)]
)
@pytest.mark.parametrize("years", [range(9), calendar.month_abbr[1:10]])
def test_staggered_starts_are_pointed_to_event_study(starts, warned, years):
    rng, (unit, time) = np.random.default_rng(0), np.indices((30, 9)).reshape(2, -1)
    d = rng.random(270) < 0.4 if starts == "at random" else time >= np.resize(starts, 30)[unit]
    frame = pd.DataFrame({"unit": unit, "year": np.array(years)[time], "d": d})
    result = estimate(frame.assign(y=rng.normal(size=270)), fixed_effects=["year", "unit"])
    said = [w.message for w in result.warnings if w.code == "staggered_starts"]
    assert ["event_study" in text and "units of 'unit'" in text for text in said] == [True] * warned
