"""A readout beside tea-tasting's, and targeting beside EconML's causal forest, in CPU seconds.

EconML needs other versions of our libraries, so `ECONML_PYTHON` names an interpreter that has it.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import effectflow
from benchmarks.evidence_experiments import EFFECTS, NAMES, TARGETED, customers
from benchmarks.harness import table
from effectflow.analysis.runner import LocalRunner
from effectflow.analysis.snapshots import snapshot_of
from effectflow.analysis.studies import load_study
from effectflow.analysis.sweeps import run_sweep
from effectflow.designs.scenarios import get_scenario

ROUNDS = int(os.environ.get("ROUNDS", "3"))
SETTINGS: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "no diagnostics": {"diagnostics": False},
    "learner: fixed_stack": {"learner": "fixed_stack"},
}
FOREST = """
import json, sys, time, numpy as np
from econml.dml import CausalForestDML
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
data, start = np.load(sys.argv[1]), time.process_time()
forest = CausalForestDML(
    model_y=HistGradientBoostingRegressor(), model_t=HistGradientBoostingClassifier(),
    discrete_treatment=True, cv=5, n_estimators=200, n_jobs=1, random_state=0,
)
effects = forest.fit(data["y"], data["d"], X=data["x"]).effect(data["new"])
print(json.dumps([np.sqrt(np.mean((effects - data["truth"]) ** 2)), time.process_time() - start]))
"""


def cpu(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def readout(name: str, changes: dict[str, Any], rows: int = 1_000_000) -> list[str]:
    """A mean and a ratio, for two arms against a control, with one covariate."""
    import tea_tasting as tt

    scenario, before = get_scenario("ate.revenue_per_session"), "sessions_before"
    study = {k: v for k, v in scenario.settings.items() if k not in ("outcome", "denominator")}
    study["sweep"] = {"metrics": ["revenue", {"outcome": "revenue", "denominator": "sessions"}]}
    metrics = {"a": tt.Mean("revenue", before), "b": tt.RatioOfMeans("revenue", "sessions", before)}
    peer = tt.Experiment(metrics, variant="arm")

    def both(frame: Any) -> tuple[float, float]:
        loaded = load_study(study | changes, data=frame)
        ours = cpu(lambda: run_sweep(LocalRunner(1), snapshot_of(frame), loaded))[1]
        return ours, cpu(lambda: peer.analyze(frame, "control", all_variants=True))[1]

    both(scenario.draw(2000))
    frame = scenario.draw(rows)
    ours, theirs = np.min([both(frame) for _ in range(ROUNDS)], axis=0)
    return [name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.0f}"]


def race(effect: str, seed: int) -> list[float]:
    """Each one's RMSE on new rows, and its time to fit all its models and predict."""
    frame, (new, truth) = customers(effect, seed)[0], customers(effect, 1000 + seed)
    found, seconds = cpu(lambda: effectflow.estimate(frame, **TARGETED).predict(new))
    with TemporaryDirectory() as folder:
        path = Path(folder, "data.npz")
        np.savez(path, x=frame[NAMES], y=frame["y"], d=frame["d"], new=new[NAMES], truth=truth)
        command = [os.environ["ECONML_PYTHON"], "-c", FOREST, str(path)]
        threads = os.environ | {"OMP_NUM_THREADS": "1"}
        theirs = subprocess.run(command, env=threads, stdout=subprocess.PIPE, check=True).stdout
    return [np.sqrt(np.mean((found - truth) ** 2)), seconds, *json.loads(theirs)]


def main(*parts: str) -> None:
    if "targeting" not in parts:
        header = "Settings", "effectflow", "tea-tasting", "Ratio"
        table("A readout of a million rows", header, (readout(*item) for item in SETTINGS.items()))
    if "readout" not in parts and "ECONML_PYTHON" in os.environ:
        effectflow.estimate(customers("linear", 0, 1000)[0], **TARGETED)
        means = ((e, np.mean([race(e, seed) for seed in range(ROUNDS)], axis=0)) for e in EFFECTS)
        header = "Effect", "RMSE", "Seconds", "The forest's RMSE", "Its seconds"
        table("Targeting", header, ([effect, *(f"{v:.3f}" for v in own)] for effect, own in means))


if __name__ == "__main__":
    main(*sys.argv[1:])
