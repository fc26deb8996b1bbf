import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

import effectflow
from effectflow.inference.subgroups import Subgroup, equality_p_value
from effectflow.schemas.fits import Estimate
from tests.cases import DESIGNS, get_case, with_levels
from tests.scores.test_learning import OWN

DID = {"design": "did", "outcome": "y", "group": "d", "period": "post", "bootstrap": 0}


@pytest.mark.parametrize("design", DESIGNS)
def test_each_level_has_its_effect_and_the_headline_is_unchanged(design):
    case = get_case(design)
    frame = with_levels(case)
    frame.loc[frame.index[:3], "side"] = "tiny"
    frame.loc[frame.index[3:5], "side"] = None
    result, plain = (case.estimate(frame, diagnostics=False, **by) for by in ({"by": "Side"}, {}))
    assert result.tidy().equals(plain.tidy())
    east, west = result.diagnostics["subgroups"]
    assert (east["level"], west["level"]) == ("east", "west")
    assert east["p_adjusted"] >= east["p_value"]
    assert 0 <= result.diagnostics["subgroup_p_value"] <= 1
    assert result.diagnostics["rows_in_no_subgroup"] == 2
    assert "'tiny'" in next(w.message for w in result.warnings if w.code == "subgroups_left_out")
    assert "subgroups" in [chart["name"] for chart in result.to_dict()["charts"]]
    alone = case.estimate(frame, diagnostics=False, where={"side": "west"})
    tolerance = alone.std_error if design == "ate" else 1e-7
    assert west["estimate"] == pytest.approx(alone.estimate, abs=tolerance)
    assert west["n"] == alone.n


def test_too_many_levels_or_one_are_refused():
    case = get_case("rd_local")
    with pytest.raises(effectflow.InputError, match="limit is 50"):
        case.estimate(case.frame().assign(id=lambda f: f.index % 51), by="id")
    with pytest.raises(effectflow.InputError, match="nothing to compare"):
        case.estimate(case.frame().assign(id=1), by="id")


def test_clusters_that_span_levels_sharpen_the_test():
    """Shocks that the levels share cancel in their difference."""
    rng = np.random.default_rng(0)
    state, post, side = rng.integers(40, size=8000), *rng.integers(2, size=(2, 8000))
    d = state % 2
    y = 3 * rng.normal(size=(40, 2))[state, post] + d * post * side + rng.normal(size=8000)
    frame = pd.DataFrame({"y": y, "d": d, "post": post, "side": side, "state": state})
    found = effectflow.estimate(frame, **DID, cluster="state", by="side").diagnostics
    assert min(level["std_error"] for level in found["subgroups"]) > 1
    assert found["subgroup_p_value"] < 0.01


def mean_of(values, clusters):
    influence = (values - values.mean()) / np.sqrt(len(values) * (len(values) - 1))
    estimate = Estimate("", values.mean(), np.linalg.norm(influence), 0, len(values) - 1)
    return Subgroup(estimate, clusters, influence)


def test_the_test_is_welchs_for_separate_levels_and_the_paired_one_for_shared_clusters():
    rng = np.random.default_rng(1)
    samples = [rng.normal(0, scale, size) for scale, size in [(1, 8), (3, 8), (0.5, 20)]]
    apart = [mean_of(values, 100 * i + np.arange(len(values))) for i, values in enumerate(samples)]
    assert equality_p_value(apart) == pytest.approx(
        stats.f_oneway(*samples, equal_var=False).pvalue
    )
    paired = [mean_of(values, np.arange(8)) for values in samples[:2]]
    assert equality_p_value(paired) == pytest.approx(stats.ttest_rel(*samples[:2]).pvalue)


def opposed(design="ate", shape=lambda x: x, rows=2000):
    """The covariate pushes the treatment and the outcome one way in each half. The effect is 1."""
    rng = np.random.default_rng(0)
    x, half = rng.normal(size=rows), rng.choice([-1, 1], rows)
    d = 1 * (half * shape(x) + rng.logistic(size=rows) > 0)
    y = d + half * shape(x) + rng.normal(size=rows)
    frame = pd.DataFrame({"y": y, "d": d, "x": x, "half": half, "site": np.arange(rows) % 60})
    settings = {"design": design, "outcome": "y", "covariates": ["x"], "by": "half", "bootstrap": 0}
    if design == "iv":
        return frame.assign(z=d), settings | {"treatment": "d", "instruments": ["z"]}
    if design not in ("did", "event_study"):
        return frame, settings | {"treatment": "d"}
    frame = pd.concat([frame.assign(t=0, y=0.0), frame.assign(t=1)]).reset_index(names="id")
    role = {"group": "d"} if design == "did" else {"treatment": "on"}
    return frame.assign(on=frame.d * frame.t), settings | role | {"unit": "id", "period": "t"}


def assert_levels_are_right(result):
    levels = result.diagnostics["subgroups"]
    assert [row["estimate"] for row in levels] == pytest.approx([1, 1], abs=0.25)


@pytest.mark.parametrize(
    ("design", "models"),
    [
        ("ate", {}),
        ("ate", {"propensity": "logit", "learner": "linear"}),
        (OWN, {"learner": LinearRegression()}),
        *((name, {"nuisance": "linear"}) for name in ("did", "event_study", "dose", "iv")),
    ],
)
def test_cross_fitted_models_adjust_within_the_levels(design, models):
    frame, settings = opposed(design)
    settings |= models | {"repeats": 1, "diagnostics": False}
    result = effectflow.estimate(frame, **settings)
    assert result.estimate == pytest.approx(1, abs=0.15)
    assert_levels_are_right(result)
    assert effectflow.estimate(frame, **settings | {"by": None}).estimate > 1.5


def test_a_level_learns_its_own_curve_and_the_summary_says_so():
    frame, settings = opposed(shape=lambda x: (x * x - 1) / 2)
    result = effectflow.estimate(frame, **settings, learner="linear", repeats=2)
    assert_levels_are_right(result)
    assert "adjusts within the levels of half" in " ".join(result.summary().split())


def test_with_fixed_effects_a_level_is_a_study_of_its_own():
    frame, settings = opposed()
    settings |= {"covariates": ["x", "site"], "categorical": ["site"], "cluster": "site"}
    result = effectflow.estimate(frame, **settings, repeats=1, diagnostics=False)
    assert_levels_are_right(result)
    assert result.estimate == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("design", "models"), [("ate", {"estimator": "residual"}), ("did", {"nuisance": "parametric"})]
)
def test_a_headline_that_cannot_adjust_is_doubted(design, models):
    frame, settings = opposed(design)
    result = effectflow.estimate(frame, **settings, **models, diagnostics=False)
    assert_levels_are_right(result)
    assert "confounded_by_subgroup" in [warning.code for warning in result.warnings]


@pytest.mark.parametrize("panel", [True, False])
def test_many_levels_of_did_share_the_learners_models(panel):
    frame, settings = opposed("did", rows=6000)
    frame["band"] = frame.half * (frame.id % 6 + 1)
    frame.loc[frame.id < 3, "band"] = 0
    settings |= {"by": "band", "nuisance": "linear", "repeats": 1, "diagnostics": False}
    settings |= {} if panel else {"unit": None}
    found = effectflow.estimate(frame, **settings).diagnostics
    assert [row["level"] for row in found["subgroups_left_out"]] == ["0"]
    assert np.mean([row["estimate"] for row in found["subgroups"]]) == pytest.approx(1, abs=0.1)
    alone = effectflow.estimate(frame, **settings | {"by": None}, where={"band": 6})
    [level] = [row for row in found["subgroups"] if row["level"] == "6"]
    assert level["n"] == alone.n
    assert level["estimate"] == pytest.approx(alone.estimate, abs=alone.std_error)
    assert level["std_error"] == pytest.approx(alone.std_error, rel=0.3)
