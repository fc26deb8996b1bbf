"""Errors for rows that are clustered in two ways, such as by firm and by month.

Cameron, Gelbach and Miller add the two one-way variances, and subtract that of the pairs of
clusters, which both have counted. That can fall below a one-way variance, or below zero, by chance.
"""

from dataclasses import replace

import numpy as np

from effectflow.inference.errors import rescale
from effectflow.inference.small_sample import Correction
from effectflow.numerics.linear import inverse_root
from effectflow.schemas.arrays import Floats, Ints


def pairs_of(one: Ints, other: Ints) -> Ints:
    """A code for each pair of codes that occurs."""
    import pandas as pd

    return pd.factorize(one * (int(other.max()) + 1) + other)[0]


def two_way(first: Correction, second: Correction, pairs: Correction) -> Correction:
    """The first way's sums, scaled to the two-way error. That is never below a one-way error."""
    one, other, both = (way.std_error**2 for way in (first, second, pairs))
    return replace(
        first,
        sums=rescale(first.sums, max(one + other - both, one, other) ** 0.5),
        degrees_of_freedom=min(first.degrees_of_freedom, second.degrees_of_freedom),
        effective_clusters=min(first.effective_clusters, second.effective_clusters),
    )


def two_way_covariance(first: Floats, second: Floats, pairs: Floats) -> Floats:
    """The same for several estimates: in no direction is the variance below a one-way variance."""
    root = inverse_root(first + second + pairs)
    back = (first + second + pairs) @ root

    def positive(matrix: Floats) -> Floats:
        values, vectors = np.linalg.eigh(root.T @ matrix @ root)
        return back @ (vectors * np.maximum(values, 0)) @ vectors.T @ back.T

    larger = first + positive(second - first)
    return larger + positive(first + second - pairs - larger)
