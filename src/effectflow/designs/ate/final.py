"""The final stage: clip the propensities, and compute every estimator and its error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from effectflow.designs.ate import estimators, findings
from effectflow.designs.ate.estimators import ArmRegression, Effect
from effectflow.designs.ate.linearization import Linearization
from effectflow.designs.ate.nuisances import Assignment, HeldOut, Logit, Response, gather
from effectflow.designs.ate.single_index import IndexModel
from effectflow.inference.errors import cluster_sums, combine_splits, rescale, std_error
from effectflow.inference.folds import Folds
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import Estimand, Estimator
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Fit
from effectflow.schemas.sample import Sample


@dataclass(frozen=True)
class Target:
    """The settings that only the final stage reads."""

    estimand: Estimand
    estimator: Estimator
    centre: bool
    clip: float | None

    @property
    def bounds(self) -> tuple[float, float]:
        return estimators.clip_bounds(self.estimand, self.clip)

    def clipped(self, propensity: Floats) -> Floats:
        return np.clip(propensity, *self.bounds)


@dataclass(frozen=True)
class _CrossFit:
    """The augmented estimate over all splits, and the split that gave the median."""

    estimate: Estimate
    values: list[float]
    errors: list[float]
    repeat: int
    propensity: Floats
    means: Floats
    effect: Effect


def _cross_fit(
    name: str,
    sample: Sample,
    folds: Folds,
    propensities: Sequence[HeldOut],
    outcomes: Sequence[HeldOut],
    target: Target,
) -> _CrossFit:
    def one(repeat: int) -> tuple[Floats, Floats, Effect]:
        propensity, means = gather(propensities, folds, repeat), gather(outcomes, folds, repeat)
        clipped = target.clipped(propensity)
        effect = estimators.augmented(Response.of(sample), clipped, means, target.estimand)
        return propensity, means, effect

    values, errors = [], []
    for repeat in range(len(folds)):
        last = one(repeat)
        values.append(last[2].value)
        errors.append(std_error(last[2].influence, sample.clusters))
    ranked = np.argsort(values, kind="stable")
    middle = int(min(ranked[(len(ranked) - 1) // 2], ranked[len(ranked) // 2]))
    chosen = last if middle == len(folds) - 1 else one(middle)
    return _CrossFit(combine_splits(name, values, errors), values, errors, middle, *chosen)


def _whole_sample_effects(
    sample: Sample, model: IndexModel | None, crossed: _CrossFit, target: Target
) -> tuple[dict[str, Effect], Floats]:
    """The estimators that use the propensity fitted on all rows, and that propensity. A learner
    has no such fit, so its cross-fitted propensity stands in."""
    data, fit, propensity, effects = Response.of(sample), None, crossed.propensity, {}
    if model is not None:
        fit = Linearization(Assignment.of(sample).rows(model.whitening), model.point)
        propensity = fit.fitted
    clipped = target.clipped(propensity)
    if fit is not None and target.estimand != "att":
        effects["residual"] = estimators.residual(
            data, clipped, target.estimand, target.centre, fit
        )
    effects["weighted"] = estimators.weighted(data, clipped, target.estimand, fit)
    return effects, propensity


def _table(sample: Sample, estimates: Sequence[Estimate], headline: str) -> tuple[Estimate, ...]:
    """The headline first. A comparison with no usable error is left out."""
    smallest = 1e-9 * sample.outcome.std() / np.sqrt(sample.n)
    usable = {e.name: e for e in estimates if smallest < e.std_error < np.inf}
    if headline not in usable:
        raise InputError(
            f"The treatment and covariates determine {sample.names['outcome']!r} exactly, so no "
            "error can be estimated. Remove any covariate that is computed from the outcome."
        )
    order = (headline, "augmented", "residual", "augmented_logit")
    return (*(usable.pop(name) for name in order if name in usable), *usable.values())


def _row_values(
    sample: Sample, propensity: Floats, influence: Floats, crossed: _CrossFit, estimand: Estimand
) -> dict[str, np.ndarray]:
    treated = sample.roles["treatment"]
    weights = sample.weights * estimators.balancing_weights(treated, propensity, estimand)
    arms = treated.astype(np.intp)
    return {
        "propensity": propensity,
        "weight": weights * (np.bincount(arms) / np.bincount(arms, weights))[arms],
        "influence": influence,
        "untreated_mean": crossed.means[0],
        "treated_mean": crossed.means[1],
    }


def final(
    sample: Sample,
    target: Target,
    folds: Folds,
    logit: Logit,
    model: IndexModel | Logit | None,
    regressions: tuple[ArmRegression, ...],
    propensities: Sequence[HeldOut],
    logits: Sequence[HeldOut],
    outcomes: Sequence[HeldOut],
) -> Fit:
    """Every estimate. `model` is the propensity fitted on all rows, unless that is a learner."""
    data, plain = Response.of(sample), isinstance(model, Logit)
    index = model.model if isinstance(model, Logit) else model
    crossed = baseline = _cross_fit("augmented", sample, folds, propensities, outcomes, target)
    if not plain:
        baseline = _cross_fit("augmented_logit", sample, folds, logits, outcomes, target)
    effects, whole = _whole_sample_effects(sample, index, crossed, target)
    raw, effect = crossed.propensity, crossed.effect
    if target.estimator == "residual":
        raw, effect = whole, effects["residual"]
    propensity = target.clipped(raw)
    effects["regression_adjusted"] = estimators.regression_adjusted(
        data, regressions, propensity, target.estimand
    )
    effects["raw_difference"] = estimators.raw_difference(data)
    others = [
        Estimate(k, e.value, std_error(e.influence, sample.clusters)) for k, e in effects.items()
    ]
    table = _table(sample, [crossed.estimate, baseline.estimate, *others], target.estimator)
    sums = cluster_sums(effect.influence, sample.clusters)
    influence = effect.influence * (table[0].std_error / np.linalg.norm(sums))
    rows = _row_values(sample, propensity, influence, crossed, target.estimand)
    rows["fold"] = folds[crossed.repeat] + 1
    found = findings.merged(
        findings.overlap(sample, raw, rows["weight"], target.estimand, target.bounds),
        findings.propensity_model(logit, index, propensities, plain),
        findings.out_of_fold_fit(sample, crossed.propensity, baseline.propensity, crossed.means),
        findings.splits(crossed.values, crossed.errors, target.estimator),
    )
    return Fit(table, rescale(sums, table[0].std_error)[:, None], found, rows=rows)
