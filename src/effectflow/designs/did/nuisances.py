"""The first stages that are not local polynomials or parametric: none, cross-fitted, or supplied.

Each gives every cell's probability and mean outcome at every row of a part.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from effectflow.designs.did.parts import CELLS, Part, kinds_of
from effectflow.learners.training import TINY, Training, log_loss, mean_square
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.did import DiDSettings
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions, constant, supplied
from effectflow.scores.folds import Folds, assign_folds

Quantity = Literal["probability", "mean"]
_QUANTITIES: tuple[Quantity, ...] = ("probability", "mean")


def split(part: Part, folds: int, repeats: int, seed: int) -> Folds:
    """Folds that keep a cluster whole, and spread each cell evenly."""
    return assign_folds(part.blocks(), folds, repeats, seed, part.cells)


def sample_folds(rows: int, parts: list[Part], folds: list[Folds]) -> Folds:
    """Each sample row's fold. A panel unit's rows share one, and a row that isn't used has -1."""
    assigned = np.full((len(folds[0]), rows), -1, dtype=np.int16)
    for part, own in zip(parts, folds, strict=True):
        assigned[:, part.sample_rows] = part.spread(own)
    return assigned


def training(part: Part, folds: Folds, outcome: Floats | None) -> Training:
    """What a learner reads. A fold that leaves some cell nothing to learn from is refused."""
    counts = part.counts()
    for held in (own == fold for fold in range(folds.max() + 1) for own in folds):
        left = counts - np.bincount(part.cells[held], minlength=part.classes)
        if left.min() < 2:
            cell = int(left.argmin())
            raise InputError(
                f"One fold holds {counts[cell] - left[cell]:,} of the {counts[cell]:,} rows of the "
                f"{part.label(cell)} cell, which leaves too few to learn from. Raise 'folds', "
                "cluster at a finer level, or use nuisance: local_polynomial."
            )
    return part.training(outcome)


def _outside_own_cluster(values: Floats, cells: Ints, data: Training) -> Floats:
    """For each row, the weighted sum over its cell's rows in other clusters."""
    terms, pairs = values * data.weights, data.clusters * len(data.names) + cells
    return np.bincount(cells, terms)[cells] - np.bincount(pairs, terms)[pairs]


def without_covariates(part: Part, outcome: Floats | None) -> Predictions:
    """The cells' shares or their means, which give the textbook estimate and its error.

    The loss leaves out each row's own cluster, to be comparable with a learner's.
    """
    data = part.training(outcome)
    found, ones = constant(data), np.ones(len(part.cells))
    others = _outside_own_cluster(ones, part.cells, data)
    if outcome is None:
        everyone = _outside_own_cluster(ones, np.zeros_like(part.cells), data)
        return replace(found, loss=log_loss(others / everyone, part.weights))
    residuals = outcome - found.values[0, 0, part.cells]
    shifts = _outside_own_cluster(residuals, part.cells, data) / np.maximum(others, TINY)
    return replace(found, loss=mean_square(residuals - shifts, part.weights))


def needs(sample: Sample, settings: DiDSettings) -> dict[str, Quantity]:
    """The predictions that can be made elsewhere. A panel's mean is that of a unit's change."""
    return {
        f"{cell}_{quantity}": quantity
        for kind in kinds_of(sample)
        for quantity in _QUANTITIES
        for cell in CELLS[kind]
    }


def from_user(part: Part, outcome: Floats | None, given: Mapping[str, Floats]) -> Predictions:
    """Supplied predictions at the part's rows, which for a panel are the after rows."""
    names = [f"{cell}_{_QUANTITIES[outcome is not None]}" for cell in part.names]
    return supplied(part.training(outcome), {name: part.at_rows(given[name]) for name in names})
