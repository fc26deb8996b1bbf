"""Sample splitting."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Sample
from effectflow.stages import Stage

Folds = NDArray[np.int16]
_BITS = 62  # strata that one whole number can mark
_MOST_REPEATS = 5
_REPEATED_ROWS = 100_000  # by default, the repeats together cover about this many
_REPEATED_VALUES = 5_000_000  # and this many values of the covariates
_FEW_CLUSTERS = 100


@dataclass(frozen=True)
class Splitting:
    """The stage that deals the folds, how many there are, and the study's seed."""

    stage: Stage[Folds]
    count: int
    seed: int


def usual_repeats(sample: Sample) -> int:
    """The split matters less as the rows grow, unless they lie in few clusters. Wide data gets
    fewer, to save time."""
    least = 3 if sample.independent.max() < _FEW_CLUSTERS else 1
    rows = min(_REPEATED_ROWS, _REPEATED_VALUES // max(len(sample.covariates().names), 1))
    return min(max(rows // sample.n, least), _MOST_REPEATS)


def assign_folds(
    clusters: Ints, folds: int, repeats: int, seed: int, strata: Ints | None = None
) -> Folds:
    """Each row's fold in each repeat, with shape (repeats, rows). A cluster stays in one fold.

    With `strata`, clusters that hold the same set of strata are dealt evenly over the folds.
    """
    count = int(clusters.max()) + 1
    if count < folds:
        raise InputError(
            f"{count} clusters can't fill {folds} folds, because a cluster stays in one fold. "
            "Cluster at a finer level, or use fewer folds."
        )
    kinds = np.zeros(count, dtype=np.uint8) if strata is None else _kinds(clusters, count, strata)
    assigned = np.empty((repeats, count), dtype=np.int16)
    for repeat in range(repeats):
        shuffled = stream(seed, "folds", repeat).permutation(count)
        dealt = shuffled[np.argsort(kinds[shuffled], kind="stable")]
        assigned[repeat, dealt] = np.arange(count) % folds
    return np.ascontiguousarray(assigned[:, clusters])


def _kinds(clusters: Ints, count: int, strata: Ints) -> np.ndarray:
    """A number for each cluster, which is the same for those that hold the same strata."""
    import pandas as pd

    # Strata are numbered by first appearance, so that swapping their labels changes nothing.
    words, bits = np.divmod(pd.factorize(strata)[0], _BITS)
    kinds = np.zeros(count, dtype=np.int64)
    for word in range(words.max() + 1):
        marks = np.zeros(count, dtype=np.int64)
        np.bitwise_or.at(marks, clusters, (words == word).astype(np.int64) << bits)
        kinds = pd.factorize(pd.factorize(marks, sort=True)[0] * count + kinds, sort=True)[0]
    return kinds.astype(np.min_scalar_type(kinds.max()))  # small integers sort much faster


def split_arms(
    arms: Ints, names: Sequence[str], clusters: Ints, count: int, repeats: int, seed: int
) -> Folds:
    """Folds that share out every arm evenly. If the last arm is one cluster, its rows are split."""
    last = arms == len(names) - 1
    if len(names) > 1 and not np.ptp(clusters[last]):
        apart = np.where(last, len(clusters) + np.arange(len(clusters)), clusters)
        clusters = np.unique(apart, return_inverse=True)[1]
    folds = assign_folds(clusters, count, repeats, seed, arms)
    for arm, name in enumerate(names):
        if not np.ptp(folds[:, arms == arm], axis=1).all():
            raise InputError(
                f"All {name} rows fell in one fold, because they lie in only "
                f"{len(np.unique(clusters[arms == arm]))} clusters, so no model for them can "
                "be fitted on the other folds. Cluster at a finer level, or change 'folds'."
            )
    return folds
