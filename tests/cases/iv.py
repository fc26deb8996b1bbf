from effectflow.designs.scenarios import get_scenario
from tests.cases import Case

SCENARIO = get_scenario("iv.offer")

CASE = Case(
    frame=lambda: SCENARIO.draw(600).assign(block=lambda f: f.index % 7),
    settings={**SCENARIO.settings, "repeats": 1, "folds": 2},
    options={
        "treated_level": 0,
        "instruments": ["z", "block"],
        "fixed_effects": ["block"],
        "nuisance": "linear",
        "folds": 3,
        "repeats": 2,
    },
    sides=lambda frame: frame["z"] == 1,
    fixed_tuning={"nuisance": "parametric"},
    repairs_events=False,
)
