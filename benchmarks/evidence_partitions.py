"""The estimate in partitions beside the one in memory, on the same rows."""

import tempfile
from pathlib import Path

import numpy as np

import effectflow
from benchmarks.harness import REPLICATIONS, table
from effectflow.designs.scenarios import get_scenario

ROWS = 40_000
COUNT = max(REPLICATIONS // 10, 1)


def compare(name: str, path: Path) -> list[str]:
    scenario, gaps, errors, warned = get_scenario(name), [], [], 0
    for seed in range(COUNT):
        frame, settings = scenario.draw(ROWS, seed), {**scenario.settings, "bootstrap": 0}
        frame.to_parquet(path)
        found = effectflow.estimate({"path": path, "partitioned": True}, **settings, workers=1)
        whole = effectflow.estimate(frame, **settings, diagnostics=False, workers=1)
        gaps.append(abs(found.estimate - whole.estimate) / whole.std_error)
        errors.append(not found.conf_low < scenario.truth < found.conf_high)
        warned += bool(found.warnings)
    counts = (f"{count} of {COUNT}" for count in (COUNT - sum(errors), warned))
    return [f"`{name}`", f"{np.mean(gaps):.2f}", f"{max(gaps):.2f}", *counts]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        names, path = ("ate.curved", "iv.offer", "dose.price"), Path(folder) / "data.parquet"
        header = ["Scenario", "Mean gap, in errors", "Largest", "Covered", "Warned"]
        table(f"In partitions, on {ROWS:,} rows", header, (compare(name, path) for name in names))
