import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from effectflow.designs.synthetic.placebos import PlaceboInterval
from effectflow.designs.synthetic.simplex import simplex_weights
from tests.designs.synthetic import plain
from tests.designs.synthetic.studies import START, codes, long, paths, run


def test_proposition_99_matches_the_reference(shared):
    expected = json.loads((shared / "reference.json").read_text())["synthetic"]
    roles = {"outcome": "PacksPerCapita", "unit": "State", "period": "Year", "treatment": "treated"}
    result = run(pd.read_csv(shared / "data/prop99.csv"), **roles)
    table = result.tidy().set_index("estimator")["estimate"]
    assert list(table.index) == ["synthetic_did", "synthetic_control", "did"]
    assert table.to_dict() == pytest.approx(
        {name: expected[name] for name in table.index}, abs=1e-3
    )
    assert next(iter(result.diagnostics["unit_weights"])) == "Nevada"
    assert "New Hampshire" in result.to_html()
    assert not result.warnings


@pytest.mark.parametrize("shape", [(10, 30), (40, 150), (5, 150), (300, 80)])
@pytest.mark.parametrize("penalty", [1e-10, 1e-3, 5.0])
@pytest.mark.parametrize("inside", [False, True])
def test_the_solver_is_exact_and_shares_weight_among_equal_fits(shape, penalty, inside):
    columns = paths(shape[1], shape[0]).T - 50
    columns[:, 1] = columns[:, 0]
    target = columns[:, :9].mean(axis=1) if inside else columns[:, 0] + np.cos(range(shape[0]))
    found = simplex_weights(columns, target, penalty)
    assert found.min() >= 0 and found.sum() == pytest.approx(1)
    assert found[0] == pytest.approx(found[1], abs=1e-3)
    # The plain solver can't resolve the least penalty, whose solution is the limit of larger ones.
    expected = plain.simplex(columns, target, max(penalty, 1e-6))
    np.testing.assert_allclose(found, expected, atol=1e-3 if penalty < 1e-6 else 1e-6)


def test_one_treated_unit_gets_the_scaled_placebo_interval():
    outcomes = paths(45)
    value, scale = plain.effect(outcomes[:1], outcomes[1:], START)
    errors, scales = plain.placebos(outcomes[1:], START)
    sizes = np.sort(np.abs(errors) / scales) * scale
    for level, rank in [(0.95, 43), (0.8, 36)]:
        result = run(long(outcomes), level=level)
        expected = value - sizes[rank - 1], value + sizes[rank - 1]
        assert (result.conf_low, result.conf_high) == pytest.approx(expected, abs=1e-5)
    assert result.p_value == pytest.approx((1 + (sizes >= abs(value)).sum()) / 45)
    textbook = run(long(outcomes), small_sample=False)
    assert textbook.conf_high == pytest.approx(value + 1.959964 * errors.std(), abs=1e-5)


@pytest.mark.parametrize("freedom", [np.inf, 7])
def test_the_p_value_is_the_level_at_which_the_interval_reaches_zero(freedom):
    interval = PlaceboInterval(80.5, np.arange(1.0, 100), freedom)
    level = 1 - interval.p_value()
    assert interval.limits(level - 1e-6)[0] > 0 > interval.limits(level + 1e-6)[0]
    highest = interval.highest_level()
    assert interval.limits(highest - 1e-9)[1] < interval.limits(highest + 1e-6)[1] == np.inf


@pytest.mark.parametrize(
    ("controls", "small_sample", "refit"), [(40, True, True), (40, False, False), (60, True, False)]
)
def test_many_treated_get_the_jackknife_and_a_bootstrap_that_agrees(controls, small_sample, refit):
    outcomes = paths(20 + controls)
    result = run(long(outcomes, [START] * 20), bootstrap=200, small_sample=small_sample)
    assert result.diagnostics["inference"] == "jackknife"
    assert (result.estimate, result.std_error) == pytest.approx(
        (
            plain.effect(outcomes[:20], outcomes[20:], START)[0],
            plain.jackknife_error(outcomes[:20], outcomes[20:], START, refit),
        ),
        abs=1e-5,
    )
    assert 0.6 < result.tidy().std_error[1] / result.std_error < 1.3


def test_cohorts_are_matched_apart_and_count_by_their_treated_cells():
    outcomes = paths()
    result = run(long(outcomes, [10, 10, 16]), placebos=40)
    early = plain.effect(outcomes[:2], outcomes[3:], 10)[0]
    late = plain.effect(outcomes[2:3], outcomes[3:], 16)[0]
    found = result.diagnostics
    assert [row["estimate"] for row in found["by_cohort"]] == pytest.approx([early, late], abs=1e-5)
    assert result.estimate == pytest.approx((20 * early + 4 * late) / 24, abs=1e-5)
    assert found["total"]["estimate"] == pytest.approx(24 * result.estimate)
    assert found["by_period"][-1]["running_total"] == pytest.approx(found["total"]["estimate"])
    assert sum(found["unit_weights"].values()) == pytest.approx(1)


def test_the_effect_by_period_its_lift_and_the_rows_follow_a_planted_effect():
    outcomes, effects = paths(), np.r_[np.zeros(START), 5 + np.arange(6)]
    null, result = run(long(outcomes)), run(long(outcomes, effect=effects))
    before, after = (pd.DataFrame(r.diagnostics["by_period"]) for r in (null, result))
    assert list(after.period) == list(range(2014, 2020))
    for column in ("estimate", "conf_low"):
        np.testing.assert_allclose(after[column] - before[column], effects[START:])
    synthetic = result.rows()["synthetic"][START:20].mean()
    assert (outcomes[0] + effects)[START:].mean() - synthetic == pytest.approx(result.estimate)
    lift = result.diagnostics["lift"]
    assert lift["conf_low"] < lift["estimate"] < lift["conf_high"]
    assert lift["estimate"] == pytest.approx(result.estimate / synthetic)
    assert f"{lift['estimate']:+.1%}" in result.summary()
    assert run(long(outcomes - 50)).diagnostics["lift"] is None


def test_too_few_controls_give_no_limits_and_the_level_that_can_be_had():
    frame = long(paths(10), effect=5)
    result, lower = run(frame), run(frame, level=0.9)
    assert (result.conf_low, result.conf_high) == (-np.inf, np.inf)
    assert result.diagnostics["highest_level"] == pytest.approx(
        {"level": 0.9, "conf_low": lower.conf_low, "conf_high": lower.conf_high}
    )
    assert "few_placebos" in codes(result) - codes(lower)
    assert "can be had is 90%" in " ".join(result.summary().split())
    assert result.checks().set_index("check").verdict["false_start"] == "not_run"
    assert "no limit" in result.to_html()


def test_covariates_are_taken_out_without_absorbing_the_effect():
    outcomes, x = paths(), np.random.default_rng(1).normal(size=(25, 20))
    x[0, START:] += 3
    size = np.arange(25.0)[:, None] ** 2
    clean = run(long(outcomes, effect=2, x=x), covariates=["x"])
    result = run(long(outcomes + 10 * x, effect=2, x=x, size=size), covariates=["x", "size"])
    assert result.estimate == pytest.approx(clean.estimate)
    assert result.conf_low < 2 < result.conf_high < 4
    assert result.diagnostics["covariate_slopes"] == pytest.approx({"x": 10}, abs=0.15)
    assert "idle_covariates" in codes(result) - codes(clean)


def test_weights_count_the_treated_units():
    outcomes, sizes = paths(), np.r_[3.0, np.ones(24)][:, None]
    effects = np.r_[4.0, np.zeros(24)][:, None]
    null, result = (
        run(long(outcomes, [START] * 2, effect, w=sizes), weights="w", placebos=40)
        for effect in (0.0, effects)
    )
    np.testing.assert_allclose(result.tidy().estimate - null.tidy().estimate, 3)


@given(shift=st.floats(-1e3, 1e3), scale=st.floats(0.01, 1e6), seed=st.integers(0, 99))
def test_the_outcomes_units_the_units_levels_and_their_names_change_nothing(shift, scale, seed):
    outcomes, rng = paths(21), np.random.default_rng(seed)
    moved = scale * (outcomes + rng.normal(size=(21, 1)))[np.r_[0, 1 + rng.permutation(20)]] + shift
    base, result = run(long(outcomes)), run(long(moved))
    assert np.array([result.estimate, result.conf_high]) / scale == pytest.approx(
        [base.estimate, base.conf_high], abs=1e-6
    )
