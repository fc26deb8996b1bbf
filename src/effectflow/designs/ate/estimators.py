"""The estimators, each as a value and every row's influence on it.

D is the treatment, Y the outcome, p the clipped propensity, and m₀ and m₁ the outcome models.
"""

from dataclasses import dataclass

import numpy as np

from effectflow.designs.ate import levels
from effectflow.designs.ate.nuisances import Response
from effectflow.inference.permutation import single_cluster
from effectflow.inference.rare_events import rare_events
from effectflow.inference.small_sample import Correction, correct_means
from effectflow.learners.index.linearization import Linearization
from effectflow.numerics.absorb import absorb
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import ATESettings, Estimand, Estimator
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings, merged
from effectflow.schemas.sample import Sample

DEFAULT_CLIP = 0.01
FLOOR = 1e-12  # keeps a propensity that rounds to 0 or 1 from dividing by zero


@dataclass(frozen=True)
class Effect:
    """An estimate, and each row's contribution to its error."""

    value: float
    influence: Floats

    def __add__(self, other: "Effect") -> "Effect":
        return Effect(self.value + other.value, self.influence + other.influence)

    def __sub__(self, other: "Effect") -> "Effect":
        return Effect(self.value - other.value, self.influence - other.influence)


def usual_bounds(sample: Sample, estimand: Estimand) -> tuple[float, float]:
    """The propensities beyond which a row has almost no counterpart.

    Only an end that the estimand divides by is held: raising many tiny propensities would give
    weight to untreated rows that resemble no one treated. A rare arm's chance is small everywhere,
    so its bound is a tenth of its share.
    """
    rate = float(np.average(sample.roles["treatment"], weights=sample.weights))
    low, high = (float(f"{min(DEFAULT_CLIP, share / 10):.2g}") for share in (rate, 1 - rate))
    return low if estimand == "ate" else FLOOR, 1 - (FLOOR if estimand == "overlap" else high)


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
            least = max(settings.clip or 0, FLOOR)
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


@dataclass(frozen=True)
class Measured:
    """An effect with its error. `shares` has each row's share of its arm in the estimate."""

    effect: Effect
    shares: Floats
    correction: Correction
    plain: Estimate

    @classmethod
    def of(
        cls, name: str, effect: Effect, shares: Floats, sample: Sample, target: Target
    ) -> "Measured":
        arms = sample.roles["treatment"].astype(np.intp)
        correction = correct_means(
            effect.influence, shares, arms, sample.clusters, small_sample=target.small_sample
        )
        return cls(effect, shares, correction, correction.estimate(name, effect.value))

    def repaired(self, sample: Sample, target: Target) -> tuple[Estimate, Findings]:
        """The estimate, with any interval for a single cluster or few events, and their checks."""
        arms, corrected = sample.roles["treatment"].astype(np.intp), target.small_sample
        rows = (self.effect.influence, self.shares, arms, sample.clusters)
        found, lone = single_cluster(sample, self.plain, *rows, self.correction)
        found, few = rare_events(sample, found, self.shares, arms, (-1, 1), small_sample=corrected)
        return found, merged(lone, few)

    def estimate(self, sample: Sample, target: Target) -> Estimate:
        return self.repaired(sample, target)[0]


def balancing_weights(treated: Floats, propensity: Floats, estimand: Estimand) -> Floats:
    """The weights that make each arm resemble the estimand's population."""
    own = np.where(treated == 1, propensity, 1 - propensity)
    if estimand == "overlap":
        return 1 - own
    return (propensity if estimand == "att" else 1) / own


def arm_shares(treated: Floats, weights: Floats) -> Floats:
    """The weights, scaled to sum to 1 in each arm."""
    arms = treated.astype(np.intp)
    return weights / np.bincount(arms, weights)[arms]


def balancing_shares(data: Response, propensity: Floats, estimand: Estimand) -> Floats:
    """Each row's share of its arm, under sampling weights times balancing weights."""
    weights = data.weights * balancing_weights(data.treated, propensity, estimand)
    return arm_shares(data.treated, weights)


def population(treated: Floats, propensity: Floats, estimand: Estimand) -> Floats:
    """Each row's weight in the estimand: 1, D or (D - p)². The last has mean p(1 - p), and unlike
    p(1 - p) itself it is insensitive to small errors in p."""
    if estimand == "overlap":
        return (treated - propensity) ** 2
    return treated if estimand == "att" else np.ones(len(treated))


def mean_of(values: Floats, weights: Floats) -> Effect:
    """A weighted mean."""
    share = weights / weights.sum()
    value = float(share @ values)
    return Effect(value, share * (values - value))


def _contrast(values: Floats, treated: Floats, weights: Floats) -> Effect:
    return mean_of(values, weights * treated) - mean_of(values, weights * (1 - treated))


def raw_difference(data: Response) -> Effect:
    """The difference in mean outcomes, with no adjustment."""
    return _contrast(data.outcome, data.treated, data.weights)


def augmented(data: Response, propensity: Floats, means: Floats, estimand: Estimand) -> Effect:
    """The doubly robust estimate: the population's mean of m₁ - m₀, plus the difference between
    the arms' mean residuals under normalised balancing weights."""
    target = data.weights * population(data.treated, propensity, estimand)
    weights = data.weights * balancing_weights(data.treated, propensity, estimand)
    residuals = data.outcome - np.where(data.treated == 1, means[1], means[0])
    return mean_of(means[1] - means[0], target) + _contrast(residuals, data.treated, weights)


def augmented_in_levels(
    sample: Sample, data: Response, propensity: Floats, means: Floats, estimand: Estimand
) -> Effect:
    """The same, where the outcome models have intercepts that were fitted on all rows.

    Those take up whatever part of the weights is constant within levels. The rest sees only a
    fraction of any error in m₁ - m₀, so the residuals' contrast is divided by that fraction. It is
    1 where the weights balance the levels.
    """
    categories, sign = sample.covariates().absorbed_codes, 2 * data.treated - 1
    signed = sign * balancing_shares(data, propensity, estimand)
    weights = sample.weights * absorb(signed / sample.weights, categories, sample.weights)
    counted = data.treated * (data.weights > 0)
    if (fraction := float(weights @ counted)) < 1e-6:
        raise InputError("No level of its fixed effects has both treated and untreated rows.")
    residuals = data.outcome - np.where(data.treated == 1, means[1], means[0])
    shift = float(weights @ residuals) / fraction
    residuals = residuals - shift * absorb(counted, categories, sample.weights)
    influence = levels.for_errors(weights, sample, categories) * residuals / fraction
    target = data.weights * population(data.treated, propensity, estimand)
    return mean_of(means[1] - means[0], target) + Effect(shift, influence)


def _through_propensity(fit: Linearization, propensity: Floats, slopes: Floats) -> Floats:
    """The influence that comes from estimating the propensity, given the estimate's derivative in
    each row's log odds. A clipped propensity doesn't move with the fit."""
    return fit.influence(fit.gradient(np.where(propensity == fit.fitted, slopes, 0.0)))


def weighted(
    data: Response, propensity: Floats, estimand: Estimand, fit: Linearization | None
) -> Effect:
    """The difference in means under balancing weights. Without `fit`, p is taken as known."""
    weights = data.weights * balancing_weights(data.treated, propensity, estimand)
    effect = _contrast(data.outcome, data.treated, weights)
    if fit is None:
        return effect
    # The derivative of a row's log weight in its log odds: the population's part, less its arm's.
    tilts = {"ate": np.zeros(1), "att": 1 - propensity, "overlap": 1 - 2 * propensity}
    slopes = effect.influence * (tilts[estimand] - (data.treated - propensity))
    return Effect(effect.value, effect.influence + _through_propensity(fit, propensity, slopes))


def residual(
    data: Response, propensity: Floats, estimand: Estimand, centre: bool, fit: Linearization | None
) -> Effect:
    """The regression of Y on D - p: equation (1) of Huang, Gao and Oka for `overlap`, and with
    weights 1 / p(1 - p), equation (2) for `ate`. The equations of `fit` are stacked with it."""
    gap, variance = data.treated - propensity, propensity * (1 - propensity)
    weights = data.weights / variance if estimand == "ate" else data.weights
    weights = weights / (weights @ gap**2)
    mean = mean_of(data.outcome, data.weights) if centre else Effect(0.0, np.zeros(len(gap)))
    outcome = data.outcome - mean.value
    value = float(weights @ (gap * outcome))
    moments = weights * gap * (outcome - gap * value)
    slopes = weights * variance * (2 * gap * value - outcome)
    if estimand == "ate":
        slopes -= moments * (1 - 2 * propensity)
    influence = moments - (weights @ gap) * mean.influence
    if fit is not None:
        influence += _through_propensity(fit, propensity, slopes)
    return Effect(value, influence)
