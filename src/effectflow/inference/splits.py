"""One estimate from repeated random splits, and how much they disagree."""

import math
from collections.abc import Sequence

import numpy as np

from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.results import Check


def combine_splits(
    name: str,
    values: Sequence[float],
    errors: Sequence[float],
    degrees_of_freedom: float | Sequence[float] = math.inf,
    counted: int | None = None,
) -> Estimate:
    """The median over repeated splits, with their spread counted in the error.

    Chernozhukov et al. (2018), "Double/debiased machine learning", Definition 3.3. With
    `counted`, only so many splits make the median, and the others serve to measure the spread.
    """
    middle = float(np.median(values[:counted]))
    variance = np.median(np.square(errors) + (np.asarray(values) - middle) ** 2)
    freedom = float(np.median(degrees_of_freedom))
    return Estimate(name, middle, float(np.sqrt(variance)), degrees_of_freedom=freedom)


def middle_split(values: Sequence[float]) -> int:
    """The median's position. Of two, the earlier is taken, which survives a change of sign."""
    ranked = np.argsort(values, kind="stable")
    return int(min(ranked[(len(values) - 1) // 2], ranked[len(values) // 2]))


def median_of(splits: Sequence[Estimate]) -> Estimate:
    """One estimate over repeated splits, with their spread in its error."""
    values, errors = [e.value for e in splits], [e.std_error for e in splits]
    return combine_splits(splits[0].name, values, errors, [e.degrees_of_freedom for e in splits])


def split_findings(values: Sequence[float], errors: Sequence[float]) -> Findings:
    """Each split's estimate and their spread, which should not exceed the sampling error."""
    spread = float(np.std(values, ddof=1)) if len(values) > 1 else None
    diagnostics = {"split_estimates": values, "split_spread": spread}
    if spread is None:
        return Findings(diagnostics)
    ratio = round(spread / float(np.median(errors) or np.inf), 2)
    check = Check.judged(
        code="unstable_splits",
        doubt=ratio > 1,
        detail=f"Over {len(values)} splits the estimate runs from {min(values):.4g} to "
        f"{max(values):.4g}, a spread of {ratio:.2f} standard errors against a limit of 1.",
        remedy="The result depends on how the rows were split. Raise 'repeats', or use fewer "
        "covariates or simpler models.",
    )
    return Findings(diagnostics, (check,))
