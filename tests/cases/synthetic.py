import numpy as np
import pandas as pd
import pytest

from effectflow import InputError
from effectflow.designs.scenarios import get_scenario
from tests.cases import Case

SCENARIO = get_scenario("synthetic.waves")


def frame():
    """Many treated regions, twelve weeks, and three shops in each region."""
    drawn = SCENARIO.draw(44 * 52).query("week % 4 == 0 and week > 4")
    shops, rng = pd.concat([drawn] * 3, ignore_index=True), np.random.default_rng(0)
    start = shops["week"].where(shops["launched"] == 1).groupby(shops["region"]).transform("min")
    return shops.assign(
        sales=shops["sales"] + rng.normal(size=len(shops)),
        rain=rng.gamma(4, size=len(shops)),
        start=start.fillna(0),
    )


class Refusing(Case):
    """A shared test of a setting that this design refuses ends at the refusal."""

    def estimate(self, frame=None, **changes):
        for name in sorted(changes.keys() & self.refused):
            with pytest.raises(InputError, match=f"'{name}' can't be used with this design"):
                super().estimate(frame, **changes)
            pytest.skip(f"the design refuses {name}")
        return super().estimate(frame, **changes)


CASE = Refusing(
    frame=frame,
    settings={**SCENARIO.settings, "covariates": ["price", "rain"]},
    options={
        "first_treated": "start",
        "treated_level": 2,
        "inference": "placebo",
        "placebos": {"placebos": 30, "inference": "placebo"},
    },
    sides=lambda frame: frame["start"] > 0,
    refused=("cluster", "planned_rows"),
    repairs_events=False,
)
