"""The test that several subgroups have the same effect, and the differences between two."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from effectflow.inference.intervals import critical_value
from effectflow.inference.simultaneous import correlations_of
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.fits import Estimate

_LEVEL = 0.95  # at which an interval of another form is turned into an error


@dataclass(frozen=True)
class Subgroup:
    """A subgroup's estimate, and the influence on it of some of the whole sample's clusters.

    If it rests on a `lone` cluster, the influence is scaled to length 1, and then lacks that one's.
    """

    estimate: Estimate
    clusters: Ints
    influence: Floats
    lone: tuple[int, ...] = ()

    def renumbered(self, clusters: Ints) -> "Subgroup":
        """With each cluster's code looked up in `clusters`."""
        lone = tuple(clusters[list(self.lone)].tolist())
        return Subgroup(self.estimate, clusters[self.clusters], self.influence, lone)

    def error(self) -> float:
        """The standard error, or the larger one that an interval of another form implies."""
        estimate = self.estimate
        if estimate.interval is None:
            return estimate.std_error
        low, high = estimate.interval.limits(_LEVEL)
        critical = critical_value(_LEVEL, 0, estimate.degrees_of_freedom)
        return max(estimate.std_error, (high - low) / (2 * critical))


def equality_p_value(groups: Sequence[Subgroup]) -> float | None:
    """A Wald test, or None if the clusters are too few for one.

    Subgroups that share no cluster get Welch's reference distribution. Others get Hotelling's,
    with the covariances that their shared clusters give. Without the small-sample correction both
    are the chi-squared distribution.
    """
    from scipy.special import chdtrc, fdtrc

    count, errors = len(groups), np.array([group.error() for group in groups])
    if count < 2 or not np.isfinite(errors).all():
        return None
    correlation, shared = _correlation(groups)
    # Taking differences from the most precise estimate keeps the matrix well conditioned.
    base = int(errors.argmin())
    contrasts = np.delete(np.eye(count) - np.eye(count)[base], base, axis=0)
    contrasts /= np.delete(errors, base)[:, None]
    covariance = (contrasts * errors) @ correlation @ (contrasts * errors).T
    if np.linalg.eigvalsh(covariance)[0] < 1e-10:
        return None
    gaps = contrasts @ np.array([group.estimate.value for group in groups])
    wald, tests = float(gaps @ np.linalg.solve(covariance, gaps)), count - 1
    inverse = 1 / np.array([group.estimate.degrees_of_freedom for group in groups])
    if not inverse.any():
        return float(chdtrc(tests, wald))
    if shared:
        freedom = 1 / inverse.mean()
        left = freedom - tests + 1
        return float(fdtrc(tests, left, wald * left / (freedom * tests))) if left >= 1 else None
    precision = errors**-2 / np.sum(errors**-2)
    spread = float(np.sum((1 - precision) ** 2 * inverse)) / (count**2 - 1)
    statistic = wald / tests / (1 + 2 * (count - 2) * spread)
    return float(fdtrc(tests, 1 / (3 * spread), statistic)) if math.isfinite(spread) else None


def differences(pairs: Sequence[tuple[Subgroup, Subgroup]]) -> tuple[list[Estimate], Floats]:
    """Each pair's first less its second, and the correlations among those differences.

    The degrees of freedom are those of `equality_p_value`, so a pair gets that test's p-value.
    """
    groups = [group for pair in pairs for group in pair]
    correlation, errors = _correlation(groups)[0], np.array([group.error() for group in groups])
    contrasts = np.kron(np.eye(len(pairs)), [1, -1]) * errors
    covariance, found = contrasts @ correlation @ contrasts.T, []
    spreads = np.sqrt(np.maximum(np.diag(covariance), 0))
    for at, (first, second) in enumerate(pairs):
        inverse = 1 / np.array([own.estimate.degrees_of_freedom for own in (first, second)])
        shares = errors[2 * at : 2 * at + 2] ** 2 / np.sum(errors[2 * at : 2 * at + 2] ** 2)
        spread = inverse.mean() if correlation[2 * at, 2 * at + 1] else shares**2 @ inverse
        value, freedom = (
            first.estimate.value - second.estimate.value,
            1 / spread if spread else math.inf,
        )
        found.append(Estimate("difference", value, float(spreads[at]), 0.0, float(freedom)))
    spreads[spreads == 0] = 1
    return found, covariance / spreads / spreads[:, None]


def _correlation(groups: Sequence[Subgroup]) -> tuple[Floats, bool]:
    """The estimates' correlations, and whether any cluster is in two subgroups."""
    from scipy.sparse import csr_array

    clusters = np.concatenate([group.clusters for group in groups])
    if np.bincount(clusters).max(initial=0) < 2:
        return np.eye(len(groups)), False
    lengths = [1 if group.lone else np.linalg.norm(group.influence) or 1 for group in groups]
    values = np.concatenate([g.influence / size for g, size in zip(groups, lengths, strict=True)])
    columns = np.repeat(np.arange(len(groups)), [len(group.clusters) for group in groups])
    influence = csr_array((values, (columns, clusters)), shape=(len(groups), clusters.max() + 1))
    return correlations_of((influence @ influence.T).toarray(), [g.lone for g in groups]), True
