"""The doubly robust contrast between any number of arms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from effectflow.learners.training import own_arm
from effectflow.schemas.arrays import Floats, Ints
from effectflow.scores.effect import Effect, mean_of


def arm_shares(arms: Ints, weights: Floats) -> Floats:
    """The weights, scaled to sum to 1 in each arm."""
    return weights / np.bincount(arms, weights)[arms]


def contrast(values: Floats, arms: Ints, shares: Floats, signs: Sequence[float]) -> Effect:
    """The sum of each arm's weighted mean times its sign. `shares` sum to 1 in each arm."""
    means, weights = np.bincount(arms, shares * values, len(signs)), np.take(signs, arms) * shares
    return Effect(float(means @ np.asarray(signs)), weights * (values - means[arms]), weights, arms)


def doubly_robust(
    outcome: Floats,
    arms: Ints,
    means: Floats,
    shares: Floats,
    population: Floats,
    signs: Sequence[float],
    centre: bool = True,
) -> Effect:
    """The contrast of the fitted means over a population, plus that of the arms' residuals.

    `means` has a column for each arm, and `shares` are the balancing weights that make each arm
    resemble the population. Signs of (-1, 1) give an effect, and (1, 0) the first arm's mean.

    Without `centre`, the influence takes the weights' sums as known, as the textbook error does.
    """
    fitted = mean_of(means @ np.asarray(signs, dtype=float), population)
    residuals = outcome - own_arm(means, arms)
    left = contrast(residuals, arms, shares, signs)
    if not centre:
        left = replace(left, influence=left.weighting()[0] * residuals - fitted.shares * left.value)
    return fitted + left


def centred(influence: Floats, weights: Floats, arms: Ints) -> Floats:
    """Influence values, or a row of them for each of several estimates, that sum to 0 in each arm.

    Weights are normalised within an arm, so a residual that all its rows share is no noise.
    """
    inside = (arms == np.arange(arms.max() + 1)[:, None]) * 1.0
    shares = inside * weights / (inside @ weights)[:, None]
    return influence - (influence @ inside.T) @ shares
