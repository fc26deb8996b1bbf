"""Intervals from placebos: controls that are put in the treated units' place.

A placebo's error is divided by the scale of its own gap before the start, and multiplied by the
treated units' scale. So a treated unit that is noisier than the controls gets a longer interval.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, islice, permutations

import numpy as np

from effectflow.designs.synthetic.matching import Launch, Match, match
from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.fits import Estimate


@dataclass(frozen=True)
class Placebos:
    """For each placebo, the controls that stood in, and its match's gaps and scales."""

    chosen: Ints
    gaps: Floats
    scales: Floats

    @classmethod
    def joined(cls, parts: Sequence["Placebos"]) -> "Placebos":
        fields = zip(*((part.chosen, part.gaps, part.scales) for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))

    def errors(self, cells: Floats) -> Floats:
        """Each one's estimate of an effect that is zero."""
        return np.tensordot(self.gaps, cells / cells.sum())

    def stretches(self, real: Match, cells: Floats) -> Floats:
        """The treated units' scale over each placebo's. Cohorts add up as if independent."""
        shares = cells.sum(axis=1) ** 2
        return np.sqrt(real.scales**2 @ shares / (self.scales**2 @ shares))


def _alike(launch: Launch) -> bool:
    """Whether it makes no difference which control stands in for which treated unit."""
    masses = launch.masses[: launch.treated]
    return len(launch.cohorts) == 1 and bool(np.allclose(masses, masses[0], atol=0))


def possible(launch: Launch) -> int:
    """The number of distinct placebos."""
    return (math.comb if _alike(launch) else math.perm)(len(launch.controls), launch.treated)


def _choices(launch: Launch, most: int, seed: int, start: int, stop: int) -> Ints:
    """Some of all the placebos or, if those are more than `most`, of a random sample."""
    controls, treated = len(launch.controls), launch.treated
    if possible(launch) <= most:
        every = (combinations if _alike(launch) else permutations)(range(controls), treated)
        return np.array(list(islice(every, start, stop)))
    if treated == 1:
        return stream(seed, "placebo").permutation(controls)[start:stop, None]
    streams = (stream(seed, "placebo", number) for number in range(start, stop))
    return np.array([rng.choice(controls, treated, replace=False) for rng in streams])


def fit_placebos(
    launch: Launch, estimators: tuple[str, ...], most: int, seed: int, start: int, stop: int
) -> list[Placebos]:
    """A chunk of the placebos, for each estimator. The treated units' outcomes are in none."""
    choices, treated = _choices(launch, most, seed, start, stop), launch.treated
    fits = []
    for chosen in choices:
        donors = np.delete(np.arange(len(launch.controls)), chosen)
        outcomes = launch.controls[np.concatenate([chosen, donors])]
        masses = np.concatenate([launch.masses[:treated], launch.masses[treated + donors]])
        matches = match(Launch(outcomes, masses, launch.starts), estimators)
        fits.append([(found.gaps, found.scales) for found in matches])
    return [
        Placebos(choices, *map(np.array, zip(*own, strict=True))) for own in zip(*fits, strict=True)
    ]


@dataclass(frozen=True)
class PlaceboInterval:
    """The estimate, give or take the ⌈level (P + 1)⌉-th smallest of the P errors' `sizes`.

    Placebos of several units reuse the same controls, and so know less than their number suggests.
    Their level is raised by as much as Student's t exceeds the normal, with finite `freedom`.
    """

    value: float
    sizes: Floats
    freedom: float

    def limits(self, level: float) -> tuple[float, float]:
        if math.isfinite(self.freedom):
            from scipy.special import ndtr, stdtrit

            level = 2 * float(ndtr(stdtrit(self.freedom, (1 + level) / 2))) - 1
        rank = math.ceil(level * (len(self.sizes) + 1) - 1e-9)
        reach = float(self.sizes[rank - 1]) if rank <= len(self.sizes) else math.inf
        return self.value - reach, self.value + reach

    def p_value(self) -> float:
        return self._tail(int((self.sizes >= abs(self.value)).sum()))

    def highest_level(self) -> float:
        """The level beyond which the interval has no limits."""
        return 1 - self._tail(0)

    def _tail(self, beyond: int) -> float:
        share = (beyond + 1) / (len(self.sizes) + 1)
        if math.isinf(self.freedom):
            return share
        from scipy.special import ndtri, stdtr

        return 2 * float(stdtr(self.freedom, ndtri(share / 2)))


def placebo_estimate(
    name: str, launch: Launch, real: Match, placebos: Placebos, cells: Floats, scaled: bool
) -> tuple[Estimate, Floats]:
    """A mean gap with its interval, and each unit's part in its error.

    Unless `scaled`, the interval is the paper's Algorithm 4: normal, with the placebos' spread.
    """
    value, errors = real.average(cells), placebos.errors(cells)
    if scaled:
        errors = errors * placebos.stretches(real, cells)
        freedom = math.inf if launch.treated == 1 else len(launch.controls) - 1
        interval = PlaceboInterval(value, np.sort(np.abs(errors)), freedom)
        estimate = Estimate(name, value, float(np.sqrt(np.mean(errors**2))), interval=interval)
    else:
        estimate = Estimate(name, value, float(errors.std()))
    units = launch.treated + placebos.chosen.ravel()
    parts = np.bincount(
        units, np.repeat(errors - errors.mean(), launch.treated), len(launch.masses)
    )
    return estimate, parts * estimate.std_error / (np.linalg.norm(parts) or 1)
