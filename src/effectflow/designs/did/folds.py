"""Cross-fitting folds. They don't depend on which first stage uses them."""

import numpy as np

from effectflow.designs.did.parts import Part
from effectflow.schemas.errors import InputError
from effectflow.scores.folds import Folds, assign_folds


def split(part: Part, folds: int, repeats: int, seed: int) -> Folds:
    """Folds that keep a cluster whole, and spread each cell evenly."""
    return assign_folds(part.blocks(), folds, repeats, seed, part.cells)


def sample_folds(rows: int, parts: list[Part], folds: list[Folds]) -> Folds:
    """Each sample row's fold. A panel unit's rows share one, and a row that isn't used has -1."""
    assigned = np.full((len(folds[0]), rows), -1, dtype=np.int16)
    for part, own in zip(parts, folds, strict=True):
        assigned[:, part.sample_rows] = part.spread(own)
    return assigned


def require_training_rows(part: Part, folds: Folds, fold: int) -> None:
    """Refuse a fold that leaves some cell nothing to learn from."""
    counts = part.counts()
    for held in folds == fold:
        left = np.bincount(part.cells[~held], minlength=part.classes)
        if left.min() < 2:
            cell = int(left.argmin())
            raise InputError(
                f"One fold holds {counts[cell] - left[cell]:,} of the {counts[cell]:,} rows of the "
                f"{part.label(cell)} cell, which leaves too few to learn from. Raise 'folds', "
                "cluster at a finer level, or use nuisance: local_polynomial."
            )
