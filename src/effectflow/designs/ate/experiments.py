"""Simulated studies with several arms, a ratio or a quantile."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from effectflow.designs.scenarios import Scenario

_STUDY = {"design": "ate", "outcome": "y", "treatment": "d"}
_SLOW = np.exp(5 + 0.7 * NormalDist().inv_cdf(0.95))


def _plans(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    x1, x2, x3 = rng.standard_normal((3, rows))
    appeal = np.column_stack([np.zeros(rows), 0.6 * x1, 0.6 * x2 - 0.5])
    plan = (appeal + rng.gumbel(size=(rows, 3))).argmax(axis=1)
    y = np.choose(plan, [0, 1 + x2, 2.5]) + x1 + np.abs(x2) + rng.standard_normal(rows)
    names = np.array(["none", "basic", "premium"])[plan]
    return pd.DataFrame({"y": y, "d": names, "x1": x1, "x2": x2, "x3": x3})


def _shop(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """A row is a user. `express` adds sessions, adds 0.5 to the revenue of each, and cuts load
    times by a fifth. `banner` does nothing."""
    arm = rng.choice(["control", "express", "banner"], rows, p=[0.5, 0.25, 0.25])
    express, habit = arm == "express", rng.gamma(2, size=rows)
    sessions = 1 + rng.poisson(habit * (1 + 0.3 * express))
    columns = {
        "arm": arm,
        "revenue": sessions * (rng.lognormal(1, 0.8, rows) + 0.5 * express),
        "sessions": sessions,
        "subscribed": 1 * (rng.random(rows) < 0.1),
        "load_ms": rng.lognormal(5, 0.7, rows) * (1 - 0.2 * express),
        "sessions_before": rng.poisson(habit),
    }
    return pd.DataFrame(columns)


_SHOP = {
    "design": "ate",
    "treatment": "arm",
    "control_level": "control",
    "treated_level": "express",
    "known_propensity": {"control": 0.5, "express": 0.25, "banner": 0.25},
    "covariates": ["sessions_before"],
}

EXPERIMENTS = {
    "three_plans": Scenario(
        "People choose among three plans; the headline is basic, and premium's effect is 2.5",
        _plans,
        _STUDY | {"covariates": ["x1", "x2", "x3"], "control_level": "none"},
        truth=1.0,
        rows=4000,
    ),
    "revenue_per_session": Scenario(
        "A shop's test of three arms, in which the treatment also moves the ratio's denominator",
        _shop,
        _SHOP | {"outcome": "revenue", "denominator": "sessions"},
        truth=0.5,
        rows=8000,
    ),
    "slow_pages": Scenario(
        "The same test, on the 95th percentile of a log-normal load time",
        _shop,
        _SHOP | {"outcome": "load_ms", "quantile": 0.95},
        truth=-0.2 * _SLOW,
        rows=8000,
    ),
}
