"""The final stage: clip the propensities, and compute the estimators that use them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.ate import estimators, levels
from effectflow.designs.ate.diagnostics import prediction
from effectflow.designs.ate.diagnostics.overlap import overlap
from effectflow.designs.ate.estimators import Measured, Target, balancing_shares
from effectflow.designs.ate.nuisances import Assignment, Predictions, Response, less_levels
from effectflow.inference.errors import combine_splits, rescale
from effectflow.inference.few_clusters import cluster_findings
from effectflow.inference.splits import split_findings
from effectflow.learners.index.linearization import Linearization
from effectflow.learners.index.single_index import IndexModel
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings, Fit, merged
from effectflow.schemas.sample import Sample
from effectflow.scores.folds import Folds


@dataclass(frozen=True)
class CrossFit:
    """The augmented estimate and its error in every split, and the rows of the median split."""

    values: list[float]
    errors: list[float]
    repeat: int
    propensity: Floats
    means: Floats
    measured: Measured


def cross_fit(
    sample: Sample,
    target: Target,
    propensities: Predictions,
    outcomes: Predictions,
    data: Response | None = None,
    name: str = "augmented",
) -> CrossFit:
    """The augmented estimator on each split's predictions. `data` may give some rows no weight."""
    data, count = data or Response.of(sample), len(outcomes.values)

    def one(repeat: int) -> tuple[Floats, Floats, Measured]:
        # A known propensity serves every split.
        raw, means = propensities.values[repeat % len(propensities.values)], outcomes.values[repeat]
        clipped = target.clipped(raw)
        if sample.covariates().absorbed:
            effect = estimators.augmented_in_levels(sample, data, clipped, means, target.estimand)
        else:
            effect = estimators.augmented(data, clipped, means, target.estimand)
        shares = balancing_shares(data, clipped, target.estimand)
        return raw, means, Measured.of(name, effect, shares, sample, target)

    estimates = []
    for repeat in range(count):
        last = one(repeat)
        estimates.append(last[2].plain)
    values, errors = [e.value for e in estimates], [e.std_error for e in estimates]
    # Of two middle splits, the earlier is taken: that choice survives a change of sign.
    ranked = np.argsort(values, kind="stable")
    middle = int(min(ranked[(count - 1) // 2], ranked[count // 2]))
    raw, means, measured = last if middle == count - 1 else one(middle)
    combined = combine_splits(name, values, errors, [e.degrees_of_freedom for e in estimates])
    return CrossFit(values, errors, middle, raw, means, replace(measured, plain=combined))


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
    data: Response

    @classmethod
    def of(
        cls,
        sample: Sample,
        fallback: Floats,
        assignment: Assignment | None,
        model: IndexModel | None,
        within: levels.Within | None,
    ) -> "Whole":
        data = Response.of(sample)
        data = data if within is None else less_levels(data, within)
        if assignment is None or model is None:
            return cls(fallback, None, data)
        fit = assignment.linearized(model)
        if codes := sample.covariates("propensity_covariates").absorbed_codes:
            return cls(levels.calibrated(fit.fitted, data.treated, data.weights, codes), None, data)
        return cls(fit.fitted, fit, data)

    def measure(self, name: str, sample: Sample, target: Target) -> Measured:
        """The estimator `residual` or `weighted`."""
        clipped, estimand = target.clipped(self.propensity), target.estimand
        if name == "residual":
            effect = estimators.residual(self.data, clipped, estimand, target.centre, self.fit)
        else:
            effect = estimators.weighted(self.data, clipped, estimand, self.fit)
        return Measured.of(
            name, effect, balancing_shares(self.data, clipped, estimand), sample, target
        )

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


def _rows(
    sample: Sample, headline: Measured, propensity: Floats, crossed: CrossFit, folds: Folds | None
) -> dict[str, np.ndarray]:
    """The weights have mean 1 in each arm, and the influence gives the headline's error."""
    arms, influence = sample.roles["treatment"].astype(np.intp), headline.effect.influence
    plain = np.linalg.norm(np.bincount(sample.clusters, influence)) or np.inf
    rows = {
        "propensity": propensity,
        "weight": headline.shares * np.bincount(arms)[arms],
        "influence": influence * (headline.plain.std_error / plain),
        "untreated_mean": crossed.means[0],
        "treated_mean": crossed.means[1],
    }
    return rows if folds is None else {**rows, "fold": folds[crossed.repeat] + 1}


def final(
    sample: Sample,
    target: Target,
    propensities: Predictions,
    outcomes: Predictions,
    assignment: Assignment | None,
    model: IndexModel | None,
    within: levels.Within | None,
    folds: Folds | None,
    checks: Sequence[Findings],
) -> Fit:
    """The headline and its rows. `model` is the propensity on all rows, which a learner lacks."""
    crossed = cross_fit(sample, target, propensities, outcomes)
    whole = Whole.of(sample, crossed.propensity, assignment, model, within)
    found = {"augmented": crossed.measured}
    if (model is not None or target.known) and target.estimand != "att" and not whole.separated():
        found["residual"] = whole.measure("residual", sample, target)
    elif target.estimator == "residual":
        raise InputError(
            f"The arms are separated: the covariates decide {sample.names['treatment']!r} in "
            "every row, so estimator: residual has no variation to use. Remove any covariate "
            "that is computed from the treatment. If a cutoff assigns it, use design: rd_local."
        )
    found["weighted"] = whole.measure("weighted", sample, target)
    table = _table(
        sample, (item.estimate(sample, target) for item in found.values()), target.estimator
    )
    headline, residual = found[target.estimator], target.estimator == "residual"
    raw = whole.propensity if residual else crossed.propensity
    rows = _rows(sample, headline, target.clipped(raw), crossed, folds)
    splits = split_findings(crossed.values, crossed.errors)
    freedom = headline.plain.degrees_of_freedom
    findings = merged(
        overlap(sample, raw, rows["weight"], target),
        *checks,
        prediction.out_of_fold_fit(sample, crossed.propensity, crossed.means),
        prediction.members(propensities, outcomes),
        Findings(splits.diagnostics) if residual else splits,
        cluster_findings(sample, replace(headline.correction, degrees_of_freedom=freedom)),
        headline.repaired(sample, target)[1],
    )
    influence = rescale(headline.correction.sums, table[0].std_error)
    return Fit(table, influence[:, None], findings, rows=rows)
