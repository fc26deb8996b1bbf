"""The Hausman test of whether the stationary estimator estimates the same effect."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from effectflow.inference.intervals import p_value
from effectflow.inference.small_sample import Correction
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Estimate, Findings, Fit

SIGNIFICANCE = 0.05
# The difference's error, as a share of the headline's, below which it is rounding.
_VANISHED = 1e-7
_COINCIDE = "the two estimators coincide here, as they do in a panel and without covariates"


def gap_estimate(gap: Estimate, correction: Correction, small_sample: bool) -> Estimate:
    """The gap's noise may lie in one group alone, so the thinnest cell limits its freedom."""
    thinnest = max(correction.effective_clusters - 1, 1) if small_sample else np.inf
    return replace(gap, degrees_of_freedom=min(gap.degrees_of_freedom, thinnest))


def hausman_test(difference: Estimate, headline: Estimate, lone: bool) -> Findings:
    """The squared difference over its variance, against χ²(1), or F where the difference has
    degrees of freedom. It never changes the headline. `lone` says that a cell is one cluster."""
    if lone:
        return untestable("one cluster can't show how much its composition varies by chance")
    if difference.std_error <= _VANISHED * headline.std_error:
        return untestable()
    ratio = difference.value / difference.std_error
    chance = p_value(ratio, 0.0, difference.degrees_of_freedom)
    return _findings(ratio**2, chance, _verdict(chance))


def untestable(reason: str = _COINCIDE) -> Findings:
    """The test's keys where it has no answer."""
    return _findings(None, None, f"The test is undefined, because {reason}.")


def _findings(statistic: float | None, chance: float | None, verdict: str) -> Findings:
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
    """Algorithm D.3, with centred draws. The second column of `draws` is the difference's.

    The draws are near normal, so they are set against the normal statistic of the same p-value.
    """
    analytic, chance = fit.findings.diagnostics["hausman_p_value"], None
    if analytic is not None:
        statistic = NormalDist().inv_cdf(max(analytic / 2, 1e-300)) ** 2
        drawn = draws[:, 1] ** 2 / np.square(fit.influence[:, 1]).sum()
        chance = (int((drawn >= statistic).sum()) + 1) / (len(drawn) + 1)
    return Findings({"hausman_bootstrap_p_value": chance})
