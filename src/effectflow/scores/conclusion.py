"""From each split's effect to one estimate, with its corrected error and its checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from effectflow.inference.errors import rescale
from effectflow.inference.few_clusters import cluster_findings
from effectflow.inference.permutation import single_cluster
from effectflow.inference.small_sample import Correction, correct_means
from effectflow.inference.splits import median_of, middle_split, split_findings
from effectflow.inference.two_way import pairs_of, two_way, two_way_covariance
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.fits import Estimate, Findings, merged
from effectflow.schemas.layout import SECOND_CLUSTER
from effectflow.schemas.sample import Sample
from effectflow.scores.effect import Effect

# Gives an estimate the interval for rare events, if it needs one. See `inference.rare_events`.
EventRepair = Callable[[Estimate, Effect], tuple[Estimate, Findings]]


@dataclass(frozen=True)
class Conclusion:
    """An estimate over all splits, with the interval that it should have.

    `plain` is the same before any repair for a single cluster or rare events. `effect` and
    `correction` belong to the middle split, whose number is `split`. `splits` says how far the
    splits disagree, and `repairs` has the checks on clusters and events.
    """

    estimate: Estimate
    plain: Estimate
    effect: Effect
    correction: Correction
    split: int
    splits: Findings
    repairs: Findings

    @property
    def findings(self) -> Findings:
        """A single split has nothing to say about splitting."""
        return merged(self.splits, self.repairs) if self.splits.checks else self.repairs

    @property
    def sums(self) -> Floats:
        """Each cluster's influence, scaled to the estimate's error: what the bootstrap draws on."""
        return rescale(self.correction.sums, self.estimate.std_error)

    def row_influence(self, sample: Sample) -> Floats:
        """Each entry's influence, scaled so that its sums by cluster give the estimate's error."""
        influence = self.effect.influence
        size = np.linalg.norm(np.bincount(_entries(self.effect, sample)[3], influence)) or np.inf
        return influence * (self.plain.std_error / size)


def _entries(effect: Effect, sample: Sample) -> tuple[Floats, Floats, Ints, Ints]:
    clusters = sample.independent if effect.clusters is None else effect.clusters
    if effect.weights is None:
        return effect.influence, sample.weights, np.zeros(sample.n, dtype=np.intp), clusters
    return effect.influence, *effect.weighting(), clusters


def _ways(effect: Effect, sample: Sample, small_sample: bool, count: int = 0) -> list[Correction]:
    """The correction by cluster and, with two cluster columns, by the second and by both."""
    influence, weights, cells, clusters = _entries(effect, sample)
    ways = [clusters]
    if (second := sample.roles.get(SECOND_CLUSTER)) is not None:
        assert effect.clusters is None, "two ways of clustering need an entry for each row"
        ways += [second, pairs_of(clusters, second)]
    by = partial(correct_means, influence, weights, cells, squares=effect.squares)
    return [by(way, small_sample=small_sample, count=count) for way in ways]


def correct(effect: Effect, sample: Sample, small_sample: bool, count: int = 0) -> Correction:
    """One split's influence by cluster, for at least `count` clusters, corrected if asked."""
    ways = _ways(effect, sample, small_sample, count)
    return two_way(*ways) if len(ways) > 1 else ways[0]


def covariance(effects: Sequence[Effect], sample: Sample, small_sample: bool) -> Floats:
    """The covariance of effects that have the same weights and cells."""
    corrections = zip(*(_ways(effect, sample, small_sample) for effect in effects), strict=True)
    sums = (np.array([correction.sums for correction in way]) for way in corrections)
    ways = [way @ way.T for way in sums]
    return two_way_covariance(*ways) if len(ways) > 1 else ways[0]


def conclude(
    name: str,
    effects: Sequence[Effect],
    sample: Sample,
    small_sample: bool,
    events: EventRepair | None = None,
    corrections: Sequence[Correction] = (),
) -> Conclusion:
    """Correct each split's error, take the median over the splits, and repair the interval.

    A design that has already made the `corrections` may pass them.
    """
    count = int(sample.independent.max()) + 1
    corrections = corrections or [
        correct(effect, sample, small_sample, count) for effect in effects
    ]
    values = [effect.value for effect in effects]
    plain = median_of([c.estimate(name, v) for c, v in zip(corrections, values, strict=True)])
    middle = middle_split(values)
    effect = effects[middle]
    correction = replace(corrections[middle], degrees_of_freedom=plain.degrees_of_freedom)
    entries = _entries(effect, sample)
    estimate, lone = single_cluster(sample, plain, *entries, correction, squares=effect.squares)
    estimate, few = events(estimate, effect) if events else (estimate, Findings())
    splits = split_findings(values, [item.std_error for item in corrections])
    repairs = merged(cluster_findings(sample, correction), lone, few)
    return Conclusion(estimate, plain, effect, correction, middle, splits, repairs)
