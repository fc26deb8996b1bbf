"""One two-period comparison, whose rows become the parts that `did`'s estimators take.

A source of such parts holds no outcome, so that studies of different outcomes share it. Its parts
keep the sample's own cluster codes.
"""

from typing import NamedTuple

import numpy as np

from effectflow.designs.did.fixed_effects.levels import matched_rows
from effectflow.designs.did.parts import Part


class Comparison(NamedTuple):
    """A cohort's change from the mean of `bases` to each of `periods`, against those who start at
    `least` or later. Several periods go together only if they have the same rows and weights."""

    cohort: int
    bases: tuple[int, ...]
    periods: tuple[int, ...]
    least: int


def matched(part: Part) -> Part:
    """Without the target rows whose level of an absorbed category has no counterpart."""
    if not part.covariates.absorbed or not part.counts().all():
        return part
    kept, unmatched = matched_rows(part.categories, part.cells, part.weights)
    if unmatched is None:
        return part
    at = np.flatnonzero(kept)
    earlier = part.earlier[..., at] if part.kind == "panel" else part.earlier
    own = (part.cells[at], part.covariates.take(at), part.weights[at], part.clusters[at])
    return Part(part.kind, part.rows[at], earlier, *own, unmatched=unmatched)
