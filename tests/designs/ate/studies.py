"""The paper's two applications, and shorthands for simulated studies."""

import pandas as pd

import effectflow
from effectflow.designs.scenarios import get_scenario
from effectflow.learners.index import likelihood
from effectflow.readers.examples import read_example

BIRTH_WEIGHT = {
    "design": "ate",
    "outcome": "bweight",
    "treatment": "mbsmoke",
    "covariates": [
        *("mage", "mmarried", "alcohol", "deadkids", "medu"),
        *("fedu", "nprenatal", "mrace", "fbaby", "monthslb"),
    ],
}
JOB_TRAINING = {
    "design": "ate",
    "outcome": "re78",
    "treatment": "treat",
    "covariates": ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"],
}
NHEFS = {
    "design": "ate",
    "outcome": "wt82_71",
    "treatment": "qsmk",
    "covariates": [
        *("sex", "race", "age", "education", "smokeintensity"),
        *("smokeyrs", "exercise", "active", "wt71"),
    ],
}
IHDP = {"design": "ate", "treatment": "d", "covariates": ["x*"]}
IHDP_EFFECTS = {"y1": 4.0161, "y2": 4.0508, "y3": 4.0992, "y4": 4.2737, "y5": 4.1624}


def ihdp(shared):
    """Hill (2011), with five outcomes from AMLab-Amsterdam/CEVAE."""
    return pd.read_csv(shared / "data" / "ihdp.csv")


def nhefs():
    """Hernán and Robins: quitting smoking, and weight gain."""
    from causaldata import nhefs_complete

    return nhefs_complete.load_pandas().data


def birth_weight(shared):
    """Almond, Chay and Lee (2005), in the extract of Cattaneo (2010)."""
    return pd.read_stata(shared / "data" / "birthweight.dta", convert_categoricals=False)


def job_training():
    """LaLonde (1986) and Dehejia and Wahba (1999): the experiment's treated rows, and the CPS."""
    return read_example("job_training")


def estimate(frame, scenario="varying_ate", **changes):
    """A scenario's study on a frame, with one split and no bootstrap."""
    settings = {**get_scenario(f"ate.{scenario}").settings, "repeats": 1, "bootstrap": 0}
    return effectflow.estimate(frame, **{**settings, **changes})


def draw(scenario="varying_ate", rows=600, replication=0):
    return get_scenario(f"ate.{scenario}").draw(rows, replication=replication)


def allow_one_step(monkeypatch):
    """Cut every search short, so that none converges."""
    maximize = likelihood.maximize
    monkeypatch.setattr(likelihood, "maximize", lambda rows, at, *_, **__: maximize(rows, at, 1))


def codes(result):
    return {warning.code for warning in result.warnings}


def by_name(result):
    return result.tidy().set_index("estimator")


def hard(name, rows=None, replication=0, **changes):
    """A hard case's own study on its own data."""
    return estimate(draw(name, rows, replication), name, **changes)


def doubleml(frame, settings, boosting=True):
    """DoubleML's interactive model on one split: with boosting, or a logit and least squares."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
    from sklearn.linear_model import LinearRegression, LogisticRegression

    learners = LinearRegression(), LogisticRegression()
    if boosting:
        learners = HistGradientBoostingRegressor(), HistGradientBoostingClassifier()
    names = [name for name in frame if name.startswith("x")]
    data = DoubleMLData(frame, settings["outcome"], settings["treatment"], names)
    return DoubleMLIRM(data, *learners, n_folds=5).fit()
