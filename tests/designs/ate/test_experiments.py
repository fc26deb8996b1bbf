"""Several arms, ratios, quantiles and lifts."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import effectflow
from effectflow import InputError
from effectflow.designs.ate.metrics import Weighting
from effectflow.designs.scenarios import get_scenario
from effectflow.scores.contrasts import arm_shares, doubly_robust
from effectflow.tracking import entries
from effectflow.tracking.labels import masked
from tests.designs.ate.studies import by_name, codes

SHARES = {"old": 0.5, "red": 0.3, "blue": 0.2}
METRICS = [{}, {"denominator": "sessions"}, {"quantile": 0.9}]


def experiment(rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    arm, x = rng.choice(list(SHARES), rows, p=list(SHARES.values())), rng.normal(size=rows)
    sessions = 1 + rng.poisson(2 + (arm == "red"))
    y = sessions * np.exp(0.5 * x + 0.3 * rng.normal(size=rows) + 0.2 * (arm == "blue"))
    return pd.DataFrame({"y": y, "arm": arm, "x": x, "sessions": sessions})


def estimate(frame, **changes):
    study = {"design": "ate", "outcome": "y", "treatment": "arm", "control_level": "old"}
    return effectflow.estimate(frame, workers=1, **study | {"bootstrap": 0} | changes)


def arms(result):
    return pd.DataFrame(result.diagnostics["arms"]).set_index("level").sort_index()


@pytest.mark.parametrize("denominator", [None, "sessions"])
def test_unadjusted_effects_errors_and_lifts_are_tea_tastings(denominator):
    import tea_tasting as tt

    frame = experiment()
    metric = tt.RatioOfMeans("y", denominator, use_t=False)
    peer = tt.Experiment(m=metric, variant="arm").analyze(frame, "old", all_variants=True)
    for level, own in arms(estimate(frame, denominator=denominator)).iterrows():
        theirs = peer["old", level]["m"]
        assert own["estimate"] == pytest.approx(theirs.effect_size, rel=1e-10)
        assert own["std_error"] == pytest.approx(theirs.effect_size / theirs.statistic, rel=2e-3)
        assert own["lift"]["estimate"] == pytest.approx(theirs.rel_effect_size, rel=1e-10)
        assert own["lift"]["conf_low"] == pytest.approx(theirs.rel_effect_size_ci_lower, abs=5e-4)


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_unadjusted_quantiles_are_near_tea_tastings(share):
    """It interpolates between neighbouring values, and its interval is a bootstrap's."""
    import tea_tasting as tt

    frame = experiment(6000)
    metric = tt.Quantile("y", share, n_resamples=1000, method="percentile", rng=0)
    peer = tt.Experiment(m=metric, variant="arm").analyze(frame, "old", all_variants=True)
    for level, own in arms(estimate(frame, quantile=share)).iterrows():
        theirs = peer["old", level]["m"]
        length = theirs.effect_size_ci_upper - theirs.effect_size_ci_lower
        assert own["estimate"] == pytest.approx(theirs.effect_size, abs=0.2 * own["std_error"])
        assert own["conf_high"] - own["conf_low"] == pytest.approx(length, rel=0.2)


@pytest.mark.parametrize("arm", [0, 1, 2])
def test_an_arms_level_is_the_cores_doubly_robust_mean(arm):
    rng = np.random.default_rng(arm)
    (y, *fitted), (weights, everyone) = rng.normal(size=(4, 90)), rng.random((2, 90))
    own, fitted = np.arange(90) % 3, np.column_stack(fitted)
    shares = arm_shares(own, weights)
    found = Weighting(own, shares, everyone).mean(y, fitted, arm)
    plain = doubly_robust(y, own, fitted, shares, everyone, np.eye(3)[arm])
    assert found.value == pytest.approx(plain.value)
    np.testing.assert_allclose([found.influence, found.weights], [plain.influence, plain.weights])


@pytest.mark.parametrize("seed", [0, 1])
def test_with_no_covariates_it_is_the_difference_in_means(seed):
    frame = experiment(60).query("arm != 'red'")
    result, groups = estimate(frame, seed=seed), frame.groupby("arm")["y"]
    assert result.estimate == pytest.approx(groups.mean()["blue"] - groups.mean()["old"], rel=1e-12)
    assert result.std_error == pytest.approx(np.sqrt((groups.var() / groups.size()).sum()))
    assert "fold" not in result.rows() and "no model" in result.methods()


def test_a_quantile_inverts_the_weighted_distribution():
    frame = experiment().assign(w=lambda f: 1 + f.index % 3)
    own = {
        arm: np.quantile(rows["y"], 0.9, weights=rows["w"], method="inverted_cdf")
        for arm, rows in frame.groupby("arm")
    }
    found = arms(estimate(frame, quantile=0.9, weights="w"))["estimate"]
    assert found.to_dict() == pytest.approx({a: own[a] - own["old"] for a in ("blue", "red")})


@pytest.mark.parametrize("metric", METRICS)
def test_copying_every_row_within_its_cluster_changes_nothing(metric):
    frame = experiment().reset_index()
    once = estimate(frame, small_sample=False, **metric)
    thrice = estimate(pd.concat([frame] * 3), cluster="index", small_sample=False, **metric)
    assert (thrice.estimate, thrice.std_error) == pytest.approx((once.estimate, once.std_error))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("estimand", ["ate", "att", "overlap"])
def test_choosing_the_headline_changes_no_arm(metric, estimand):
    frame = experiment(900).assign(x=lambda f: f["x"].round())
    study = {"covariates": ["x"], "estimand": estimand, "repeats": 1, **metric}
    red, blue = (estimate(frame, treated_level=level, **study) for level in ("red", "blue"))
    keys = ["estimate", "std_error", "band_low"]
    pd.testing.assert_frame_equal(arms(red)[keys], arms(blue)[keys], rtol=1e-6)
    assert red.estimate == arms(red).loc["red", "estimate"]


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from(METRICS), st.floats(0.01, 100), st.integers(0, 99))
def test_units_and_row_order_do_not_matter(metric, scale, seed):
    frame, study = experiment(600), {"covariates": ["x"], "learner": "linear", **metric}
    changed = frame.assign(y=scale * frame["y"], x=3 - frame["x"] / scale)
    before, after = (
        estimate(frame, **study),
        estimate(changed.sample(frac=1, random_state=seed), **study),
    )
    keys = ["estimate", "std_error"]
    pd.testing.assert_frame_equal(arms(after)[keys], scale * arms(before)[keys], rtol=1e-6)
    assert after.diagnostics["lift"] == pytest.approx(before.diagnostics["lift"])


@pytest.mark.parametrize("name", ["three_plans", "revenue_per_session", "slow_pages"])
def test_intervals_cover_a_known_effect(name):
    scenario, misses = get_scenario(f"ate.{name}"), []
    quick = {"learner": "linear", "repeats": 1, "diagnostics": False, "bootstrap": 0}
    for replication in range(120):
        frame = scenario.draw(2000, replication=replication)
        result = effectflow.estimate(frame, workers=1, **{**scenario.settings, **quick})
        misses.append((result.estimate - scenario.truth) / result.std_error)
    assert abs(np.mean(misses)) < 0.45 and 0.7 < np.std(misses) < 1.3


@pytest.mark.parametrize("metric", METRICS[1:])
def test_covariates_take_confounding_out_of_a_ratio_and_a_quantile(metric):
    rng = np.random.default_rng(0)
    frame = experiment(20_000).query("arm == 'old'")
    frame["arm"] = np.where(frame["x"] + rng.logistic(size=len(frame)) > 0, "new", "old")
    result = estimate(frame, covariates=["x"], repeats=1, **metric)
    assert (
        result.conf_low < 0 < result.conf_high < by_name(result).loc["raw_difference", "conf_low"]
    )


def test_the_bands_are_wider_than_the_intervals_and_narrower_than_bonferronis():
    frame = experiment()
    found, strict = arms(estimate(frame)), arms(estimate(frame, level=0.975))
    assert (strict["conf_low"] < found["band_low"]).all()
    assert (found["band_low"] < found["conf_low"]).all()


@pytest.mark.parametrize("share", [0.5, 0.6, 0.75])
def test_ties_at_a_quantile_keep_the_coverage_and_are_remarked_on(share):
    """Three fifths of the values are at most 1, so the middle case sits on a step's edge."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(30):
        y = rng.choice(4, 1000, p=[0.2, 0.4, 0.3, 0.1])
        result = estimate(
            pd.DataFrame({"y": y, "arm": ["old", "new"] * 500}), quantile=share, diagnostics=False
        )
        covered.append(result.conf_low <= 0 <= result.conf_high)
    assert np.mean(covered) >= 0.9 and "tied at its quantile" in " ".join(result.summary().split())


def test_a_quantile_among_the_most_extreme_rows_is_doubted():
    assert "extreme_quantile" in codes(estimate(experiment(), quantile=0.999))
    assert not estimate(experiment(), quantile=0.95).warnings


def test_a_lift_allows_for_negative_outcomes_and_needs_a_control_above_zero():
    frame = experiment()
    result = estimate(frame.assign(y=frame["y"] - 1))
    lift, base = result.diagnostics["lift"], result.diagnostics["arm_means"]["old"]
    assert lift["estimate"] == pytest.approx(result.estimate / base)
    for end in (lift["conf_low"], lift["conf_high"]):  # Fieller's test is on the edge there
        scaled = (frame["y"] - 1) * np.where(frame["arm"] == "old", 1 + end, 1)
        assert estimate(frame.assign(y=scaled)).p_value == pytest.approx(0.05, abs=1e-3)
    centred = frame.assign(y=frame["y"] - frame.query("arm == 'old'")["y"].mean() + 0.01)
    assert "lift" not in estimate(centred).diagnostics


def test_each_arms_share_is_used_and_checked():
    frame = experiment()
    stated = estimate(frame, known_propensity=SHARES)
    assert not stated.warnings and stated.estimate == pytest.approx(estimate(frame).estimate)
    columns = estimate(frame.assign(**SHARES), known_propensity={arm: arm for arm in SHARES})
    assert columns.estimate == pytest.approx(stated.estimate)
    two = estimate(frame, known_propensity=SHARES, where={"arm": ["old", "red"]})
    assert not two.warnings
    lost = frame[(frame["arm"] != "red") | (frame.index % 4 > 0)]
    [warning] = estimate(lost, known_propensity=SHARES).warnings
    assert warning.code == "propensity_mismatch" and "'red'" in warning.message


def test_the_sample_ratio_counts_clusters_where_they_were_assigned():
    rng = np.random.default_rng(0)
    user = np.repeat(np.arange(6000), rng.geometric(0.2, 6000))
    frame = pd.DataFrame({"user": user, "y": rng.normal(size=len(user))})
    frame["arm"] = np.where(user % 2, "new", "old")
    busier = pd.concat([frame, frame.query("arm == 'new'").sample(frac=0.3, random_state=0)])
    lost = frame[(frame.groupby("user")["y"].transform("size") > 1) | (frame["arm"] == "old")]
    found = [codes(estimate(f, cluster="user", known_propensity=0.5)) for f in (busier, lost)]
    assert found == [set(), {"propensity_mismatch"}]


def test_heavy_tails_are_a_remark_in_even_arms_and_a_doubt_in_uneven_ones():
    y = np.random.default_rng(3).pareto(2, 2000)
    y[:3] = 80, 60, 90
    even, uneven = (
        estimate(
            pd.DataFrame({"y": y, "arm": np.where(np.arange(2000) % k == k - 1, "new", "old")})
        )
        for k in (2, 50)
    )
    assert not even.warnings and "5 rows hold" in even.to_dict()["remarks"][0]
    assert "heavy_tails" in codes(uneven)


def test_a_rare_value_that_misses_an_arm_by_chance_is_a_remark():
    frame = experiment(200).query("arm != 'red'")
    frame["rare"] = frame.index.isin(frame.query("arm == 'old'").index[:2])
    result = estimate(frame, covariates=["rare"])
    assert "constant_in_one_arm" not in codes(result)
    assert "no variation in 'rare'" in result.to_dict()["remarks"][0]


def test_controls_too_few_to_show_balance_are_said_to_be():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 3))
    treated = 2 * x[:, 0] + rng.logistic(size=400) > 0
    frame = pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=rng.normal(size=400))
    frame["arm"] = np.where(treated, "new", "old")
    result = estimate(frame, covariates=["a", "b", "c"], estimand="att", propensity="logit")
    assert all(abs(row["after"]) < row["limit"] for row in result.diagnostics["balance"])
    assert any(w.code == "imbalance" and "too few" in w.message for w in result.warnings)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"control_level": None}, "control_level"),
        ({"control_level": "olde"}, "'olde' is not one of them"),
        ({"treated_level": "old"}, "both name"),
        ({"known_propensity": 0.5}, "each one's share"),
        ({"known_propensity": {"old": 0.5, "red": 0.5}}, "one for each arm"),
        ({"known_propensity": SHARES | {"old": 0.6}}, "sum to 1.1"),
        ({"estimator": "residual"}, "for two arms"),
        ({"denominator": "x"}, "negative"),
        ({"denominator": "sessions", "covariates": ["sessions"]}, "can't be among"),
        ({"denominator": "sessions", "quantile": 0.5}, "not both"),
        ({"confounder_strength": 0.1}, "no effect here"),
        ({"quantile": 95}, "less than 1"),
        ({"cluster": "site", "covariates": ["site"]}, "fixed effect"),
    ],
)
def test_what_cannot_be_done_is_refused(changes, said):
    with pytest.raises(InputError, match=said):
        estimate(experiment(300).assign(site=lambda f: f.index % 20), **changes)


def test_an_experiments_report_opens_with_its_effects_and_gives_the_lift_in_percent():
    result = estimate(experiment(), covariates=["x"], learner="linear", known_propensity=SHARES)
    page, lift = result.to_html(), 100 * result.diagnostics["lift"]["estimate"]
    assert page.index("The effect against old") < page.index("Checks")
    assert f"lift over the control is {lift:+.1f}% (95% interval" in page
    assert "Joint 95% interval" in result.summary()


def test_with_planned_rows_the_answer_quotes_the_sequential_interval():
    once, watched = (estimate(experiment(), planned_rows=rows) for rows in (None, 50_000))
    assert (watched.conf_low, watched.p_value) == (once.conf_low, once.p_value)
    low, lift = by_name(watched).loc["sequential", "conf_low"], watched.diagnostics["lift"]
    assert f"(95% sequential interval {low:.3f} to" in repr(watched)
    assert f"{once.conf_low:.3f}" not in repr(watched)
    assert lift["sequential_low"] < lift["conf_low"] == once.diagnostics["lift"]["conf_low"]


def test_mlflow_gets_the_lift_in_percent_and_no_arms_label():
    result = estimate(experiment(), known_propensity=SHARES)
    metrics, second = (
        entries.of_result(result._complete(), None).metrics,
        result.diagnostics["arms"][1],
    )
    assert metrics["lift_percent.conf_low"] == 100 * result.diagnostics["lift"]["conf_low"]
    assert metrics["arms.2.band_high"] == second["band_high"]
    assert not re.search(r"\b(old|red)\b", str([metrics, masked(result.to_dict()["settings"])]))


@pytest.mark.parametrize("metric", METRICS)
def test_without_covariates_a_subgroup_is_its_own_study(metric):
    frame = experiment().assign(side=lambda f: np.where(f["x"] > 0, "high", "low"))
    [high, _] = estimate(frame, by="side", known_propensity=SHARES, **metric).diagnostics[
        "subgroups"
    ]
    alone = estimate(frame.query("side == 'high'"), **metric)
    assert high["estimate"] == pytest.approx(alone.estimate, abs=0.25 * alone.std_error)
    assert high["std_error"] == pytest.approx(alone.std_error, rel=0.15)


def test_a_ratios_events_are_counted_in_each_arm_that_it_compares():
    frame = experiment().assign(y=lambda f: 1 * (f["y"] > 6))
    assert not estimate(frame, denominator="sessions").warnings
    frame.loc[frame.query("arm == 'red'").index[3:], "y"] = 0
    [warning] = estimate(frame, denominator="sessions").warnings
    assert warning.code == "few_events" and "the arm 'red'" in warning.message
