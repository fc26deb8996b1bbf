"""Whether the default models keep up with the rows, and whether `still_learning` says when not."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

import effectflow
from benchmarks.harness import REPLICATIONS, table

Shape = Callable[[np.ndarray], np.ndarray]
SHAPES: dict[str, Shape] = {
    "lines": lambda x: x[:, :4].sum(axis=1) / 2,
    "a square": lambda x: x[:, 0] + x[:, 1] ** 2 / 3,
    "a bent product": lambda x: x[:, 0] / 2 + np.tanh(x[:, 1] * x[:, 2]),
    "a wave and a checkerboard": lambda x: (
        np.cos(1.5 * (x[:, 0] - x[:, 1])) + 0.6 * np.sign(x[:, 2] * x[:, 3] + x[:, 4] / 2)
    ),
}
LINEAR = {"learner": "linear", "propensity": "logit"}
CASES = [
    ("lines", 1000, {}),
    ("a square", 2000, {}),
    ("a bent product", 20_000, {}),
    ("a wave and a checkerboard", 2000, {}),
    ("a wave and a checkerboard", 5000, {}),
    ("lines", 2000, LINEAR),
    ("a square", 2000, LINEAR),
]


def confounded(shape: Shape, rows: int, seed: int) -> pd.DataFrame:
    """One function of eight covariates moves the treatment and the outcome. The effect is 1."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, 8))
    treated = 1 * (rng.random(rows) < expit(0.7 * shape(x)))
    outcome = treated + 1.5 * shape(x) + x[:, 5] + rng.standard_normal(rows)
    return pd.DataFrame(x).add_prefix("x").assign(d=treated, y=outcome)


def measure(name: str, rows: int, models: dict[str, str]) -> list[object]:
    study = {"design": "ate", "outcome": "y", "treatment": "d", "covariates": ["x*"], **models}
    found, count = [], max(REPLICATIONS * 2000 // max(rows, 2000) // 10, 2)
    for seed in range(count):
        frame = confounded(SHAPES[name], rows, seed)
        result = effectflow.estimate(frame, **study, bootstrap=0, workers=1)
        covers = result.conf_low < 1 < result.conf_high
        warned = any(warning.code == "still_learning" for warning in result.warnings)
        found.append(
            [(result.estimate - 1) / result.std_error, covers, warned, not (covers or warned)]
        )
    error, *shares = np.mean(found, axis=0)
    label = models.get("learner", "auto")
    return [name, f"{rows:,}", f"`{label}`", count, f"{error:z.1f}", *(f"{s:.0%}" for s in shares)]


def main() -> None:
    header = ["Confounding", "Rows", "Learner", "Replications", "Mean error, in standard errors"]
    header += ["Coverage", "`still_learning`", "Silent misses"]
    table("ate: models that fall short", header, (measure(*case) for case in CASES))


if __name__ == "__main__":
    main()
