"""Speed of `synthetic` with its interval, in CPU seconds, beside diff-diff."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import effectflow
from benchmarks.evidence_synthetic import ROLES, diff_diff
from benchmarks.harness import SHARED, in_new_process, table
from benchmarks.speed_event_study import cpu_seconds
from tests.designs.synthetic.studies import long, paths


def panel(units: int, periods: int) -> pd.DataFrame:
    """One unit is treated in the last fifth of the periods."""
    frame = long(paths(units, periods), [periods * 4 // 5])
    return frame.rename(columns={"id": "unit", "t": "period"})


def ours(frame: pd.DataFrame, checked: bool = False, **changes: int) -> object:
    result = effectflow.estimate(frame, design="synthetic", **ROLES, workers=1, **changes)
    return result.warnings if checked else result


def large(placebos: int, checked: bool) -> float:
    frame, start = panel(2001, 200), time.process_time()
    ours(frame, checked, placebos=placebos)
    return time.process_time() - start


def beside_the_peer() -> Iterator[list[str]]:
    smoking = pd.read_csv(SHARED / "data/prop99.csv").set_axis(["unit", "period", "y", "d"], axis=1)
    for name, frame in (("Proposition 99", smoking), ("200 units, 100 periods", panel(200, 100))):
        works = partial(ours, frame), partial(ours, frame, True), partial(diff_diff, frame)
        times = cpu_seconds(*works, repeats=2)
        yield [name, *(f"{seconds:.3f}" for seconds in times), f"{times[2] / times[0]:.1f}"]


def main() -> None:
    header = ("Panel", "With its interval", "And its checks", "diff-diff", "Times as fast")
    table("synthetic: CPU seconds", header, beside_the_peer())
    rows = (
        [placebos, checked, *np.round(in_new_process(large, placebos, checked), 2)]
        for placebos, checked in ((500, True), (2000, False))
    )
    table("2,000 controls by 200 periods", ("Placebos", "Checks", "CPU seconds", "Peak GB"), rows)


if __name__ == "__main__":
    main()
