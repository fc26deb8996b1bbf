import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import effectflow
from effectflow.learners.training import Training
from effectflow.numerics import absorb
from effectflow.scores.contrasts import arm_shares, doubly_robust
from effectflow.scores.crossfit import out_of_fold
from effectflow.scores.effect import mean_of
from effectflow.scores.folds import assign_folds
from tests.designs.own.studies import prices

FORMULAS = [
    lambda a, b: a / b - 1,
    lambda a, b: 2 - a * b + np.float64(3) * a,
    lambda a, b: np.log(a) - np.log(b / 2),
    lambda a, b: 1 / (a + b) ** 2 + np.exp(-a),
]


@given(st.integers(0, 999), st.sampled_from(FORMULAS))
def test_influence_is_the_derivative_in_a_rows_weight(seed, formula):
    (x, y, weights), step = np.random.default_rng(seed).uniform(1, 3, (3, 30)), 1e-6
    effect = formula(mean_of(x, weights), mean_of(y, weights))

    def plain(w):
        return formula(np.average(x, weights=w), np.average(y, weights=w))

    slopes = [(plain(weights * (1 + step * row)) - plain(weights)) / step for row in np.eye(30)]
    assert effect.value == pytest.approx(plain(weights))
    np.testing.assert_allclose(effect.influence, slopes, atol=1e-6)


def test_a_difference_of_ratios_carries_each_sides_weights():
    y, ones, treated = np.arange(10.0), np.ones(10), np.arange(10) < 2
    one, other = (mean_of(y * d, ones) / mean_of(d * 1.0, ones) for d in (treated, ~treated))
    weights, cells = (one - other).weighting()
    np.testing.assert_allclose(np.abs(weights), np.where(treated, 1 / 2, 1 / 8))
    assert cells.tolist() == [0] * 2 + [1] * 8


def test_the_doubly_robust_contrast_takes_any_number_of_arms():
    rng = np.random.default_rng(0)
    arms, y, means = np.arange(90) % 3, rng.normal(size=90), rng.normal(size=(90, 3))
    weights = rng.uniform(1, 2, 90)
    found = doubly_robust(y, arms, means, arm_shares(arms, weights), np.ones(90), (-1, 0, 1))
    plain = [
        means[:, k].mean() + np.average(y - means[:, k], weights=weights * (arms == k))
        for k in (0, 2)
    ]
    assert found.value == pytest.approx(plain[1] - plain[0])


@pytest.mark.parametrize("strata", [3, 17, 200])
def test_every_stratum_is_dealt_evenly(strata):
    labels = np.random.default_rng(0).permutation(np.arange(10 * strata) % strata)
    for folds in assign_folds(np.arange(len(labels)), 5, 2, 0, labels):
        assert set(np.bincount(5 * labels + folds)) == {2}


@pytest.mark.parametrize("learner", ["auto", "linear"])
def test_a_row_is_predicted_without_its_fold_or_the_rows_left_out(learner):
    rng, rows = np.random.default_rng(0), np.arange(600)
    x, arms = rng.normal(size=(600, 2)), rows % 4 - 1
    y = x[:, 0] + arms + 0.1 * rng.normal(size=600)
    data = Training(x, arms, np.ones(600), rows, y, ("a", "b", "c"))
    folds = assign_folds(rows, 5, 1, 0)
    found = out_of_fold(data, folds, learner, 0).values[0]
    np.testing.assert_allclose(found, x[:, :1] + np.arange(3), atol=0.2)
    spoiled = replace(data, target=np.where(arms < 0, 1e6, y))
    np.testing.assert_array_equal(out_of_fold(spoiled, folds, learner, 0).values[0], found)
    chances = out_of_fold(replace(data, target=None), folds, learner, 0).values
    assert chances.mean(axis=(0, 1)) == pytest.approx([1 / 3] * 3, abs=0.02)


def did_study():
    frame = prices(rows=600).assign(group=np.arange(600) % 2, period=np.arange(600) // 300)
    return frame, {"design": "did", "outcome": "sales", "group": "group", "period": "period"}


def test_did_checks_its_splits():
    frame, study = did_study()
    result = effectflow.estimate(frame, **study, covariates=["x*"], nuisance="linear", repeats=3)
    assert "unstable_splits" in set(result.checks().check)
    assert math.isclose(np.median(result.diagnostics["split_estimates"]), result.estimate)


def test_did_refuses_fixed_effects_that_its_solver_cannot_separate(monkeypatch):
    frame, study = did_study()
    rng = np.random.default_rng(0)
    frame = frame.assign(**{name: rng.integers(55, size=600) for name in "ab"})
    monkeypatch.setattr(absorb, "_MOST_STEPS", 1)
    with pytest.raises(effectflow.InputError, match="can't be told apart"):
        effectflow.estimate(frame, **study, covariates=["a", "b"], categorical=["a", "b"])
