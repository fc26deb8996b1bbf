"""Wide data, long data and many subgroups, with every default."""

import time
from typing import Any

import numpy as np
import pandas as pd

import effectflow
from benchmarks.harness import table

DESIGNS: dict[str, dict[str, Any]] = {
    "ate": {"treatment": "d"},
    "rd_global": {"score": "score", "cutoff": 0},
    "did": {"group": "d", "period": "post", "by": "level"},
}
CASES = [("ate", 5000, 1000), ("rd_global", 15_000, 1000), ("rd_global", 500_000, 10)]
CASES += [("did", 100_000, 3)]


def cpu_seconds(design: str, rows: int, columns: int) -> list[str]:
    """Those of the estimate, and then of its diagnostics."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, columns))
    score = x[:, :3].sum(axis=1) / 2 + 2 * rng.standard_normal(rows)
    post = rng.integers(2, size=rows) if design == "did" else 1
    y = (score >= 0) * post + x[:, :5].sum(axis=1) + rng.standard_normal(rows)
    own = {"score": score, "d": score >= 0, "post": post, "level": np.arange(rows) % 50, "y": y}
    frame = pd.DataFrame(x).add_prefix("x").assign(**own)
    study = {"design": design, "outcome": "y", "covariates": ["x*"], **DESIGNS[design]}
    start = time.process_time()
    result = effectflow.estimate(frame, **study, workers=1)
    middle = time.process_time()
    result.checks()
    return [f"{middle - start:.1f}", f"{time.process_time() - middle:.1f}"]


def main() -> None:
    for design in ("ate", "rd_global"):
        cpu_seconds(design, 2000, 3)  # loads the libraries
    header = ["Design", "Rows", "Covariates", "CPU seconds", "Diagnostics"]
    rows = ([design, f"{n:,}", f"{p:,}", *cpu_seconds(design, n, p)] for design, n, p in CASES)
    table("Large data, and `did` by 50 levels; the target is 15 s", header, rows)


if __name__ == "__main__":
    main()
