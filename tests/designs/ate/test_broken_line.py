"""The default outcome model of a large experiment with one covariate."""

import numpy as np
import pandas as pd
import pytest

import effectflow
from effectflow.designs.ate import broken_line
from effectflow.learners.training import Training

ROWS = 52_000
STUDY = {"design": "ate", "outcome": "y", "treatment": "d", "covariates": ["x"], "workers": 1}


def experiment(seed=0):
    rng = np.random.default_rng(seed)
    (x, noise), d = rng.normal(size=(2, ROWS)), rng.integers(2, size=ROWS)
    y = 0.5 * d + x**2 + 2 * (x > 0.3) + noise
    return pd.DataFrame({"y": y, "d": d, "x": x, "visits": 1 + rng.poisson(2, ROWS)})


def estimate(frame, **changes):
    return effectflow.estimate(frame, **STUDY | {"known_propensity": 0.5} | changes)


@pytest.mark.parametrize("kind", ["measured", "counted", "rare"])
def test_it_is_a_ridge_regression_in_each_arm_and_bin_of_the_other_folds(kind):
    rng, rows = np.random.default_rng(0), 3000
    x = {
        "measured": rng.lognormal(size=rows),
        "counted": 0.1 * rng.poisson(1, rows),
        "rare": np.r_[np.zeros(rows - 1), 7],
    }[kind]
    arms, folds = rng.integers(2, size=rows), rng.integers(3, size=(2, rows)).astype(np.int16)
    y, weights = np.sin(x) + arms + rng.normal(size=rows), 0.5 + rng.random(rows)
    data = Training(x[:, None], arms, weights, np.arange(rows), y)
    found, (bins, z) = broken_line.broken_line(data, folds), broken_line.bins_of(data)
    assert bins.max() > 0 and (np.diff(bins[np.argsort(x)]) >= 0).all()
    design = np.column_stack([np.ones(rows), z])
    for split, fold, arm, part in np.ndindex(2, 3, 2, bins.max() + 1):
        held, others = (
            (folds[split] == fold) & (bins == part),
            (folds[split] != fold) & (arms == arm),
        )
        line = [np.average(y[others], weights=weights[others]), 0]
        if (train := others & (bins == part)).any():
            scaled = design[train].T * weights[train]
            line = np.linalg.solve(scaled @ design[train] + np.diag([0, 5]), scaled @ y[train])
        np.testing.assert_allclose(found.values[split, held, arm], design[held] @ line, atol=1e-9)
    assert found.loss == pytest.approx(data.loss(found.values))


def test_it_leaves_only_the_noise_of_a_curved_outcome():
    result = estimate(experiment())
    assert result.std_error == pytest.approx(2 / np.sqrt(ROWS), rel=0.02)
    assert result.estimate == pytest.approx(0.5, abs=3 * result.std_error)
    assert "a line in each bin" in result.methods() and not result.warnings
    assert result.diagnostics["outcome_members"][0]["member"] == "broken_line"


@pytest.mark.parametrize(
    "changes",
    [{"learner": "linear"}, {"cluster": "pair"}, {"treatment": "few", "known_propensity": 0.01}],
)
def test_it_serves_only_the_default_and_only_large_arms(changes):
    frame = experiment().assign(pair=lambda f: f.index // 2, few=lambda f: f.index % 100 == 0)
    result = estimate(frame, bootstrap=0, diagnostics=False, folds=2, **changes)
    assert "a line in each bin" not in result.methods()


@pytest.mark.parametrize("metric", [{}, {"denominator": "visits"}, {"quantile": 0.9}])
def test_units_row_order_and_workers_do_not_matter(metric):
    frame, scale = experiment(), 37.1
    frame["x"] = (frame.x * 2**20).round() / 2**20  # so that the far origin rounds no two together
    changed = frame.assign(y=scale * frame.y, x=1e9 - 4 * frame.x).sample(frac=1, random_state=0)
    results = estimate(frame, **metric), estimate(changed, workers=2, **metric)
    before, after = (r.tidy()[["estimate", "std_error", "conf_low"]] for r in results)
    np.testing.assert_allclose(after, scale * before, rtol=1e-6)
