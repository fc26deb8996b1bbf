"""Long data is worked in blocks, which must change no number."""

import numpy as np
import pandas as pd
import pytest

import effectflow
from effectflow.learners.index import whitening
from effectflow.learners.stack import members


def test_blocks_give_the_same_study(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 3))
    d = (x[:, 0] + x[:, 1]) ** 2 / 2 + x[:, 0] + rng.logistic(size=len(x)) > 1
    y = d * (1 + x[:, 2] ** 2) + x[:, 0] * x[:, 1] + rng.normal(size=len(x))
    frame = pd.DataFrame(1e6 + x).add_prefix("x").assign(d=d, y=y)
    study = {"design": "ate", "outcome": "y", "treatment": "d", "covariates": "x*", "repeats": 1}

    def numbers():
        result = effectflow.estimate(frame, **study, bootstrap=0)
        errors = [row["std_error"] for row in result.diagnostics["index_coefficients"]]
        table = result.tidy()[["estimate", "std_error"]].to_numpy().ravel()
        return [*table, *errors, result.diagnostics["logit_link_statistic"]]

    whole = numbers()
    monkeypatch.setattr(whitening, "_HELD_ROWS", 0)
    monkeypatch.setattr(members, "_BLOCK", 300)
    monkeypatch.setattr(members, "_TABLED", 0)
    assert numbers() == pytest.approx(whole, rel=1e-7)
