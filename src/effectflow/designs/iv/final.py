"""The final stage: the ratio of the reduced form to the first stage, and its set of effects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from effectflow.designs.iv import findings, scores
from effectflow.designs.iv.checks import check_arms, no_first_stage
from effectflow.designs.iv.several import Projection
from effectflow.inference.ratios import Ratio
from effectflow.numerics.linear import independent_columns
from effectflow.schemas.arrays import Bools, Floats
from effectflow.schemas.fits import Estimate, Fit, merged
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import Conclusion, covariance
from effectflow.scores.contrasts import arm_shares
from effectflow.scores.crossfit import Predictions
from effectflow.scores.effect import Effect
from effectflow.scores.folds import Folds
from effectflow.scores.models import Models, Nuisances
from effectflow.scores.slopes import Controls, Leverage, conclude_slopes, slope


@dataclass(frozen=True)
class Split:
    """One split's reduced form and first stage, with the residuals behind them.

    `compliance` has each row's term in the first stage. `learned` is the covariance that the two
    gain because the instrument was itself fitted to these rows.
    """

    reduced_form: Effect
    first_stage: Effect
    leverage: Leverage
    residuals: dict[str, Floats]
    compliance: Floats
    learned: Floats = field(default_factory=lambda: np.zeros((2, 2)))

    @property
    def effect(self) -> Effect:
        if not abs(self.first_stage.value) > 1e-12 * np.linalg.norm(self.first_stage.influence):
            raise no_first_stage(self.leverage.sample)
        return self.reduced_form / self.first_stage


@dataclass(frozen=True)
class Linear:
    """The residuals of the outcome, the treatment and the instruments' matrix.

    `kept` marks the instruments that are no linear function of the others and the controls.
    """

    controls: Controls
    outcome: Floats
    treatment: Floats
    instruments: Floats
    kept: Bools
    projection: Projection | None
    crossed: bool = False

    @classmethod
    def of(cls, controls: Controls) -> "Linear":
        """By least squares."""
        sample = controls.sample
        roles = [sample.roles[role] for role in ("treatment", *scores.instrument_roles(sample))]
        rest = controls.residuals(np.array([sample.outcome, *roles]).T)
        kept = independent_columns((rest[:, 2:].T * sample.weights) @ rest[:, 2:])
        projection = None if scores.is_single(sample) else Projection(controls, rest[:, 2:])
        return cls(controls, rest[:, 0], rest[:, 1], rest[:, 2:], kept, projection)

    def with_models(self, fitted: scores.Columns) -> "Linear":
        """The same columns, less one split's predictions."""
        sample = self.controls.sample
        rows = {"outcome": sample.outcome, **sample.roles}
        roles = ("outcome", "treatment", *scores.instrument_roles(sample))
        rest = np.array([rows[role] - fitted[f"{role}_mean"] for role in roles]).T
        instruments = rest[:, 2:] * self.kept
        projection = self.projection and Projection(self.controls, instruments)
        return Linear(
            self.controls, rest[:, 0], rest[:, 1], instruments, self.kept, projection, True
        )

    def _split(self, instrument: Floats, small_sample: bool) -> Split:
        if not instrument.any():
            raise no_first_stage(self.controls.sample)
        both = scores.slopes_on(instrument, self.outcome, self.treatment, self.controls.mean)
        leverage = self.controls.leverage(instrument, small_sample, linear=not self.crossed)
        residuals = {"outcome": self.outcome, "treatment": self.treatment, "instrument": instrument}
        return Split(*both, leverage, residuals, instrument * self.treatment)

    def textbook(self, small_sample: bool) -> Split:
        """Two-stage least squares."""
        if self.projection is None:
            return self._split(self.instruments[:, 0], small_sample)
        return self._split(self.projection.fitted(self.treatment), small_sample)

    def unbiased(self, small_sample: bool) -> Split:
        """The same for one instrument. Of several, each row's is fitted to the other clusters.

        Each cluster's noise then also enters the others' instruments, and that adds a variance
        which matters when the instruments are weak.
        """
        if self.projection is None:
            return self.textbook(small_sample)
        instrument, weights = self.projection.left_out(self.treatment), self.controls.sample.weights
        found, own = self._split(instrument, small_sample), self.projection.own(self.treatment)
        shared = np.array([self.outcome, self.treatment]) @ (weights * own)
        shared /= (weights @ instrument**2) * math.sqrt(self.projection.rank)
        return replace(found, learned=np.outer(shared, shared))


def _compliers(controls: Controls, fitted: scores.Columns, small_sample: bool) -> Split:
    sample = controls.sample
    rows = {"outcome": sample.outcome, **sample.roles}
    offered, chance = rows["instrument"], fitted["propensity"]
    residuals = {
        role: rows[role]
        - (1 - chance) * fitted[f"{role}_mean_0"]
        - chance * fitted[f"{role}_mean_1"]
        for role in ("outcome", "treatment")
    }
    residuals["instrument"], arms = offered - chance, offered.astype(np.intp)
    balancing = (offered - chance) / (chance * (1 - chance))
    leverage = Leverage(sample, small_sample, offered)
    if controls.categories:
        leverage = controls.leverage(offered - chance, small_sample, linear=False, arms=arms)
    shares = np.sign(balancing) * arm_shares(arms, sample.weights * np.abs(balancing))
    return Split(
        *scores.compliers(rows, fitted, controls.mean),
        replace(leverage, shares=shares, cells=arms),
        residuals,
        scores.contrast_terms(rows, fitted, "treatment"),
    )


def _concluded(name: str, splits: Sequence[Split]) -> tuple[Conclusion, Ratio]:
    """The median over the splits, and the middle split's set, widened by the splits' spread."""
    found = conclude_slopes(name, [(split.effect, split.leverage) for split in splits])
    middle, estimate = splits[found.split], found.estimate
    leverage, both = middle.leverage, (middle.reduced_form, middle.first_stage)
    matrix = covariance([*map(leverage.applied, both)], leverage.sample, leverage.small_sample)
    values = [(split.reduced_form.value, split.first_stage.value) for split in splits]
    matrix += middle.learned + np.cov(values, rowvar=False, bias=True) * (len(splits) > 1)
    reduced_form, first_stage = (
        Estimate(label, effect.value, math.sqrt(matrix[k, k]), 0.0, estimate.degrees_of_freedom)
        for k, (label, effect) in enumerate(zip(("reduced_form", "first_stage"), both, strict=True))
    )
    gradient = np.array([1, -estimate.value]) / first_stage.value
    error = math.sqrt(estimate.std_error**2 + gradient @ middle.learned @ gradient)
    found = replace(found, estimate=replace(estimate, std_error=error, interval=None))
    return found, Ratio(reduced_form, first_stage, float(matrix[0, 1]))


def final(
    sample: Sample,
    found: Sequence[Predictions],
    folds: Folds | None,
    nuisances: Nuisances,
    name: str,
    small_sample: bool,
) -> Fit:
    """The headline with its set of effects, and the textbook estimates beside it."""
    check_arms(sample)
    controls, models = Controls(sample), Models(sample, nuisances, found, folds)
    linear = Linear.of(controls)
    plain = linear.textbook(small_sample)
    textbook = conclude_slopes("2sls", [(plain.effect, plain.leverage)])
    ordinary = slope(linear.outcome, linear.treatment, linear.treatment, controls.mean)
    ols = conclude_slopes("ols", [(ordinary, controls.leverage(linear.treatment, small_sample))])
    fits, used = map(models.values, models.splits), [linear]
    if name == "compliers":
        fixed = {key: np.full(sample.n, x) for key, x in scores.fixed_take_up(sample).items()}
        splits = [_compliers(controls, fitted | fixed, small_sample) for fitted in fits]
    else:
        used = [linear.with_models(fitted) for fitted in fits] if found else used
        splits = [each.unbiased(small_sample) for each in used]
    unbiased, ratio = _concluded(name, splits)
    split, chosen = splits[unbiased.split], used[unbiased.split % len(used)]
    headline, beside = unbiased, [textbook.estimate]
    if name == "2sls":
        headline, beside = textbook, [replace(textbook.estimate, name="delta_method")]
        beside += [replace(unbiased.estimate, name="jackknife")] * bool(linear.projection)
    estimate = replace(headline.estimate, interval=findings.Held(ratio, headline.estimate.value))
    told = [findings.strength(sample, ratio, split.residuals["instrument"], linear.projection)]
    if chosen.projection:
        told.append(findings.several(chosen.projection, chosen.outcome, chosen.treatment))
        told += [findings.many(estimate, unbiased.estimate)] * (name == "2sls")
    rows = {f"{role}_residual": values for role, values in split.residuals.items()}
    rows["compliance"] = split.compliance / np.average(split.compliance, weights=sample.weights)
    return Fit(
        (estimate, *beside, ols.estimate),
        headline.sums[:, None],
        merged(*told, models.findings(headline, sample.weights), headline.findings),
        rows=rows | models.rows(headline),
    )
