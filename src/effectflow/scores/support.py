"""Whether the data can bear an estimate: overlap between arms, and how few rows carry it."""

import numpy as np

from effectflow.learners.training import TINY
from effectflow.numerics.linear import effective_size
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.results import Check

DEFAULT_CLIP = 0.01
# Weights are extreme when they leave an arm less than this share of its effective rows.
LEAST_EFFECTIVE = 0.15
_HEAVIEST = 5
_MOST_HELD = 0.5
_FEWEST_FOR_LEVERAGE = 100  # with fewer, a few hold half of the variance even under normal noise


def usual_floor(share: float) -> float:
    """The least chance of an arm that a weight may divide by, given the arm's share of the rows.

    A rare arm's chance is small everywhere, so its floor is a tenth of its share.
    """
    return float(f"{min(DEFAULT_CLIP, share / 10):.2g}")


def unsupported(chances: Floats, floors: Floats | float) -> Bools:
    """For each row and arm, whether the arm has almost no rows like that row."""
    return chances < floors - 2 * TINY


def overlap_check(share: float, limit: float, who: str, what: str, remedy: str) -> Check:
    """`share` of the rows that `who` names lack counterparts, in the way that `what` says."""
    share = round(share, 3)
    return Check.judged(
        code="poor_overlap",
        doubt=share > limit,
        detail=f"For {share:.1%} of the {who}, {what}; the limit is {limit:.0%}.",
        remedy=remedy,
    )


def effective_shares(balanced: Floats, weights: Floats, arms: Ints, count: int) -> list[float]:
    """The share of each arm's effective rows that balancing weights leave it."""
    members = (arms == arm for arm in range(count))
    return [effective_size(balanced[own]) / effective_size(weights[own]) for own in members]


def leverage_check(sums: Floats, unit: str) -> Check:
    """Whether a handful of the rows or clusters make most of an estimate's variance."""
    if len(sums) < _FEWEST_FOR_LEVERAGE:
        reason = f"Outliers can't be told from chance among under {_FEWEST_FOR_LEVERAGE} {unit}."
        return Check.not_run(code="influential_rows", reason=reason)
    held = round(np.partition(sums**2, -_HEAVIEST)[-_HEAVIEST:].sum() / (sums @ sums), 2)
    return Check.judged(
        code="influential_rows",
        doubt=held > _MOST_HELD,
        detail=f"{_HEAVIEST} of {len(sums):,} {unit} make {held:.0%} of the estimate's variance, "
        f"against a limit of {_MOST_HELD:.0%}.",
        remedy=f"The interval relies on those few {unit} being typical. Find them by their "
        "'influence' in the result's rows, and check their values for errors.",
    )
