"""Which stages fit the propensity and the outcome models, for each choice of settings.

None reads `clip`, and only a quantile's models read `estimand`, so changing those refits nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from effectflow.designs.ate import broken_line, estimators, levels
from effectflow.designs.ate.checks import logit_fits, needs_no_model
from effectflow.designs.ate.diagnostics.adequacy import propensity_checks
from effectflow.designs.ate.estimators import arm_names, response
from effectflow.designs.ate.known import stated_chances
from effectflow.designs.ate.metrics import Distribution, Ratios
from effectflow.learners.estimators import gives_probabilities
from effectflow.learners.index.single_index import IndexModel, index_of, logit_of
from effectflow.learners.interface import is_stack
from effectflow.learners.training import Training
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.ate import ATESettings, Estimand
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions, constant, cross_fit, supplied
from effectflow.scores.folds import Folds, Splitting, split_arms, usual_repeats
from effectflow.scores.levels import with_levels, without_levels
from effectflow.scores.support import DEFAULT_CLIP
from effectflow.stages import Stage

_MEANS = ("untreated_mean", "treated_mean")


@dataclass(frozen=True)
class Assignment:
    """The models of the treatment. `index` is the logit or single index fitted to all the rows of
    `assignment`, and `logits` are a plain logit's predictions, to compare with."""

    propensity: Predictions
    assignment: Training | None = None
    index: IndexModel | None = None
    logits: Predictions | None = None
    checks: list[Findings] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Models(Assignment):
    """The outputs that the later stages read."""

    outcomes: Predictions
    within: levels.Within | None
    folds: Stage[Folds] | None = None


def _assignment(sample: Sample) -> Training:
    covariates, treated = sample.covariates("propensity_covariates"), sample.roles["treatment"]
    return Training.of(covariates, treated, arm_names(sample), sample.weights, sample.clusters)


def _known(sample: Sample, settings: ATESettings) -> Predictions:
    """An experiment's own propensity, which is the same in every split."""
    chances = stated_chances(sample, settings)
    values = np.broadcast_to(chances, (1, sample.n, chances.shape[1]))
    return Predictions("supplied", values, _assignment(sample).loss(values))


def _within(sample: Sample, setting: str) -> levels.Within | None:
    """The regression with a list's fixed effects, if it has any."""
    if not sample.covariates(setting).absorbed:
        return None
    label = f"fixed effects in {setting}"
    return Stage("nuisance", label, levels.regression, sample, setting).output


def _less_levels(data: Training, within: levels.Within) -> Training:
    own = within.treatment_levels if data.target is None else within.outcome_levels
    return without_levels(data, own)


def fit_models(sample: Sample, settings: ATESettings) -> Models:
    """Split, and fit the propensity and the outcome models around each fold."""
    data, within, splitting = response(sample), _within(sample, "covariates"), None
    if not needs_no_model(sample, settings):
        counts = (settings.folds, settings.repeats or usual_repeats(sample), settings.seed)
        folds = Stage("split", "", split_arms, data.arms, data.names, sample.clusters, *counts)
        splitting = Splitting(folds, settings.folds, settings.seed)
    if settings.known_propensity is not None:
        found = Assignment(_known(sample, settings))
    elif splitting is None:
        found = Assignment(constant(_assignment(sample)))
    elif len(data.names) > 2:
        found = Assignment(_several_arms(sample, settings, splitting))
    else:
        found = _two_arms(sample, settings, splitting, within)
    if (share := settings.quantile) is not None:
        asked = (data, found.propensity, settings.estimand, share)
        data = Stage("nuisance", "rows below the quantile", _below_quantile, *asked).output
    outcomes = _means("outcome", sample, data, settings, splitting, within)
    if (amounts := sample.roles.get("denominator")) is not None:
        data = replace(data, target=amounts)
        below = _means("denominator", sample, data, settings, splitting, within)
        outcomes = Stage("nuisance", "outcome and denominator", _ratios, outcomes, below).output
    return Models(
        outcomes=outcomes,
        within=within,
        folds=splitting.stage if splitting else None,
        **vars(found),
    )


def _means(
    label: str,
    sample: Sample,
    data: Training,
    settings: ATESettings,
    splitting: Splitting | None,
    within: levels.Within | None,
) -> Predictions:
    """Each arm's mean of the target, given the covariates."""
    if splitting is None:
        return Stage("nuisance", f"{label}, by arm", constant, data).output
    learned, learner = data, settings.learner
    if within is not None and (isinstance(learner, str) or not gives_probabilities(learner)):
        learned = Stage("nuisance", "outcome less its levels", _less_levels, data, within).output
    if broken_line.serves(sample, settings):
        fit, folds = broken_line.broken_line, splitting.stage.output
        means = Stage("nuisance", f"{label}, broken line", fit, learned, folds).output
    else:
        means = cross_fit(label, learned, splitting, learner).output
    return with_levels(label, means, data, sample.covariates())


def _ratios(outcomes: Predictions, below: Predictions) -> Predictions:
    return Ratios(**vars(outcomes), denominators=below.values)


def _below_quantile(
    data: Training, propensity: Predictions, estimand: Estimand, share: float
) -> Training:
    """The target of a quantile's models: whether a row is at or below its arm's weighted quantile.

    A first guess will do, because the estimate is insensitive to small errors in these models.
    """
    chances = np.maximum(propensity.values[0], DEFAULT_CLIP / 10)
    guesses = []
    for arm in range(len(data.names)):
        weights = estimators.balancing_shares(data, chances, estimand, max(arm, 1))
        spread = Distribution.of(data.y, weights * (data.arms == arm))
        guesses.append(spread.values[spread.place(share)])
    return replace(data, target=(data.y <= np.take(guesses, data.arms)).astype(float))


def _several_arms(sample: Sample, settings: ATESettings, splitting: Splitting) -> Predictions:
    """One model of every arm's chance, with the multinomial logit in the single index's place.

    It sees the arms in order of first appearance, so that choosing the headline changes nothing.
    """
    data = _assignment(sample)
    order = np.argsort(np.unique(data.arms, return_index=True)[1])
    places, names = np.argsort(order), tuple(data.names[arm] for arm in order)
    learner = "linear" if settings.parametric else settings.propensity
    found = cross_fit(
        "propensity", replace(data, arms=places[data.arms], names=names), splitting, learner
    )
    return Stage("nuisance", "propensity, by arm", _reordered, found.output, places).output


def _reordered(found: Predictions, columns: Ints) -> Predictions:
    return replace(found, values=found.values[..., columns])


def _two_arms(
    sample: Sample, settings: ATESettings, splitting: Splitting, within: levels.Within | None
) -> Assignment:
    """The propensity, and whichever of the logit and the single index the rows can support."""
    data = plain = _assignment(sample)
    own = (
        within
        if settings.propensity_covariates is None
        else _within(sample, "propensity_covariates")
    )
    if own is not None:
        data = Stage("nuisance", "covariates with levels", _less_levels, plain, own).output
    auto, checks = is_stack(settings.propensity), []
    index = found = logits = None
    if logit_fits(sample, settings):
        logit = Stage("nuisance", "logit, all rows", logit_of, data).output
        logits = cross_fit("logit", data, splitting, logit).output
        if settings.logit:
            index, found, logits = logit, logits, None
        elif auto or settings.parametric:
            label = "single index, all rows"
            index = Stage("nuisance", label, index_of, data, logit, settings.degree).output
            found = cross_fit("single index", data, splitting, index).output
        # In a stack, a member that fails merely loses its weight.
        relied = settings.parametric or settings.estimator == "residual"
        asked = (data, logit, index, found, settings.logit, relied)
        checks.append(Stage("nuisance", "propensity checks", propensity_checks, *asked).output)
    if auto or found is None:
        member = None if found is None else ("single_index", found)
        found = cross_fit("propensity", data, splitting, settings.propensity, member=member).output
    covariates = sample.covariates("propensity_covariates")
    found = with_levels("propensity", found, plain, covariates)
    logits = logits and with_levels("logit", logits, plain, covariates)
    return Assignment(found, data, index, logits, checks)


def needs(sample: Sample, settings: ATESettings) -> dict[str, Literal["probability", "mean"]]:
    """The predictions that can be made elsewhere: the chance of treatment, and each arm's mean."""
    if settings.estimator == "residual":
        raise InputError(
            "estimator: residual takes its error from the propensity's likelihood, so it can't "
            "use predictions made elsewhere. Use estimator: augmented."
        )
    if len(arm_names(sample)) > 2 or not settings.plain_mean:
        raise InputError(
            "'predictions' are for the means of two arms. With more arms, a 'denominator' or a "
            "'quantile', leave them out, and give your model as 'learner'."
        )
    means: dict[str, Literal["probability", "mean"]] = dict.fromkeys(_MEANS, "mean")
    return {"propensity": "probability", **means} if settings.known_propensity is None else means


def supplied_models(sample: Sample, settings: ATESettings, given: Mapping[str, Floats]) -> Models:
    """Predictions that were made elsewhere. Fixed effects are added as to any learner's."""
    if settings.known_propensity is None:
        data, covariates = _assignment(sample), sample.covariates("propensity_covariates")
        propensity = supplied(data, {"propensity": given["propensity"]})
        propensity = with_levels("propensity", propensity, data, covariates)
    else:
        propensity = _known(sample, settings)
    data = response(sample)
    means = supplied(data, {name: given[name] for name in _MEANS})
    outcomes = with_levels("outcome", means, data, sample.covariates())
    return Models(propensity, outcomes=outcomes, within=_within(sample, "covariates"))
