"""The final stage: clip the propensities, and compute the estimators that use them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.ate import estimators, levels
from effectflow.designs.ate.checks import check_arms
from effectflow.designs.ate.diagnostics import prediction
from effectflow.designs.ate.diagnostics.overlap import overlap
from effectflow.designs.ate.estimators import Target, concluded, response
from effectflow.learners.index.linearization import Linearization
from effectflow.learners.index.single_index import IndexModel
from effectflow.learners.training import Training
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings, Fit, merged
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import Conclusion
from effectflow.scores.crossfit import Predictions
from effectflow.scores.folds import Folds
from effectflow.scores.levels import calibrated, without_levels


def augmented(
    sample: Sample,
    target: Target,
    propensities: Predictions,
    outcomes: Predictions,
    data: Training,
    name: str = "augmented",
) -> Conclusion:
    """The augmented estimator on each split's predictions. `data` may give some rows no weight."""
    effects = []
    for split, means in enumerate(outcomes.values):
        fitted = (data, target.clipped(propensities.split(split)[:, 1]), means, target.estimand)
        if sample.covariates().absorbed:
            effects.append(estimators.augmented_in_levels(sample, *fitted))
        else:
            effects.append(estimators.augmented(*fitted))
    return concluded(name, effects, sample, target)


def usable(sample: Sample, estimates: Iterable[Estimate]) -> tuple[Estimate, ...]:
    """The estimates whose error is more than rounding."""
    smallest = 1e-9 * sample.outcome.std() / np.sqrt(sample.n)
    return tuple(estimate for estimate in estimates if smallest < estimate.std_error < np.inf)


@dataclass(frozen=True)
class Whole:
    """A propensity for the estimators that aren't cross-fitted, and the outcome that they use.

    `fit` holds the propensity's likelihood equations. Without them it is taken as known.
    """

    propensity: Floats
    fit: Linearization | None
    data: Training

    @classmethod
    def of(
        cls,
        sample: Sample,
        fallback: Floats,
        assignment: Training | None,
        model: IndexModel | None,
        within: levels.Within | None,
    ) -> "Whole":
        data = response(sample)
        data = data if within is None else without_levels(data, within.outcome_levels)
        if assignment is None or model is None:
            return cls(fallback, None, data)
        fit = model.linearized(assignment)
        if codes := sample.covariates("propensity_covariates").absorbed_codes:
            return cls(calibrated(fit.fitted, data.arms, data.weights, codes), None, data)
        return cls(fit.fitted, fit, data)

    def measure(self, name: str, sample: Sample, target: Target) -> Conclusion:
        """The estimator `residual` or `weighted`."""
        clipped, estimand = target.clipped(self.propensity), target.estimand
        if name == "residual":
            effect = estimators.residual(self.data, clipped, estimand, target.centre, self.fit)
        else:
            effect = estimators.weighted(self.data, clipped, estimand, self.fit)
        return concluded(name, [effect], sample, target)

    def separated(self) -> bool:
        """Whether the covariates decide every row's arm."""
        return self.fit is not None and self.fit.completely_separated()


def _table(sample: Sample, estimates: Iterable[Estimate], headline: str) -> tuple[Estimate, ...]:
    """The headline first. Another estimate with no usable error is left out."""
    table = usable(sample, estimates)
    if all(estimate.name != headline for estimate in table):
        raise InputError(
            f"The treatment and covariates determine {sample.names['outcome']!r} exactly, so no "
            "error can be estimated. Remove any covariate that is computed from the outcome."
        )
    return tuple(sorted(table, key=lambda estimate: estimate.name != headline))


def final(
    sample: Sample,
    target: Target,
    propensities: Predictions,
    outcomes: Predictions,
    assignment: Training | None,
    model: IndexModel | None,
    within: levels.Within | None,
    folds: Folds | None,
    checks: Sequence[Findings],
) -> Fit:
    """The headline and its rows. `model` is the propensity on all rows, which a learner lacks."""
    crossed = augmented(sample, target, propensities, outcomes, response(sample))
    propensity, means = propensities.split(crossed.split)[:, 1], outcomes.values[crossed.split]
    whole = Whole.of(sample, propensity, assignment, model, within)
    found = {"augmented": crossed}
    if (model is not None or target.known) and target.estimand != "att" and not whole.separated():
        found["residual"] = whole.measure("residual", sample, target)
    elif target.estimator == "residual":
        raise InputError(
            f"The arms are separated: the covariates decide {sample.names['treatment']!r} in "
            "every row, so estimator: residual has no variation to use. Remove any covariate "
            "that is computed from the treatment. If a cutoff assigns it, use design: rd_local."
        )
    found["weighted"] = whole.measure("weighted", sample, target)
    table = _table(sample, (item.estimate for item in found.values()), target.estimator)
    headline, residual = found[target.estimator], target.estimator == "residual"
    raw, (shares, arms) = whole.propensity if residual else propensity, headline.effect.weighting()
    rows = {
        "propensity": target.clipped(raw),
        "weight": np.abs(shares) * np.bincount(arms)[arms],
        "influence": headline.row_influence(sample),
        "untreated_mean": means[:, 0],
        "treated_mean": means[:, 1],
        **({} if folds is None else {"fold": folds[crossed.split] + 1}),
    }
    findings = merged(
        overlap(sample, raw, rows["weight"], target),
        Findings(checks=outcomes.checks),
        *checks,
        Findings(checks=propensities.checks),
        prediction.out_of_fold_fit(sample, propensity, means),
        prediction.members(propensities, outcomes),
        Findings(crossed.splits.diagnostics),
        headline.findings,
    )
    return Fit(table, headline.sums[:, None], findings, rows=rows)


def subgroup(
    rows: Ints,
    sample: Sample,
    target: Target,
    propensities: Predictions,
    outcomes: Predictions,
    assignment: Training | None,
    model: IndexModel | None,
    within: levels.Within | None,
) -> Fit:
    """The headline on some of the rows, from the models that were fitted to all of them.

    The other rows get no weight. They still have influence through what was fitted on all.
    """
    check_arms(sample, rows)
    weights = np.zeros(sample.n)
    weights[rows] = sample.weights[rows]
    if target.estimator == "residual":
        whole = Whole.of(sample, propensities.values[0, :, 1], assignment, model, within)
        part = replace(whole, data=replace(whole.data, weights=weights))
        found = part.measure("residual", sample, target)
    else:
        data = replace(response(sample), weights=weights)
        found = augmented(sample, target, propensities, outcomes, data)
    if not usable(sample, [found.estimate]):
        raise InputError(f"Its {sample.names['outcome']!r} leaves no error to estimate.")
    return Fit((found.estimate,), found.sums[:, None], found.repairs)
