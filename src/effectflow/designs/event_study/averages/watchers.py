"""What else is learned from the treated periods' comparisons, as they go by."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from effectflow.designs.did.estimators import floors
from effectflow.designs.did.hausman import gap_estimate
from effectflow.designs.did.parts import CELLS, SIGNS
from effectflow.designs.event_study.averages.blocks import CELL_COUNT, Block, Fitted
from effectflow.designs.event_study.averages.sweep import Sweep
from effectflow.designs.event_study.averages.tallies import Tally
from effectflow.designs.event_study.comparisons.schedule import Job
from effectflow.inference.rare_events import rare_events
from effectflow.schemas.arrays import Bools
from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import correct
from effectflow.scores.effect import Effect
from effectflow.scores.support import LEAST_EFFECTIVE, effective_shares, unsupported

_SIGNS = (*SIGNS["panel"], *SIGNS["cross_sections"])
_NAMES = (*CELLS["panel"], *CELLS["cross_sections"])


@dataclass(frozen=True)
class Stationary:
    """The headline's average, of the estimator that takes the composition to be fixed."""

    sweep: Sweep
    tally: Tally

    def __call__(
        self, job: Job, fitted: Sequence[Fitted], block: Block, columns: list[int]
    ) -> None:
        adjusted = any(item.chances is not None or item.part.fixed_effects for item in fitted)
        pooled = self.sweep.block(fitted, pooled=True) if adjusted else block
        self.tally.add(job.comparison.cohort, pooled, columns)

    def estimates(self, headline: Effect) -> tuple[Estimate, Estimate]:
        """The stationary estimate, and how far the headline lies above it."""
        sample, small_sample = self.sweep.sample, self.sweep.small_sample
        own = self.tally.effect(self.sweep.cohorts)
        # The two have different entries, so the gap lists both. Only the headline's have weight.
        none = np.zeros(len(own.influence))
        gap = Effect(
            headline.value - own.value,
            np.r_[headline.influence, -own.influence],
            np.r_[headline.weights, none],
            np.r_[headline.cells, own.cells],
            np.r_[headline.clusters, own.clusters],
            np.r_[headline.squares, none],
        )
        found = correct(gap, sample, small_sample)
        pooled = correct(own, sample, small_sample).estimate("stationary", own.value)
        return pooled, gap_estimate(found.estimate("difference", gap.value), found, small_sample)


@dataclass
class Doubtful:
    """How much of the treated weight rests on a doubtful first stage."""

    total: float = 0.0
    unsupported: float = 0.0
    extreme: float = 0.0
    unlearned: float = 0.0

    def __call__(
        self, job: Job, fitted: Sequence[Fitted], block: Block, columns: list[int]
    ) -> None:
        start = 0
        for item in fitted:
            part = item.part
            balanced, start = block.weights[start : start + len(part.rows)], start + len(part.rows)
            weights = part.weights[part.target] * len(columns)
            kept = min(effective_shares(balanced, part.weights, part.cells, part.classes - 1))
            self.total += weights.sum()
            self.unsupported += float(weights @ _unsupported(item))
            self.extreme += weights.sum() * (kept < LEAST_EFFECTIVE)
            self.unlearned += weights.sum() * (item.means is None)


def _unsupported(fitted: Fitted) -> Bools:
    """Mark the target rows that some other cell has nothing like.

    A separated logit marks them all, unless they are so few that a plane would often separate
    them by chance. Then only those beyond the other rows' range are marked.
    """
    part, _, design, chances, _ = fitted
    assert chances is not None
    if design is None or np.ptp(chances[:, -1]) > 0 or not design[1:].any():
        return np.any(unsupported(chances[part.target, :-1], floors(part, None)[:-1]), axis=1)
    own, others = design[1:, part.target].T, design[1:, part.cells < part.classes // 2].T
    beyond = ((own < others.min(axis=0)) | (own > others.max(axis=0))).any(axis=1)
    return beyond | (len(own) > len(design))


@dataclass
class Events:
    """The rows behind the headline, for an outcome with two values."""

    entries: list[tuple[np.ndarray, ...]] = field(default_factory=list)

    def __call__(
        self, job: Job, fitted: Sequence[Fitted], block: Block, columns: list[int]
    ) -> None:
        rows = np.concatenate([item.part.rows for item in fitted])
        for column in columns:
            outcomes = np.concatenate([item.outcomes[column] for item in fitted])
            self.entries.append((rows, block.cells, block.mass * block.weights, outcomes))

    def repair(
        self, sample: Sample, headline: Estimate, mass: float, small_sample: bool
    ) -> tuple[Estimate, Findings]:
        """The shared interval for few events. A surveyed row that serves several comparisons
        counts once, with all of its weight; a panel unit counts once for each change."""
        rows, cells, weights, outcomes = map(np.concatenate, zip(*self.entries, strict=True))
        changes = range(len(CELLS["panel"]))
        if (surveyed := cells >= len(changes)).any():
            keys = np.where(surveyed, rows * CELL_COUNT + cells, -1 - np.arange(len(rows)))
            _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
            cells, weights, outcomes = cells[firsts], np.bincount(codes, weights), outcomes[firsts]
        return rare_events(
            sample,
            headline,
            weights / mass,
            cells,
            _SIGNS,
            names=_NAMES,
            outcome=outcomes,
            changes=() if surveyed.all() else changes,
            small_sample=small_sample,
        )
