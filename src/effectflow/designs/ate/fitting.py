"""Which stages fit the propensity and the outcome models, for each choice of settings."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from effectflow.designs.ate import levels, nuisances
from effectflow.designs.ate.checks import logit_fits
from effectflow.designs.ate.diagnostics import adequacy, prediction
from effectflow.designs.ate.nuisances import Assignment, HeldOut, Predictions, Response
from effectflow.learners.estimators import gives_probabilities
from effectflow.learners.index.single_index import IndexModel
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.fits import Findings
from effectflow.schemas.sample import Sample
from effectflow.scores.folds import Folds
from effectflow.stages import Stage

Predicted = Stage[Predictions] | Predictions
_MOST_REPEATS = 5
_REPEATED_ROWS = 100_000  # by default, the repeats together cover about this many
_FEW_CLUSTERS = 100


@dataclass(frozen=True)
class Fitted:
    """What the later stages read. `model` is the logit or single index fitted to all the rows of
    `assignment`, and `logits` are a plain logit's predictions, to compare with."""

    folds: Stage[Folds] | None
    propensity: Predicted
    outcomes: Predicted
    within: Stage[levels.Within] | None = None
    assignment: Stage[Assignment] | Assignment | None = None
    model: Stage[IndexModel] | None = None
    logits: Predicted | None = None
    checks: list[Stage[Findings]] = field(default_factory=list)


def repeats(sample: Sample, settings: ATESettings) -> int:
    """The split matters less as the rows grow, unless they lie in few clusters."""
    least = 3 if sample.clusters.max() < _FEW_CLUSTERS else 1
    return settings.repeats or min(max(_REPEATED_ROWS // sample.n, least), _MOST_REPEATS)


def known(sample: Sample, settings: ATESettings) -> Predictions:
    """An experiment's own propensity, which is the same in every split."""
    chance = sample.roles.get("known_propensity", settings.known_propensity)
    return Predictions(np.full((1, sample.n), chance))


def within_regression(sample: Sample, setting: str) -> Stage[levels.Within] | None:
    """The regression with a list's fixed effects, if it has any."""
    if not sample.covariates(setting).absorbed:
        return None
    return Stage("nuisance", f"fixed effects in {setting}", levels.regression, sample, setting)


def propensity_in_levels(sample: Sample, found: Predicted, name: str = "propensity") -> Predicted:
    """The predictions, with any fixed effects added."""
    if not (codes := tuple(sample.covariates("propensity_covariates").absorbed_codes)):
        return found
    arguments = (found, sample.roles["treatment"], sample.weights, codes)
    return Stage(
        "nuisance", f"{name}, with fixed effects", nuisances.propensity_in_levels, *arguments
    )


def outcomes_in_levels(sample: Sample, found: Predicted) -> Predicted:
    """The predictions, with any fixed effects added."""
    if not (codes := tuple(sample.covariates().absorbed_codes)):
        return found
    name = "outcome, with fixed effects"
    return Stage("nuisance", name, nuisances.outcomes_in_levels, found, Response.of(sample), codes)


class _Fitter:
    """Lays out the nuisance stages around one set of folds."""

    def __init__(self, sample: Sample, settings: ATESettings) -> None:
        self.sample, self.settings = sample, settings
        counts = (settings.folds, repeats(sample, settings), settings.seed)
        treated = sample.roles["treatment"]
        self.folds = Stage("split", "", nuisances.split, treated, sample.clusters, *counts)
        self.within = within_regression(sample, "covariates")

    def _by_fold(
        self, name: str, function: Callable[..., HeldOut], data: Any, *rest: Any
    ) -> Stage[Predictions]:
        """A stage per fold, which fits that fold's model in every repeat, and one to join them."""
        parts = [
            Stage("nuisance", f"{name}, fold {fold + 1}", function, data, self.folds, fold, *rest)
            for fold in range(self.settings.folds)
        ]
        return Stage("nuisance", f"{name}", nuisances.gather, parts, self.folds)

    def outcomes(self) -> Fitted:
        """The outcome models, beside a propensity that is yet to be filled in."""
        sample, learner, seed = self.sample, self.settings.learner, self.settings.seed
        data: Any = Response.of(sample)
        classifier = not isinstance(learner, str) and gives_probabilities(learner)
        if self.within is not None and not classifier:
            data = Stage(
                "nuisance", "outcome less its levels", nuisances.less_levels, data, self.within
            )
        if learner == "auto":
            arguments = (data, sample.clusters, self.folds, seed)
            found = Stage("nuisance", "outcome, stacked", nuisances.stacked_outcomes, *arguments)
        else:
            found = self._by_fold("outcome", nuisances.outcome_fold, data, learner, seed)
        name = "outcome checks"
        checks = Stage("nuisance", name, prediction.outcome_calibration, sample, found, learner)
        outcomes = outcomes_in_levels(sample, found)
        blank = Predictions(np.empty(0))
        return Fitted(self.folds, blank, outcomes, self.within, checks=[checks] * classifier)

    def _assignment(self) -> Stage[Assignment] | Assignment:
        data, within = Assignment.of(self.sample), self.within
        if self.settings.propensity_covariates is not None:
            within = within_regression(self.sample, "propensity_covariates")
        if within is None:
            return data
        return Stage("nuisance", "covariates with levels", nuisances.with_levels, data, within)

    def with_propensity(self, fitted: Fitted) -> Fitted:
        """The propensity, and whichever of the logit and the single index the rows can support."""
        sample, settings, data = self.sample, self.settings, self._assignment()
        auto, checks = settings.propensity == "auto", list(fitted.checks)
        model = index = logits = None
        if logit_fits(sample, settings):
            logit = Stage("nuisance", "logit, all rows", nuisances.logit, data)
            logits = self._by_fold("logit", nuisances.index_fold, data, logit)
            if settings.logit:
                model, index, logits = logit, logits, None
            elif auto or settings.parametric:
                name = "single index, all rows"
                model = Stage("nuisance", name, nuisances.index_model, data, logit, settings.degree)
                index = self._by_fold("single index", nuisances.index_fold, data, model)
            # In a stack, a member that fails merely loses its weight.
            relied = settings.parametric or settings.estimator == "residual"
            arguments = (data, logit, model, index, settings.logit, relied)
            checks.append(
                Stage("nuisance", "propensity checks", adequacy.propensity_checks, *arguments)
            )
        if auto:
            name = "propensity, stacked"
            found = Stage(
                "nuisance",
                name,
                nuisances.stacked_propensity,
                data,
                self.folds,
                index,
                settings.seed,
            )
        else:
            learning = (data, settings.propensity, settings.seed)
            found = index or self._by_fold("propensity", nuisances.learner_fold, *learning)
        if not isinstance(settings.propensity, str):
            name, check = "propensity calibration", prediction.propensity_calibration
            checks.append(Stage("nuisance", name, check, data, found, settings.propensity))
        return replace(
            fitted,
            propensity=propensity_in_levels(sample, found),
            assignment=data,
            model=model,
            logits=logits and propensity_in_levels(sample, logits, "logit"),
            checks=checks,
        )


def fit_models(sample: Sample, settings: ATESettings) -> Fitted:
    """Split, and fit the propensity and the outcome models around each fold."""
    fitter = _Fitter(sample, settings)
    if settings.known_propensity is not None:
        return replace(fitter.outcomes(), propensity=known(sample, settings))
    return fitter.with_propensity(fitter.outcomes())
