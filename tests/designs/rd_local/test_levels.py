import numpy as np
import pandas as pd
import pytest

import effectflow

STUDY = {"design": "rd_local", "outcome": "y", "score": "score", "cutoff": 0, "bootstrap": 0}
STUDY |= {"covariates": ["school"], "categorical": ["school"], "diagnostics": False}


def schools(levels, seed=0, sorting=0.0):
    rng = np.random.default_rng(seed)
    school, effects = rng.integers(levels, size=3000), rng.normal(size=levels)
    score = rng.uniform(-1, 1, 3000) + sorting * effects[school]
    y = (score >= 0) + score + 5 * effects[school] + 0.3 * rng.normal(size=3000)
    return pd.DataFrame({"y": y, "score": score, "school": school})


@pytest.mark.parametrize("more", [{}, {"cluster": "school"}, {"inference": "robust"}])
@pytest.mark.parametrize("levels", [40, 200])
def test_an_absorbed_category_gains_what_all_its_dummies_would(levels, more):
    frame = schools(levels, sorting=0.3)
    ours = effectflow.estimate(frame, **STUDY, **more, bandwidth=0.6)
    dummies = effectflow.estimate(frame, **STUDY, bandwidth=0.6, selection="none")
    assert ours.std_error < 2 * dummies.std_error < 0.12
    assert abs(ours.estimate - dummies.estimate) < 2 * ours.std_error


def test_absorbing_covers():
    found = [effectflow.estimate(schools(300, seed, 0.3), **STUDY) for seed in range(60)]
    assert np.mean([r.conf_low < 1 < r.conf_high for r in found]) >= 0.9


def test_a_category_that_fixes_the_score_is_left_out():
    frame = schools(40).assign(school=lambda f: np.floor(40 * f.score))
    result = effectflow.estimate(frame, **STUDY)
    assert (
        result.estimate
        == effectflow.estimate(frame, **STUDY | {"covariates": [], "categorical": []}).estimate
    )
    assert "fixed_effects" in {warning.code for warning in result.warnings}


def test_absorbing_can_be_turned_off():
    assert "absorbed" not in effectflow.estimate(schools(40), **STUDY, absorb=False).diagnostics
