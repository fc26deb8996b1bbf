"""An `rd_local` study in words."""

from collections.abc import Iterator

from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.discontinuity.serial import may_be_series, series_of
from effectflow.designs.discontinuity.sides import split_doughnut
from effectflow.designs.rd_local.covariates.levels import as_fitted, many_levels
from effectflow.designs.rd_local.covariates.terms import has_covariates
from effectflow.designs.rd_local.learning import FOLDS
from effectflow.inference.rare_events import two_values
from effectflow.schemas.learners import learner_name
from effectflow.schemas.rd_local import RDLocalSettings
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample

_PENALTIES = {
    "plugin": "the plug-in penalty of Belloni, Chernozhukov and Hansen",
    "bootstrap": "the bootstrap penalty of Lederer and Vogt",
    "cv": "a cross-validated penalty",
}
_SELECTION = (
    "Kreiß, A. and Rothe, C. (2022). Inference in regression discontinuity designs with "
    "high-dimensional covariates."
)
_HONEST = (
    "Armstrong, T. B. and Kolesár, M. (2018). Optimal inference in a class of regression models. "
    "Econometrica 86."
)
_ROBUST = (
    "Calonico, S., Cattaneo, M. D. and Titiunik, R. (2014). Robust nonparametric confidence "
    "intervals for regression-discontinuity designs. Econometrica 82."
)
_FUZZY = (
    "Noack, C. and Rothe, C. (2024). Bias-aware inference in fuzzy regression discontinuity "
    "designs. Econometrica."
)
_LEARNED = (
    "Noack, C., Olma, T. and Rothe, C. (2024). Flexible covariate adjustments in regression "
    "discontinuity designs."
)


def describe(sample: Sample, settings: RDLocalSettings) -> Narrative:
    """The effect, what it rests on, and how it was estimated."""
    sample = as_fitted(sample, settings)
    adjusted = has_covariates(sample)
    return Narrative(
        effect=_effect(sample, settings),
        assumptions=_assumptions(sample, settings, adjusted),
        method=" ".join(_method(sample, settings, adjusted)),
        citations=(
            *([_SELECTION] if adjusted else []),
            *([_LEARNED] if adjusted and settings.learner is not None else []),
            _HONEST if settings.inference == "honest" else _ROBUST,
            *([_FUZZY] if settings.treatment is not None else []),
        ),
    )


def _effect(sample: Sample, settings: RDLocalSettings) -> str:
    score, outcome, side = sample.names["score"], sample.names["outcome"], Rule.of(settings).side()
    if settings.treatment is not None:
        whom = "at the kink" if settings.kink else "among those whom the cutoff moves"
        unit = "" if "treatment" in sample.levels else "one more unit of "
        treatment = unit + sample.names["treatment"]
        return f"The effect on {outcome} of {treatment}, {whom} ({score} {side}),"
    if settings.kink:
        return f"The change in the slope of {outcome} on having {score} {side}, at the cutoff,"
    return f"The effect on {outcome} of having {score} {side}, at the cutoff,"


def _assumptions(sample: Sample, settings: RDLocalSettings, adjusted: bool) -> tuple[str, ...]:
    score, outcome = sample.names["score"], sample.names["outcome"]
    found = [
        f"Nothing but the treatment {'bends' if settings.kink else 'changes'} at the cutoff.",
        f"No one can place their {score} precisely on one side of the cutoff.",
    ]
    if settings.inference == "honest":
        found.append(
            f"On each side, the second derivative of the mean of {outcome} in {score} is within "
            "the curvature bound. The data cannot confirm that bound."
        )
    else:
        found.append(f"On each side, the mean of {outcome} is smooth in {score}.")
    if adjusted:
        few = ", and only a few of them matter" if settings.learner is None else ""
        found.append(f"The covariates were fixed before treatment{few}.")
    if settings.doughnut is not None:
        found.append("The rows outside the doughnut would lead smoothly up to the cutoff.")
    if settings.treatment is not None:
        found.append(
            f"The cutoff moves {sample.names['treatment']} in one direction only, and affects "
            f"{outcome} through nothing else."
        )
    return tuple(found)


def _method(sample: Sample, settings: RDLocalSettings, adjusted: bool) -> Iterator[str]:
    rule = Rule.of(settings)
    fit = "quadratic" if settings.kink else "linear"
    ratio = ", as the ratio of the changes in the outcome and the treatment"
    yield (
        f"The effect was estimated by local {fit} regression with the {settings.kernel} kernel"
        f"{ratio if settings.treatment is not None else ''}."
    )
    if settings.doughnut is not None:
        yield f"Rows within {rule.length(settings.doughnut)} of the cutoff were left out."
    if adjusted:
        yield from _adjustment(settings)
    if settings.absorbs and (names := [item.name for item in many_levels(sample)]):
        yield (
            f"The effects of the levels of {' and of '.join(names)}, each estimated from the "
            "level's other rows, entered as a covariate wherever the score varies within them."
        )
    yield from _interval(settings, rule)
    yield from _errors(sample, settings, rule)


def _adjustment(settings: RDLocalSettings) -> Iterator[str]:
    if settings.selection == "none" or not settings.covariates:
        yield "Every covariate entered linearly."
    else:
        yield (
            "Covariates were selected by a kernel-weighted Lasso with "
            f"{_PENALTIES[settings.selection]} (Kreiß and Rothe 2022)."
        )
    if settings.learner is not None:
        name = learner_name(settings.learner)
        model = "a stack of models" if name == "auto" else f"a learner ({name})"
        yield (
            f"The fit also adjusted for the predictions of {model} from the covariates, "
            f"cross-fitted in {FOLDS} folds (Noack, Olma and Rothe 2024)."
        )


def _interval(settings: RDLocalSettings, rule: Rule) -> Iterator[str]:
    if settings.inference == "robust":
        yield (
            "The estimate is bias-corrected, and its robust interval counts the noise in that "
            "correction (Calonico, Cattaneo and Titiunik 2014)."
        )
    else:
        bound = "a given bound" if settings.curvature else "a rule-of-thumb bound"
        yield (
            f"The interval allows for the worst bias under {bound} on the second derivative "
            "(Armstrong and Kolesár 2018)."
        )
    if settings.bandwidth:
        yield f"The bandwidth was set to {rule.length(settings.bandwidth)}."
    elif settings.inference == "honest":
        yield "The bandwidth makes the 95% interval shortest."
    if settings.treatment is not None:
        yield (
            "Unless the first stage is strong, the interval holds every effect that an "
            "Anderson-Rubin test does not reject (Noack and Rothe 2024)."
        )


def _errors(sample: Sample, settings: RDLocalSettings, rule: Rule) -> Iterator[str]:
    corrected = settings.small_sample
    sharp_jump = settings.treatment is None and not settings.kink
    if corrected and sharp_jump and two_values(sample.outcome):
        yield "If a side has few events, the interval combines Wilson's limits (Newcombe's method)."
    if corrected and sample.clustered:
        yield "Clustered errors have Bell and McCaffrey's small-sample correction."
    if (
        corrected
        and may_be_series(sample)
        and series_of(split_doughnut(sample, rule, settings.doughnut))
    ):
        yield "Errors allow for any serial correlation that an autoregression finds."
