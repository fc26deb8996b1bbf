"""One arm against the control: the effect, the two levels behind it, and their covariance."""

from dataclasses import dataclass, field, replace

import numpy as np

from effectflow.designs.ate import estimators, metrics
from effectflow.designs.ate.estimators import Target, concluded
from effectflow.designs.ate.metrics import Ratios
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
    """A study's metric on some rows: those that have weight in `data`."""

    sample: Sample
    target: Target
    data: Training
    outcomes: Predictions

    @property
    def is_mean(self) -> bool:
        return self.target.quantile is None and "denominator" not in self.sample.roles

    def levels(self, chances: Floats, split: int, arm: int) -> list[Effect]:
        """The metric in the estimand's population, if all were in the control or all in `arm`."""
        weighting = estimators.weighting(self.data, chances, self.target.estimand, arm)
        sample, fitted, share = self.sample, self.outcomes.split(split), self.target.quantile
        if isinstance(self.outcomes, Ratios):
            below = self.outcomes.denominators[split % len(self.outcomes.denominators)]
            return [metrics.ratio(sample, weighting, fitted, below, own) for own in (0, arm)]
        if share is not None:
            return [metrics.quantile(sample, weighting, fitted, share, own) for own in (0, arm)]
        return [weighting.mean(self.data.y, fitted, own) for own in (0, arm)]

    def effect(self, chances: Floats, split: int, arm: int) -> Effect:
        """The second level less the first."""
        if not self.is_mean:
            base, top = self.levels(chances, split, arm)
            return top - base
        fitted = (self.data, chances, self.outcomes.split(split), self.target.estimand)
        if self.sample.covariates().absorbed:
            return estimators.augmented_in_levels(self.sample, *fitted)
        return estimators.augmented(*fitted, arm)

    def concluded(self, name: str, propensities: Predictions, arm: int = 1) -> Conclusion:
        """The effect over all the splits."""
        splits = range(max(len(self.outcomes.values), len(propensities.values)))
        effects = [self.effect(self.target.clipped(propensities.split(k)), k, arm) for k in splits]
        return concluded(name, effects, self.sample, self.target)

    def unmodelled(self) -> "Metric":
        """The same with no outcome models, so that weights alone adjust it."""
        zeros = np.zeros((1, self.sample.n, len(self.data.names)))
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
    def of(cls, metric: Metric, chances: Floats, found: Conclusion, arm: int) -> "Pair":
        """The levels come from one split, and are moved to differ by the median of all splits."""
        sample, target, effect = metric.sample, metric.target, found.estimate
        own = metric.levels(chances, found.split, arm)
        gap = effect.value - (own[1].value - own[0].value)
        moves = (-gap, 0.0) if target.estimand == "att" else (-gap / 2, gap / 2)
        base, top = (replace(e, value=e.value + move) for e, move in zip(own, moves, strict=True))
        low, high = (correct(level, sample, target.small_sample) for level in (base, top))
        sums = found.correction.sums
        return cls(
            effect,
            (low.estimate("", base.value), high.estimate("", top.value)),
            (effective_size(base.weighting()[0]), effective_size(top.weighting()[0])),
            _log_ratio(metric, base, top, effect) if min(base.value, top.value) > 0 else None,
            float(sums @ low.sums / (np.linalg.norm(sums) * low.std_error or np.inf)),
            tuple(dict.fromkeys(warning.code for warning in found.findings.warnings)),
        )


def _log_ratio(metric: Metric, base: Effect, top: Effect, effect: Estimate) -> Estimate:
    """By the delta method. Its error is stretched as the difference's is, by the spread over
    splits and by any fixed effects."""
    gap = top - base
    log = replace(gap, influence=top.influence / top.value - base.influence / base.value)
    found, plain = (correct(e, metric.sample, metric.target.small_sample) for e in (log, gap))
    error = found.std_error * effect.std_error / (plain.std_error or np.inf)
    return Estimate("", np.log(top.value / base.value), error, 0.0, found.degrees_of_freedom)


@dataclass(frozen=True)
class ArmsFit(Fit):
    """The headline, and a pair for every arm but the control, the headline's first.

    `correlations` are between the pairs' effects. `chances` are the clipped ones of the headline.
    """

    pairs: tuple[Pair, ...] = field(kw_only=True)
    correlations: Floats = field(kw_only=True)
    chances: Floats = field(kw_only=True)
