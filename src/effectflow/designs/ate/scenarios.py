"""Scenarios for average treatment effects.

Those with a number are the Settings of Huang, Gao and Oka, in which the effect is 1 and the
outcome is the sum of the covariates and the noise.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from effectflow.designs.ate.experiments import EXPERIMENTS
from effectflow.designs.ate.hard_cases import HARD_CASES
from effectflow.designs.scenarios import Scenario
from effectflow.schemas.arrays import Floats

Curve = Callable[[Floats], Floats]
Draw = Callable[[np.random.Generator, Any], Floats]

_TWO = np.array([0.8, -0.6])
_SIX = np.sqrt([0.2, 0.3, 0.25, 0.1, 0.08, 0.07]) * [1, 1, 1, -1, 1, -1]
_FOUR = np.array([0.5, 0.5, -0.5, 0.5])
_NORMAL: Draw = np.random.Generator.standard_normal
_CAUCHY: Draw = np.random.Generator.standard_cauchy


def _logistic(rng: np.random.Generator, size: int) -> Floats:
    return rng.logistic(size=size)


def _skewed(rng: np.random.Generator, size: int) -> Floats:
    """A chi-squared variable with one degree of freedom, less its median."""
    return rng.chisquare(1, size) - 0.454936423119572


def _cubic(index: Floats) -> Floats:
    return 0.5 * (index**3 - index)


def _powers(index: Floats) -> Floats:
    return index**3 + index**2 + index


def _exponential(index: Floats) -> Floats:
    return 10 * np.exp(np.minimum(index, 100))


def _quintic(index: Floats) -> Floats:
    return 10 * (index**5 - index**3) + _exponential(index)


def _frame(x: Floats, treated: np.ndarray, outcome: Floats) -> pd.DataFrame:
    covariates = {f"x{j + 1}": column for j, column in enumerate(x.T)}
    return pd.DataFrame({**covariates, "d": treated.astype(int), "y": outcome})


def _study(width: int, **more: str) -> dict[str, Any]:
    covariates = [f"x{j + 1}" for j in range(width)]
    return {"design": "ate", "outcome": "y", "treatment": "d", "covariates": covariates, **more}


def _setting(
    description: str,
    link: Curve | None,
    direction: Floats = _TWO,
    shock: Draw = _logistic,
    noise: Draw = _NORMAL,
    covariates: Draw = _NORMAL,
) -> Scenario:
    """A row is treated when its link plus a shock is positive. Without a link, that is 2·x₁·x₂."""

    def generate(rng: np.random.Generator, rows: int) -> pd.DataFrame:
        x = covariates(rng, (rows, len(direction)))
        signal = 2 * x[:, 0] * x[:, 1] if link is None else link(x @ direction)
        treated = signal + shock(rng, rows) > 0
        return _frame(x, treated, treated + x.sum(axis=1) + noise(rng, rows))

    return Scenario(description, generate, _study(len(direction)), truth=1.0, rows=1600)


def _curved(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    x = rng.uniform(-np.sqrt(3), np.sqrt(3), (rows, 4))
    index = x @ _FOUR
    treated = 0.5 * index + 0.3 * (index**2 - 1) + _logistic(rng, rows) > 0
    outcome = treated + x[:, 0] + x[:, 1] + 0.5 * index**2 + rng.standard_normal(rows)
    return _frame(x, treated, outcome)


def _varying(rng: np.random.Generator, rows: int, survey: bool = False) -> pd.DataFrame:
    """The log odds are u - 1 and the effect is 1 + u, for a standard normal index u.

    The survey draws u around 0.3, and its weights undo that.
    """
    x = rng.standard_normal((rows, 4)) + 0.3 * survey * _FOUR
    index, noise = x @ _FOUR, rng.standard_normal(rows)
    treated = index - 1 + _logistic(rng, rows) > 0
    frame = _frame(x, treated, treated * (1 + index) + x.sum(axis=1) + noise)
    if survey:
        sizes = np.linspace(1, 10, 100)
        frame["site"] = site = rng.choice(len(sizes), rows, p=sizes / sizes.sum())
        shocks = 0.5 * rng.standard_normal((2, len(sizes)))
        frame["y"] += shocks[0, site] + shocks[1, site] * treated
        frame["weight"] = np.exp(-0.3 * index)
    return frame


def _varying_effect(estimand: str) -> Scenario:
    """The true effect comes from Gauss-Hermite quadrature."""
    index, mass = np.polynomial.hermite_e.hermegauss(60)
    propensity = 1 / (1 + np.exp(1 - index))
    tilt = {"ate": 1, "att": propensity, "overlap": propensity * (1 - propensity)}[estimand]
    truth = float(np.average(1 + index, weights=mass * tilt))
    description = f"The effect grows with the propensity; estimand: {estimand}"
    return Scenario(description, _varying, _study(4, estimand=estimand), truth, rows=1600)


_HALVES = np.array([0.5, -0.5])

SCENARIOS = {
    "curved": Scenario(
        "A curved link and a nonlinear outcome, which bias a logit with linear outcome models",
        _curved,
        _study(4),
        truth=1.0,
        rows=1600,
    ),
    **{f"varying_{name}": _varying_effect(name) for name in ("ate", "att", "overlap")},
    "survey": Scenario(
        "Sampling weights, and 100 sites of unequal size with shocks to their level and effect",
        partial(_varying, survey=True),
        _study(4, cluster="site", weights="weight"),
        truth=1.0,
        rows=3000,
    ),
    **EXPERIMENTS,
    **HARD_CASES,
    "5a": _setting("A sine link", np.sin),
    "5b": _setting("A cubic link", _cubic),
    "5c": _setting("A sine link and six covariates", np.sin, _SIX),
    "5d": _setting("A cubic link and six covariates", _cubic, _SIX),
    "7a": _setting("A sine link of a shorter index", np.sin, _HALVES),
    "7b": _setting("A cubic link of a shorter index", _cubic, _HALVES),
    "8a": _setting("A probit", np.positive, shock=_NORMAL),
    "8b": _setting("A probit with a cubic link, and poor overlap", _powers, shock=_NORMAL),
    "9a": _setting("A sine link and skewed noise", np.sin, noise=_skewed),
    "9b": _setting("A cubic link and Cauchy noise, which has no mean", _cubic, noise=_CAUCHY),
    "10a": _setting("A logit in a product, which is no single index", None),
    "10b": _setting("A probit in a product, which is no single index", None, shock=_NORMAL),
    "11a": _setting("An exponential link, and no overlap", _exponential),
    "11b": _setting("A quintic link, and no overlap", _quintic),
    "12a": _setting("Setting 11A with Cauchy covariates", _exponential, covariates=_CAUCHY),
    "12b": _setting("Setting 11B with Cauchy covariates", _quintic, covariates=_CAUCHY),
}
