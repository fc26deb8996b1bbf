"""Fixed effects, few clusters and rare events."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor

from effectflow import InputError
from effectflow.scores import levels
from tests.cases import remarks_on_few_events
from tests.designs.ate.studies import by_name, codes, draw, estimate, hard


def least_squares(frame, column):
    design = np.column_stack([frame[["d", "x1"]], pd.get_dummies(frame[column])]).astype(float)
    return np.linalg.lstsq(design, frame["y"], rcond=None)[0][0]


@pytest.mark.parametrize("learner", ["auto", "linear", "lasso", DummyRegressor()], ids=str)
def test_the_cluster_as_a_covariate_is_adjusted_for_whatever_the_learner(learner):
    frame = draw("clinic_effects", None)
    result, dummies = (
        estimate(frame, "clinic_effects", learner=learner),
        least_squares(frame, "clinic"),
    )
    table = by_name(result)["estimate"]
    assert table["raw_difference"] > 1.5 and not result.warnings
    assert table["regression_adjusted"] == pytest.approx(dummies)
    assert abs(result.estimate - dummies) < result.std_error < 0.07
    assert abs(table["residual"] - dummies) < 0.1


def test_a_levels_own_intercept_changes_nothing():
    frame = draw("clinic_effects", None)
    moved = frame.assign(y=frame["y"] + 100 * np.sin(frame["clinic"]))
    one, other = (estimate(each, "clinic_effects") for each in (frame, moved))
    assert (one.estimate, one.std_error) == pytest.approx((other.estimate, other.std_error))


def test_each_levels_mean_propensity_is_its_treated_share():
    rng = np.random.default_rng(0)
    categories, weights = list(rng.integers(20, size=(2, 3000))), rng.uniform(0.5, 2, 3000)
    treated = 1.0 * (rng.random(3000) < (categories[0] + categories[1] + 1) / 40)
    fitted = levels.calibrated(rng.uniform(0.01, 0.2, 3000), treated, weights, categories)
    for own in categories:
        assert np.abs(np.bincount(own, weights * (treated - fitted))).max() < 0.01


@pytest.mark.parametrize("estimand", ["overlap", "ate"])
def test_the_error_is_the_spread_with_levels_of_three_rows(estimand):
    settings = {"propensity": "logit", "estimand": estimand, "diagnostics": False}
    found = [hard("small_practices", 900, seed, **settings) for seed in range(60)]
    spread = np.std([result.estimate for result in found])
    assert abs(np.mean([result.estimate for result in found]) - 1) < 3 * spread / 60**0.5
    assert np.mean([result.std_error for result in found]) == pytest.approx(spread, rel=0.25)
    assert ("poor_overlap" in codes(found[0])) == (estimand == "ate")


def test_a_treatment_that_is_constant_within_the_levels_is_refused():
    with pytest.raises(InputError, match="doesn't vary within the levels of 'school'"):
        hard("twenty_schools", covariates=["x3", "school"])


def test_few_clusters_widen_the_interval_unless_that_is_turned_off():
    on, off = (hard("twenty_schools", small_sample=flag) for flag in (True, False))
    assert on.estimate == off.estimate and 12 < on.diagnostics["degrees_of_freedom"] < 19
    assert on.conf_high - on.conf_low > 1.1 * (off.conf_high - off.conf_low)
    assert "few_clusters" in codes(off) - codes(on)


def test_one_treated_cluster_gets_a_permutation_interval_that_covers():
    rng, covered, site = np.random.default_rng(0), [], np.arange(800) % 40
    for changes in [{}, *[{"propensity": "logit", "folds": 2, "diagnostics": False}] * 39]:
        x, noise = rng.standard_normal((2, 800))
        y = (site == 0) + x + rng.standard_normal(40)[site] + noise
        frame = pd.DataFrame({"site": site, "d": site == 0, "x1": x, "y": y})
        result = estimate(frame, covariates="x1", cluster="site", **changes)
        assert "single_cluster" in codes(result) and 2 < result.conf_high - result.conf_low < 8
        covered.append(result.conf_low < 1 < result.conf_high)
    assert sum(covered) >= 35 and "permutes" in result.to_dict()["narrative"]["method"]


def test_an_arm_without_events_has_an_interval_and_a_ratio_that_cover():
    frame = draw("rare_outcome", None)
    result = estimate(frame.assign(y=frame["y"] * (1 - frame["d"])), "rare_outcome")
    assert result.conf_low < 0 < result.conf_high and remarks_on_few_events(result)
    assert not codes(result)
    ratio = result.diagnostics["risk_ratio"]
    assert ratio["conf_low"] == pytest.approx(0, abs=0.01) and 1 < ratio["conf_high"] < 20
    assert result.rows()[["untreated_mean", "treated_mean"]].stack().between(0, 1).all()
