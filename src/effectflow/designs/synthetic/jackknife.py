"""Intervals for many treated units: the jackknife, and the bootstrap that refits the weights."""

import math

import numpy as np

from effectflow.designs.synthetic.matching import Launch, Match, match
from effectflow.inference.bootstrap import resampling_counts
from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Estimate

_FEW_CONTROLS = (50, 200)  # the least and the most that count as few
_TRACE = 1e-9  # added to each weight, so that all others replace a donor that has the whole weight


def without(launch: Launch, control: int) -> Match:
    """The headline, fitted anew without one control."""
    return match(launch.take(np.delete(np.arange(len(launch.masses)), launch.treated + control)))[0]


def has_few_controls(launch: Launch) -> bool:
    """Whether the controls are few, in number or beside the periods whose weights they choose."""
    return bool(len(launch.controls) <= np.clip(launch.starts[-1], *_FEW_CONTROLS))


def refitted_gaps(launch: Launch) -> Floats | None:
    """The headline's gaps without each control in turn, if the controls are few.

    The period weights then fit the controls' own noise, and holding them fixed would hide it.
    """
    if not has_few_controls(launch):
        return None
    return np.array([without(launch, control).gaps for control in range(len(launch.controls))])


def jackknife_estimate(
    name: str, launch: Launch, real: Match, refits: Floats | None, cells: Floats, corrected: bool
) -> tuple[Estimate, Floats]:
    """A mean gap with its error, and each unit's part in that.

    It is Algorithm 3 of Arkhangelsky and others (2021): each unit is left out in turn, and the
    others' weights keep their proportions, unless there are `refits` for the controls. The error
    is NaN if one treated unit carries the mean.
    If `corrected`, the interval uses Student's t with Satterthwaite's degrees of freedom.
    """
    cells, treated, members = cells / cells.sum(), launch.treated, launch.members()
    value, bias = real.average(cells), 0.0
    shares, effects = np.zeros((2, treated))
    moves, reliance = np.zeros((2, len(launch.controls)))
    for cohort in np.flatnonzero(cells.any(axis=1)):
        share, own, base = cells[cohort].sum(), members[cohort] > 0, real.period_weights[cohort]
        if not base.any():
            # The synthetic control would match another level if it were refitted, so units are
            # compared by their changes. What it misses of the level counts as a possible bias.
            start = launch.cohorts[cohort]
            base = (np.arange(len(base)) < start) / start
            bias += share * float(real.gaps[cohort] @ base)
        changes = launch.outcomes @ (cells[cohort] / share - base)
        weights = real.unit_weights[cohort] + _TRACE
        weights /= weights.sum()
        changes -= weights @ changes[treated:]
        shares[own] = share * members[cohort, own] / members[cohort].sum()
        effects[own] = changes[:treated][own]
        moves -= share * weights / (1 - weights) * changes[treated:]
        reliance += share * weights
    if np.count_nonzero(shares) < 2:
        return Estimate(name, value, math.nan), np.zeros(len(launch.masses))
    if refits is not None:
        moves = np.tensordot(refits, cells) - value
    parts = np.r_[shares / (1 - shares) * (effects - shares @ effects), moves]
    parts *= math.sqrt(1 - 1 / len(parts))
    variances = np.array([parts[:treated] @ parts[:treated], parts[treated:] @ parts[treated:]])
    freedom = math.inf
    if corrected and variances.any():
        counts = np.array([1 / (shares @ shares), 1 / (reliance @ reliance)])
        freedom = 1 / float(((variances / variances.sum()) ** 2 / np.maximum(counts - 1, 1)).sum())
    return Estimate(name, value, math.sqrt(variances.sum()), abs(bias), freedom), parts


def _effect(launch: Launch) -> float:
    return match(launch)[0].average(launch.exposure())


def bootstrap_draws(launch: Launch, seed: int, start: int, stop: int) -> Floats:
    """The headline's moves when the treated and the controls are each resampled, and refitted."""
    value, draws = _effect(launch), []
    for draw in range(start, stop):
        counts = resampling_counts(launch.treated, seed, draw).astype(np.intp)
        controls = len(launch.controls)
        picks = launch.treated + stream(seed, "controls", draw).integers(controls, size=controls)
        draws.append(_effect(launch.take(np.r_[np.repeat(np.arange(len(counts)), counts), picks])))
    return np.array(draws)[:, None] - value
