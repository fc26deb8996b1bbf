"""Whether a panel's covariates change with the treatment, and carry part of the estimate.

A panel is adjusted for each unit's earlier values. A covariate that later moves with the treatment
is either a channel of its effect or a confounder, and the data can't say which.
"""

import numpy as np

from effectflow.inference.errors import cluster_sums
from effectflow.inference.intervals import p_value
from effectflow.inference.small_sample import correct_means
from effectflow.numerics.absorb import absorb, regress
from effectflow.numerics.linear import gram_inverse, standardize
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.naming import quoted_list
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample, Variable

SIGNIFICANCE = 0.025
MATTERS = 0.5  # of the headline's standard error
_MOST_TRENDS = 20  # columns whose first values get a trend


def changing_covariates(
    sample: Sample, periods: Ints, treated: Bools, fit: Fit, remedy: str
) -> Findings:
    """`treated` marks rows, and `remedy` says how to adjust for a covariate's changes."""
    unit, covariates = sample.roles["unit"], sample.covariates()
    first = np.zeros(int(unit.max()) + 1, dtype=np.intp)
    order = np.argsort(periods, kind="stable")[::-1]
    first[unit[order]] = order
    first = first[unit]
    changing = [
        variable
        for variable in (*covariates.variables, *covariates.absorbed)
        for values in [
            covariates.matrix[:, variable.columns[0]] if variable.codes is None else variable.codes
        ]
        if (values != values[first]).any()
    ]
    shifts = _shifts(sample, [v for v in changing if v.columns], periods, treated, first)
    adjusted = sample.covariate_sets.get("time_varying")
    listed = [variable.name for variable in adjusted.variables] if adjusted else []
    least = MATTERS * fit.estimates[0].std_error
    moved = {
        name: shift
        for name, (shift, chance) in shifts.items()
        if chance < SIGNIFICANCE / len(shifts) and abs(shift) > least
    }
    checks = [
        _doubt(own, adjusting, remedy)
        for adjusting in (False, True)
        if (own := {name: size for name, size in moved.items() if (name in listed) == adjusting})
    ]
    fine = Check(
        code="changing_covariates",
        verdict="fine",
        detail="No covariate moves with the treatment by more than chance, and by enough to shift "
        f"the estimate {MATTERS:g} standard errors.",
    )
    kept = [v.name for v in changing if v.name in shifts or not v.columns]
    kept = [name for name in kept if name not in listed and name not in moved]
    remark = (
        f"Only the base period's values of {quoted_list(kept, 4)} are adjusted for, not later ones."
    )
    return Findings(checks=tuple(checks) or (fine,), remarks=(remark,) * bool(kept))


def _shifts(
    sample: Sample, variables: list[Variable], periods: Ints, treated: Bools, first: Ints
) -> dict[str, tuple[float, float]]:
    """For each covariate, how much of the effect in a two-way fixed effects regression its changes
    account for, and the p-value of that. One that changes alike for all, as age does, has none."""
    columns = [column for variable in variables for column in variable.columns]
    if not columns:
        return {}
    matrix, weights = sample.covariates().matrix[:, columns], sample.weights
    categories = [sample.roles["unit"], periods]
    within = absorb(np.column_stack([matrix, treated, sample.outcome]), categories, weights)
    varies = np.count_nonzero(within[:, :-2], axis=0) > 0
    # The estimate already allows each unit a trend that depends on its first values.
    trends = standardize(matrix[first, :_MOST_TRENDS], weights) * periods[:, None]
    within = regress(within, trends, categories, weights)[0]
    terms, exposure = within[:, :-1], within[:, -2]
    if not exposure.any():
        return {}
    slopes = gram_inverse((terms.T * weights) @ terms) @ ((weights * within[:, -1]) @ terms)
    pulls, unit = weights * exposure / (weights @ exposure**2), sample.roles["unit"]
    clusters = np.zeros(int(unit.max()) + 1, dtype=np.intp)
    clusters[unit] = sample.independent
    switches = (np.bincount(unit, treated) > 0) & (np.bincount(unit, ~treated) > 0)
    entries = (cluster_sums(np.abs(pulls), unit), switches * 1, clusters)
    found = {}
    for variable in variables:
        own = np.isin(columns, variable.columns)
        if varies[own].any():
            part: Floats = terms[:, :-1][:, own] @ slopes[:-1][own]
            shift = float(pulls @ part)
            error = correct_means(cluster_sums(pulls * (part - shift * exposure), unit), *entries)
            ratio = shift / max(error.std_error, 1e-9 * abs(shift), 1e-300)
            found[variable.name] = shift, p_value(ratio, 0.0, error.degrees_of_freedom)
    return found


def _doubt(moved: dict[str, float], adjusted: bool, remedy: str) -> Check:
    many = len(moved) > 1
    found = (
        f"{quoted_list(moved, 4)} change{'s' * (not many)} with the treatment, which accounts for "
        f"about {sum(moved.values()):.2g} of the outcome's change."
    )
    if adjusted:
        return Check(
            code="changing_covariates",
            detail=f"{found} 'time_varying' takes that out of the estimate.",
            remedy="If the treatment caused it, the estimate lacks that part of the effect, and "
            "may be biased besides. Then move the column to 'covariates'.",
        )
    return Check(
        code="changing_covariates",
        detail=f"{found} Only the base period's values are adjusted for, so the estimate holds it.",
        remedy="That is right if the treatment caused the change. If something else did, it "
        f"confounds the estimate. {remedy} to adjust for it.",
    )
