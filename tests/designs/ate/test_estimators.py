"""The estimators against their formulas, DoubleML, numerical derivatives and simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import harness
from effectflow.designs.ate import comparisons, estimators
from effectflow.learners.index.single_index import index_of, logit_of
from effectflow.learners.training import Training
from tests.designs.ate.studies import by_name, draw, estimate

ESTIMANDS = ("ate", "att", "overlap")
COVARIATES = ["x1", "x2", "x3", "x4"]
STRATA = pd.DataFrame(
    {"x1": [0] * 4 + [1] * 4, "d": [1, 0, 0, 0, 1, 1, 1, 0], "y": [1, 0, 0, 0, 13, 13, 13, 10]}
)


def response(frame):
    x = frame.filter(like="x").to_numpy(float)
    return Training(
        x, frame["d"].to_numpy(int), np.ones(len(x)), np.arange(len(x)), frame["y"].to_numpy(float)
    )


@pytest.mark.parametrize(("estimand", "effect"), [("ate", 2), ("att", 2.5), ("overlap", 2)])
def test_two_strata_give_the_exact_effect_if_either_model_is_right(estimand, effect):
    data, propensity = response(STRATA), np.repeat([0.25, 0.75], 4)
    means = np.repeat([[0.0, 10], [1, 13]], 4, axis=1).T
    for chance, fitted in ((propensity, means), (propensity, means**2), (np.full(8, 0.5), means)):
        weighting = estimators.weighting(data, estimators.both(chance), estimand)
        base, top = (weighting.mean(data.y, fitted, arm) for arm in (0, 1))
        assert (top - base).value == pytest.approx(effect)
    settings = {"estimand": estimand, "estimator": "augmented" if estimand == "att" else "residual"}
    table = by_name(estimate(pd.concat([STRATA] * 20), covariates=["x1"], **settings))
    exact = table.drop(["augmented", "augmented_logit", "raw_difference"])
    np.testing.assert_allclose(exact["estimate"], effect)
    assert table.loc["raw_difference", "estimate"] == pytest.approx(7.5)


@pytest.mark.parametrize("estimand", ["ate", "overlap"])
@pytest.mark.parametrize("centre", [True, False])
def test_the_residual_estimators_are_the_papers_formulas(estimand, centre):
    frame = draw("5a")
    result = estimate(frame, "5a", estimator="residual", estimand=estimand, centre=centre)
    propensity = result.rows()["propensity"]
    gap, outcome = frame["d"] - propensity, frame["y"] - centre * frame["y"].mean()
    variance = propensity * (1 - propensity) if estimand == "ate" else 1
    expected = (outcome * gap / variance).sum() / (gap**2 / variance).sum()
    assert result.estimate == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_the_augmented_estimate_is_the_weighted_score_of_its_exported_rows(estimand):
    frame = draw("survey")
    result = estimate(frame, "survey", estimand=estimand, clip=0.05, small_sample=False)
    rows, d, y, w = result.rows(), frame["d"], frame["y"], frame["weight"]
    p, m0, m1 = rows["propensity"], rows["untreated_mean"], rows["treated_mean"]
    tilt = {"ate": 1, "att": p, "overlap": p * (1 - p)}[estimand]
    who = w * {"ate": 1, "att": d, "overlap": (d - p) ** 2}[estimand]
    parts = [(m1 - m0, who), (y - m1, w * d * tilt / p), (m0 - y, w * (1 - d) * tilt / (1 - p))]
    means = [np.average(values, weights=weights) for values, weights in parts]
    influence = sum(u / u.sum() * (v - mean) for (v, u), mean in zip(parts, means, strict=True))
    assert result.estimate == pytest.approx(sum(means), rel=1e-10)
    np.testing.assert_allclose(rows["influence"], influence, atol=1e-12)
    assert result.std_error == pytest.approx(np.linalg.norm(influence.groupby(frame["site"]).sum()))


@pytest.mark.parametrize(("estimand", "score"), [("ate", "ATE"), ("att", "ATTE")])
def test_doubleml_agrees_given_a_logit_linear_models_and_the_same_folds(estimand, score):
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.linear_model import LinearRegression, LogisticRegression

    frame = draw(rows=2000)
    result = estimate(frame, propensity="logit", estimand=estimand, clip=0.01, small_sample=False)
    fold = result.rows()["fold"].to_numpy()
    logit = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    data = DoubleMLData(frame, "y", "d", COVARIATES)
    peer = DoubleMLIRM(data, LinearRegression(), logit, score=score, normalize_ipw=True)
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(1, 6)]
    peer.set_sample_splitting(splits).fit()
    for ours, theirs in {"propensity": "ml_m", "untreated_mean": "ml_g0"}.items():
        np.testing.assert_allclose(result.rows()[ours], peer.predictions[theirs].ravel(), atol=1e-7)
    # DoubleML normalises the ATE's weights for the ATT too, and takes their sums as known.
    slack = 1e-8 if estimand == "ate" else 0.05 * result.std_error
    assert result.estimate == pytest.approx(peer.coef[0], abs=slack)
    assert result.std_error == pytest.approx(peer.se[0], rel=0.002 if estimand == "ate" else 0.05)


def whole_sample_effect(name, estimand, data, start):
    treatment = Training(data.x, data.arms, data.weights, np.arange(len(data.x)))
    fit = start.refit(start.whitening.rows_of(treatment)).linearized(treatment)
    propensity = np.clip(fit.fitted, 0.1, 0.9)
    if name == "weighted":
        return estimators.weighted(data, propensity, estimand, fit)
    if name == "regression":
        arms = comparisons.arm_regressions(data)
        return comparisons.regression_adjusted(data, arms, estimators.both(propensity), estimand)
    return estimators.residual(data, propensity, estimand, name == "centred", fit)


@pytest.mark.parametrize(
    ("name", "estimand"),
    [
        *((name, estimand) for name in ("centred", "printed") for estimand in ("ate", "overlap")),
        *(("weighted", estimand) for estimand in ESTIMANDS),
        *(("regression", estimand) for estimand in ("ate", "att")),
    ],
)
def test_influence_is_the_derivative_in_a_rows_weight_with_every_model_refitted(name, estimand):
    data = response(draw("curved", 400))
    data = replace(data, weights=np.random.default_rng(0).uniform(0.5, 2, 400))
    treatment = Training(data.x, data.arms, data.weights, np.arange(400))
    start = index_of(treatment, logit_of(treatment), 3)
    influence = whole_sample_effect(name, estimand, data, start).influence
    for row in range(0, 400, 50):
        bump = 1e-3 * data.weights * (np.arange(400) == row)
        up, down = (
            whole_sample_effect(name, estimand, replace(data, weights=weights), start).value
            for weights in (data.weights + bump, data.weights - bump)
        )
        assert influence[row] == pytest.approx((up - down) / 2e-3, rel=1e-4, abs=1e-8)


@given(shift=st.floats(-1000, 1000), estimand=st.sampled_from(ESTIMANDS))
def test_no_estimator_depends_on_the_outcomes_origin(shift, estimand):
    frame = draw(rows=300)
    moved, plain = (
        estimate(frame.assign(y=frame["y"] + by), estimand=estimand, degree=2) for by in (shift, 0)
    )
    pd.testing.assert_frame_equal(moved.tidy(), plain.tidy(), atol=1e-8)


@given(effect=st.floats(-50, 50), estimand=st.sampled_from(ESTIMANDS))
def test_a_constant_added_to_the_treated_outcomes_is_added_to_the_estimate(effect, estimand):
    frame = draw(rows=300)
    moved, plain = (
        estimate(frame.assign(y=frame["y"] + by * frame["d"]), estimand=estimand, degree=1)
        for by in (effect, 0)
    )
    assert (moved.estimate - effect, moved.std_error) == pytest.approx(
        (plain.estimate, plain.std_error)
    )


@pytest.mark.parametrize("estimand", ["ate", "overlap"])
def test_swapping_the_arms_negates_every_estimate(estimand):
    frame = draw("curved")
    plain, swapped = (
        estimate(frame, estimand=estimand, treated_level=level, repeats=2).tidy()
        for level in (1, 0)
    )
    np.testing.assert_allclose(swapped["estimate"], -plain["estimate"], rtol=1e-6)
    np.testing.assert_allclose(swapped["std_error"], plain["std_error"], rtol=1e-6)


def simulated(monkeypatch, name, replications, **changes):
    monkeypatch.setattr(harness, "WORKERS", 1)
    summary = harness.simulate(f"ate.{name}", replications=replications, repeats=1, **changes)
    assert not summary.refused
    return {found.estimator: found for found in summary.estimators}


@pytest.mark.parametrize("name", ["varying_att", "varying_overlap", "survey"])
def test_the_estimate_is_unbiased_and_its_error_is_its_spread(monkeypatch, name):
    found = simulated(monkeypatch, name, 80, propensity="logit")["augmented"]
    assert abs(found.bias.value) < 3 * found.bias.mc_error
    assert abs(found.mean_std_error.value - found.sd.value) < 3 * found.sd.mc_error


def test_the_single_index_removes_the_bias_that_a_logit_leaves(monkeypatch):
    found = simulated(monkeypatch, "curved", 40, diagnostics=True, propensity="single_index")
    assert abs(found["augmented"].bias.value) < 3 * found["augmented"].bias.mc_error
    assert found["augmented_logit"].bias.value > 0.19
