"""Arms, ratios, quantiles and targeting: `python -m benchmarks.evidence_experiments [PART]`."""

import sys

import numpy as np
import pandas as pd

import effectflow
from benchmarks.harness import REPLICATIONS, figure, rate, simulate, table

EFFECTS = {
    "constant": lambda x: np.full(len(x), 0.5),
    "linear": lambda x: 0.5 + 0.4 * x[:, 3] - 0.2 * x[:, 0],
    "segment": lambda x: 1.5 * ((x[:, 3] > 0.5) & (x[:, 4] < 0)),
    "curved": lambda x: np.cos(1.5 * x[:, 3]),
}
SHAPES = {
    "a line": lambda x, noise: x + noise,
    "a U": lambda x, noise: x**2 + noise,
    "a step": lambda x, noise: 3 * (x > 0.3) + noise,
    "a wave": lambda x, noise: 2 * np.sin(4 * x) + noise,
    "log-normal": lambda x, noise: np.exp(x + 0.5 * noise),
    "a rate of 3%": lambda x, noise: 1 * (x + noise > 2.66),
}
NAMES = [f"x{j}" for j in range(10)]
STUDY = {"design": "ate", "outcome": "y", "treatment": "d", "covariates": NAMES}
TARGETED = {**STUDY, "targeting": True, "bootstrap": 0, "diagnostics": False, "workers": 1}


def customers(effect: str, seed: int, rows: int = 10_000) -> tuple[pd.DataFrame, np.ndarray]:
    """A confounded treatment and a curved outcome, with each row's true effect."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, len(NAMES)))
    treated, gain = 1 * (0.5 * x[:, 0] + rng.logistic(size=rows) > 0), EFFECTS[effect](x)
    y = gain * treated + 2 * np.sin(x[:, 0]) + x[:, 1] ** 2 + x[:, 2] + rng.standard_normal(rows)
    return pd.DataFrame(x, columns=NAMES).assign(y=y, d=treated), gain


def coverage(name: str) -> list[object]:
    found = simulate(f"ate.{name}").estimators[0]
    return [f"`ate.{name}`", REPLICATIONS, figure(found.bias), rate(found.coverage)]


def under_a_constant_effect() -> list[object]:
    """Any finding of variation is false, and every group's effect is 0.5."""
    frames = (customers("constant", seed)[0] for seed in range(REPLICATIONS))
    found = [effectflow.estimate(f, **TARGETED, repeats=1).diagnostics["targeting"] for f in frames]
    covered = [g["conf_low"] <= 0.5 <= g["conf_high"] for own in found for g in own["groups"]]
    false = np.mean([own["p_value"] < 0.05 for own in found])
    return [REPLICATIONS, f"{false:.1%}", f"{np.mean(covered):.1%}"]


def lengths(shape: str, rows: int = 52_000) -> list[object]:
    """The error in an experiment with one covariate, over the stack's, on about the fewest rows
    that get the broken line."""
    rng = np.random.default_rng(0)
    (x, noise), treated = rng.standard_normal((2, rows)), rng.integers(2, size=rows)
    frame = pd.DataFrame({"y": SHAPES[shape](x, noise), "d": treated, "x": x})
    study = {**TARGETED, "targeting": False, "covariates": ["x"], "known_propensity": 0.5}
    stack, *others = (
        effectflow.estimate(frame, **study, learner=learner).std_error
        for learner in ("fixed_stack", "auto", "linear")
    )
    return [shape, *(f"{error / stack:.3f}" for error in others)]


def main(*parts: str) -> None:
    if "targeting" not in parts:
        table("Errors over the stack's", ("Outcome", "auto", "linear"), map(lengths, SHAPES))
        names = "three_plans", "revenue_per_session", "slow_pages"
        table("Experiments", ("Scenario", "Runs", "Bias", "Coverage"), map(coverage, names))
    if "metrics" not in parts:
        header = "Runs", "False findings", "The groups' coverage"
        table("Targeting under a constant effect", header, [under_a_constant_effect()])


if __name__ == "__main__":
    main(*sys.argv[1:])
