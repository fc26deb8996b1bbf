"""Bands and tests that hold over several estimates at once.

The multiplier bootstrap with normal multipliers draws the estimates' errors from the normal
distribution that their influence values imply, so the draws are taken from that directly. The
largest of them sets a pointwise level, at which each estimate takes its own Student's t.
"""

from collections.abc import Sequence

import numpy as np

from effectflow.inference.intervals import critical_value, p_value
from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Floats

_DRAWS = 10_000
_MOST_DRAWN = 1_000  # estimates; more get Šidák's bound, which holds whatever their correlations
_FEWEST_BEYOND = 20  # draws in a tail; with fewer, Šidák's bound is the better guide


def correlations_of(gram: Floats, lones: Sequence[tuple[int, ...]]) -> Floats:
    """Correlations, from the products of influences that had length 1 before each estimate's
    `lones` were taken out: the clusters that fill an arm alone, whose noise can't be seen.

    Two estimates that rest on the same such cluster get the correlation that the others show.
    """
    lone = np.array([own[0] if own else -1 for own in lones])
    seen = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    gram = np.where((lone >= 0) & (lone == lone[:, None]), gram / seen / seen[:, None], gram)
    np.fill_diagonal(gram, 1)
    return gram


def symmetric_root(correlations: Floats) -> Floats:
    """What turns independent normal draws into ones with these correlations."""
    values, vectors = np.linalg.eigh(correlations)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def largest_errors(correlations: Floats, seed: int) -> Floats:
    """Draws of the largest absolute standardised error."""
    root = symmetric_root(correlations)
    return np.abs(root @ stream(seed, "simultaneous").standard_normal((len(root), _DRAWS))).max(0)


def pointwise_level(correlations: Floats, level: float, seed: int) -> float:
    """The level that each interval needs, for all to hold together at `level`."""
    sidak = level ** (1 / max(len(correlations), 1))
    if not 1 < len(correlations) <= _MOST_DRAWN or (1 - level) * _DRAWS < _FEWEST_BEYOND:
        return sidak
    reach = float(np.quantile(largest_errors(correlations, seed), level))
    return float(np.clip(1 - p_value(reach), level, sidak))


def joint_p_value(correlations: Floats, least: float, seed: int) -> float:
    """The chance that the least of the estimates' p-values is this small, if all are truly zero."""
    sidak = float(-np.expm1(len(correlations) * np.log1p(-least))) if least < 1 else 1.0
    if not 1 < len(correlations) <= _MOST_DRAWN or sidak * _DRAWS < _FEWEST_BEYOND:
        return sidak
    beyond = np.mean(largest_errors(correlations, seed) >= critical_value(1 - least))
    return float(np.clip(beyond, least, sidak))
