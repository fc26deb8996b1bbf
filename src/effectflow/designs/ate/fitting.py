"""Which stages fit the propensity and the outcome models, for each choice of settings.

None reads `estimand` or `clip`, so changing those refits nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from effectflow.designs.ate import levels
from effectflow.designs.ate.checks import logit_fits
from effectflow.designs.ate.diagnostics.adequacy import propensity_checks
from effectflow.designs.ate.estimators import ARMS, response
from effectflow.learners.estimators import gives_probabilities
from effectflow.learners.index.single_index import IndexModel, index_of, logit_of
from effectflow.learners.interface import is_stack
from effectflow.learners.training import Training
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions, cross_fit, supplied
from effectflow.scores.folds import Folds, Splitting, split_arms, usual_repeats
from effectflow.scores.levels import with_levels, without_levels
from effectflow.stages import Stage

_MEANS = ("untreated_mean", "treated_mean")


@dataclass(frozen=True)
class Models:
    """The outputs that the later stages read. `index` is the logit or single index fitted to all
    the rows of `assignment`, and `logits` are a plain logit's predictions, to compare with."""

    propensity: Predictions
    outcomes: Predictions
    within: levels.Within | None
    folds: Stage[Folds] | None = None
    assignment: Training | None = None
    index: IndexModel | None = None
    logits: Predictions | None = None
    checks: list[Findings] = field(default_factory=list)


def _assignment(sample: Sample) -> Training:
    covariates, treated = sample.covariates("propensity_covariates"), sample.roles["treatment"]
    return Training.of(covariates, treated, ARMS, sample.weights, sample.clusters)


def _known(sample: Sample, settings: ATESettings) -> Predictions:
    """An experiment's own propensity, which is the same in every split."""
    chance = np.full(sample.n, sample.roles.get("known_propensity", settings.known_propensity))
    return supplied(_assignment(sample), {"known_propensity": chance})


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
    data, learner, within = response(sample), settings.learner, _within(sample, "covariates")
    counts = (settings.folds, settings.repeats or usual_repeats(sample), settings.seed)
    folds = Stage("split", "", split_arms, data.arms, ARMS, sample.clusters, *counts)
    splitting, learned = Splitting(folds, settings.folds, settings.seed), data
    if within is not None and (isinstance(learner, str) or not gives_probabilities(learner)):
        learned = Stage("nuisance", "outcome less its levels", _less_levels, data, within).output
    means = cross_fit("outcome", learned, splitting, learner).output
    outcomes = with_levels("outcome", means, data, sample.covariates())
    if settings.known_propensity is not None:
        return Models(_known(sample, settings), outcomes, within, folds)
    return _with_propensity(sample, settings, splitting, outcomes, within)


def _with_propensity(
    sample: Sample,
    settings: ATESettings,
    splitting: Splitting,
    outcomes: Predictions,
    within: levels.Within | None,
) -> Models:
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
    return Models(found, outcomes, within, splitting.stage, data, index, logits, checks)


def needs(sample: Sample, settings: ATESettings) -> dict[str, Literal["probability", "mean"]]:
    """The predictions that can be made elsewhere: the chance of treatment, and each arm's mean."""
    if settings.estimator == "residual":
        raise InputError(
            "estimator: residual takes its error from the propensity's likelihood, so it can't "
            "use predictions made elsewhere. Use estimator: augmented."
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
    return Models(propensity, outcomes, _within(sample, "covariates"))
