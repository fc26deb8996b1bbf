from effectflow.designs.scenarios import get_scenario
from tests.cases import Case

SCENARIO = get_scenario("dose.price")

CASE = Case(
    frame=lambda: SCENARIO.draw(600).assign(block=lambda f: f.index % 7),
    settings={**SCENARIO.settings, "repeats": 1, "folds": 2},
    options={
        "fixed_effects": ["block"],
        "nuisance": "linear",
        "folds": 3,
        "repeats": 2,
        "confounder_strength": 0.1,
    },
    sides=lambda frame: frame["d"] > 5,
    fixed_tuning={"nuisance": "parametric"},
    repairs_events=False,
)
