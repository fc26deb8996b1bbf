"""Simulated dose studies with known effects."""

import numpy as np
import pandas as pd

from effectflow.designs.scenarios import Scenario

_STUDY = {"design": "dose", "outcome": "y", "treatment": "d"}
_ADJUSTED = {**_STUDY, "covariates": ["x1", "x2", "x3"]}


def _demand(rng: np.random.Generator, rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Covariates, and a confounder with mean zero that no straight line in them describes."""
    x1, x2, x3 = rng.uniform(-1, 1, rows), *rng.normal(size=(2, rows))
    return pd.DataFrame({"x1": x1, "x2": x2, "x3": x3}), np.cos(np.pi * x1) + 0.5 * x2


def _price(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    frame, demand = _demand(rng, rows)
    price = 5 + 0.6 * demand + 0.5 * rng.normal(size=rows)
    return frame.assign(d=price, y=20 - 2 * price + 2 * demand + rng.normal(size=rows))


def _saturating(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """The dose's residual is normal, so the slope is the curve's mean derivative, which is 1."""
    frame, demand = _demand(rng, rows)
    dose = 0.5 * demand + rng.normal(size=rows)
    return frame.assign(d=dose, y=dose - 0.2 * dose**2 + demand + rng.normal(size=rows))


def _panel(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    shape = (max(rows // 15, 4), 15)
    wealth, activity = rng.normal(size=(shape[0], 1)), rng.lognormal(0, 0.6, (shape[0], 1))
    tax = wealth + (activity * rng.normal(size=shape)).cumsum(axis=1)
    y = 0.5 * tax + 3 * wealth + rng.normal(size=15) + rng.normal(size=shape).cumsum(axis=1)
    region, year = np.indices(shape).reshape(2, -1)
    return pd.DataFrame({"region": region, "year": year, "d": tax.ravel(), "y": y.ravel()})


def _crossed(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    shop, week = np.divmod(np.arange(rows), 40)
    dose, noise = (
        0.6 * rng.normal(size=(2, shop.max() + 1))[:, shop]
        + 0.6 * rng.normal(size=(2, 40))[:, week]
        + rng.normal(size=(2, rows))
    )
    return pd.DataFrame({"shop": shop, "week": week, "d": dose, "y": dose + noise})


SCENARIOS = {
    "price": Scenario(
        "A price that follows demand, which is curved in the covariates.",
        _price,
        _ADJUSTED,
        -2,
        2000,
    ),
    "saturating": Scenario(
        "Each further unit does less than the last.", _saturating, _ADJUSTED, 1, 2000
    ),
    "panel": Scenario(
        "Regions over 15 years, a few of which change their tax far more than the others.",
        _panel,
        {**_STUDY, "fixed_effects": ["region", "year"], "cluster": "region"},
        0.5,
        750,
    ),
    "crossed": Scenario(
        "Shops over 40 weeks, with shocks to each shop and to each week.",
        _crossed,
        {**_STUDY, "cluster": ["shop", "week"]},
        1,
        4000,
    ),
}
