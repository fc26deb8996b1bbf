"""Small lakes, and ways to cut them."""

import numpy as np
import pandas as pd

import effectflow

ATE = {"design": "ate", "outcome": "y", "treatment": "d", "covariates": ["x1", "x2", "kind"]}


def people(rows=6000, seed=0):
    """Every effect is 1, but that of `arm` b, which is 2."""
    rng = np.random.default_rng(seed)
    x1, x2, noise, taste = rng.normal(size=(4, rows))
    kind, town = rng.integers(3, size=rows), rng.integers(60, size=rows)
    base = x1 + np.abs(x2) + 0.5 * kind + 0.3 * rng.normal(size=60)[town] + noise
    d, z = (1 * (0.5 * x + rng.logistic(size=rows) > 0) for x in (x1, x2))
    arm, took, price = rng.integers(3, size=rows), z * (taste > -0.5), x1 + rng.normal(size=rows)
    columns = {"x1": x1, "x2": x2, "kind": np.array(["red", "green", "blue"])[kind], "town": town}
    columns |= {"d": d, "y": d + base, "z": z, "took": took, "y_iv": took + base + taste}
    columns |= {"price": price, "sales": price + base, "w": rng.uniform(0.5, 2, rows)}
    columns |= {"arm": np.array(["none", "a", "b"])[arm], "y_arms": arm + base}
    return pd.DataFrame(columns | {"visits": 1 + rng.poisson(2, rows), "year": 2020 + town % 3})


def lake(folder, frame, files=3, **options):
    folder.mkdir(parents=True, exist_ok=True)
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), files)):
        frame.iloc[rows].to_parquet(folder / f"part-{number}.parquet", index=False, **options)
    return folder


def partitioned(folder, options=None, **settings):
    data = {"path": str(folder), "partitioned": True, **(options or {})}
    return effectflow.estimate(data, **settings)


def numbers(result):
    return result.tidy().drop(columns="estimator").to_numpy()


def codes(result):
    return {warning.code for warning in result.warnings}
