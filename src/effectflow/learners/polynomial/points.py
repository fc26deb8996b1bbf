"""Covariates as the product kernel reads them."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from effectflow.learners.training import Training
from effectflow.numerics.linear import standardize
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.sample import Variable


class Bandwidth(NamedTuple):
    """The Epanechnikov half-width h, the factor a per unequal category, and b per ordered step."""

    continuous: float
    categorical: float
    ordered: float


class Points(NamedTuple):
    """Rows to fit on, or at. The covariates have a row per variable and a column per point.

    A fit at a point leaves out every row of that point's cluster.
    """

    continuous: Floats
    categorical: np.ndarray
    ordered: np.ndarray
    clusters: Ints
    weights: Floats
    response: Floats

    def take(self, rows: Ints) -> "Points":
        return Points(*(np.take(array, rows, axis=-1) for array in self))

    def row_weight(self) -> float:
        """The mean weight of a row. Copies within a cluster count as one row with more weight."""
        keys = np.vstack([self.clusters, self.continuous, self.categorical, self.ordered])
        ordered = keys[:, np.lexsort(keys)]
        return float(self.weights.sum() / (1 + np.diff(ordered).any(axis=0).sum()))


def points_of(
    data: Training, variables: Sequence[Variable], standardized: bool, binary: Sequence[str] = ()
) -> tuple[Points, float]:
    """The points, with the cells as their response, and the user's h for a width of 1 here.

    Fits judge thinness by their sums of weights. So the weights are scaled to make a row of the
    lightest cell count as 1, and an oversampled cell doesn't look empty.
    """
    n = len(data.weights)

    def values(variable: Variable) -> np.ndarray:
        column = data.x[:, variable.columns[0]]
        if variable.name in binary:
            return np.asarray(column > (column.min() + column.max()) / 2)
        return column if variable.codes is None else variable.codes

    def of_kind(kind: str) -> list[np.ndarray]:
        return [
            values(variable)
            for variable in variables
            if kind == ("categorical" if variable.name in binary else variable.kind)
        ]

    raw = np.array(of_kind("continuous"), dtype=float).reshape(-1, n)
    continuous, unit = standardize(raw.T, data.weights).T, 1.0
    if not standardized and continuous.any():
        spreads = np.ptp(raw, axis=1) / np.maximum(np.ptp(continuous, axis=1), 1e-300)
        unit = float(np.exp(np.log(spreads[spreads > 0]).mean()))
        continuous = continuous * (spreads / unit)[:, None]
    categorical = np.array(of_kind("categorical"), dtype=np.int32).reshape(-1, n)
    ranks = [np.unique(values, return_inverse=True)[1] for values in of_kind("ordered")]
    ordered = np.array(ranks, dtype=np.int32).reshape(-1, n)
    fields = (continuous, categorical, ordered, data.clusters, data.weights, 1.0 * data.arms)
    points = Points(*map(np.ascontiguousarray, fields))
    cells = (points.take(np.flatnonzero(data.arms == cell)) for cell in range(len(data.names)))
    lightest = min(cell.row_weight() for cell in cells)
    return points._replace(weights=data.weights / lightest), unit


def monomials(dimensions: int, order: int) -> list[tuple[int, ...]]:
    """The terms of a polynomial by rising degree, each as the variables that it multiplies."""
    return [
        term
        for degree in range(order + 1)
        for term in combinations_with_replacement(range(dimensions), degree)
    ]
