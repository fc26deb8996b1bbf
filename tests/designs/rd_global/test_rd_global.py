from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import effectflow
from effectflow import InputError
from effectflow.analysis.pipeline import Analysis
from effectflow.analysis.runner import LocalRunner
from effectflow.analysis.studies import parse_settings
from effectflow.designs.rd_global import equations, kernels
from effectflow.designs.rd_global.spline import Basis
from effectflow.designs.scenarios import get_scenario
from effectflow.inference.bootstrap import resampling_counts
from effectflow.scores.folds import assign_folds
from effectflow.simulation import montecarlo
from tests.cases.rd_global import CASE, SCENARIO
from tests.designs.rd_global import reference
from tests.designs.rd_global.studies import QUICK, prepared
from tests.real_data import PROBATION, TURKEY


def plain_fit(sample, settings, counts=1):
    score = sample.roles["score"]
    return reference.fit(
        sample.outcome,
        score >= 0,
        sample.covariates().matrix,
        score,
        sample.covariates("score_covariates").matrix,
        assign_folds(sample.clusters, 3, 1, settings.seed)[0],
        settings.knots,
        settings.trim,
        settings.variance == "local",
        sample.weights * counts,
        sample.clusters,
    )


@pytest.fixture(scope="module")
def sites():
    frame = get_scenario("rd_global.clustered").draw(1500)
    return frame.assign(w=np.random.default_rng(1).uniform(0.2, 3, len(frame)))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"variance": "local"},
        {"weights": "w", "cluster": "site", "variance": "local"},
        {"score_covariates": ["x1", "w"], "trim": 0.9, "knots": 7},
    ],
)
def test_one_split_matches_the_dense_reference(sites, changes):
    data, settings = prepared(sites, **changes)
    record = Analysis.of(data, settings).estimate(LocalRunner())
    expected = plain_fit(data.sample, settings)
    assert (record.estimate, record.std_error) == pytest.approx(expected, rel=1e-7)


def test_a_bootstrap_draw_is_a_refit_with_whole_clusters_resampled(sites):
    data, settings = prepared(sites, cluster="site", bootstrap=40)
    analysis, sample = Analysis.of(data, settings), data.sample
    fit, draws = LocalRunner().run([analysis.plan.final, *analysis.inference])
    refits = [
        plain_fit(sample, settings, resampling_counts(100, 0, draw)[sample.clusters])[0]
        for draw in range(40)
    ]
    # The reference also re-estimates the trimming bound, which the draws hold fixed.
    assert np.corrcoef(refits, draws[:, 0])[0, 1] > 0.98
    assert np.mean(refits) == pytest.approx(fit.estimates[0].value + draws.mean(), abs=0.02)


@given(intervals=st.integers(1, 30), bound=st.floats(0.01, 100), seed=st.integers(0, 99))
def test_the_closed_form_splines_are_scipys(intervals, bound, seed):
    rng = np.random.default_rng(seed)
    points = np.r_[rng.uniform(-bound, bound, 50), -bound, bound]
    coefficients, values = rng.normal(size=intervals + 3), np.empty((intervals + 3, 52))
    basis = Basis(points, bound, intervals)
    basis.write(values, np.ones(52))
    spline = reference.BSpline(reference.knots(bound, intervals), coefficients, 3)
    np.testing.assert_allclose(values.T, reference.splines(points, bound, intervals), atol=1e-10)
    np.testing.assert_allclose(basis.value(coefficients), spline(points), atol=1e-9)
    np.testing.assert_allclose(basis.slope(coefficients), spline(points, 1), atol=1e-7)


@given(
    rows=st.integers(1, 400),
    covariates=st.integers(1, 9),
    splines=st.integers(4, 15),
    stacked=st.booleans(),
)
def test_the_compiled_cross_products_are_numpys(rows, covariates, splines, stacked):
    rng = np.random.default_rng(rows)
    linear, scoring = rng.normal(size=(2, covariates + 2, rows))
    data = equations.Rows(linear, scoring, rng.poisson(1, rows) * rng.uniform(size=rows))
    gamma, variance = rng.normal(0, 0.3, covariates + 1), rng.uniform(0.5, 2, splines)
    spline = rng.normal(size=splines) if stacked else None
    equation = equations.Equation(gamma, 2.0, variance, spline)
    expected = equations.cross_products(data, equation)
    np.testing.assert_allclose(kernels.cross_products(data, equation), expected, atol=1e-9)


def test_intervals_cover_a_known_effect_and_errors_match_the_spread():
    settings = parse_settings({**SCENARIO.settings, **QUICK, "repeats": 3})
    done = montecarlo.replicate_scenario("rd_global.linear", 1000, settings, 0, 150)
    [found] = montecarlo.summarize(done, 1.0, 0.95).estimators
    assert abs(found.bias.value) < 3 * found.bias.mc_error
    assert found.coverage.value > 0.95 - 3 * (0.95 * 0.05 / 150) ** 0.5
    assert abs(found.mean_std_error.value - found.sd.value) < 3 * found.sd.mc_error


@given(shift=st.floats(-1e4, 1e4), scale=st.floats(1e-3, 1e3), seed=st.integers(0, 99))
def test_the_scores_units_change_nothing(shift, scale, seed):
    frame = SCENARIO.draw(600, seed)
    moved = CASE.estimate(frame.assign(score=frame.score * scale + shift), cutoff=shift, **QUICK)
    base = CASE.estimate(frame, **QUICK)
    assert (moved.estimate, moved.std_error) == pytest.approx(
        (base.estimate, base.std_error), rel=1e-6
    )


@given(effect=st.floats(-5, 5), slope=st.floats(-5, 5))
def test_an_added_effect_is_recovered_exactly(effect, slope):
    data, settings = prepared(SCENARIO.draw(600))
    sample = data.sample
    outcome = sample.outcome + effect * (sample.roles["score"] >= 0)
    outcome += slope * sample.covariates().matrix[:, 0]
    changed = replace(data, sample=replace(sample, outcome=outcome))
    before, after = (Analysis.of(d, settings).estimate(LocalRunner()) for d in (data, changed))
    assert after.estimate - before.estimate == pytest.approx(effect, abs=1e-8)
    assert after.std_error == pytest.approx(before.std_error)


def test_the_sign_and_the_ties_follow_treated():
    frame = SCENARIO.draw(1500)
    frame["score"] = frame.score.round()
    sides = ("at_or_above", "below", "above", "at_or_below")
    found = {side: CASE.estimate(frame, treated=side, **QUICK).estimate for side in sides}
    assert found["at_or_above"] == pytest.approx(-found["below"])
    assert found["above"] == pytest.approx(-found["at_or_below"])
    assert found["above"] != pytest.approx(found["at_or_above"], abs=0.05)
    assert found["above"] == pytest.approx(CASE.estimate(frame, cutoff=0.5, **QUICK).estimate)


def test_a_cutoff_outside_the_scores_is_refused():
    with pytest.raises(InputError, match="cutoff"):
        CASE.estimate(cutoff=50)


def test_three_distinct_scores_a_side_are_refused_with_the_count():
    frame = SCENARIO.draw(900)
    with pytest.raises(InputError, match="3 distinct"):
        CASE.estimate(frame.assign(score=np.floor(frame.score).clip(-3, 2)))


def test_covariates_that_do_not_predict_the_score_are_refused_and_weak_ones_warned_of():
    frame = SCENARIO.draw(3000)
    noise = np.random.default_rng(0).normal(size=3000)
    noise -= np.polyval(np.polyfit(frame.score, noise, 1), frame.score)
    with pytest.raises(InputError, match="don't predict the score"):
        CASE.estimate(frame.assign(z=noise), score_covariates=["z"])
    weak = CASE.estimate(frame.assign(z=noise + 0.06 * frame.score), score_covariates=["z"])
    assert "weak_score_model" in {warning.code for warning in weak.warnings}


def test_a_covariate_that_is_the_treatment_is_refused_by_name():
    frame = SCENARIO.draw(900)
    with pytest.raises(InputError, match=r"'side'.*exactly"):
        CASE.estimate(frame.assign(side=frame.score >= 0), covariates=["x1", "side"])


def test_probation(shared):
    result = effectflow.estimate(shared / "data/probation.csv", **PROBATION, **QUICK)
    assert 0.265 <= result.estimate <= 0.290
    assert 0.015 <= result.std_error <= 0.019


def test_turkey(shared):
    result = effectflow.estimate(shared / "data/turkey.csv", **TURKEY, **QUICK)
    assert 0.4 <= result.estimate <= 0.9
    assert result.conf_low < 0 < result.conf_high
