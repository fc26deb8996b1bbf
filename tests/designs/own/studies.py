import numpy as np
import pandas as pd

from effectflow import Nuisance, ScoreDesign

STUDY = {
    "outcome": "sales",
    "treatment": "price",
    "covariates": ["x*"],
    "learner": "linear",
    "bootstrap": 0,
}


def prices(seed=0, rows=400):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["x1", "x2"])
    price, offer = frame.x1 + rng.normal(size=rows), frame.x1 + 2 * rng.logistic(size=rows) > 0
    sales = 2 * price + frame.x1 + rng.normal(size=rows)
    return frame.assign(price=price, offer=offer, sales=sales, half=np.arange(rows) % 2)


def slope(rows, fitted):
    dose = rows["treatment"] - fitted["dose"]
    return rows.mean(dose * (rows["outcome"] - fitted["outcome"])) / rows.mean(dose * dose)


def partially_linear(score=slope, name="partially_linear"):
    nuisances = {"dose": Nuisance("treatment"), "outcome": Nuisance("outcome")}
    return ScoreDesign(name, roles=["treatment"], nuisances=nuisances, score=score)


def augmented(rows, fitted):
    y, d, p = rows["outcome"], rows["treatment"], fitted["p"]
    one, zero = fitted["one"], fitted["zero"]
    return rows.mean(one - zero + d * (y - one) / p - (1 - d) * (y - zero) / (1 - p))


AUGMENTED = ScoreDesign(
    "augmented",
    roles=["treatment"],
    nuisances={
        "p": Nuisance("treatment", kind="probability"),
        "one": Nuisance("outcome", within={"treatment": 1}),
        "zero": Nuisance("outcome", within={"treatment": 0}),
    },
    score=augmented,
)
