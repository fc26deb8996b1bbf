from effectflow.designs.scenarios import get_scenario
from tests.cases import Case

SCENARIO = get_scenario("did.changing")
FIXED = {"propensity": [2.5, 0.5, 0.6], "outcome": [1.5, 0.5, 0.6]}


def frame():
    """Cross-sections in which `person` happens to pair some rows of the same group."""
    drawn = SCENARIO.draw(400)
    place = drawn.groupby(["d", "post"]).cumcount()
    return drawn.assign(
        person=(2 * place + drawn["d"]).where(place < 30, 1000 + drawn.index.values)
    )


CASE = Case(
    frame=frame,
    settings={
        "design": "did",
        "outcome": "y",
        "group": "d",
        "period": "post",
        "covariates": ["x1", "x2", "x3", "x5"],
    },
    options={
        "treated_level": 0,
        "after": 0,
        "unit": "person",
        "ordered": ["x5"],
        "continuous": ["x3"],
        "nuisance": "linear",
        "bandwidth": "rescaled",
        "criterion": {"criterion": "least_squares", "order": 0},
        "order": 2,
        "standardize": {"standardize": False, "bandwidth": FIXED},
        "folds": {"folds": 3, "nuisance": "linear"},
        "repeats": {"repeats": 2, "nuisance": "linear"},
        "clip": 0.2,
    },
    sides=lambda frame: frame["d"] == 1,
    fixed_tuning={"bandwidth": FIXED},
)
