"""Bias and coverage of `iv`'s headline, beside two-stage least squares."""

import sys

import numpy as np

import effectflow
from benchmarks.harness import REPLICATIONS, table
from effectflow.designs.scenarios import scenarios

HEADER = (
    "Scenario", "Runs", "Median bias", "Coverage", "Unbounded", "Warned", "Textbook's bias",
    "Its coverage",
)  # fmt: skip


def measure(name: str, textbook: str) -> list[str]:
    """The textbook estimate is uncorrected, and clustered in only the first way."""
    scenario, runs = scenarios()[name], []
    settings = {**scenario.settings, "bootstrap": 0, "workers": 1}
    plain = settings | {"nuisance": "parametric", "small_sample": False, "diagnostics": False}
    plain["cluster"] = np.atleast_1d(settings.get("cluster")).tolist()[0]
    for number in range(REPLICATIONS):
        frame = scenario.draw(replication=number)
        ours = effectflow.estimate(frame, **settings, seed=number)
        usual = effectflow.estimate(frame, **plain).tidy().set_index("estimator").loc[textbook]
        errors = [row.estimate - scenario.truth for row in (ours, usual)]
        covered = [row.conf_low <= scenario.truth <= row.conf_high for row in (ours, usual)]
        runs.append([*errors, *covered, np.isinf(ours.conf_high), bool(ours.warnings)])
    bias, usual_bias = (f"{value:z.3f}" for value in np.median(runs, axis=0)[:2])
    covers, usual_covers, *rates = (f"{value:.1%}" for value in np.mean(runs, axis=0)[2:])
    return [f"`{name}`", f"{len(runs):,}", bias, covers, *rates, usual_bias, usual_covers]


def compare(design: str, textbook: str, cases: tuple[str, ...]) -> None:
    names = [name for name in scenarios() if name.startswith(f"{design}.")]
    names = [f"{design}.{case}" for case in cases] or names
    table(f"{design}: beside the textbook", HEADER, (measure(name, textbook) for name in names))


if __name__ == "__main__":
    compare("iv", "delta_method", tuple(sys.argv[1:]))
