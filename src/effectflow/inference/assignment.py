"""Checks on how the treatment was assigned, which apply to every design.

They find the column that carries the assignment by its role, such as `treatment` or `score`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from effectflow.inference.errors import cluster_sums
from effectflow.numerics.absorb import share_within
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.layout import INSTRUMENTS
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample

_ASSIGNING = ("instrument", "first_treated", "group", "score", "treatment")
_STRAYS = 0.03  # the share of the assignment's variance that may lie within the groups
_MOST_ARMS = 200
_FALSE_ALARMS = 0.05
_MATTERS = 1.2  # the rise in the variance below which a 95% interval still covers 93%


class _Shared(NamedTuple):
    """How much the variance grows when a column's groups are the clusters, and its p-value."""

    ratio: float
    p_value: float
    groups: int


def forgotten_cluster(
    sample: Sample, fit: Fit, positions: Ints, groupings: Mapping[str, np.ndarray] | str
) -> Findings:
    """Whether some column has groups that share both the treatment and their errors.

    `groupings` has the source's columns as codes, and `positions` each sample row's place there.
    """
    if isinstance(groupings, str):
        return Findings(checks=(Check.not_run(code="forgotten_cluster", reason=groupings),))
    named = set(sample.names.values())
    if (instruments := sample.covariate_sets.get(INSTRUMENTS)) is not None:
        first, *_ = listed = (*instruments.variables, *instruments.absorbed)
        values = instruments.matrix[:, 0] if first.codes is None else np.sin(first.codes)
        named |= {item.name for item in listed}
        sample = replace(
            sample, roles={"instrument": values}, names={**sample.names, "instrument": first.name}
        )
    roles = [role for start in _ASSIGNING for role in sample.roles if role.startswith(start)]
    if not roles or len(fit.influence) != sample.independent.max() + 1:
        return Findings()
    found, influence = {}, fit.influence[:, 0]
    if roles[0] == "score" and "weight" in fit.rows:
        # The few groups nearest a cutoff would drown the rest, so the plain residuals are used.
        weights = np.where(fit.rows["weight"] == 0, np.inf, fit.rows["weight"])
        influence = cluster_sums(fit.rows["influence"] / weights, sample.independent)
    for name, codes in groupings.items():
        groups = codes[positions].astype(np.intp)
        gaps = groups < 0
        groups[gaps] = groups.max() + 1 + sample.independent[gaps]
        if name not in named and _decides(sample, roles[0], groups):
            found[name] = _shared(sample, roles[0], groups, influence)
    doubted = [
        name
        for name, own in found.items()
        if own.ratio > _MATTERS and own.p_value < _FALSE_ALARMS / len(found)
    ]
    detail = "No other column has groups of rows that share both their treatment and their errors."
    worst = max(doubted, key=lambda name: found[name].ratio, default="")
    if doubted:
        detail = (
            f"{quoted(sample.names[roles[0]])} is shared within the {found[worst].groups:,} groups "
            f"of {quoted(worst)}, and so are the errors: with those as clusters, the standard "
            f"error would be about {np.sqrt(found[worst].ratio):.1f} times as large."
        )
    check = Check.judged(
        code="forgotten_cluster",
        doubt=doubted,
        detail=detail,
        remedy="If whole groups were treated together, the interval is too short. Set 'cluster' "
        f"to {worst!r}.",
    )
    return Findings(checks=(check,))


def _decides(sample: Sample, role: str, groups: Ints) -> bool:
    """Whether the assignment all but never varies within the groups, at any one time."""
    import pandas as pd

    values = sample.roles[role]
    for times in _times(sample, role):
        cells = groups if times is None else pd.factorize(groups * (times.max() + 1) + times)[0]
        spare = sample.n - np.count_nonzero(np.bincount(cells))
        if spare > sample.n / 20 and share_within(values, cells) <= _STRAYS:
            return True
    return False


def _times(sample: Sample, role: str) -> Iterator[Ints | None]:
    """A group's treatment may change with the period, or with any fixed effect that may be one."""
    yield None
    if role == "treatment":
        if "period" in sample.roles:
            yield sample.roles["period"].astype(np.intp)
        yield from sample.covariates().absorbed_codes


def _shared(sample: Sample, role: str, groups: Ints, influence: Floats) -> _Shared:
    """Set the squares of the groups' summed influence against what independence would give."""
    from scipy.special import chdtrc

    own = np.zeros(len(influence), dtype=np.intp)
    own[sample.independent] = groups
    assigned = cluster_sums(sample.roles[role], sample.independent) / np.bincount(
        sample.independent
    )
    if role == "treatment" and "period" in sample.roles:  # the arms are the groups' starts
        starts = np.full(groups.max() + 1, np.inf)
        treated = sample.roles[role] > 0
        np.minimum.at(starts, groups[treated], sample.roles["period"][treated])
        assigned = starts[own]
    values, arms = np.unique(assigned, return_inverse=True)
    if len(values) <= _MOST_ARMS and (role == "first_treated" or role in sample.levels):
        influence = _by_arm(influence, arms, own)
    squares = cluster_sums(influence**2, own)
    total, spread = squares.sum(), squares @ squares - (influence**4).sum()
    if not spread > 1e-12 * total**2:
        return _Shared(1.0, 1.0, len(squares))
    ratio, freedom = (cluster_sums(influence, own) ** 2).sum() / total, total**2 / spread
    return _Shared(ratio, float(chdtrc(freedom, freedom * ratio)), len(np.unique(own)))


def _by_arm(influence: Floats, arms: Ints, groups: Ints) -> Floats:
    """The influence, centred and scaled within each arm, so that a large arm can speak for a small
    one. An arm that is a single group can't show that group's shock, and is left out."""
    sizes = np.bincount(arms)
    centred = influence - (cluster_sums(influence, arms) / sizes)[arms]
    scales = np.sqrt(cluster_sums(centred**2, arms) / sizes)
    several = np.array([np.ptp(groups[arms == arm]) > 0 for arm in range(len(sizes))])
    return centred / np.where(several & (scales > 0), scales, np.inf)[arms]
