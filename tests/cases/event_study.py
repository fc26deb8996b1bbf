import numpy as np

from effectflow.designs.scenarios import get_scenario
from tests.cases import Case

SCENARIO = get_scenario("event_study.survey")


def frame():
    """Surveys in which `person` happens to link some rows of the same cohort."""
    drawn = SCENARIO.draw(900).query("year < 2020").reset_index(drop=True)
    place = drawn.groupby(["start", "year"]).cumcount()
    return drawn.assign(
        income=np.random.default_rng(0).gamma(4, size=len(drawn)),
        person=(10_000 * place + drawn["start"]).where(place < 30, -1 - drawn.index.values),
        treated=((drawn["start"] > 0) & (drawn["year"] >= drawn["start"])).astype(int),
    )


CASE = Case(
    frame=frame,
    settings={
        "design": "event_study",
        "outcome": "y",
        "period": "year",
        "first_treated": "start",
        "covariates": ["age", "income"],
    },
    options={
        "treatment": "treated",
        "treated_level": 0,
        "unit": "person",
        "comparison": "never_treated",
        "anticipation": 1,
        "nuisance": "linear",
        "folds": {"folds": 3, "nuisance": "linear"},
        "repeats": {"repeats": 2, "nuisance": "linear"},
        "same_cohorts": 1,
        "base_period": "all",
        "event_times": [1, 2],
        "cohorts": [2019],
        "time_varying": ["income"],
        "smoothness": 0.123,
        "relative_magnitudes": [1, 3],
    },
    sides=lambda frame: frame["start"] > 0,
)
