"""An interval for an arm that is a single cluster (Conley and Taber).

That cluster's noise can't be told from the effect. If it is like the noise of the other arm's
clusters, their residuals show how large it may be.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from effectflow.inference.errors import cluster_sums
from effectflow.inference.small_sample import Correction, Pieces
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample

FEWEST_DONORS = 19  # the least that bound a 95% interval
ASSUMPTION = (
    "One group is a single cluster, whose own noise can't be measured. The interval assumes that "
    "its shocks are drawn like the other clusters', allowing for their sizes."
)
_MIXES = (np.arange(40) + 0.5) / 40


@dataclass(frozen=True)
class Permutation:
    """The effects at which the lone cluster's residual is not among the largest in size.

    Residuals are measured from the mean of all the clusters, the lone one too, which makes the
    test exact for exchangeable clusters. Then the other N clusters' own `residuals` r each exceed
    the lone one's for errors from r to -r(N + 1)/(N - 1).
    """

    value: float
    residuals: tuple[float, ...]

    def _reaches(self) -> tuple[Floats, Floats]:
        """How far below and above the estimate each cluster reaches, the farthest first."""
        own = np.array(self.residuals)
        far = -own * (len(own) + 1) / (len(own) - 1)
        return np.sort(np.maximum(own, far))[::-1], -np.sort(np.minimum(own, far))

    def limits(self, level: float) -> tuple[float, float]:
        rank = math.floor((1 - level) * (len(self.residuals) + 1) + 1e-9)
        if rank == 0:
            return -math.inf, math.inf
        below, above = self._reaches()
        return self.value - float(below[rank - 1]), self.value + float(above[rank - 1])

    def p_value(self) -> float:
        reaches = self._reaches()[0 if self.value > 0 else 1]
        return (1 + int((reaches >= abs(self.value)).sum())) / (len(self.residuals) + 1)


def single_cluster(
    sample: Sample,
    estimate: Estimate,
    influence: Floats,
    weights: Floats,
    cells: Ints,
    clusters: Ints,
    correction: Correction,
    *,
    squares: Floats | None = None,
) -> tuple[Estimate, Findings]:
    """The estimate with a permutation interval if an arm is one cluster, and what to say of it.

    The arguments are those that gave the `correction`. With too few other clusters to permute,
    the estimate keeps the correction's interval, which borrows their variance.
    """
    if not correction.lone:
        return estimate, Findings()
    if math.isinf(correction.degrees_of_freedom):
        return estimate, Findings(checks=(_check(sample, None),))
    residuals = _residuals(Pieces.of(weights, cells, clusters, squares), influence)
    donors = len(residuals)
    if donors >= FEWEST_DONORS:
        interval = Permutation(estimate.value, tuple(residuals.tolist()))
        estimate = replace(estimate, interval=interval)
    return estimate, Findings(checks=(_check(sample, donors),), remarks=(ASSUMPTION,))


def _residuals(pieces: Pieces, influence: Floats) -> Floats:
    """The error that each cluster of the other arm would cause in the lone one's place. There are
    none unless one cluster is a whole arm: half of the estimate's weight."""
    lone, totals = np.unique(pieces.clusters[pieces.lone]), pieces.cell_weights
    filled = pieces.by_cell(pieces.lone.astype(float)) > 0
    if len(lone) > 1 or not math.isclose(totals[filled].sum(), totals.sum() / 2, rel_tol=1e-6):
        return np.empty(0)
    inverse = 1 / np.where(pieces.shares > 0, pieces.shares, np.inf)
    other = ~filled[pieces.cells] & (inverse > 0)

    def summed(values: Floats) -> Floats:
        return cluster_sums(values, pieces.clusters)

    donors = summed(other.astype(float)) == (~filled & (totals > 0)).sum()
    donors[lone] = False
    residuals = -summed(other * pieces.totals(influence) * inverse)[donors]
    if len(residuals) < FEWEST_DONORS or not residuals.any():
        return np.empty(0)
    noise = summed(other * pieces.squares * inverse**2)[donors]
    shares = summed(other * pieces.weights)[donors] / totals[~filled].sum()
    return residuals * _rescaling(residuals, noise / pieces.squares[pieces.lone].sum(), shares)


def _rescaling(residuals: Floats, noise: Floats, shares: Floats) -> Floats:
    """Factors that give each residual the lone cluster's variance, after Ferman and Pinto.

    A cluster's variance is a mix of a constant and its sampling `noise`, which is 1 for the lone
    one. A few residuals can't fix the mix, so the factors are averaged over its likelihood.
    """
    count, typical = len(residuals), np.median(noise)
    squares, logs, ratios = (residuals / np.abs(residuals).max()) ** 2, [], []
    for mix in _MIXES:
        own, lone = 1 - mix + mix * noise / typical, 1 - mix + mix / typical
        centre = shares**2 @ own
        seen = own * (1 - 2 * shares) + centre
        logs.append(-(np.log(seen).sum() + count * np.log((squares / seen).sum())) / 2)
        ratios.append((lone * (1 - 2 / count) + centre) / seen)
    return np.sqrt(np.average(ratios, axis=0, weights=np.exp(np.array(logs) - max(logs))))


def _check(sample: Sample, donors: int | None) -> Check:
    column = sample.names.get("cluster", sample.names.get("unit"))
    found = "One group is a single " + ("row" if column is None else f"cluster of {quoted(column)}")
    remedy = "It is too short if that cluster is more volatile than the others. "
    if donors is None:
        how = "the uncorrected interval leaves out its noise"
        remedy = "That is far too short. Set small_sample: true."
    elif donors >= FEWEST_DONORS:
        how = (
            f"the interval comes from a permutation over {donors:,} other clusters, and has no "
            f"ends at levels above {math.floor(1000 * donors / (donors + 1)) / 1000:.1%}"
        )
        remedy += "Compare their outcomes over earlier periods, if you have them."
    else:
        how = (
            f"with fewer than {FEWEST_DONORS} comparable clusters to permute, the interval takes "
            "the others' variance for its own"
        )
        remedy += "It also assumes normal shocks. Add clusters if you can."
    return Check.judged(
        code="single_cluster", doubt=True, detail=f"{found}, and {how}.", remedy=remedy
    )
