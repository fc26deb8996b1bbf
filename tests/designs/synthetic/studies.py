"""Small panels as matrices, whose first units are the treated."""

import numpy as np
import pandas as pd

import effectflow

ROLES = {"design": "synthetic", "outcome": "y", "unit": "id", "period": "t", "treatment": "d"}
START = 14


def paths(units=25, periods=20, seed=0):
    rng, time = np.random.default_rng(seed), np.arange(periods)
    level, growth, season = rng.normal(size=(3, units, 1))
    common = 50 + 2 * level + 0.1 * growth * time + season * np.sin(time)
    return common + 0.5 * rng.normal(size=(units, periods))


def long(outcomes, starts=(START,), effect=0.0, **columns):
    unit, time = np.indices(outcomes.shape)
    treated = time >= np.r_[starts, np.full(len(outcomes) - len(starts), np.inf)][:, None]
    names = np.array([f"u{i:03}" for i in range(len(outcomes))])[unit]
    columns |= {"y": outcomes + effect * treated, "id": names, "t": 2000 + time, "d": 1 * treated}
    return pd.DataFrame({n: np.broadcast_to(v, unit.shape).ravel() for n, v in columns.items()})


def run(frame, **changes):
    return effectflow.estimate(frame, **{**ROLES, **changes}, workers=1)


def codes(result):
    return {warning.code for warning in result.warnings}


def message(result, code):
    return next(warning.message for warning in result.warnings if warning.code == code)
