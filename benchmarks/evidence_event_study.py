"""Coverage of `event_study`'s intervals and bands, and the size of its test before treatment."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import REPLICATIONS, table
from effectflow.analysis.pipeline import Analysis, prepare
from effectflow.analysis.runner import LocalRunner
from effectflow.analysis.snapshots import snapshot_of
from effectflow.analysis.studies import parse_settings
from effectflow.designs.event_study.scenarios import effect_at
from effectflow.designs.scenarios import get_scenario

HEADER = (
    "Scenario", "Runs", "Bias", "Error over spread", "Length", "Coverage", "Band holds all",
    "Test before treatment rejects",
)  # fmt: skip
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "fifty_states": ("fifty_states", {}),
    "small_cohorts": ("small_cohorts", {}),
    "small_cohorts, uncorrected": ("small_cohorts", {"small_sample": False}),
    "one_state": ("one_state", {}),
    "staggered": ("staggered", {}),
    "staggered, all bases": ("staggered", {"base_period": "all"}),
    "small_cohorts, all bases": ("small_cohorts", {"base_period": "all"}),
    "drifting": ("drifting", {}),
}


def diff_diff(frame: pd.DataFrame, settings: Mapping[str, Any]) -> tuple[float, float]:
    """The peer's interval for the same average, with the same comparisons and clusters."""
    from diff_diff import CallawaySantAnna

    panel, covariates = "unit" in settings, settings.get("covariates")
    frame = frame if panel else frame.assign(id=np.arange(len(frame)))
    model = CallawaySantAnna("not_yet_treated", cluster=settings.get("cluster"), panel=panel)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(frame, "y", "id", "year", "start", covariates).overall_conf_int


PEERS = {f"event_study.{case}": ("diff-diff", diff_diff) for case in ("survey", "small_cohorts")}


def replicate(case: str, changes: Mapping[str, Any], number: int) -> list[float]:
    """The error and its estimate, and whether the interval and band hold and the test rejects."""
    scenario, runner = get_scenario(f"event_study.{case}"), LocalRunner(1)
    settings = parse_settings({**scenario.settings, **changes, "bootstrap": 0, "seed": number})
    data = prepare(runner, snapshot_of(scenario.draw(replication=number)), settings)
    analysis = Analysis.of(data, settings)
    record, [tested] = analysis.estimate(runner), runner.run(analysis.plan.diagnostics[:1])
    held = all(
        row["band_low"] <= effect_at(row["event_time"]) <= row["band_high"]
        for row in record.diagnostics["by_event_time"]
        if row["band_low"] is not None
    )
    covered = record.conf_low <= scenario.truth <= record.conf_high
    return [
        record.estimate - scenario.truth,
        record.std_error,
        record.conf_high - record.conf_low,
        covered,
        held,
        bool(tested.warnings),
    ]


def measure(label: str) -> list[str]:
    runs = [replicate(*CASES[label], number) for number in range(REPLICATIONS)]
    errors, estimated, lengths, *rates = np.array(runs, dtype=float).T
    honesty = np.sqrt(np.mean(estimated**2)) / errors.std()
    figures = [f"{len(runs):,}", f"{errors.mean():z.3f}", f"{honesty:.2f}", f"{lengths.mean():.2f}"]
    return [f"`{label}`", *figures, *(f"{rate.mean():.1%}" for rate in rates)]


def main(*labels: str) -> None:
    table("event_study: intervals, bands and the joint test", HEADER, map(measure, labels or CASES))


if __name__ == "__main__":
    main(*sys.argv[1:])
