"""The effects that a fuzzy design can't rule out, however weak its first stage is.

Noack and Rothe, "Bias-aware inference in fuzzy regression discontinuity designs". An effect τ is
kept if the honest interval for the jump in Y - τD holds zero. Nothing is divided by the jump in D.
"""

from dataclasses import replace

import numpy as np

from effectflow.designs.discontinuity.noise import Noise
from effectflow.inference.ratios import Ratio
from effectflow.schemas.fits import Estimate


def ratio_of(jumps: np.ndarray, biases: np.ndarray, noise: Noise) -> Ratio:
    """The last two variables in `noise` are the outcome and the treatment."""
    outcome, treatment = (
        Estimate(name, float(jumps[k]), noise.error(k - 2), float(biases[k]), noise.freedom)
        for k, name in enumerate(("reduced_form", "first_stage"))
    )
    return Ratio(outcome, treatment, float(noise.covariance[-2, -1]))


def fuzzy_rows(estimates: tuple[Estimate, ...], ratio: Ratio) -> tuple[Estimate, ...]:
    """Add both intervals and the reduced form. The headline takes the one that can be trusted."""
    delta, *others = estimates
    return (
        replace(delta, interval=ratio if ratio.needed else None),
        *others,
        replace(delta, name="anderson_rubin", interval=ratio),
        replace(delta, name="delta_method"),
        *([ratio.reduced_form] if ratio.reduced_form.std_error > 0 else []),
    )
