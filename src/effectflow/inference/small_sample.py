"""The small-sample correction, for an estimate that is a signed sum of weighted means.

A cluster pulls each mean towards itself, so its residual understates its noise. The repair is
Bell and McCaffrey's CR2 with Satterthwaite's degrees of freedom. In a cell, s is a cluster's share
of the weight. Without clusters, each row is one.
"""

import math
from dataclasses import dataclass

import numpy as np

from effectflow.inference.errors import cluster_sums
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.fits import Estimate
from effectflow.schemas.lazy import cached_property

WHOLE = 1 - 1e-9  # a share above this is the whole cell, up to rounding
NEGLIGIBLE = 9.7e-5  # with no larger share, the error moves by under 0.01%
_LIGHT = 4.9e-4  # the covariances of smaller shares move the degrees of freedom by under 0.1%


@dataclass(frozen=True)
class Correction:
    """Each cluster's influence, with what Student's t needs.

    `effective_clusters` is 1/Σs² in the cell where that is least. `inflation` is the error over
    the uncorrected one. `lone` has the clusters that fill a cell alone: their own noise can't be
    seen, so it is taken to be like the other clusters'.
    """

    sums: Floats
    degrees_of_freedom: float
    effective_clusters: float
    inflation: float = 1.0
    lone: tuple[int, ...] = ()

    @property
    def std_error(self) -> float:
        return float(np.linalg.norm(self.sums))

    @property
    def diagnostics(self) -> dict[str, float | None]:
        freedom = self.degrees_of_freedom
        return {
            "degrees_of_freedom": freedom if math.isfinite(freedom) else None,
            "effective_clusters": self.effective_clusters,
        }

    def estimate(self, name: str, value: float, max_bias: float = 0.0) -> Estimate:
        return Estimate(name, value, self.std_error, max_bias, self.degrees_of_freedom)


def _rising(clusters: Ints) -> bool:
    """Whether each entry is a cluster of its own, in order: far quicker to see than to count."""
    return bool((clusters[1:] > clusters[:-1]).all())


@dataclass(frozen=True)
class Pieces:
    """The rows of one cluster in one cell make a piece. `of_row` is None if each row is one.

    `weights` and `squares` sum the rows' weights and their squares.
    """

    of_row: Ints | None
    clusters: Ints
    cells: Ints
    weights: Floats
    squares: Floats

    @classmethod
    def of(
        cls, weights: Floats, cells: Ints, clusters: Ints, squares: Floats | None = None
    ) -> "Pieces":
        weights, cells = np.abs(weights), cells.astype(np.intp, copy=False)
        if squares is None:
            squares = weights * weights
            if _rising(clusters) or np.bincount(clusters).max() == 1:
                return cls(None, clusters, cells, weights, squares)
        width = int(cells.max()) + 1
        keys = clusters.astype(np.intp, copy=False) * width + cells
        if keys.max() < 8 * len(keys):
            used = np.bincount(keys) > 0
            found, of_row = np.flatnonzero(used), (np.cumsum(used) - 1)[keys]
        else:
            found, of_row = np.unique(keys, return_inverse=True)
        totals, squares = cluster_sums(weights, of_row), cluster_sums(squares, of_row)
        return cls(of_row, found // width, found % width, totals, squares)

    def totals(self, values: Floats) -> Floats:
        return values if self.of_row is None else cluster_sums(values, self.of_row)

    def by_cell(self, values: Floats) -> Floats:
        return cluster_sums(values, self.cells)

    @cached_property
    def cell_weights(self) -> Floats:
        return self.by_cell(self.weights)

    @cached_property
    def shares(self) -> Floats:
        return self.weights / np.where(self.cell_weights > 0, self.cell_weights, 1)[self.cells]

    @cached_property
    def slight(self) -> bool:
        """Whether every share is negligible, judged without computing them."""
        return self.weights.max() < NEGLIGIBLE * self.cell_weights[self.cell_weights > 0].min()

    @cached_property
    def lone(self) -> Bools:
        return self.shares > WHOLE

    @cached_property
    def variances(self) -> tuple[Floats, Floats]:
        """Each cell's variance, up to a factor: if all noise is the rows', or all the pieces'."""
        rows = self.by_cell(self.squares)
        return rows, rows if self.of_row is None else self.by_cell(self.weights**2)

    @property
    def effective_clusters(self) -> float:
        used = self.cell_weights > 0
        return float((self.cell_weights[used] ** 2 / self.variances[1][used]).min())


def correct_means(
    influence: Floats,
    weights: Floats,
    cells: Ints,
    clusters: Ints,
    *,
    squares: Floats | None = None,
    small_sample: bool = True,
    count: int = 0,
) -> Correction:
    """Correct an estimate that adds and subtracts one weighted mean for each cell.

    `weights` are the rows' weights in the estimate, of any sign and overall scale. A row that
    enters several cells is listed once for each. Rows may come summed by cluster and cell, with
    the sums of their squared weights as `squares`. The sums have at least `count` clusters.
    """
    pieces = Pieces.of(weights, cells, clusters, squares)
    totals, effective = pieces.totals(influence), pieces.effective_clusters
    whole = count <= len(totals) == pieces.clusters[-1] + 1 and _rising(pieces.clusters)
    plain = totals.astype(float) if whole else cluster_sums(totals, pieces.clusters, count)
    lone = () if pieces.slight else tuple(np.unique(pieces.clusters[pieces.lone]).tolist())
    if not small_sample:
        return Correction(plain, math.inf, effective, lone=lone)
    if pieces.slight:
        return Correction(plain, _degrees_of_freedom(pieces), effective)
    sums = cluster_sums(totals * _inflation(pieces), pieces.clusters, count)
    if lone:
        sums = with_borrowed(sums, _unseen(pieces, len(sums)))
    inflation = float(np.linalg.norm(sums) / (np.linalg.norm(plain) or np.inf)) or 1.0
    return Correction(sums, _degrees_of_freedom(pieces), effective, inflation, lone)


def _inflation(pieces: Pieces) -> Floats:
    """What makes each piece's square unbiased when rows are equally noisy: with equal weights,
    1/√(1 - s). It is never below 1."""
    shares, own = pieces.shares, pieces.squares
    seen = own * (1 - 2 * shares) + shares * shares * pieces.variances[0][pieces.cells]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = own / seen
    ratio[pieces.lone | (seen <= 0)] = 1
    return np.sqrt(np.maximum(ratio, 1))


def _unseen(pieces: Pieces, count: int) -> Floats:
    """The variance that each lone cluster hides, over the variance that the others show. It is
    the larger of what noise in the rows and noise in the pieces would give."""
    ratios = [
        cluster_sums(noise * pieces.lone, pieces.clusters, count)
        / (noise[~pieces.lone].sum() or np.inf)
        for noise in (pieces.squares, pieces.weights**2)
    ]
    return np.maximum(*ratios)


def with_borrowed(sums: Floats, unseen: Floats) -> Floats:
    """Add to each cluster the variance that it hides, given as a multiple of the seen variance."""
    # The sign follows the outcome's, so that reversing the outcome mirrors the bootstrap.
    signs = np.where(unseen > 0, sums[np.abs(sums).argmax()], sums)
    return np.copysign(np.sqrt(sums**2 + unseen * (sums @ sums)), signs)


def _degrees_of_freedom(pieces: Pieces) -> float:
    """Satterthwaite's (tr Ω)²/tr Ω², with Ω the covariance of the corrected cluster sums.

    A piece holds its share of its cell's variance V. Then Ω has ΣVs on its diagonal and -ΣVbb'
    off it, with b = s/√(1 - s). The cells' V depend on whether the noise is in the rows or in
    the clusters, and the case with fewer degrees of freedom is taken.
    """
    if pieces.slight and pieces.of_row is None:
        used = pieces.cell_weights > 0
        variances = pieces.variances[0][used] / pieces.variances[0].max()
        squared_shares = pieces.variances[0][used] / pieces.cell_weights[used] ** 2
        return float(variances.sum() ** 2 / (variances**2 @ squared_shares))
    shares = np.where(pieces.lone, 0, pieces.shares)
    overlaps, found = _overlaps(pieces, shares), []
    for variances in pieces.variances[: 1 if pieces.of_row is None else 2]:
        variances = variances / variances.max()
        diagonal = shares * variances[pieces.cells]
        if pieces.of_row is not None:
            diagonal = cluster_sums(diagonal, pieces.clusters)
        spread = diagonal @ diagonal + variances @ overlaps @ variances
        found.append(float(diagonal.sum() ** 2 / spread) if spread > 0 else 1.0)
    return max(min(found), 1.0)


def _overlaps(pieces: Pieces, shares: Floats) -> Floats:
    """For each two cells, the sum over pairs of different clusters of b b' in one times b b' in
    the other."""
    heavy = np.flatnonzero(shares > _LIGHT)
    clusters, rows = np.unique(pieces.clusters[heavy], return_inverse=True)
    pulls = np.zeros((len(clusters), len(pieces.cell_weights)))
    pulls[rows, pieces.cells[heavy]] = shares[heavy] / np.sqrt(1 - shares[heavy])
    squares = pulls * pulls
    return (pulls.T @ pulls) ** 2 - squares.T @ squares
