"""The Hausman test of whether the stationary estimator estimates the same effect."""

import numpy as np

from effectflow.inference.intervals import p_value
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Estimate, Findings, Fit

SIGNIFICANCE = 0.05
# The difference's error, as a share of the headline's, below which it is rounding.
_VANISHED = 1e-7


def hausman_test(difference: Estimate, headline: Estimate) -> Findings:
    """The squared difference over its variance, against χ²(1). It never changes the headline."""
    if difference.std_error <= _VANISHED * headline.std_error:
        statistic = chance = None
        verdict = (
            "The test is undefined, because the two estimators coincide here, as they do in a "
            "panel and without covariates."
        )
    else:
        ratio = difference.value / difference.std_error
        statistic, chance = ratio**2, p_value(ratio)
        verdict = _verdict(chance)
    return Findings(
        {"hausman_statistic": statistic, "hausman_p_value": chance, "hausman_verdict": verdict}
    )


def _verdict(chance: float) -> str:
    shown = "p < 0.001" if chance < 0.001 else f"p = {chance:.3f}"
    if chance < SIGNIFICANCE:
        return (
            f"The groups' composition changed in a way that matters for the effect ({shown}). "
            "Report the headline estimate, which allows for that; the stationary one doesn't."
        )
    return (
        f"The data doesn't show a change of composition that matters for the effect ({shown}). "
        "That is no proof that there was none, and the headline estimate is valid either way."
    )


def bootstrap_test(fit: Fit, draws: Floats) -> Findings:
    """Algorithm D.3, with centred draws. The second column of `draws` is the difference's."""
    statistic, chance = fit.findings.diagnostics["hausman_statistic"], None
    if statistic is not None:
        drawn = draws[:, 1] ** 2 / np.square(fit.influence[:, 1]).sum()
        chance = (int((drawn >= statistic).sum()) + 1) / (len(drawn) + 1)
    return Findings({"hausman_bootstrap_p_value": chance})
