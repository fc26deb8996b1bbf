"""Rambachan and Roth's bounds, against their definitions and by simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from effectflow.designs.event_study.trends.problem import Problem, magnitude_limits
from effectflow.designs.event_study.trends.smoothness import Frontier
from tests.designs.event_study.studies import codes, draw, estimate, table


def problem(before=(-4.0, -3.0, -2.0, -1.0)):
    """The effect is the mean of the two times after the base. All share the base's noise."""
    size = len(before) + 1
    covariance, freedoms = 0.5 * (np.eye(size) + 1), np.full(size, np.inf)
    after, shares = np.array([1.0, 2.0]), np.array([0.5, 0.5])
    return Problem(before, np.array(before), after, shares, np.zeros(size), covariance, freedoms, 1)


@pytest.mark.parametrize("before", [(-4.0, -3.0, -2.0, -1.0), (-5.0, -2.0, -1.0), (-1.0,)])
def test_the_bias_along_the_frontier_is_the_linear_programs(before):
    study = problem(before)
    frontier, times = Frontier.of(study), np.r_[study.before, 0, study.after]
    slopes = np.diff(np.eye(len(times)), axis=0) / np.diff(times)[:, None]
    bends = np.diff(slopes, axis=0) / ((times[2:] - times[:-2]) / 2)[:, None]
    bounds = [(0, 0) if time == 0 else (None, None) for time in times]
    for free in frontier.path:
        weights = np.r_[(frontier.weights @ np.append(free, 1))[:-1], 0, study.shares]
        worst = linprog(
            -weights, np.vstack([bends, -bends]), np.ones(2 * len(bends)), bounds=bounds
        )
        assert -worst.fun == pytest.approx(frontier.fixed + np.abs(free).sum())


def coverage(study, limits, draws=300):
    noise = np.random.default_rng(0).multivariate_normal(study.values, study.covariance, draws)
    return np.mean(
        [low <= 0 <= high for low, high in (limits(replace(study, values=v)) for v in noise)]
    )


def test_the_fixed_length_interval_covers_under_the_worst_bend():
    study = problem()
    frontier, curve = Frontier.of(study), 0.4 * np.r_[study.before**2, 2.5] / 2
    found = coverage(
        replace(study, values=curve), lambda own: replace(frontier, problem=own).limits(0.4, 0.95)
    )
    assert 0.92 <= found <= 0.98


@pytest.mark.parametrize("move", [0.0, 1.0, 20.0])
def test_relative_magnitudes_cover_at_the_edge_of_the_bounds(move):
    """The gap moves once before treatment, and then by as much in every period after."""
    study = replace(problem(), values=np.r_[np.full(4, -move), 1.5 * move])
    found = coverage(study, lambda own: magnitude_limits(own, 1.0, 0.95), 1000)
    assert found >= 0.935 and (move < 20 or found <= 0.97)


def test_the_interval_reaches_zero_at_the_breakdown_and_follows_the_outcomes_units():
    frame = draw("unadjusted", 2000)
    result = estimate(frame)
    breaks = result.diagnostics["breakdown"]["average"]
    rows = pd.DataFrame(estimate(frame, **breaks).diagnostics["sensitivity"])
    np.testing.assert_allclose(rows.query("effect == 'average'")["conf_low"], 0, atol=1e-4)
    assert f"{breaks['relative_magnitudes']:.2g} times" in result.diagnostics["sensitivity_verdict"]
    none = result.diagnostics["sensitivity"][0]
    assert (none["conf_low"], none["conf_high"]) == pytest.approx(
        (result.conf_low, result.conf_high)
    )
    scaled = estimate(frame.assign(y=-1000 * frame["y"])).diagnostics["breakdown"]["average"]
    expected = {**breaks, "smoothness": 1000 * breaks["smoothness"]}
    assert scaled == pytest.approx(expected, rel=1e-4)


def test_two_periods_have_nothing_to_test_or_bound():
    result = estimate(draw("unadjusted", 1000).query("year in (2017, 2018) and start in (0, 2018)"))
    assert result.diagnostics["pre_trend_p_value"] is None
    assert "need a period before" in result.diagnostics["sensitivity_verdict"]
    assert result.checks().set_index("check")["verdict"]["pre_trends"] == "not_run"


def test_the_slope_of_a_drift_is_measured_and_tested():
    frame = draw("unadjusted", 2000)
    drifted = frame.assign(y=frame["y"] + 0.2 * frame["year"] * (frame["start"] > 0))
    plain, found = (estimate(f, comparison="never_treated").diagnostics for f in (frame, drifted))
    assert found["pre_trend_slope"] - plain["pre_trend_slope"] == pytest.approx(0.2)
    assert found["pre_trend_slope_p_value"] < 0.001 < plain["pre_trend_slope_p_value"]


def test_one_treated_state_is_judged_by_its_rank_among_rough_and_steady_ones():
    """The heavy states are the steady ones. Each in turn gets a law with no effect."""
    frame = draw("one_state").assign(w=lambda f: 1.12 ** f["id"])
    frame["y"] = np.random.default_rng(0).normal(size=len(frame)) / np.sqrt(frame["w"])
    results = [
        estimate(frame.assign(start=2018 * (frame["id"] == state)), weights="w", smoothness=0)
        for state in range(40)
    ]
    assert sum("pre_trends" in codes(result) for result in results) <= 3
    assert np.mean([table(result)["p_value"] < 0.05 for result in results]) < 0.1
    on = frame["id"] == 20
    drifting = frame.assign(start=2018 * on, y=frame["y"] + on * frame["year"])
    assert "pre_trends" in codes(estimate(drifting, weights="w"))
