"""The stacked default, the rules for named models, and experiments."""

import numpy as np
import pandas as pd
import pytest

import effectflow
from effectflow.designs.ate import DESIGN
from tests.designs.ate import studies
from tests.designs.ate.studies import by_name, codes, draw, estimate, hard


@pytest.mark.parametrize(
    ("given", "models"),
    [
        ({}, ("auto", "auto")),
        ({"propensity": "auto"}, ("auto", "auto")),
        ({"propensity": "logit"}, ("logit", "linear")),
        ({"degree": 2}, ("single_index", "linear")),
        ({"learner": "forest"}, ("single_index", "forest")),
        ({"estimator": "residual"}, ("single_index", "linear")),
        ({"propensity": "logit", "learner": "auto"}, ("logit", "auto")),
        ({"known_propensity": 0.5, "learner": "linear"}, ("auto", "linear")),
    ],
)
def test_naming_one_model_gives_the_papers_for_the_other(given, models):
    settings = DESIGN.settings(design="ate", outcome="y", treatment="d", covariates="x", **given)
    assert (settings.propensity, settings.learner) == models
    assert DESIGN.settings(**settings.model_dump()) == settings


@pytest.mark.parametrize("name", ["u_shaped_age", "skewed_income", "interaction"])
def test_the_stack_removes_a_bias_that_one_index_leaves_and_is_warned_of(name):
    stacked, single = hard(name, 8000), hard(name, 8000, propensity="logit")
    assert abs(stacked.estimate - 1) < 3 * stacked.std_error and not stacked.warnings
    assert abs(single.estimate - 1) > 4 * single.std_error and "imbalance" in codes(single)


def test_the_result_shows_each_members_weight_and_loss_and_keeps_the_papers_method():
    result = estimate(draw("curved", 1500))
    members = pd.DataFrame(result.diagnostics["propensity_members"]).set_index("member")
    assert members["weight"].drop("stack").sum() == pytest.approx(1, abs=1e-3)
    assert members["loss"].idxmin() == "stack" and members["weight"]["single_index"] > 0.3
    assert members["loss"]["stack"] == pytest.approx(result.diagnostics["propensity_log_loss"])
    assert {row["model"] for row in result.diagnostics["outcome_members"]} == {
        "untreated",
        "treated",
    }
    named = estimate(draw("curved", 1500), propensity="single_index")
    assert named.diagnostics.keys() <= result.diagnostics.keys()
    assert by_name(named).loc["residual"].equals(by_name(result).loc["residual"])


def test_ihdp(shared):
    frame, truths = studies.ihdp(shared), studies.IHDP_EFFECTS
    errors = [estimate(frame, **studies.IHDP, outcome=y).estimate - truths[y] for y in truths]
    assert np.sqrt(np.mean(np.square(errors))) < 0.15


def test_nhefs():
    result = estimate(studies.nhefs(), **studies.NHEFS)
    assert 3.0 < result.estimate < 3.7 and result.std_error < 0.55


@pytest.mark.parametrize(("rows", "columns"), [(24, 2), (60, 100)])
def test_small_and_wide_data_skip_what_they_cannot_support(rows, columns):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((rows, columns))).add_prefix("x")
    frame["d"] = np.arange(rows) % 2
    frame["y"] = frame["d"] + 2 * frame["x0"] + rng.standard_normal(rows)
    result = estimate(frame, covariates="x*")
    assert result.conf_low < 1 < result.conf_high < result.conf_low + 3


def test_a_rare_treatment_with_good_overlap_is_not_poor_overlap():
    result = hard("rare_treatment")
    assert not result.warnings and result.diagnostics["clip_bounds"][0] < 0.004


def test_the_balance_check_agrees_with_the_limits_that_are_printed():
    for result in (hard("small_experiment"), hard("u_shaped_age", propensity="logit")):
        rows = result.diagnostics["balance"] + result.diagnostics["balance_beyond_means"]
        over = [row["covariate"] for row in rows if abs(row["after"]) > row["limit"]]
        assert bool(over) == ("imbalance" in codes(result))
    assert over == ["x2 squared"]


def test_a_known_propensity_is_used_as_given_and_checked():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"chance": np.repeat([0.2, 0.8], 500), "x1": rng.standard_normal(1000)})
    frame["d"] = rng.random(1000) < frame["chance"]
    frame["y"] = frame["d"] + 3 * frame["chance"] + frame["x1"] + rng.standard_normal(1000)
    result = estimate(frame, covariates="x1", known_propensity="chance")
    np.testing.assert_array_equal(result.rows()["propensity"], frame["chance"])
    assert result.conf_low < 1 < result.conf_high and not result.warnings
    assert "propensity_members" not in result.diagnostics
    for wrong in (0.3, "reversed"):
        study = frame.assign(reversed=1 - frame["chance"])
        assert "propensity_mismatch" in codes(
            estimate(study, covariates="x1", known_propensity=wrong)
        )


def test_repeats_fall_as_the_rows_grow():
    study = {
        "design": "ate",
        "outcome": "y",
        "treatment": "d",
        "covariates": ["x1"],
        "bootstrap": 0,
        "diagnostics": False,
    }
    counts = [
        len(
            effectflow.estimate(draw(rows=n), propensity="logit", **study).diagnostics[
                "split_estimates"
            ]
        )
        for n in (500, 60_000)
    ]
    assert counts == [5, 1]
