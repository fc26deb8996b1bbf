"""One arm against the control: the effect, the two levels behind it, and their covariance."""

from dataclasses import dataclass, field, replace

import numpy as np

from effectflow.designs.ate import estimators, metrics
from effectflow.designs.ate.estimators import Target, concluded
from effectflow.designs.ate.metrics import Ratios, Weighting
from effectflow.inference.small_sample import Correction
from effectflow.learners.training import Training
from effectflow.numerics.linear import effective_size
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Estimate, Fit
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import Conclusion, correct
from effectflow.scores.crossfit import Predictions
from effectflow.scores.effect import Effect


@dataclass(frozen=True)
class Metric:
    """A study's metric on some rows: those that have weight in `data`.

    Under `estimand: ate` all comparisons share their weights and the control's level, so it keeps
    what it has computed.
    """

    sample: Sample
    target: Target
    data: Training
    propensities: Predictions
    outcomes: Predictions
    _weightings: dict[tuple[int, int], Weighting] = field(default_factory=dict, init=False)
    _levels: dict[tuple[int, int, int], Effect] = field(default_factory=dict, init=False)
    _corrections: dict[tuple[int, int, int], Correction] = field(default_factory=dict, init=False)

    @property
    def is_mean(self) -> bool:
        return self.target.quantile is None and "denominator" not in self.sample.roles

    def chances(self, split: int) -> Floats:
        return self.target.clipped(self.propensities.split(split))

    def _population(self, arm: int) -> int:
        return 1 if self.target.estimand == "ate" else arm

    def weighting(self, split: int, arm: int) -> Weighting:
        """The weights of one arm's comparison with the control."""
        if (key := (split, self._population(arm))) not in self._weightings:
            chances, estimand = self.chances(split), self.target.estimand
            self._weightings[key] = estimators.weighting(self.data, chances, estimand, arm)
        return self._weightings[key]

    def level(self, split: int, arm: int, own: int) -> Effect:
        """The metric in the population of one `arm`'s comparison, if all were in the arm `own`."""
        if (key := (split, self._population(arm), own)) not in self._levels:
            weighting, fitted = self.weighting(split, arm), self.outcomes.split(split)
            if isinstance(self.outcomes, Ratios):
                below = self.outcomes.denominators[split]
                self._levels[key] = metrics.ratio(self.sample, weighting, fitted, below, own)
            elif (share := self.target.quantile) is not None:
                self._levels[key] = metrics.quantile(self.sample, weighting, fitted, share, own)
            else:
                self._levels[key] = weighting.mean(self.data.y, fitted, own)
        return self._levels[key]

    def corrected(self, split: int, arm: int, own: int) -> Correction:
        """That level's influence by cluster."""
        if (key := (split, self._population(arm), own)) not in self._corrections:
            level = self.level(split, arm, own)
            self._corrections[key] = correct(level, self.sample, self.target.small_sample)
        return self._corrections[key]

    def effect(self, split: int, arm: int) -> Effect:
        """The arm's level less the control's.

        For means, that is the population's mean of m₁ - m₀, plus the difference between the arms'
        mean residuals under normalised balancing weights.
        """
        if not self.sample.covariates().absorbed:
            top, base = self.level(split, arm, arm), self.level(split, arm, 0)
            weights = top.weighting()[0] - base.weighting()[0]  # no row weighs in both
            return Effect(
                top.value - base.value, top.influence - base.influence, weights, top.cells
            )
        fitted = (self.chances(split), self.outcomes.split(split), self.target.estimand)
        return estimators.augmented_in_levels(self.sample, self.data, *fitted)

    def concluded(self, name: str, arm: int = 1) -> Conclusion:
        """The effect over all the splits."""
        effects = [self.effect(split, arm) for split in range(len(self.outcomes.values))]
        return concluded(name, effects, self.sample, self.target)

    def unmodelled(self) -> "Metric":
        """The same on one split with no outcome models, so that weights alone adjust it."""
        zeros = np.broadcast_to(0.0, (1, self.sample.n, len(self.data.names)))
        outcomes = replace(self.outcomes, values=zeros)
        if isinstance(outcomes, Ratios):
            outcomes = replace(outcomes, denominators=zeros)
        return replace(self, outcomes=outcomes)


@dataclass(frozen=True)
class Pair:
    """An arm's effect, and the `levels` of the control and of the arm, which differ by it.

    `sizes` are the two arms' effective rows. `log_ratio` is that of the levels, if both are above
    zero, and `correlation` is between the errors of the effect and of the control's level.
    """

    effect: Estimate
    levels: tuple[Estimate, Estimate]
    sizes: tuple[float, float]
    log_ratio: Estimate | None
    correlation: float
    doubts: tuple[str, ...]

    @classmethod
    def of(cls, metric: Metric, found: Conclusion, arm: int) -> "Pair":
        """The levels come from one split, and are moved to differ by the median of all splits."""
        target, effect = metric.target, found.estimate
        own = [metric.level(found.split, arm, which) for which in (0, arm)]
        gap = effect.value - (own[1].value - own[0].value)
        moves = (-gap, 0.0) if target.estimand == "att" else (-gap / 2, gap / 2)
        base, top = (replace(e, value=e.value + move) for e, move in zip(own, moves, strict=True))
        low, high = (metric.corrected(found.split, arm, which) for which in (0, arm))
        sums = found.correction.sums
        return cls(
            effect,
            (low.estimate("", base.value), high.estimate("", top.value)),
            (effective_size(base.weighting()[0]), effective_size(top.weighting()[0])),
            _log_ratio(metric, base, top, found) if min(base.value, top.value) > 0 else None,
            float(sums @ low.sums / (np.linalg.norm(sums) * low.std_error or np.inf)),
            tuple(dict.fromkeys(warning.code for warning in found.findings.warnings)),
        )


def _log_ratio(metric: Metric, base: Effect, top: Effect, found: Conclusion) -> Estimate:
    """By the delta method. Its error is stretched as the difference's is, by the spread over
    splits and by any fixed effects."""
    sample, small_sample, plain = metric.sample, metric.target.small_sample, found.correction
    gap = found.effect
    if sample.covariates().absorbed or metric.target.estimator == "residual":
        gap = top - base
        plain = correct(gap, sample, small_sample)
    influence = top.influence / top.value - base.influence / base.value
    log = correct(replace(gap, influence=influence), sample, small_sample)
    error = log.std_error * found.estimate.std_error / (plain.std_error or np.inf)
    return Estimate("", np.log(top.value / base.value), error, 0.0, log.degrees_of_freedom)


@dataclass(frozen=True)
class ArmsFit(Fit):
    """The headline, and a pair for every arm but the control, the headline's first.

    `correlations` are between the pairs' effects. `chances` are the clipped ones of the headline.
    """

    pairs: tuple[Pair, ...] = field(kw_only=True)
    correlations: Floats = field(kw_only=True)
    chances: Floats = field(kw_only=True)
