"""The estimators, each as a value and every row's influence on it.

D is the treatment, Y the outcome, p the clipped propensity, and m₀ and m₁ the outcome models.
Arm 0 is the control, and arm 1 the headline's. `chances` have a column for each arm, and a function
that takes an `arm` compares that one with the control.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from effectflow.designs.ate import levels
from effectflow.designs.ate.metrics import Weighting
from effectflow.inference.rare_events import events_check, rare_events
from effectflow.learners.index.linearization import Linearization
from effectflow.learners.training import TINY, Training, own_arm
from effectflow.numerics.absorb import absorb
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.ate import ATESettings, Estimand, Estimator
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import Conclusion, conclude
from effectflow.scores.contrasts import arm_shares, contrast
from effectflow.scores.effect import Effect, mean_of
from effectflow.scores.support import usual_floor

ARMS = ("untreated", "treated")
SIGNS = (-1, 1)


def arm_names(sample: Sample) -> tuple[str, ...]:
    """Two arms are the untreated and the treated. More go by their own values."""
    names = sample.levels["treatment"]
    return ARMS if len(names) == 2 else names


def signs_of(data: Training, arm: int) -> list[int]:
    """The signs that take the control's mean from an arm's."""
    return [(other == arm) - (other == 0) for other in range(len(data.names))]


def both(propensity: Floats) -> Floats:
    """Two arms' chances, from the second's."""
    return np.column_stack([1 - propensity, propensity])


def response(sample: Sample) -> Training:
    """What the outcome models and the estimators read."""
    rest = (arm_names(sample), sample.weights, sample.clusters, sample.outcome)
    return Training.of(sample.covariates(), sample.roles["treatment"], *rest)


def usual_floors(sample: Sample, estimand: Estimand) -> tuple[float, ...]:
    """The chance of each arm below which a row has almost no counterpart there.

    Only a chance that the estimand divides by is held: raising many tiny propensities would give
    weight to untreated rows that resemble no one treated.
    """
    totals = np.bincount(sample.roles["treatment"].astype(np.intp), sample.weights)
    held = {"ate": len(totals), "att": 1, "overlap": 0}[estimand]
    shares = enumerate(totals / totals.sum())
    return tuple(usual_floor(share) if arm < held else TINY for arm, share in shares)


@dataclass(frozen=True)
class Target:
    """What the final stage reads of the settings. `floors` hold each arm's chance up."""

    estimand: Estimand
    estimator: Estimator
    centre: bool
    floors: tuple[float, ...]
    small_sample: bool
    known: bool = False
    quantile: float | None = None

    @classmethod
    def of(cls, sample: Sample, settings: ATESettings) -> "Target":
        """A given `clip` holds every arm. Without one, a known propensity is left as it is."""
        known = settings.known_propensity is not None
        if settings.clip is not None or known:
            floors = (max(settings.clip or 0, TINY),) * len(arm_names(sample))
        else:
            floors = usual_floors(sample, settings.estimand)
        chosen = (settings.estimand, settings.estimator, settings.centre)
        return cls(*chosen, floors, settings.small_sample, known, settings.quantile)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest chance of the headline's arm."""
        return self.floors[1], 1 - self.floors[0]

    def clipped(self, chances: Floats) -> Floats:
        if len(chances) > 1 and not chances.strides[0]:  # one row that stands for all
            return np.broadcast_to(self.clipped(chances[:1]), chances.shape)
        if len(self.floors) == 2:
            return both(np.clip(chances[:, 1], *self.bounds))
        return chances if chances.min() >= max(self.floors) else np.maximum(chances, self.floors)


def concluded(name: str, effects: Sequence[Effect], sample: Sample, target: Target) -> Conclusion:
    """The estimate over its splits. A contrast of two arms' means can allow for rare events."""

    def events(estimate: Estimate, effect: Effect) -> tuple[Estimate, Findings]:
        (shares, arms), names = effect.weighting(), arm_names(sample)
        if "denominator" in sample.roles:
            pair = (names[0], names[arms[shares.argmax()]])
            checks = events_check(sample, np.minimum(arms, 1), pair, np.abs(shares))
            return estimate, Findings(checks=checks)
        signs, corrected = [-1] + [1] * (len(names) - 1), target.small_sample
        cells = (np.abs(shares), arms, signs)
        return rare_events(sample, estimate, *cells, names=names, small_sample=corrected)

    return conclude(name, effects, sample, target.small_sample, events)


def within_pair(chances: Floats, arm: int) -> Floats:
    """The chance of an arm, for a row that is known to be in it or in the control."""
    return chances[:, arm] / (chances[:, 0] + chances[:, arm])


def balancing_weights(arms: Ints, chances: Floats, estimand: Estimand, arm: int = 1) -> Floats:
    """The weights that make each arm resemble the estimand's population."""
    own = own_arm(chances, arms)
    if estimand == "overlap":
        return chances[:, 0] * within_pair(chances, arm) / own
    return (chances[:, arm] if estimand == "att" else 1) / own


def balancing_shares(data: Training, chances: Floats, estimand: Estimand, arm: int = 1) -> Floats:
    """Each row's share of its arm, under sampling weights times balancing weights."""
    weights = data.weights * balancing_weights(data.arms, chances, estimand, arm)
    totals = np.bincount(data.arms, weights)
    return weights / np.where(totals > 0, totals, 1)[data.arms]  # a subgroup may lack an arm


def population(arms: Ints, chances: Floats, estimand: Estimand, arm: int = 1) -> Floats:
    """Each row's weight in the estimand: 1, D or (D - p)². The last has mean p(1 - p), and unlike
    p(1 - p) itself it is insensitive to small errors in p."""
    if estimand == "ate":
        return np.ones(len(arms))
    treated = (arms == arm) * 1.0
    if estimand == "att":
        return treated
    return (treated - within_pair(chances, arm)) ** 2 * (treated + (arms == 0))


def weighting(data: Training, chances: Floats, estimand: Estimand, arm: int = 1) -> Weighting:
    """The weights of the arms and of the population, for one arm's comparison."""
    everyone = data.weights * population(data.arms, chances, estimand, arm)
    return Weighting(data.arms, balancing_shares(data, chances, estimand, arm), everyone)


def raw_difference(data: Training) -> Effect:
    """The difference in mean outcomes, with no adjustment."""
    return contrast(data.y, data.arms, arm_shares(data.arms, data.weights), signs_of(data, 1))


def augmented_in_levels(
    sample: Sample, data: Training, chances: Floats, means: Floats, estimand: Estimand
) -> Effect:
    """The doubly robust estimate, where the outcome models have intercepts fitted on all rows.

    Those take up whatever part of the weights is constant within levels. The rest sees only a
    fraction of any error in m₁ - m₀, so the residuals' contrast is divided by that fraction. It is
    1 where the weights balance the levels.
    """
    categories, sign = sample.covariates().absorbed_codes, 2 * data.arms - 1
    signed = sign * balancing_shares(data, chances, estimand)
    weights = sample.weights * absorb(signed / sample.weights, categories, sample.weights)
    counted = np.where(data.weights > 0, data.arms, 0.0)
    if (fraction := float(weights @ counted)) < 1e-6:
        raise InputError("No level of its fixed effects has both treated and untreated rows.")
    residuals = data.y - own_arm(means, data.arms)
    shift = float(weights @ residuals) / fraction
    residuals = residuals - shift * absorb(counted, categories, sample.weights)
    influence = levels.for_errors(weights, sample, categories) * residuals / fraction
    target = data.weights * population(data.arms, chances, estimand)
    return mean_of(means @ SIGNS, target) + Effect(shift, influence, signed, data.arms)


def _through_propensity(fit: Linearization, propensity: Floats, slopes: Floats) -> Floats:
    """The influence that comes from estimating the propensity, given the estimate's derivative in
    each row's log odds. A clipped propensity doesn't move with the fit."""
    return fit.influence(fit.gradient(np.where(propensity == fit.fitted, slopes, 0.0)))


def weighted(
    data: Training, propensity: Floats, estimand: Estimand, fit: Linearization | None
) -> Effect:
    """The difference in means under balancing weights. Without `fit`, p is taken as known."""
    effect = contrast(data.y, data.arms, balancing_shares(data, both(propensity), estimand), SIGNS)
    if fit is None:
        return effect
    # The derivative of a row's log weight in its log odds: the population's part, less its arm's.
    tilts = {"ate": np.zeros(1), "att": 1 - propensity, "overlap": 1 - 2 * propensity}
    slopes = effect.influence * (tilts[estimand] - (data.arms - propensity))
    return effect + Effect(0.0, _through_propensity(fit, propensity, slopes))


def residual(
    data: Training, propensity: Floats, estimand: Estimand, centre: bool, fit: Linearization | None
) -> Effect:
    """The regression of Y on D - p: equation (1) of Huang, Gao and Oka for `overlap`, and with
    weights 1 / p(1 - p), equation (2) for `ate`. The equations of `fit` are stacked with it."""
    gap, variance = data.arms - propensity, propensity * (1 - propensity)
    weights = data.weights / variance if estimand == "ate" else data.weights
    weights = weights / (weights @ gap**2)
    mean = mean_of(data.y, data.weights) if centre else Effect(0.0, np.zeros(len(gap)))
    outcome = data.y - mean.value
    value = float(weights @ (gap * outcome))
    moments = weights * gap * (outcome - gap * value)
    slopes = weights * variance * (2 * gap * value - outcome)
    if estimand == "ate":
        slopes -= moments * (1 - 2 * propensity)
    influence = moments - (weights @ gap) * mean.influence
    if fit is not None:
        influence += _through_propensity(fit, propensity, slopes)
    return Effect(value, influence, balancing_shares(data, both(propensity), estimand), data.arms)
