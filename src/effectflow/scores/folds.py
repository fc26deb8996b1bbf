"""Sample splitting."""

import numpy as np
from numpy.typing import NDArray

from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Ints
from effectflow.schemas.errors import InputError

Folds = NDArray[np.int16]


def assign_folds(
    clusters: Ints, folds: int, repeats: int, seed: int, strata: Ints | None = None
) -> Folds:
    """Each row's fold in each repeat, with shape (repeats, rows). A cluster stays in one fold.

    With `strata` (small whole numbers), clusters that hold the same set of strata are dealt
    evenly over the folds.
    """
    count = int(clusters.max()) + 1
    if count < folds:
        raise InputError(
            f"{count} clusters can't fill {folds} folds, because a cluster stays in one fold. "
            "Cluster at a finer level, or use fewer folds."
        )
    kinds = np.zeros(count, dtype=np.int16)
    if strata is not None:
        # Strata are numbered by first appearance, so that swapping their labels changes nothing.
        for bit, first in enumerate(np.sort(np.unique(strata, return_index=True)[1])):
            kinds[clusters[strata == strata[first]]] |= 1 << bit
    assigned = np.empty((repeats, count), dtype=np.int16)
    for repeat in range(repeats):
        shuffled = stream(seed, "folds", repeat).permutation(count)
        dealt = shuffled[np.argsort(kinds[shuffled], kind="stable")]
        assigned[repeat, dealt] = np.arange(count) % folds
    return np.ascontiguousarray(assigned[:, clusters])
