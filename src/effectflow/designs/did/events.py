"""The shared interval for rare events, on the cells of one or two parts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from effectflow.designs.did.estimators import end_to_end
from effectflow.designs.did.parts import CELLS, SIGNS, Part, cells_of, outcome_of
from effectflow.inference.rare_events import rare_events
from effectflow.numerics.linear import two_values
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.sample import Sample
from effectflow.scores.effect import Effect


class _Events(NamedTuple):
    outcome: Floats
    weights: Floats
    cells: Ints
    signs: Sequence[int]
    names: Sequence[str]


def for_events(
    sample: Sample, parts: Sequence[Part], small_sample: bool, estimate: Estimate, effect: Effect
) -> tuple[Estimate, Findings]:
    """`effect` has the parts' rows end to end."""
    if two_values(sample.outcome) is None:
        return estimate, Findings()
    weights = np.split(effect.weighting()[0], [len(parts[0].rows)])
    found = [_events(sample, part, own) for part, own in zip(parts, weights, strict=False)]
    signs = np.concatenate([item.signs for item in found])
    cells = end_to_end([item.cells for item in found], [len(item.signs) for item in found])
    return rare_events(
        sample,
        estimate,
        np.concatenate([item.weights for item in found]) * signs[cells],
        cells,
        signs.tolist(),
        names=[name for item in found for name in item.names],
        outcome=np.concatenate([item.outcome for item in found]),
        changes=(0, 1) if len(found[0].signs) == 2 else (),
        small_sample=small_sample,
    )


def _events(sample: Sample, part: Part, weights: Floats) -> _Events:
    """A unit's mean over many rows is no event, so those rows are counted one by one."""
    if part.periods is None:
        names = [part.label(cell).replace("-", " ") for cell in range(part.classes)]
        outcome = outcome_of(sample.outcome, part)
        return _Events(outcome, weights, part.cells, SIGNS[part.kind], names)
    (before, after), rows = part.periods, part.sample_rows
    weights = part.spread(weights) * np.r_[-before.shares, after.shares]
    names = [f"panel's {name}" for name in CELLS["cross_sections"]]
    return _Events(
        sample.outcome[rows], weights, cells_of(sample)[rows], SIGNS["cross_sections"], names
    )
