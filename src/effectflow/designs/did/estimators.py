"""The doubly robust estimators, given a first stage.

`chances` and `means` have a row per row of the part and a column per cell. An influence value is
the row's share of the estimate's error, with the sampling weight and the 1/n in it.
"""

from collections.abc import Sequence

import numpy as np

from effectflow.designs.did.parts import SIGNS, Part
from effectflow.learners.training import TINY, own_arm
from effectflow.schemas.arrays import Floats, Ints
from effectflow.scores import contrasts
from effectflow.scores.effect import Effect

# By default a probability is raised to this share of its cell's share before it divides a weight.
FLOOR = 0.02


def floors(part: Part, clip: float | None) -> Floats:
    """The least probability of each cell that a weight may divide by."""
    return FLOOR * part.shares() if clip is None else np.full(part.classes, max(clip, TINY))


def _within_cells(part: Part, odds: Floats) -> Floats:
    """Sampling weights times odds, scaled to sum to 1 in each cell."""
    return contrasts.arm_shares(part.cells, part.weights * np.maximum(odds, TINY))


def balancing_weights(part: Part, chances: Floats, clip: float | None) -> Floats:
    """The weights p₁₁/p_dt that make each cell resemble the target cell."""
    own = np.maximum(own_arm(chances, part.cells), floors(part, clip)[part.cells])
    return _within_cells(part, np.where(part.target, 1.0, chances[:, -1] / own))


def pooled_weights(part: Part, chances: Floats, clip: float | None) -> Floats:
    """The weights p/(1 - p) that make the comparison group resemble the treated group."""
    if part.kind == "panel":
        return balancing_weights(part, chances, clip)
    untreated = np.maximum(chances[:, 0] + chances[:, 1], floors(part, clip)[:2].sum())
    odds = np.where(part.cells >= 2, 1.0, (chances[:, 2] + chances[:, 3]) / untreated)
    return _within_cells(part, odds)


def _effect(part: Part, outcome: Floats, means: Floats, shares: Floats, who: Floats) -> Effect:
    """The influence is the papers' own. The small-sample correction centres it later."""
    signs = SIGNS[part.kind]
    return contrasts.doubly_robust(outcome, part.cells, means, shares, who, signs, centre=False)


def doubly_robust(
    part: Part, outcome: Floats, chances: Floats, means: Floats, clip: float | None
) -> Effect:
    """Sant'Anna and Xu's (3.1): the effect on the treated rows of the after period.

    The target cell's own fitted mean cancels. On a panel this is the panel estimator of Sant'Anna
    and Zhao (2020).
    """
    weights = balancing_weights(part, chances, clip)
    return _effect(part, outcome, means, weights, part.weights * part.target)


def stationary(
    part: Part, outcome: Floats, chances: Floats, means: Floats, clip: float | None
) -> Effect:
    """Sant'Anna and Zhao's estimator, which pools the periods' covariates within each group."""
    population = part.weights * (part.cells >= part.classes // 2)
    return _effect(part, outcome, means, pooled_weights(part, chances, clip), population)


def combine(parts: Sequence[Part], effects: Sequence[Effect], clusters: Ints) -> Effect:
    """The parts' effects, weighted by their shares of the treated rows in the after period.

    Its entries are the parts' rows end to end, and a second part's cells are numbered after the
    first's. The influence counts that the shares are estimated.
    """
    targets = [part.weights * part.target for part in parts]
    total = sum(target.sum() for target in targets)
    value = sum(t.sum() / total * effect.value for t, effect in zip(targets, effects, strict=True))
    influence, weights = [], []
    for target, effect in zip(targets, effects, strict=True):
        share = target.sum() / total
        influence.append(share * effect.influence + target * ((effect.value - value) / total))
        weights.append(share * effect.weighting()[0])
    cells = end_to_end([part.cells for part in parts], [part.classes for part in parts])
    return Effect(float(value), np.concatenate(influence), np.concatenate(weights), cells, clusters)


def end_to_end(cells: Sequence[Ints], classes: Sequence[int]) -> Ints:
    """Several parts' cells in one numbering."""
    return np.concatenate([own + sum(classes[:at]) for at, own in enumerate(cells)])
