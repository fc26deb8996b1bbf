"""The model of each row's effect, its tests, and scoring new rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import effectflow
from effectflow import InputError
from effectflow.learners.effects.members import NAMES, Rows, fit_members
from effectflow.learners.effects.stacking import learn_effects
from effectflow.learners.effects.terms import Shapes, coded, edges_of, evaluate

SHAPES = {
    "constant": lambda x: np.full(len(x), 0.5),
    "linear": lambda x: x[:, 0] - 0.5 * x[:, 1],
    "segment": lambda x: 2.0 * (x[:, 0] > 0.5) * (x[:, 1] < 0),
    "curved": lambda x: np.cos(1.5 * x[:, 0]),
    "product": lambda x: x[:, 0] * x[:, 1],
}


def residuals(effect, rows, seed=0):
    rng = np.random.default_rng(seed)
    x, treatment = rng.normal(size=(rows, 4)), rng.choice([-0.5, 0.5], rows)
    return x, effect(x) * treatment + 0.5 * rng.normal(size=rows), treatment


def learned(x, outcome, treatment):
    return learn_effects(x, outcome, treatment, np.ones(len(x)), np.arange(len(x)) % 5, 0)


def customers(rows=1500, seed=0, varies=1.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.integers(18, 80, rows), "noise": rng.normal(size=rows)})
    frame["region"] = rng.choice(["Northland", "Southland", "Westland"], rows, p=[0.5, 0.3, 0.2])
    frame["d"] = 1 * (0.5 * frame["noise"] + rng.logistic(size=rows) > 0)
    frame["effect"] = 1 + varies * ((frame["age"] - 50) / 30 + 2 * (frame["region"] == "Westland"))
    frame["y"] = frame["effect"] * frame["d"] + frame["noise"] + rng.normal(size=rows)
    return frame


STUDY = {
    "design": "ate",
    "outcome": "y",
    "treatment": "d",
    "covariates": ["age", "noise", "region"],
    "targeting": True,
    "learner": "linear",
    "propensity": "logit",
    "repeats": 1,
    "bootstrap": 0,
    "diagnostics": False,
}


def estimate(frame, **changes):
    return effectflow.estimate(frame, workers=1, **STUDY | changes)


@pytest.fixture(scope="module")
def result():
    return estimate(customers())


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_of_effect_is_learned(shape):
    model, new = learned(*residuals(SHAPES[shape], 4000)), residuals(SHAPES[shape], 2000, 1)[0]
    errors = evaluate(model.terms, coded(new, model.edges)) - SHAPES[shape](new)
    assert np.sqrt(np.mean(errors**2)) < (0.05 if shape == "constant" else 0.16)


def test_with_a_strong_signal_the_ridge_is_least_squares_on_the_residuals():
    x, outcome, treatment = residuals(SHAPES["linear"], 4000)
    x = x.round().clip(-2, 2)
    codes = coded(x, [edges_of(column) for column in x.T])
    members = fit_members(Rows(codes, outcome * treatment, treatment**2), Shapes.of(x, codes))
    design = np.column_stack([np.ones(len(x)), x])
    plain = design @ np.linalg.lstsq(design * treatment[:, None], outcome)[0]
    np.testing.assert_allclose(evaluate(members[NAMES.index("ridge")], codes), plain, atol=0.01)


def test_a_folds_scores_depend_only_on_the_outcomes_before_it():
    x, outcome, treatment = residuals(SHAPES["segment"], 1000)
    fold = np.arange(1000) % 5
    before, after = (
        learned(x, outcome * np.where(fold < 3, 1, k), treatment).ahead for k in (1, -1)
    )
    np.testing.assert_array_equal(before[fold <= 3], after[fold <= 3])
    assert not np.allclose(before[fold == 4], after[fold == 4])


def test_variation_is_found_and_described(result):
    found, new = result.diagnostics["targeting"], customers(seed=1)
    assert found["p_value"] < 0.001 and np.std(result.predict(new) - new["effect"]) < 0.25
    assert [row["covariate"] for row in found["covariates"]] == ["region", "age", "noise"]
    truths = new.groupby(pd.qcut(new["effect"], 4))["effect"].mean()
    for group, truth in zip(found["groups"], truths, strict=True):
        assert abs(group["estimate"] - truth) < 3 * group["std_error"]
    half, everyone = found["gain"][4], found["gain"][-1]
    assert half["conf_low"] > half["share"] * everyone["estimate"] and everyone["share"] == 1
    assert "most of all with 'region', 'age'" in " ".join(result.summary().split())
    assert "Whom to target" in result.to_html()
    assert result.estimate == estimate(customers(), targeting=False).estimate


def test_with_a_constant_effect_p_values_are_even_and_groups_cover():
    found = [estimate(customers(400, seed, 0)).diagnostics["targeting"] for seed in range(30)]
    covered = [g["conf_low"] < 1 < g["conf_high"] for own in found for g in own["groups"]]
    assert 0.35 < np.mean([own["p_value"] for own in found]) < 0.65 and np.mean(covered) > 0.88


@settings(max_examples=4, deadline=None, derandomize=True)
@given(scale=st.floats(0.01, 100), seed=st.integers(0, 99))
def test_units_and_row_order_do_not_matter(result, scale, seed):
    frame = customers()
    changed = frame.assign(y=scale * frame["y"] + 3, age=frame["age"] / scale + 7)
    other = estimate(changed.sample(frac=1, random_state=seed))
    np.testing.assert_allclose(
        other.predict(changed), scale * result.predict(frame), atol=1e-4 * scale
    )


def test_new_rows_are_read_as_the_studys_were(result, tmp_path):
    new = customers(50, 1).set_axis(range(100, 150))
    expected = result.predict(new)
    assert expected.index.equals(new.index) and result.predict(new[:1]).iloc[0] == expected.iloc[0]
    untidy = new.assign(region=" " + new["region"].str.upper(), age=new["age"].astype(str))
    untidy.rename(columns={"age": "Age"}).iloc[:, ::-1].to_csv(tmp_path / "new.csv", index=False)
    np.testing.assert_allclose(result.predict(tmp_path / "new.csv"), expected)
    assert pickle.loads(pickle.dumps(result)).predict(new).equals(expected)
    assert result.predict(new[:0]).empty


def test_an_unseen_category_is_counted_and_a_missing_column_refused(result):
    new = customers(50, 1)
    with pytest.warns(UserWarning, match="50 rows have a value of 'region'"):
        found = result.predict(new.assign(region="Eastland"))
    assert found.attrs["unseen"] == {"region": 50}
    np.testing.assert_array_equal(found, result.predict(new.assign(region="Northland")))
    with pytest.raises(InputError, match="no column 'age'"):
        result.predict(new.drop(columns="age"))
    with pytest.raises(InputError, match="'age' held finite numbers"):
        result.predict(new.assign(age="old"))


def test_gaps_are_treated_as_in_the_study(result, tmp_path):
    frame = customers(3000)
    hidden = frame.index % 4 == 0
    frame = frame.assign(age=frame["age"].mask(hidden, -99), y=frame["y"] + 3 * hidden * frame["d"])
    frame.to_csv(tmp_path / "data.csv", index=False)
    kept = estimate({"path": tmp_path / "data.csv", "missing_values": [-99]}, missing="indicate")
    gaps = kept.predict(frame).groupby(hidden).mean()
    assert gaps[True] - gaps[False] == pytest.approx(3, abs=0.4)
    with pytest.warns(UserWarning, match="750 rows have a gap"):
        assert result.predict(frame.replace(-99, np.nan)).isna().tolist() == hidden.tolist()


def test_it_targets_the_headlines_arm_on_the_listed_covariates():
    frame = customers(3000)
    frame["d"] = np.where(frame.index % 3 == 0, 2, frame["d"])
    frame["y"] -= 5 * (frame["d"] == 2) * (frame["region"] == "Westland")
    found = estimate(frame, control_level=0, covariates=["noise"], targeting=["region"])
    effects = found.predict(pd.DataFrame({"region": ["Northland", "Westland"]}))
    assert effects.tolist() == pytest.approx([1, 3], abs=0.4)


def test_a_result_without_its_model_says_why(result, tmp_path):
    result.save(tmp_path / "result.json")
    with pytest.raises(InputError, match="not logged to MLflow"):
        effectflow.load(tmp_path / "result.json").predict(customers())
    with pytest.raises(InputError, match="targeting: true"):
        estimate(customers(), targeting=False).predict(customers())


@pytest.mark.parametrize(
    ("rows", "changes"), [(60, {}), (300, {"covariates": []}), (300, {"quantile": 0.5})]
)
def test_what_cannot_be_targeted_is_refused(rows, changes):
    with pytest.raises(InputError, match="'targeting'"):
        estimate(customers(rows), **changes)
