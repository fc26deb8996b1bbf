"""Scenarios for synthetic controls: regions whose sales differ in growth and in seasons.

The launch goes to regions that grow faster than most, so a plain difference is biased.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from effectflow.designs.scenarios import Scenario

_WEEKS = 52
_EFFECT = 4.0
_ROLES = {
    "design": "synthetic",
    "outcome": "sales",
    "unit": "region",
    "period": "week",
    "treatment": "launched",
}


def _regions(
    rng: np.random.Generator,
    rows: int,
    starts: Sequence[int],
    noise: float = 1.0,
    drift: float = 0.0,
) -> pd.DataFrame:
    """The treated regions' shocks are `noise` times the others', and they gain `drift` a week."""
    count, weeks = max(rows // _WEEKS, 2 * len(starts) + 2), np.arange(1, _WEEKS + 1)
    level, growth, summer = rng.standard_normal((3, count, 1))
    faster = np.argsort(growth.ravel())[count // 3 : count - count // 8]
    treated = rng.choice(faster, len(starts), replace=False)
    shocks = rng.standard_normal((count, _WEEKS))
    for week in range(1, _WEEKS):
        shocks[:, week] += 0.4 * shocks[:, week - 1]
    shocks[treated] = noise * shocks[treated] + drift * weeks
    launched = np.zeros((count, _WEEKS), dtype=int)
    launched[treated] = weeks >= np.array(starts)[:, None]
    price = 10 + 0.5 * rng.standard_normal((count, _WEEKS))
    sales = 110 + 10 * level + (0.1 + 0.12 * growth) * weeks - price + shocks
    sales += (4 + 2 * summer) * np.sin(2 * np.pi * weeks / 26) + _EFFECT * launched
    names = np.array([f"R{region + 1:02}" for region in range(count)])[:, None]
    columns = {"region": names, "week": weeks, "launched": launched, "price": price, "sales": sales}
    return pd.DataFrame({n: np.broadcast_to(v, sales.shape).ravel() for n, v in columns.items()})


_ADJUSTED = {**_ROLES, "covariates": ["price"]}
SCENARIOS = {
    "one_region": Scenario(
        "A launch in one region of forty",
        partial(_regions, starts=[41]),
        _ADJUSTED,
        truth=_EFFECT,
        rows=40 * _WEEKS,
    ),
    "two_regions": Scenario(
        "A launch in two regions of fifty",
        partial(_regions, starts=[41, 41]),
        _ADJUSTED,
        truth=_EFFECT,
        rows=50 * _WEEKS,
    ),
    "noisy_region": Scenario(
        "A launch in one region, whose shocks are 2.5 times the others'",
        partial(_regions, starts=[41], noise=2.5),
        _ADJUSTED,
        truth=_EFFECT,
        rows=40 * _WEEKS,
        hard_case="sound",
    ),
    "waves": Scenario(
        "A launch in 21 regions of sixty, in three waves",
        partial(_regions, starts=[31, 37, 43] * 7),
        _ADJUSTED,
        truth=_EFFECT,
        rows=60 * _WEEKS,
        hard_case="sound",
    ),
    "runaway": Scenario(
        "The treated region was already outgrowing every other",
        partial(_regions, starts=[41], drift=0.4),
        _ADJUSTED,
        truth=_EFFECT,
        rows=40 * _WEEKS,
        hard_case="violated",
    ),
}
