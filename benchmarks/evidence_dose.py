"""Bias and coverage of `dose`'s headline beside least squares, and of the curve's band."""

import sys

import numpy as np
import pandas as pd

import effectflow
from benchmarks.evidence_iv import compare
from benchmarks.harness import REPLICATIONS, table
from effectflow.designs.scenarios import get_scenario

CURVES = {
    "price": lambda d: -2 * d,
    "saturating": lambda d: d - 0.2 * d**2,
    "panel": lambda d: d / 2,
}


def band(case: str) -> list[str]:
    scenario, truth, runs = get_scenario(f"dose.{case}"), CURVES[case], []
    for number in range(REPLICATIONS):
        frame = scenario.draw(replication=number)
        quick = {"bootstrap": 0, "repeats": 1, "workers": 1, "seed": number}
        found = effectflow.estimate(frame, **scenario.settings, **quick).diagnostics
        curve = pd.DataFrame(found["curve"])
        held = (truth(curve.dose) - truth(frame.d).mean()).between(curve.band_low, curve.band_high)
        runs.append([held.all(), found["straight_line_p_value"] < 0.05])
    return [f"`dose.{case}`", f"{len(runs):,}", *(f"{x:.1%}" for x in np.mean(runs, axis=0))]


if __name__ == "__main__":
    compare("dose", "ols", tuple(sys.argv[1:]))
    cases = [case for case in CURVES if case in (sys.argv[1:] or CURVES)]
    header = ("Scenario", "Runs", "Band holds all", "Straight line rejected at 5%")
    table("dose: the curve, on one split", header, map(band, cases))
