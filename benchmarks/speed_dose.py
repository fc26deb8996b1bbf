"""How fast `dose` and `iv` are beside pyfixest and DoubleML.

pyfixest is no dependency. Its cases run if it is installed, or if PYFIXEST_PYTHON names the
interpreter of an environment that has it.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import effectflow
from benchmarks.harness import table
from benchmarks.speed_ate import ROUNDS, clocks

COVARIATES = [f"x{j}" for j in range(5)]
STUDY = {"outcome": "y", "treatment": "d", "covariates": COVARIATES, "bootstrap": 0}
DESIGNS = {"dose": {"design": "dose"}, "iv": {"design": "iv", "instruments": ["z"]}}
PEER = """
import sys, time, numpy, pandas, pyfixest
frame = pandas.DataFrame(dict(numpy.load(sys.argv[1])))
for line in sys.stdin:
    formula, cluster = line.strip().split(";")
    start = time.process_time()
    fit = pyfixest.feols(formula, frame, vcov={"CRV1": cluster} if cluster else "hetero")
    print(time.process_time() - start, fit.coef()["d"], flush=True)
"""
LINEAR = " + ".join(COVARIATES)
FORMULAS = {"dose": f"y ~ d + {LINEAR} | a + b", "iv": f"y ~ {LINEAR} | a + b | d ~ z"}


def span(values: np.ndarray) -> str:
    return f"{values.min():.2f} to {values.max():.2f}"


def with_levels(rows: int = 1_000_000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, (z, shared, noise) = rng.normal(size=(rows, 5)), rng.normal(size=(3, rows))
    a, b = rng.integers(50_000, size=rows), rng.integers(2000, size=rows)
    one, other = rng.normal(size=50_000)[a], rng.normal(size=2000)[b]
    d = one + other + x[:, 0] + z + shared
    y = d + one - other + x.sum(axis=1) + shared + noise
    return pd.DataFrame(x, columns=COVARIATES).assign(a=a, b=b, z=z, d=d, y=y)


def beside_pyfixest(folder: Path) -> Iterator[list[str]]:
    """The two take turns, so that both meet the same load. The first round warms them up."""
    python = os.environ.get("PYFIXEST_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import pyfixest"], capture_output=True).returncode:
        yield ["pyfixest is not installed", "", "", "", ""]
        return
    np.savez(path := folder / "levels.npz", **(frame := with_levels()))
    study = STUDY | {"fixed_effects": ["a", "b"], "nuisance": "parametric"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, "-c", PEER, path], **pipes) as peer:
        for design, cluster in [("dose", None), ("dose", "a"), ("iv", "a")]:
            ours = partial(effectflow.estimate, frame, **study, **DESIGNS[design], cluster=cluster)
            value, times = ours().estimate, []
            for _ in range(ROUNDS + 1):
                print(f"{FORMULAS[design]};{cluster or ''}", file=peer.stdin, flush=True)
                taken, theirs = map(float, peer.stdout.readline().split())
                assert abs(value - theirs) < 1e-6
                times.append([clocks(ours)[1], taken])
            own, other = np.array(times[1:]).T
            yield [f"`{design}`", cluster or "", span(own), span(other), span(other / own)]


def curved(rows: int, seed: int, design: str) -> tuple[pd.DataFrame, np.ndarray]:
    """An effect of 1, and each row's true instrument residual, which gives the ideal estimate."""
    rng = np.random.default_rng(seed)
    x, (surprise, hidden, noise) = rng.normal(size=(rows, 5)), rng.normal(size=(3, rows))
    demand = np.sin(2 * x[:, 0]) + np.abs(x[:, 1]) + 0.5 * x[:, 2] * x[:, 3]
    z = 0.5 * demand + surprise
    d, noise = (z, noise) if design == "dose" else (z + hidden, noise + hidden)
    frame = pd.DataFrame(x, columns=COVARIATES).assign(z=z, d=d, y=d + demand + x[:, 4] + noise)
    return frame, 1 + surprise @ noise / (surprise @ (d - 0.5 * demand))


def doubleml(frame: pd.DataFrame, design: str) -> float:
    from doubleml import DoubleMLData, DoubleMLPLIV, DoubleMLPLR
    from sklearn.ensemble import HistGradientBoostingRegressor

    trees = HistGradientBoostingRegressor()
    if design == "dose":
        return DoubleMLPLR(DoubleMLData(frame, "y", "d", COVARIATES), trees, trees).fit().coef[0]
    data = DoubleMLData(frame, "y", "d", COVARIATES, "z")
    return DoubleMLPLIV(data, trees, trees, trees).fit().coef[0]


def beside_doubleml(design: str) -> list[str]:
    """Errors are measured from the estimate that the true models give, which removes the noise
    that the two share."""

    def ours(frame: pd.DataFrame, design: str) -> float:
        return effectflow.estimate(frame, **STUDY, **DESIGNS[design]).estimate

    times, errors = [], []
    for seed, rows in enumerate([1000] + [100_000] * ROUNDS):
        frame, ideal = curved(rows, seed, design)
        for work in (ours, doubleml):
            times.append(clocks(lambda: errors.append(work(frame, design) - ideal))[1])  # noqa: B023
    own, other = np.reshape(times[2:], (-1, 2)).T
    rmse = np.sqrt(np.mean(np.reshape(errors[2:], (-1, 2)) ** 2, axis=0))
    return [f"`{design}`", span(own), span(other), span(other / own), *(f"{x:.4f}" for x in rmse)]


def main() -> None:
    header = ["Design", "Cluster", "Our CPU seconds", "pyfixest's", "Times as fast"]
    with tempfile.TemporaryDirectory() as folder:
        title = "A million rows, with fixed effects of 50,000 and 2,000 levels"
        table(title, header, beside_pyfixest(Path(folder)))
    header = ["Design", "Our CPU seconds", "DoubleML's", "Times as fast", "Our error", "Theirs"]
    table("100,000 rows, beside DoubleML with boosting", header, map(beside_doubleml, DESIGNS))


if __name__ == "__main__":
    main()
