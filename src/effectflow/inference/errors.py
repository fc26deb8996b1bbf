"""Standard errors from influence values.

A row's influence is its contribution to the estimate's error: the estimate less the truth is
about the sum over rows. Sampling weights and the 1/n are already in it.
"""

import numpy as np

from effectflow.schemas.arrays import Floats, Ints


def cluster_sums(influence: Floats, clusters: Ints, count: int = 0) -> Floats:
    """Each cluster's total influence, for at least `count` clusters."""
    return np.bincount(clusters, influence, count).astype(float, copy=False)


def std_error(influence: Floats, clusters: Ints) -> float:
    """The cluster-robust error, with no small-sample factor."""
    return float(np.linalg.norm(cluster_sums(influence, clusters)))


def rescale(sums: Floats, error: float) -> Floats:
    """Cluster sums scaled to a given error, such as one that counts the spread over splits."""
    return sums * (error / (np.linalg.norm(sums) or 1.0))
