from effectflow.designs.scenarios import get_scenario
from tests.cases import Case

SCENARIO = get_scenario("ate.curved")

CASE = Case(
    frame=lambda: SCENARIO.draw(900),
    settings={**SCENARIO.settings, "repeats": 1},
    options={
        "treated_level": 0,
        "control_level": 1,
        "denominator": "x4",
        "quantile": 0.8,
        "targeting": {"targeting": ["x2"], "covariates": ["x1"]},
        "estimand": "att",
        "estimator": "residual",
        "centre": {"centre": False, "estimator": "residual"},
        "propensity": "logit",
        "degree": 5,
        "learner": "lasso",
        "propensity_covariates": ["x1", "x2"],
        "folds": 3,
        "repeats": 2,
        "clip": 0.35,
        "known_propensity": 0.5,
        "confounder_strength": 0.1,
    },
    sides=lambda frame: frame["d"] == 1,
    fixed_tuning={"degree": 2},
)
