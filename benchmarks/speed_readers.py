"""Reading and validating, beside `pandas.read_csv` alone. ROWS sets the largest source's size."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.harness import in_new_process, seconds, table
from effectflow.analysis.pushdown import reading_stage
from effectflow.analysis.runner import LocalRunner
from effectflow.analysis.snapshots import snapshot_of
from effectflow.schemas.layout import Layout, Role
from effectflow.schemas.where import Condition
from effectflow.stages import Stage
from effectflow.validation.validate import validate

LARGEST = int(os.environ.get("ROWS", "10000000"))
SIZES = [rows for rows in (100_000, 1_000_000) if rows <= LARGEST]
CHUNK = 100_000
DAYS = 20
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


def read_and_validate(data: Any, layout: Layout = LAYOUT) -> None:
    table = reading_stage(snapshot_of(data), layout.wanted(), [layout])
    LocalRunner().run([Stage("validate", "", validate, table, layout)])


def timed(work: Callable[[Path], object], path: Path, small: Path) -> list[float]:
    """Seconds of CPU and on the clock, once a small file has loaded the libraries."""
    work(small)
    start = np.array([time.process_time(), time.perf_counter()])
    work(path)
    return ([time.process_time(), time.perf_counter()] - start).tolist()


def file_rows(folder: Path) -> Iterator[list[str]]:
    small, path = folder / "small.csv", folder / "data.csv"
    draw(100, 20, 0).to_csv(small, index=False)
    for rows in SIZES:
        write_csv(path, rows)
        ours, our_peak = min(
            in_new_process(timed, read_and_validate, path, small) for _ in range(3)
        )
        theirs, their_peak = min(in_new_process(timed, pd.read_csv, path, small) for _ in range(3))
        yield [
            f"{rows:,}",
            f"{ours[0]:.2f} ({ours[1]:.2f})",
            f"{theirs[0]:.2f} ({theirs[1]:.2f})",
            f"{ours[0] / theirs[0]:.2f} ({ours[1] / theirs[1]:.2f})",
            f"{our_peak:.2f} and {their_peak:.2f}",
        ]


def lake_rows(folder: Path) -> Iterator[list[str]]:
    for day in range(DAYS):
        (folder / f"day={day}").mkdir(parents=True)
        draw(LARGEST // DAYS, 12, day).to_parquet(folder / f"day={day}" / "part.parquet")
    one_day = replace(LAYOUT, where={"day": Condition(one_of=3)})
    for name, path, layout in (
        ("All days", folder, LAYOUT),
        ("One day, by where", folder, one_day),
        ("That day's own folder", folder / "day=3", LAYOUT),
    ):
        yield [name, f"{in_new_process(read_and_validate, path, layout)[1]:.2f}"]


def main() -> None:
    header = ["Rows", "effectflow", "read_csv", "Ratio (target 3.5)", "Peak GB"]
    with tempfile.TemporaryDirectory() as folder:
        title = "A CSV of 20 columns: seconds of CPU (and on the clock)"
        table(title, header, file_rows(Path(folder)))
        title = f"{LARGEST:,} rows of 12 columns in Parquet, a folder for each of {DAYS} days"
        table(title, ["Read", "Peak GB"], lake_rows(Path(folder) / "lake"))
    wide = draw(1000, 202, 0)
    wide.loc[0, "x"] = wide.loc[1, "x"]
    milliseconds = 1000 * seconds(lambda: read_and_validate(wide), 100)
    row = ["1,000 rows, 202 columns", f"{milliseconds:.1f}", 15]
    table("A data frame in memory", ["Size", "Milliseconds", "Target"], [row])


if __name__ == "__main__":
    main()
