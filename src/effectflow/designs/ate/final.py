"""The final stage: clip the propensities, and compute the estimators that use them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.ate import estimators, levels
from effectflow.designs.ate.checks import check_arms
from effectflow.designs.ate.diagnostics import prediction, tails
from effectflow.designs.ate.diagnostics.overlap import overlap
from effectflow.designs.ate.estimators import Target, arm_names, both, concluded, response
from effectflow.designs.ate.metrics import Ratios
from effectflow.designs.ate.pairs import ArmsFit, Metric, Pair
from effectflow.learners.index.linearization import Linearization
from effectflow.learners.index.single_index import IndexModel
from effectflow.learners.training import Training, own_arm
from effectflow.numerics.linear import two_values
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings, Fit, merged
from effectflow.schemas.naming import marked, worded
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
    return Metric(sample, target, data, propensities, outcomes).concluded(name)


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
        clipped, estimand = np.clip(self.propensity, *target.bounds), target.estimand
        if name == "residual":
            effect = estimators.residual(self.data, clipped, estimand, target.centre, self.fit)
        else:
            effect = estimators.weighted(self.data, clipped, estimand, self.fit)
        return concluded(name, [effect], sample, target)

    def estimates(self, sample: Sample, target: Target, solved: bool) -> list[Estimate]:
        """Of `residual`, if the propensity is known or `solved` for, and of `weighted`."""
        names = ["residual", "weighted"]
        separated = self.fit is not None and self.fit.completely_separated()
        if not solved or target.estimand == "att" or separated:
            names.remove("residual")
        if target.estimator == "residual" and "residual" not in names:
            raise InputError(
                f"The arms are separated: the covariates decide {sample.names['treatment']!r} in "
                "every row, so estimator: residual has no variation to use. Remove any covariate "
                "that is computed from the treatment. If a cutoff assigns it, use design: rd_local."
            )
        return [self.measure(name, sample, target).estimate for name in names]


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
) -> ArmsFit:
    """The headline and its rows. `model` is the propensity on all rows, which a learner lacks."""
    metric = Metric(sample, target, response(sample), propensities, outcomes)
    arms = len(target.floors)
    crossed = [metric.concluded("augmented", arm) for arm in range(1, arms)]
    split, data, headline = crossed[0].split, metric.data, crossed[0]
    raw, means, estimates = propensities.split(split), outcomes.split(split), [headline.estimate]
    predicted = prediction.out_of_fold_fit(data, raw, _residuals(metric, split))
    if arms == 2 and metric.is_mean:
        whole = Whole.of(sample, raw[:, 1], assignment, model, within)
        estimates += whole.estimates(sample, target, model is not None or target.known)
        if target.estimator == "residual":
            raw, headline = both(whole.propensity), whole.measure("residual", sample, target)
            metric = replace(metric, propensities=replace(propensities, values=raw[None]))
        del whole  # a dozen numbers for each row
    table = _table(sample, estimates, target.estimator)
    _require_errors(sample, crossed)
    pairs = tuple(Pair.of(metric, own, arm) for arm, own in enumerate(crossed, 1))
    weights, chances = _weights(metric, split), target.clipped(raw)
    metric = replace(metric)  # without the rows that it kept
    rows = {"propensity": chances[:, 1], "weight": weights}
    rows["influence"] = headline.row_influence(sample)
    if target.quantile is None:
        rows |= {"untreated_mean": means[:, 0], "treated_mean": means[:, 1]}
    if folds is not None:
        rows["fold"] = folds[split] + 1
    findings = merged(
        overlap(sample, raw, weights, target),
        Findings(checks=outcomes.checks),
        *checks,
        Findings(checks=propensities.checks),
        predicted,
        _tails(metric, crossed[0], pairs[0], weights),
        prediction.members(propensities, outcomes),
        Findings(crossed[0].splits.diagnostics),
        _with_other_arms(sample, headline.findings, crossed),
    )
    units = np.array([own.correction.sums / (own.correction.std_error or 1) for own in crossed])
    whole_fit = (table, headline.sums[:, None], findings)
    return ArmsFit(
        *whole_fit, rows=rows, pairs=pairs, correlations=units @ units.T, chances=chances
    )


def _require_errors(sample: Sample, crossed: Sequence[Conclusion]) -> None:
    for name, own in zip(arm_names(sample)[2:], crossed[1:], strict=True):
        if not usable(sample, [own.estimate]):
            raise InputError(
                f"{sample.names['outcome']!r} leaves no error to estimate between the arm {name!r} "
                "and the control. Check that it varies there, or leave the arm out with 'where'."
            )


def _weights(metric: Metric, split: int) -> Floats:
    """Each row's weight, with mean 1 in each arm: in its arm's comparison, or in the headline's."""
    arms, shares = metric.data.arms, metric.weighting(split, 1).shares
    for arm in range(2, len(metric.data.names)):
        shares = np.where(arms == arm, metric.weighting(split, arm).shares, shares)
    return shares * np.bincount(arms)[arms]


def _residuals(metric: Metric, split: int) -> Floats | None:
    data, means = metric.data, metric.outcomes.split(split)
    return None if metric.target.quantile else data.y - own_arm(means, data.arms)


def _tails(metric: Metric, found: Conclusion, pair: Pair, weights: Floats) -> Findings:
    sample, arms, outcomes = metric.sample, metric.data.arms, metric.outcomes
    residuals = _residuals(metric, found.split)
    if residuals is None:
        assert metric.target.quantile is not None
        return tails.at_quantile(sample, metric.target.quantile, weights, arms)
    if two_values(sample.outcome):
        return Findings()
    if isinstance(outcomes, Ratios):  # what a large denominator explains is no error of the ratio
        below = sample.roles["denominator"] - own_arm(outcomes.denominators[found.split], arms)
        residuals = residuals - pair.levels[0].value * below
    signs = np.take(estimators.signs_of(metric.data, 1), arms)
    return tails.heavy_tails(sample, residuals, signs * weights / np.bincount(arms)[arms], arms)


def _with_other_arms(sample: Sample, headline: Findings, crossed: Sequence[Conclusion]) -> Findings:
    """The headline's findings, where a check that only another arm fails is replaced by that."""
    checks = {check.code: check for check in headline.checks}
    for name, own in zip(arm_names(sample)[2:], crossed[1:], strict=True):
        for check in own.findings.checks:
            known = checks.get(check.code)
            if check.verdict == "doubt" and (known is None or known.verdict != "doubt"):
                detail = worded(f"For the arm {name!r}: {marked(check.detail)}")
                checks[check.code] = check.model_copy(update={"detail": detail})
    return replace(headline, checks=tuple(checks.values()))


def subgroup(
    rows: Ints,
    sample: Sample,
    target: Target,
    propensities: Predictions,
    outcomes: Predictions,
) -> Fit:
    """The headline on some of the rows, from the models that were fitted to all of them.

    The other rows get no weight. They still have influence through what was fitted on all.
    """
    check_arms(sample, rows)
    weights = np.zeros(sample.n)
    weights[rows] = sample.weights[rows]
    data = replace(response(sample), weights=weights)
    found = augmented(sample, target, propensities, outcomes, data)
    if not usable(sample, [found.estimate]):
        raise InputError(f"Its {sample.names['outcome']!r} leaves no error to estimate.")
    return Fit((found.estimate,), found.sums[:, None], found.repairs)
