"""What a design declares in order to run on data in partitions, and what it gets back.

A score takes every average through `mean`, and an `Effect` is linear in its influence. So the
partitions need only add up the terms of each `mean`, and the score is then replayed on the sums.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from effectflow.inference.rare_events import counted_check
from effectflow.inference.small_sample import Correction
from effectflow.learners.training import TINY
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings, Fit, merged
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import Conclusion, conclude, correct
from effectflow.scores.effect import Effect, Mean
from effectflow.scores.models import Nuisances, propensities, role_overlap
from effectflow.scores.support import leverage_check, usual_floor
from effectflow.stages import Stage

Columns = Mapping[str, Floats]
Averager = Callable[[np.ndarray], Effect]
Score = Callable[[Columns, Columns, Averager], Mapping[str, Effect]]

ARM = "(arm)"  # the role that holds each row's arm, counted from 0
_FEW_EVENTS = 25  # more than in memory, where `ate` widens its interval for fewer
_LACKING = "without counterparts: "


@dataclass(frozen=True)
class Totals:
    """What a score returned, for all the rows or for a subgroup's.

    The `effects` have an entry for each row of `sample`, which is no row of the data. With
    clusters it is a cluster's rows in one of the `arms`. Without them, the entries only have the
    right sums of squares and products. `counts`, `effective` and `events` are by arm.
    """

    effects: Mapping[str, Effect]
    sample: Sample
    arms: Ints
    names: tuple[str, ...]
    counts: Ints
    effective: Floats
    events: Ints | None
    small_sample: bool

    @property
    def n(self) -> int:
        return int(self.counts.sum())

    def weighted(self, effect: Effect, *means: Effect) -> Effect:
        """The effect, to be corrected as a mean whose weights are the terms of one of the `means`.
        Of two, it is the second arm's mean less the first's."""
        if not self.sample.clustered:
            return effect
        weights = np.zeros(self.sample.n)
        for sign, mean in zip((-1, 1)[-len(means) :], means, strict=True):
            assert isinstance(mean, Mean)
            terms = np.where(mean.values > 1e-9 * mean.value, mean.shares * mean.values, 0)
            weights += sign * terms / terms.sum()
        cells = self.arms * (len(means) > 1)
        return Effect(effect.value, effect.influence, weights, cells, None, np.abs(weights))

    def correction(self, effect: Effect) -> Correction:
        if self.sample.clustered:
            count = int(self.sample.clusters.max()) + 1
            return correct(self._in_arms(effect), self.sample, self.small_sample, count)
        size = float(self.effective.min())
        if not self.small_sample:
            return Correction(effect.influence, math.inf, size)
        freedom = max(size - 1, 1.0)
        return Correction(effect.influence * math.sqrt(1 + 1 / freedom), freedom, size)

    def _in_arms(self, effect: Effect) -> Effect:
        """A plain mean still compares its arms, and the thinnest limits its error."""
        weights, arms = self.sample.weights, self.arms
        if effect.weights is not None:
            return effect
        return effect.in_cells(weights / np.bincount(arms, weights)[arms], arms)

    def concluded(self, name: str, effect: Effect) -> Conclusion:
        """It is refused if nothing is left to chance."""
        corrections, small_sample = [self.correction(effect)], self.small_sample
        found = conclude(
            name, [self._in_arms(effect)], self.sample, small_sample, None, corrections
        )
        if not found.estimate.std_error > 1e-10 * abs(found.estimate.value):
            raise InputError(
                f"No error can be estimated for the effect on {self.sample.names['outcome']!r}. "
                "Remove any covariate that is computed from it, or cluster at a finer level."
            )
        return found

    def fit(self, found: Conclusion, *findings: Findings) -> Fit:
        """One estimate, with the checks that every score gets."""
        checks = [
            role_overlap(effect.value, self.sample.names.get(role, role))
            for key, effect in sorted(self.effects.items(), key=lambda item: -item[1].value)
            if (role := key.removeprefix(_LACKING)) != key
        ][:1]
        if self.sample.clustered:
            checks.append(leverage_check(found.sums, "clusters"))
        if self.events is not None:
            counted = (self.names, self.events, self.counts, _FEW_EVENTS)
            checks.append(counted_check(self.sample.names["outcome"], *counted))
        everything = merged(*findings, Findings(checks=tuple(checks)), found.findings)
        return Fit((found.estimate,), found.sums[:, None], everything, rows_used=self.n)


def covariance(first: Floats, second: Floats, mean: Averager) -> Effect:
    """Of two residuals, whose means need not be zero in a subgroup."""
    return mean(first * second) - mean(first) * mean(second)


def same_roles(rows: Columns) -> Columns:
    return rows


@dataclass(frozen=True)
class Recipe:
    """A design, for data in partitions. Its functions are stages' arguments, so they have keys.

    `score` may do nothing with the rows but row by row, and pass the results to `mean`. `report`
    turns what it returned into a fit, and `method` says so in words. `derive` adds roles row by
    row: any that the `nuisances` name, and `ARM` if there are `arms`. `skipped` has the codes of
    the checks that the design makes only in memory. `summaries` gives further stages, from the
    final stage's output.
    """

    nuisances: Nuisances
    score: Score
    report: Callable[[Totals], Fit]
    method: str
    derive: Callable[[Columns], Columns] = same_roles
    arms: tuple[str, ...] = ("all",)
    confounded: bool = True
    skipped: tuple[str, ...] = ()
    summaries: Callable[[Any], Sequence[Stage[Findings]]] = lambda fit: ()

    def clipped(self, sample: Sample, clip: float | None = None) -> "Recipe":
        """The same, with the propensities held away from 0 and 1, and their overlap checked."""
        limits = {}
        for name in propensities(self.nuisances):
            role = self.nuisances[name].target
            share = float(np.average(sample.roles[role], weights=sample.weights))
            usual = usual_floor(share), usual_floor(1 - share)
            limits[name] = (role, usual, usual if clip is None else (max(clip, TINY),) * 2)
        return replace(self, score=partial(_clipped, limits, self.score))


def _clipped(
    limits: Mapping[str, Any], score: Score, rows: Columns, fitted: Columns, mean: Averager
) -> Mapping[str, Effect]:
    held, lacking = dict(fitted), {}
    for name, (role, (low, high), floors) in limits.items():
        held[name] = np.clip(fitted[name], floors[0], 1 - floors[1])
        lacking[_LACKING + role] = mean(1.0 * ((fitted[name] < low) | (fitted[name] > 1 - high)))
    return {**score(rows, held, mean), **lacking}


@dataclass(frozen=True)
class InPartitions:
    """How a design runs in partitions. `recipe` is given the pilot, a sample of the rows.

    `honoured` lists the design's own settings that it reads. Any other is refused unless it has
    its default, and so is whatever `refused` names, before any data is read.
    """

    recipe: Callable[[Sample, Any], Recipe]
    honoured: tuple[str, ...]
    refused: Callable[[Any], Sequence[str]] = lambda settings: ()
