"""Placebo launches in a user's own panel, for `simulate`.

Random signs won't do here: one treated unit's noise after the start can't be told from its effect.
So whole paths change places, which keeps every trend, season and shock that the panel has.
"""

from dataclasses import replace

import numpy as np

from effectflow.designs.protocol import Noise
from effectflow.designs.synthetic.matching import match
from effectflow.designs.synthetic.panel import Grid, panel_of
from effectflow.schemas.arrays import Floats
from effectflow.schemas.sample import Sample
from effectflow.schemas.synthetic import SyntheticSettings


def _on_rows(grid: Grid, values: np.ndarray) -> Floats:
    return np.where(grid.cells >= 0, values.ravel()[grid.cells], 0.0)


def plant(sample: Sample, settings: SyntheticSettings) -> tuple[Floats, Floats]:
    """Each row's outcome less the estimated effect, and 1 for the treated rows."""
    panel = panel_of(sample)
    grid, launch = panel.grid, panel.launch
    exposure = _on_rows(grid, np.arange(len(grid.calendar)) >= grid.starts[:, None])
    return sample.outcome - match(launch)[0].average(launch.exposure()) * exposure, exposure


def shuffle(sample: Sample, rng: np.random.Generator) -> Floats:
    """What to add to `plant`'s outcomes, so that each unit has another's path with no effect.

    The whole panel is scaled, with a random sign, so that the paths in the treated places fit
    before the start as well as the real ones do.
    """
    panel = panel_of(sample)
    launch, treated = panel.launch, panel.launch.treated
    [real], exposure = match(launch), launch.exposure()
    cohort = np.searchsorted(launch.cohorts, launch.starts)
    planted, untreated = launch.outcomes.copy(), launch.outcomes.copy()
    planted[:treated] -= real.average(exposure) * (exposure > 0)[cohort]
    untreated[:treated] -= (real.gaps * (exposure > 0))[cohort]
    moved = untreated[rng.permutation(len(untreated))]
    [placebo], shares = match(replace(launch, outcomes=moved)), exposure.sum(axis=1) ** 2
    stretch = np.sqrt(real.scales**2 @ shares / (placebo.scales**2 @ shares))
    drawn = moved.mean() + rng.choice([-1, 1]) * stretch * (moved - moved.mean())
    return _on_rows(panel.grid, drawn - planted)


NOISE = Noise(
    shuffle,
    "The units' own paths, less the estimated effect, changed places at random, and a known effect "
    "was added in the treated places. Each panel was scaled to fit before the start as well as the "
    "real one does.",
)
