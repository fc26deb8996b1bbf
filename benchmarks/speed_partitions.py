"""`partitioned: true` on 12 columns, from the command line. Memory is that of all its processes.

ROWS lists the sizes in millions, and WAYS the commands, such as "estimate --workers 1,run --dask".
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from benchmarks.harness import table

SIZES = [int(size) for size in os.environ.get("ROWS", "20").split(",")]
WAYS = os.environ.get("WAYS", "estimate --workers 1,estimate --workers 2,run").split(",")
FILE_ROWS = 1_000_000
STUDY = {"design": "ate", "outcome": "y", "treatment": "d", "covariates": "x*"}


def write_file(path: Path, seed: int) -> None:
    """The effect is 1. A curved interaction confounds it, so a slight flaw in the models shows."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(10, FILE_ROWS)).round(4)
    both = np.tanh(x[1] * x[2])
    d = 1 * (0.5 * x[0] + 0.8 * both + rng.logistic(size=FILE_ROWS) > 0)
    y = d + x[:5].sum(axis=0) + 2 * both + rng.normal(size=FILE_ROWS)
    columns = {"y": y, "d": d, **{f"x{j}": values for j, values in enumerate(x)}}
    pq.write_table(pa.table(columns), path, use_dictionary=False)


def measure(study: Path, way: str) -> list[str]:
    command, *options = way.split()
    with tempfile.TemporaryDirectory() as home, tempfile.TemporaryFile("w+") as answer:
        arguments = [sys.executable, "-m", "effectflow", command, str(study), "--json", *options]
        variables, start = os.environ | {"EFFECTFLOW_HOME": home}, time.perf_counter()
        process, peak, spent = psutil.Popen(arguments, stdout=answer, env=variables), 0, {}
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                spent |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
            time.sleep(0.2)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, arguments)
        wall = time.perf_counter() - start
        answer.seek(0)
        found = json.load(answer)
    return [
        f"{wall:.0f} s",
        f"{sum(spent.values()):.0f} s",
        f"{peak / 1e9:.2f} GB",
        f"{found['estimate']:.5f} ({found['std_error']:.5f})",
        ", ".join(warning["code"] for warning in found["warnings"]) or "none",
    ]


def rows(folder: Path) -> Iterator[list[str]]:
    (lake := folder / "lake").mkdir()
    study = folder / "study.yaml"
    study.write_text(yaml.safe_dump({"data": {"path": "lake", "partitioned": True}, **STUDY}))
    for size in sorted(SIZES):
        for number in range(len(list(lake.iterdir())), size):
            write_file(lake / f"part-{number:04}.parquet", number)
        yield from ([f"{size} million", f"`{way}`", *measure(study, way)] for way in WAYS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        header = ["Rows", "Command", "Wall", "CPU", "Peak", "Estimate (error)", "Warnings"]
        table("Data in partitions", header, rows(Path(temporary)))
