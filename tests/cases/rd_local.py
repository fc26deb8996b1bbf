from effectflow.designs.scenarios import get_scenario
from tests.cases import Case

SCENARIO = get_scenario("rd_local.starter")


def frame():
    data = SCENARIO.draw(900)
    data["y"] += 0.5 * data["z1"] * data["z2"]
    data["d"] = ((data["x"] >= 0) ^ (data.index % 6 == 0)).astype(int)
    data["site"] = (data.index % 12).astype(str) + " road"
    return data


CASE = Case(
    frame=frame,
    settings=dict(SCENARIO.settings),
    options={
        "cutoff": 0.3,
        "treated": "below",
        "selection": "none",
        "forced_covariates": ["z3"],
        "double_selection": {"double_selection": True, "bandwidth": 0.8},
        "expand": "interactions",
        "inference": "robust",
        "bandwidth": 0.5,
        "curvature": 1.0,
        "kernel": "uniform",
        "treatment": "d",
        "treated_level": {"treated_level": 0, "treatment": "d"},
        "absorb": {"absorb": False, "covariates": ["site"]},
        "doughnut": 0.05,
        "learner": "auto",
        "kink": {"kink": True, "inference": "robust"},
    },
    sides=lambda frame: frame["x"] >= 0,
    fixed_tuning={"bandwidth": 0.4, "curvature": 6.0},
)
