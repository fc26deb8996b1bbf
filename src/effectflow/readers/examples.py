"""Public data sets that other packages ship, named in a study as `data: {example: NAME}`."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from effectflow.schemas.errors import InputError


def read_example(name: str) -> pd.DataFrame:
    """The data set, with its package's own column names."""
    if name == "senate":
        return pd.read_csv(_shipped(name, "rdrobust", "data/rdrobust_RDsenate.csv"))
    if name == "castle":
        return pd.read_stata(_shipped(name, "causaldata", "castle/castle.dta"))
    if name == "organ_donations":
        return pd.read_csv(_shipped(name, "causaldata", "organ_donations/organ_donation.csv"))
    if name == "college":
        return pd.read_stata(_shipped(name, "causaldata", "close_college/close_college.dta"))
    if name == "gapminder":
        countries = pd.read_csv(_shipped(name, "causaldata", "gapminder/gapminder.csv"))
        return countries.assign(log_gdp=np.log(countries["gdpPercap"]))
    trainees, survey = (
        pd.read_stata(_shipped(name, "causaldata", f"{part}/{part}.dta"))
        for part in ("nsw_mixtape", "cps_mixtape")
    )
    return pd.concat([trainees[trainees["treat"] == 1], survey], ignore_index=True)


def _shipped(example: str, package: str, file: str) -> Path:
    """Find a package's file without importing the package, which takes seconds."""
    spec = find_spec(package)
    path = Path(spec.origin).parent / file if spec and spec.origin else None
    if path is None or not path.exists():
        raise InputError(
            f"The example {example!r} comes with the package {package}, which is missing or too "
            'old. In a clone of effectflow, run: pip install ".[examples]"'
        )
    return path
