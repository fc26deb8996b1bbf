"""Coverage, error and length of `synthetic`, beside `event_study` and diff-diff.

The worlds and the panel of states come from the `shared` folder. Arguments pick cases by prefix.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import effectflow
from benchmarks.harness import REPLICATIONS, SHARED, table

ROLES = {"outcome": "y", "unit": "unit", "period": "period", "treatment": "d", "bootstrap": 0}
PLACEBOS = int(os.environ.get("PLACEBOS", "500"))
PEER_RUNS = int(os.environ.get("PEER_RUNS", "100"))
HEADER = ("Case", "Runs", "synthetic", "Warned", "event_study", "diff-diff")
World = Callable[[np.random.Generator], tuple[pd.DataFrame, object, float]]


def diff_diff(frame: pd.DataFrame, placebos: int = 200) -> tuple[float, float, float]:
    """The peer's synthetic difference-in-differences, with its placebo interval."""
    from diff_diff import SyntheticDiD

    frame = frame.assign(group=frame.groupby("unit")["d"].transform("max"))
    after = sorted(frame["period"][frame["d"] == 1].unique())
    with warnings.catch_warnings(action="ignore"):
        model = SyntheticDiD(n_bootstrap=placebos, seed=0)
        found = model.fit(frame, "y", "group", "unit", "period", after)
    return found.att, *found.conf_int


def placebo_law(
    paths: pd.DataFrame, treated: int, rough: bool, rng: np.random.Generator
) -> tuple[pd.DataFrame, None, float]:
    """A law with no effect, from a random year of 1999 to 2014. The roughest states are those whose
    yearly changes differ most from the mean state's."""
    roughness = (paths - paths.mean()).diff(axis=1).std(axis=1)
    pool = roughness.nlargest(len(paths) // 4).index if rough else paths.index
    frame = paths.rename_axis(index="unit", columns="period").stack().reset_index(name="y")
    chosen = frame["unit"].isin(rng.choice(pool, treated, replace=False))
    return frame.assign(d=1 * (chosen & (frame["period"] >= rng.integers(1999, 2015)))), None, 0.0


def worlds() -> Iterator[tuple[str, World]]:
    sys.path.append(str(SHARED / "cases"))
    from more_worlds import ALL

    yield from ((name, world) for name, world in ALL.items() if name.startswith("synthetic_"))
    wages = pd.read_csv(SHARED / "data/state_wages.csv")
    for outcome in ("log_wage", "hours", "urate"):
        paths = wages.pivot(index="state", columns="year", values=outcome)
        for treated in (1, 3, 10):
            for rough in (False, True):
                name = f"{outcome}, {treated}{' rough' * rough}"
                yield name, partial(placebo_law, paths, treated, rough)
        yield f"{outcome}, 25", partial(placebo_law, paths, 25, False)


def _figures(runs: list[np.ndarray]) -> str:
    errors, low, high = np.array(runs).T
    rmse, length = np.sqrt(np.mean(errors**2)), np.median(high - low)
    if np.isnan(length):
        return f"no interval, {rmse:#.2g}"
    return f"{np.mean((low <= 0) & (high >= 0)):.1%}, {rmse:#.2g}, {length:#.2g}"


def measure(name: str, world: World) -> list[object]:
    """Coverage, RMSE and median length. The peer and the checks see the first `PEER_RUNS`."""
    rng, warned = np.random.default_rng(0), []
    ours, events, peer = ([] for _ in range(3))
    for run in range(REPLICATIONS):
        frame, _, truth = world(rng)
        study = partial(effectflow.estimate, frame, **ROLES, seed=run, workers=1)
        result = study(design="synthetic", placebos=PLACEBOS)
        for runs, found in ((ours, result), (events, study(design="event_study"))):
            runs.append(np.array([found.estimate, found.conf_low, found.conf_high]) - truth)
        if run < PEER_RUNS:
            warned.append(bool(result.warnings))
            peer.append(np.array(diff_diff(frame, min(200, PLACEBOS // 4))) - truth)
    shown = _figures(ours), f"{np.mean(warned):.0%}", _figures(events), _figures(peer)
    return [f"`{name}`", REPLICATIONS, *shown]


def main(*prefixes: str) -> None:
    rows = (measure(name, world) for name, world in worlds() if name.startswith(prefixes or ""))
    table("synthetic: coverage, RMSE and median length", HEADER, rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
