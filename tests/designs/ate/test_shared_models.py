"""Predictions made elsewhere, and subgroups that share the fitted models."""

import numpy as np
import pandas as pd
import pytest

from effectflow.analysis.runner import LocalRunner
from effectflow.designs.ate import DESIGN
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Covariates, Sample, Variable


def made(n=600, **settings):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 1))
    d = (rng.random(n) < 1 / (1 + np.exp(-x[:, 0]))).astype(float)
    y = x[:, 0] + d * (x[:, 0] > 0) + 0.3 * rng.normal(size=n)
    covariates = Covariates(x, ("x",), (Variable("x", "continuous", (0,)),))
    names, levels = {"outcome": "y", "treatment": "d"}, {"treatment": ("0", "1")}
    sample = Sample(
        y, {"treatment": d}, {"covariates": covariates}, np.ones(n), np.arange(n), names, levels
    )
    common = {"design": "ate", "outcome": "y", "treatment": "d", "covariates": ["x"], "repeats": 1}
    return sample, DESIGN.settings(**common | settings)


def run(stage):
    return LocalRunner(1).run([stage])[0]


def test_a_studys_own_predictions_give_its_estimate():
    sample, settings = made()
    fit = run(DESIGN.plan(sample, settings).final)
    given = pd.DataFrame(fit.rows)[list(DESIGN.supplied.needs(sample, settings))]
    predictions = {name: column.to_numpy() for name, column in given.items()}
    again = run(DESIGN.supplied.plan(sample, settings, predictions).final)
    assert again.estimates[0].value == pytest.approx(fit.estimates[0].value)
    method = DESIGN.supplied.describe(sample, settings).method
    assert "analyst supplied" in method and "stack" not in method


def test_the_residual_estimator_refits_its_propensity_in_each_subgroup():
    assert DESIGN.plan(*made(estimator="residual")).within is None


def test_a_subgroup_has_its_own_effect_and_all_rows_give_the_headline():
    sample, settings = made()
    plan = DESIGN.plan(sample, settings)
    whole, headline = (run(s).estimates[0] for s in (plan.within(np.arange(600)), plan.final))
    assert (whole.value, whole.std_error) == pytest.approx((headline.value, headline.std_error))
    fit = run(plan.within(np.flatnonzero(sample.covariates().matrix[:, 0] > 0)))
    assert fit.influence.shape == (600, 1)
    assert abs(fit.estimates[0].value - 1) < 3 * fit.estimates[0].std_error
    with pytest.raises(InputError, match="needs 5"):
        run(plan.within(np.arange(6)))
