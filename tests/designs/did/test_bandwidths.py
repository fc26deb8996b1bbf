"""The bandwidth rules."""

import numpy as np
import pytest

from effectflow.learners.polynomial import bandwidths, plugin
from effectflow.learners.polynomial.points import Bandwidth, Points
from effectflow.learners.polynomial.search import minimize
from tests.designs.did.studies import CELLS, FIXED, PAPER, codes, draw, estimate


def line(rows, seed=0):
    """One covariate, uniform on (-1, 1)."""
    rng, none = np.random.default_rng(seed), np.empty((0, rows), dtype=np.int32)
    x = rng.uniform(-1, 1, (1, rows))
    return Points(x, none, none, np.arange(rows), np.ones(rows), np.zeros(rows)), rng


def test_the_search_finds_the_bottom_of_a_bowl():
    def loss(at):
        return 1 + np.log(at[0] / 0.7) ** 2 + (at[1] - 0.3) ** 2 + (at[2] - 2) ** 2

    every_kind = Points(*[np.zeros((1, 1))] * 6)
    assert minimize(loss, every_kind, (8, 4)) == pytest.approx((0.7, 0.3, 1), abs=0.01)


def test_rescaling_follows_section_d4():
    points, _ = line(100)
    found = bandwidths.cross_validated(
        lambda source, target: Bandwidth(len(source.weights), 1 / len(target.weights), 1),
        points,
        np.arange(100) < 25,
        order=2,
    )
    assert found == pytest.approx((25 * 0.25 ** (1 / 7), 0.25 ** (3 / 7) / 75, 0.25 ** (3 / 7)))


def test_the_kernel_constants_are_epanechnikovs():
    bias, variance = plugin.kernel_constants(2, order=1, degree=0)
    np.testing.assert_allclose(bias, [[1 / 5, 0, 1 / 5]], atol=1e-12)
    assert variance == pytest.approx((3 / 5) ** 2)


def test_the_plug_in_rule_nears_the_best_outcome_bandwidth():
    points, rng = line(3000)
    x = points.continuous[0]
    points = points._replace(response=x**2 + x**3 + 0.5 * rng.standard_normal(3000))
    best = (15 * 0.25 * 2 / (3000 * 16)) ** 0.2  # the mean squared second derivative is 16
    assert plugin.for_outcome(points, 1) == pytest.approx((best, 0, 0), rel=0.25)


def test_the_plug_in_rule_nears_the_best_propensity_bandwidth():
    points, rng = line(3000)
    chance = 1 / (1 + np.exp(1 - 3 * points.continuous[0] ** 2))
    points = points._replace(response=(rng.random(3000) < chance).astype(float))
    spread = chance * (1 - chance)
    best = (15 * 2 * spread.mean() / (3000 * np.mean((6 * spread) ** 2))) ** 0.2
    assert plugin.for_propensity(points, 2, 1) == pytest.approx((best, 0, 0), rel=0.25)


@pytest.mark.parametrize("rule", ["loocv", "rescaled", "plugin"])
def test_units_change_no_rule(rule):
    frame = draw("changing", 400)
    moved = frame.assign(x1=frame.x1 * 1e6 + 1e3, x5=frame.x5 * 0.1 + 7, y=frame.y * 50 + 1e3)
    one, other = (estimate(data, **PAPER, bandwidth=rule) for data in (frame, moved))
    assert other.estimate / 50 == pytest.approx(one.estimate, rel=1e-7)
    assert ("plugin_bandwidth" in codes(one)) == (rule == "plugin")


@pytest.mark.parametrize("standardize", [True, False])
def test_reported_bandwidths_reproduce_the_fits(standardize):
    frame, study = draw("changing", 400), {**PAPER, "standardize": standardize}
    tuned = estimate(frame, **study)
    chosen = tuned.diagnostics["bandwidths"]
    fixed = {"propensity": chosen["propensity"], "outcome": chosen["outcome"][CELLS[1]]}
    columns = [f"probability_{CELLS[0]}", f"mean_{CELLS[1]}"]
    again = estimate(frame, **study, bandwidth=fixed)
    np.testing.assert_allclose(again.rows()[columns], tuned.rows()[columns], rtol=1e-8)


def test_cross_validation_beats_a_guess_and_smooths_away_what_is_irrelevant():
    frame = draw("changing", 800)
    tuned, guessed = (estimate(frame, **PAPER, bandwidth=b).diagnostics for b in ("loocv", FIXED))
    assert tuned["propensity_log_loss"] < guessed["propensity_log_loss"]
    assert tuned["outcome_mse"] < guessed["outcome_mse"]
    # Only the treated-after outcome depends on the discrete covariates.
    by_cell = tuned["bandwidths"]["outcome"]
    assert by_cell["treated_after"][1] < by_cell["comparison_before"][1]


def test_each_first_stage_can_have_its_own_order():
    frame = draw("changing", 400)
    linear, mixed = (
        estimate(frame, **PAPER, bandwidth=FIXED, order=order).diagnostics
        for order in (1, {"outcome": 2})
    )
    assert mixed["propensity_log_loss"] == linear["propensity_log_loss"]
    assert mixed["outcome_mse"] < linear["outcome_mse"]


@pytest.mark.parametrize("rule", ["loocv", "rescaled", "plugin"])
@pytest.mark.parametrize(
    "covariates",
    [
        {"covariates": ["x1"]},
        {"covariates": ["x3"], "categorical": ["x3"]},
        {"covariates": ["x5"], "ordered": ["x5"]},
    ],
)
def test_every_rule_works_with_one_kind_of_covariate(rule, covariates):
    frame = draw("changing", 400)
    noise = np.random.default_rng(0).standard_normal(400)
    frame["y"] = (1 + frame.post) * frame[covariates["covariates"][0]] + 2 * frame.d * frame.post
    result = estimate(frame.assign(y=frame.y + noise), bandwidth=rule, **covariates)
    assert abs(result.estimate - 2) < 3 * result.std_error < 1
    assert result.diagnostics["bandwidths"]["propensity"].count(None) == 2
