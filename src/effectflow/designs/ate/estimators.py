"""The estimators, each as a value and every row's influence on it.

D is the treatment, Y the outcome, p the clipped propensity, and m₀ and m₁ the outcome models.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from effectflow.designs.ate import levels
from effectflow.inference.rare_events import rare_events
from effectflow.learners.index.linearization import Linearization
from effectflow.learners.training import TINY, Training, own_arm
from effectflow.numerics.absorb import absorb
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import ATESettings, Estimand, Estimator
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import Conclusion, conclude
from effectflow.scores.contrasts import arm_shares, contrast, doubly_robust
from effectflow.scores.effect import Effect, mean_of
from effectflow.scores.support import usual_floor

ARMS = ("untreated", "treated")
SIGNS = (-1, 1)


def response(sample: Sample) -> Training:
    """What the outcome models and the estimators read."""
    rest = (ARMS, sample.weights, sample.clusters, sample.outcome)
    return Training.of(sample.covariates(), sample.roles["treatment"], *rest)


def usual_bounds(sample: Sample, estimand: Estimand) -> tuple[float, float]:
    """The propensities beyond which a row has almost no counterpart.

    Only an end that the estimand divides by is held: raising many tiny propensities would give
    weight to untreated rows that resemble no one treated.
    """
    rate = float(np.average(sample.roles["treatment"], weights=sample.weights))
    low, high = usual_floor(rate), usual_floor(1 - rate)
    return low if estimand == "ate" else TINY, 1 - (TINY if estimand == "overlap" else high)


@dataclass(frozen=True)
class Target:
    """What the final stage reads of the settings. `bounds` hold the propensity."""

    estimand: Estimand
    estimator: Estimator
    centre: bool
    bounds: tuple[float, float]
    small_sample: bool
    known: bool = False

    @classmethod
    def of(cls, sample: Sample, settings: ATESettings) -> "Target":
        """A given `clip` holds both ends. Without one, a known propensity is left as it is."""
        bounds = usual_bounds(sample, settings.estimand)
        known = settings.known_propensity is not None
        if settings.clip is not None or known:
            least = max(settings.clip or 0, TINY)
            bounds = (least, 1 - least)
        return cls(
            settings.estimand,
            settings.estimator,
            settings.centre,
            bounds,
            settings.small_sample,
            known,
        )

    def clipped(self, propensity: Floats) -> Floats:
        return np.clip(propensity, *self.bounds)


def concluded(name: str, effects: Sequence[Effect], sample: Sample, target: Target) -> Conclusion:
    """The estimate over its splits. Being a contrast of two arms, it can allow for rare events."""

    def events(estimate: Estimate, effect: Effect) -> tuple[Estimate, Findings]:
        shares, arms = effect.weighting()
        corrected = target.small_sample
        return rare_events(sample, estimate, np.abs(shares), arms, SIGNS, small_sample=corrected)

    return conclude(name, effects, sample, target.small_sample, events)


def balancing_weights(treated: np.ndarray, propensity: Floats, estimand: Estimand) -> Floats:
    """The weights that make each arm resemble the estimand's population."""
    own = np.where(treated == 1, propensity, 1 - propensity)
    if estimand == "overlap":
        return 1 - own
    return (propensity if estimand == "att" else 1) / own


def balancing_shares(data: Training, propensity: Floats, estimand: Estimand) -> Floats:
    """Each row's share of its arm, under sampling weights times balancing weights."""
    weights = data.weights * balancing_weights(data.arms, propensity, estimand)
    return arm_shares(data.arms, weights)


def population(treated: np.ndarray, propensity: Floats, estimand: Estimand) -> Floats:
    """Each row's weight in the estimand: 1, D or (D - p)². The last has mean p(1 - p), and unlike
    p(1 - p) itself it is insensitive to small errors in p."""
    if estimand == "overlap":
        return (treated - propensity) ** 2
    return treated if estimand == "att" else np.ones(len(treated))


def raw_difference(data: Training) -> Effect:
    """The difference in mean outcomes, with no adjustment."""
    return contrast(data.y, data.arms, arm_shares(data.arms, data.weights), SIGNS)


def augmented(data: Training, propensity: Floats, means: Floats, estimand: Estimand) -> Effect:
    """The doubly robust estimate: the population's mean of m₁ - m₀, plus the difference between
    the arms' mean residuals under normalised balancing weights."""
    target = data.weights * population(data.arms, propensity, estimand)
    shares = balancing_shares(data, propensity, estimand)
    return doubly_robust(data.y, data.arms, means, shares, target, SIGNS)


def augmented_in_levels(
    sample: Sample, data: Training, propensity: Floats, means: Floats, estimand: Estimand
) -> Effect:
    """The same, where the outcome models have intercepts that were fitted on all rows.

    Those take up whatever part of the weights is constant within levels. The rest sees only a
    fraction of any error in m₁ - m₀, so the residuals' contrast is divided by that fraction. It is
    1 where the weights balance the levels.
    """
    categories, sign = sample.covariates().absorbed_codes, 2 * data.arms - 1
    signed = sign * balancing_shares(data, propensity, estimand)
    weights = sample.weights * absorb(signed / sample.weights, categories, sample.weights)
    counted = np.where(data.weights > 0, data.arms, 0.0)
    if (fraction := float(weights @ counted)) < 1e-6:
        raise InputError("No level of its fixed effects has both treated and untreated rows.")
    residuals = data.y - own_arm(means, data.arms)
    shift = float(weights @ residuals) / fraction
    residuals = residuals - shift * absorb(counted, categories, sample.weights)
    influence = levels.for_errors(weights, sample, categories) * residuals / fraction
    target = data.weights * population(data.arms, propensity, estimand)
    return mean_of(means @ SIGNS, target) + Effect(shift, influence, signed, data.arms)


def _through_propensity(fit: Linearization, propensity: Floats, slopes: Floats) -> Floats:
    """The influence that comes from estimating the propensity, given the estimate's derivative in
    each row's log odds. A clipped propensity doesn't move with the fit."""
    return fit.influence(fit.gradient(np.where(propensity == fit.fitted, slopes, 0.0)))


def weighted(
    data: Training, propensity: Floats, estimand: Estimand, fit: Linearization | None
) -> Effect:
    """The difference in means under balancing weights. Without `fit`, p is taken as known."""
    effect = contrast(data.y, data.arms, balancing_shares(data, propensity, estimand), SIGNS)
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
    return Effect(value, influence, balancing_shares(data, propensity, estimand), data.arms)
