"""The paper's two applications."""

import pandas as pd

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


def birth_weight(shared):
    """Almond, Chay and Lee (2005), in the extract of Cattaneo (2010)."""
    return pd.read_stata(shared / "data" / "birthweight.dta", convert_categoricals=False)


def job_training():
    """LaLonde (1986) and Dehejia and Wahba (1999): the experiment's treated rows, and the CPS."""
    from causaldata import cps_mixtape, nsw_mixtape

    experiment, survey = (source.load_pandas().data for source in (nsw_mixtape, cps_mixtape))
    return pd.concat([experiment[experiment["treat"] == 1], survey], ignore_index=True)
