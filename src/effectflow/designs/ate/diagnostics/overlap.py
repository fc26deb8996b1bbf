"""How far the arms overlap, and how much of each the weights use."""

from typing import Any

import numpy as np

from effectflow.designs.ate.estimators import Target, arm_names, usual_floors, within_pair
from effectflow.inference.errors import cluster_sums
from effectflow.learners.training import TINY
from effectflow.numerics.linear import effective_size
from effectflow.schemas.arrays import Bools, Floats
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.scores.support import overlap_check, unsupported

# The residual estimator has no outcome model to stand in for missing counterparts.
_MOST_UNMATCHED = {"augmented": 0.05, "residual": 0.01}
_MOST_EXPLAINED = 0.95
_MOST_CLIPPED = 0.1
FEW_EFFECTIVE = 30
_FEWEST_CORRECTED = 10


def overlap(sample: Sample, raw: Floats, weights: Floats, target: Target) -> Findings:
    """From every arm's chances before clipping, and the rows' weights.

    A row is unmatched when a chance is below its usual floor. That doesn't depend on `clip`, so no
    setting can silence the warning.
    """
    treated, clipped = sample.roles["treatment"], target.clipped(raw)
    usual = usual_floors(sample, target.estimand)
    moved, beyond = (_beyond(raw, floors) for floors in (target.floors, usual))
    population = sample.weights * (treated > 0) if target.estimand == "att" else sample.weights
    unmatched = float(np.average(beyond, weights=population))
    arms = {name: np.flatnonzero(treated == arm) for arm, name in enumerate(arm_names(sample))}
    diagnostics = {
        "overlap": [
            {"arm": name, **_arm(clipped[rows, max(arm, 1)], moved[rows], weights[rows])}
            for arm, (name, rows) in enumerate(arms.items())
        ],
        "clip_bounds": [round(bound, 11) for bound in target.bounds],
        "rows_clipped": int(moved.sum()),
        "unmatched_share": unmatched,
        "effective_sample_size": {name: effective_size(weights[r]) for name, r in arms.items()},
    }
    everyone = target.estimand != "overlap"
    poor = (
        unmatched_check(sample, unmatched, usual, target) if everyone else _explained(sample, raw)
    )
    # Under the usual floors, the clipped rows are the unmatched ones.
    clipping = () if target.floors in (usual, (TINY,) * len(usual)) else (_clipped(moved),)
    return Findings(diagnostics, (poor, *clipping, _thin_arm(sample, weights, target)))


def _beyond(raw: Floats, floors: tuple[float, ...]) -> Bools:
    return np.logical_or.reduce([unsupported(raw[:, arm], low) for arm, low in enumerate(floors)])


def _arm(propensity: Floats, moved: Bools, weights: Floats) -> dict[str, Any]:
    return {
        "rows": len(propensity),
        "clipped": int(moved.sum()),
        "lowest_propensity": propensity.min(),
        "highest_propensity": propensity.max(),
        "largest_weight": weights.max(),
    }


def unmatched_check(
    sample: Sample, share: float, usual: tuple[float, ...], target: Target
) -> Check:
    who, where, other = "treated rows", f"the propensity is above {1 - usual[0]:g}", ""
    if target.estimand == "ate":
        who, where = "rows", f"the propensity is below {usual[1]:g} or above {1 - usual[0]:g}"
        other = ", or estimand: att if every treated row has untreated counterparts"
    if len(usual) > 2:
        whose = "some arm" if target.estimand == "ate" else "the control"
        where = f"the chance of {whose} is below {max(usual):g}"
    if sample.covariates("propensity_covariates").absorbed:
        other += ". This counts the rows of any fixed effect's level that has only one arm"
    return overlap_check(
        share,
        _MOST_UNMATCHED[target.estimator],
        who,
        f"{where}, which leaves almost no counterpart in the other arm",
        f"The arms overlap too little to estimate the {target.estimand.upper()}: for those "
        "rows the estimate is an extrapolation, which the interval doesn't allow for. Use "
        f"estimand: overlap{other}.",
    )


def _explained(sample: Sample, raw: Floats) -> Check:
    """The overlap estimand divides by nothing, but its population can be all but empty."""
    treated, explained = sample.roles["treatment"], 0.0
    for arm in range(1, raw.shape[1]):
        weights = sample.weights * ((treated == 0) | (treated == arm))
        rate, chance = np.average(treated == arm, weights=weights), within_pair(raw + TINY, arm)
        left = np.average(chance * (1 - chance), weights=weights) / (rate * (1 - rate))
        explained = max(1 - left, explained)
    return explained_check(sample, explained)


def explained_check(sample: Sample, explained: float) -> Check:
    explained = round(explained, 3)
    return Check.judged(
        code="poor_overlap",
        doubt=explained > _MOST_EXPLAINED,
        detail=f"The covariates explain {explained:.1%} of the variance of "
        f"{quoted(sample.names['treatment'])}, against a limit of {_MOST_EXPLAINED:.0%}.",
        remedy="The arms barely overlap, so few rows could be in either, and the estimate is "
        "mostly an extrapolation. Remove any covariate that is computed from the treatment. If a "
        "cutoff assigns it, use design: rd_local.",
    )


def _clipped(moved: Bools) -> Check:
    share = round(float(moved.mean()), 3)
    return Check.judged(
        code="many_rows_clipped",
        doubt=share > _MOST_CLIPPED,
        detail=f"The propensity was clipped in {moved.sum():,} of {len(moved):,} rows, which is "
        f"{share:.1%} against a limit of {_MOST_CLIPPED:.0%}.",
        remedy="The weights don't balance the arms. Lower 'clip', or remove it.",
    )


def _thin_arm(sample: Sample, weights: Floats, target: Target) -> Check:
    """The correction allows for few clusters and for a small arm, but not for weights that have
    thrown most of an arm away."""
    names = arm_names(sample)
    arms = [sample.roles["treatment"] == arm for arm in range(len(names))]
    unit, limits = "rows", [FEW_EFFECTIVE] * len(names)
    parts = [weights[rows] for rows in arms]
    if target.small_sample:
        limits = [min(max(len(part) // 2, _FEWEST_CORRECTED), FEW_EFFECTIVE) for part in parts]
    elif sample.clustered:
        unit, parts = "clusters", [cluster_sums(weights * rows, sample.clusters) for rows in arms]
    return thin_check(names, [effective_size(part) for part in parts], limits, unit, target)


def thin_check(
    names: tuple[str, ...], sizes: list[float], limits: list[int], unit: str, target: Target
) -> Check:
    sizes = [round(size, 1) for size in sizes]
    arm = int(np.argmin(np.divide(sizes, limits)))
    other = "" if target.estimand == "overlap" else ", or use estimand: overlap for evener weights"
    risk = "The interval is widened for this, but it relies on their noise being roughly normal"
    return Check.judged(
        code="small_effective_sample",
        doubt=sizes[arm] < limits[arm],
        detail=f"After weighting, the {names[arm]} arm is worth {sizes[arm]:,.1f} equally weighted "
        f"{unit}, and should be worth at least {limits[arm]}.",
        remedy=f"A few {unit} carry the estimate. "
        f"{risk if target.small_sample else 'The interval may be too short'}. Add data{other}.",
    )
