"""Reading and validating, beside `pandas.read_csv` alone. ROWS sets the largest file's size."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.harness import in_new_process, seconds, table
from effectflow.analysis.snapshots import snapshot_of
from effectflow.numerics.threads import core_budget
from effectflow.readers.sources import read_table
from effectflow.schemas.layout import Layout, Role
from effectflow.validation.validate import validate

LARGEST = int(os.environ.get("ROWS", "10000000"))
SIZES = [rows for rows in (100_000, 1_000_000, 10_000_000) if rows <= LARGEST]
CHUNK = 100_000
LAYOUT = Layout(
    {"outcome": Role("y", "number"), "score": Role("x", "number")}, {"covariates": ("z*",)}
)


def draw(rows: int, columns: int, seed: int) -> pd.DataFrame:
    """Six decimals leave ties in the score, so that the sort must read the covariates too."""
    values = np.random.default_rng(seed).normal(size=(rows, columns)).round(6)
    return pd.DataFrame(values, columns=["y", "x", *(f"z{j}" for j in range(columns - 2))])


def write_csv(path: Path, rows: int) -> None:
    with path.open("wb") as file:
        for chunk in range(rows // CHUNK):
            options = pyarrow.csv.WriteOptions(include_header=chunk == 0)
            pyarrow.csv.write_csv(pa.table(draw(CHUNK, 20, chunk)), file, options)


def read_and_validate(data: Any) -> None:
    with core_budget():
        validate(read_table(snapshot_of(data), LAYOUT.wanted()), LAYOUT)


def timed(work: Callable[[Path], object], path: Path, small: Path) -> list[float]:
    """Seconds for a first and a second read, once a small file has loaded the libraries."""
    work(small)
    times = [time.perf_counter()]
    for _ in range(2):
        work(path)
        times.append(time.perf_counter())
    return np.diff(times).tolist()


def file_rows(folder: Path) -> Iterator[list[str]]:
    small, path = folder / "small.csv", folder / "data.csv"
    draw(100, 20, 0).to_csv(small, index=False)
    for rows in SIZES:
        write_csv(path, rows)
        ours, our_peak = in_new_process(timed, read_and_validate, path, small)
        theirs, their_peak = in_new_process(timed, pd.read_csv, path, small)
        yield [
            f"{rows:,}",
            f"{ours[0]:.2f} ({ours[1]:.2f})",
            f"{theirs[0]:.2f} ({theirs[1]:.2f})",
            f"{ours[0] / theirs[0]:.2f} ({ours[1] / theirs[1]:.2f})",
            f"{1e6 * ours[0] / rows:.2f} ({1e6 * ours[1] / rows:.2f})",
            f"{our_peak:.2f} and {their_peak:.2f}",
        ]


def main() -> None:
    header = ["Rows", "effectflow", "read_csv", "Ratio (target 3.5)", "Per million", "Peak GB"]
    with tempfile.TemporaryDirectory() as folder:
        table(
            "A CSV of 20 columns: seconds, first (and second) read", header, file_rows(Path(folder))
        )
    wide = draw(1000, 202, 0)
    wide.loc[0, "x"] = wide.loc[1, "x"]
    milliseconds = 1000 * seconds(lambda: read_and_validate(wide), 100)
    row = ["1,000 rows, 202 columns", f"{milliseconds:.1f}", 15]
    table("A data frame in memory", ["Size", "Milliseconds", "Target"], [row])


if __name__ == "__main__":
    main()
