"""The check that the models have learned enough, in each design that cross-fits."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import effectflow
from effectflow import Nuisance, ScoreDesign


def slope(rows, fitted):
    dose = rows["treatment"] - fitted["dose"]
    return rows.mean(dose * (rows["outcome"] - fitted["outcome"])) / rows.mean(dose * dose)


NUISANCES = {"dose": Nuisance("treatment"), "outcome": Nuisance("outcome")}
OWN = ScoreDesign("slope", roles=["treatment"], nuisances=NUISANCES, score=slope)
SHAPES = {
    "straight": lambda x: x[:, 0],
    "curved": lambda x: x[:, 0] ** 2 / 2,
    "wavy": lambda x: np.cos(1.5 * (x[:, 0] - x[:, 1])) + np.sign(x[:, 2] * x[:, 3] + x[:, 4]),
}


def study(design, shape, rows=3000, learner=None, **more):
    """The effect is 1. In a panel, the confounder moves the trend."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 5))
    need = SHAPES[shape](x)
    d = 1 * (rng.random(rows) < expit(0.7 * need))
    y = d + 1.5 * need + rng.normal(size=rows)
    frame = pd.DataFrame(x).add_prefix("x").assign(d=d, y=y)
    settings = {"treatment": "d", **({} if learner is None else {"learner": learner})}
    if design == "ate" and learner:
        settings["propensity"] = learner
    if design in ("iv", "dose"):
        frame["z"], instruments = d, {"instruments": ["z"]} if design == "iv" else {}
        settings = {"treatment": "d", "nuisance": learner or "auto", **instruments}
    if design in ("did", "event_study"):
        frame = pd.concat([frame.assign(t=0, y=0.0), frame.assign(t=1)]).reset_index(names="id")
        frame["on"] = frame.d * frame.t
        settings = {"group": "d"} if design == "did" else {"treatment": "on"}
        settings |= {"unit": "id", "period": "t", "nuisance": learner or "auto"}
    common = {"outcome": "y", "covariates": ["x*"], "bootstrap": 0, "repeats": 1}
    return effectflow.estimate(frame, design=design, **common | settings | more)


def verdict(result):
    found = [check for check in result.checks().itertuples() if check.check == "still_learning"]
    return found[0].verdict if found else None


DESIGNS = ["ate", "did", "event_study", "iv", "dose", OWN]


@pytest.mark.parametrize("design", DESIGNS)
def test_the_default_is_doubted_only_where_it_is_still_learning(design):
    hard = study(design, "wavy", 5000)
    assert hard.conf_low > 1 and verdict(hard) == "doubt"
    [trial] = hard.diagnostics["learning"]
    assert trial["trial"] == "fewer_rows" and trial["move"] > hard.std_error
    assert verdict(study(design, "straight")) == "fine"


@pytest.mark.parametrize("design", DESIGNS)
def test_a_model_of_fixed_size_is_held_against_the_default(design):
    wrong = study(design, "curved", learner="linear")
    [trial] = wrong.diagnostics["learning"]
    assert wrong.conf_low > 1 and verdict(wrong) == "doubt"
    assert wrong.estimate + trial["move"] == pytest.approx(1, abs=0.15)
    assert verdict(study(design, "straight", learner="linear")) == "fine"


def test_a_users_learner_meets_both_trials_and_passes_if_it_is_right():
    right = make_pipeline(PolynomialFeatures(2), LinearRegression())
    result = study(OWN, "curved", learner=right)
    assert [row["trial"] for row in result.diagnostics["learning"]] == ["fewer_rows", "with_stack"]
    assert verdict(result) == "fine"
    assert verdict(study(OWN, "curved", learner=LinearRegression())) == "doubt"


class Greedy(LinearRegression):
    def fit(self, X, y, sample_weight=None):
        if len(y) < 1000:
            raise ValueError("too few rows")
        return super().fit(X, y, sample_weight)


def test_a_trial_that_fails_leaves_the_other():
    result = study(OWN, "curved", learner=Greedy())
    assert [row["trial"] for row in result.diagnostics["learning"]] == ["with_stack"]


def test_it_says_when_it_was_not_run_and_is_absent_where_it_does_not_apply():
    assert verdict(study("ate", "straight", 300)) == "not_run"
    assert verdict(study("ate", "straight", 1000, diagnostics=False)) == "not_run"
    assert verdict(study("ate", "straight", 300, known_propensity=0.5)) is None
    assert verdict(study("did", "straight", 300, "parametric", repeats=None)) is None
