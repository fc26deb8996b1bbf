"""Simulated studies with instruments, and known effects."""

import numpy as np
import pandas as pd

from effectflow.designs.scenarios import Scenario

_STUDY = {"design": "iv", "outcome": "y", "treatment": "d", "instruments": ["z"]}


def _offer(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """The keenest take the treatment anyway, and gain more from it than the compliers' 2."""
    x1, x2, x3, keen, noise = rng.normal(size=(5, rows))
    z = (rng.random(rows) < 0.7 - 0.4 * np.tanh(x1**2)) * 1
    d = ((keen > 1.3) | ((keen > -0.7) & (z == 1))) * 1
    y = np.where(keen > 1.3, 4, 2) * d + keen + 1.5 * np.abs(x1) + 0.5 * x2 + noise
    return pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "z": z, "d": d, "y": y})


def _weak(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    *z, hidden, noise = rng.normal(size=(5, rows))
    d = z[0] * 2 / np.sqrt(rows) + hidden
    columns = {f"z{k + 1}": values for k, values in enumerate(z)}
    return pd.DataFrame({**columns, "d": d, "y": d + hidden + 0.3 * noise})


def _examiners(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    examiner, (merit, noise) = (
        rng.integers(max(rows // 20, 12), size=rows),
        rng.normal(size=(2, rows)),
    )
    office = examiner // 6
    lenient, climate = rng.normal(size=(2, examiner.max() + 1))
    d = (0.5 * lenient[examiner] + 0.5 * climate[office] + merit > 0) * 1
    y = d + climate[office] + merit + 0.5 * noise
    return pd.DataFrame({"office": office, "z": examiner, "d": d, "y": y})


def _schools(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    school, (keen, noise) = np.arange(rows) % 20, rng.normal(size=(2, rows))
    spirit, quality = 0.5 * rng.normal(size=(2, 20))[:, school]
    z = (school + rng.integers(2, size=10)[school // 2]) % 2
    d = z * (keen + spirit > -0.3)
    y = d + keen + quality + rng.normal(size=10)[school // 2] + noise
    return pd.DataFrame({"pair": school // 2, "school": school, "z": z, "d": d, "y": y})


SCENARIOS = {
    "offer": Scenario(
        "An offer that is random given a covariate, which enters through a curve.",
        _offer,
        {**_STUDY, "covariates": ["x1", "x2", "x3"]},
        2,
        2000,
    ),
    "weak": Scenario(
        "Three instruments, of which one is weak and two are irrelevant.",
        _weak,
        {**_STUDY, "instruments": ["z1", "z2", "z3"]},
        1,
        800,
    ),
    "examiners": Scenario(
        "Examiners with 20 cases each, drawn at random within offices of six.",
        _examiners,
        {**_STUDY, "categorical": ["z"], "fixed_effects": ["office"]},
        1,
        3000,
    ),
    "schools": Scenario(
        "Ten pairs of schools, of which one in each is offered a course that not all take.",
        _schools,
        {**_STUDY, "fixed_effects": ["pair"], "cluster": "school"},
        1,
        1200,
    ),
}
