"""What the defaults spare wide and long data, and the settings that bring it back."""

import numpy as np
import pandas as pd
import pytest

import effectflow
from effectflow.designs.ate import checks
from effectflow.designs.rd_global import nuisances
from effectflow.numerics.linear import gram_inverse
from effectflow.scores import folds


def study(design, **settings):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 4))
    score = x.sum(axis=1) + 2 * rng.normal(size=900)
    y = (score > 0) + x[:, 0] + rng.normal(size=900)
    frame = pd.DataFrame(x).add_prefix("x").assign(score=score, d=1 * (score > 0), y=y)
    roles = {"treatment": "d"} if design == "ate" else {"score": "score", "cutoff": 0}
    common = {"outcome": "y", "covariates": ["x*"], "bootstrap": 100, "diagnostics": False}
    return effectflow.estimate(frame, design=design, **roles, **common, **settings)


@pytest.mark.parametrize("copies", [0, 1])
def test_a_large_inverse_is_right_with_and_without_redundant_columns(copies):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 150))
    x = np.hstack([x, x[:, :copies] + x[:, 1 : 1 + copies]])
    y, units = rng.normal(size=400), 10.0 ** rng.integers(-4, 5, x.shape[1])
    scaled = x * units
    fitted = scaled @ gram_inverse(scaled.T @ scaled) @ (scaled.T @ y)
    np.testing.assert_allclose(fitted, x @ np.linalg.lstsq(x, y)[0], atol=1e-9)


def test_wide_ate_has_fewer_splits_and_no_single_index(monkeypatch):
    usual = study("ate")
    monkeypatch.setattr(folds, "_REPEATED_VALUES", 2 * 900 * 4)
    monkeypatch.setattr(checks, "_WIDEST_LOGIT", 3)
    wide = study("ate")
    assert len(wide.diagnostics["split_estimates"]) == 2
    assert "single_index" not in [row["member"] for row in wide.diagnostics["propensity_members"]]
    whole = study("ate", repeats=5, learner="fixed_stack", propensity="fixed_stack")
    assert whole.tidy().equals(usual.tidy())


def test_large_rd_global_has_fewer_splits_and_draws_multipliers(monkeypatch):
    usual = study("rd_global")
    monkeypatch.setattr(nuisances, "_REPEATED_VALUES", 3 * 900 * 14)
    large = study("rd_global")
    assert len(large.diagnostics["split_estimates"]) == 3 and "multipliers" in large.methods()
    drawn = large.tidy().set_index("estimator").loc["bootstrap"]
    assert drawn.std_error == pytest.approx(large.std_error, rel=0.2)
    assert study("rd_global", repeats=11).tidy().equals(usual.tidy())
