"""An `ate` study in words."""

from effectflow.designs.ate.estimators import FLOOR, clip_bounds
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.learners import learner_name
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample

_POPULATIONS = {
    "ate": ("", "Everyone had some chance of being treated, and some chance of not being."),
    "att": (" among the treated", "Everyone treated had some chance of not being treated."),
    "overlap": (
        ", weighted toward those who could be in either arm,",
        "Some people had a real chance of being in either arm; the effect describes them.",
    ),
}
_MODELS = {
    "linear": "linear regression",
    "lasso": "a cross-validated Lasso",
    "forest": "a random forest",
    "boosting": "gradient boosting",
}
_SINGLE_INDEX = (
    "Huang, D., Gao, J. and Oka, T. Semiparametric single-index estimation for average "
    "treatment effects."
)
_CROSS_FITTING = (
    "Chernozhukov, V. et al. (2018). Double/debiased machine learning for treatment and "
    "structural parameters. The Econometrics Journal 21(1)."
)


def _model(learner: object) -> str:
    return _MODELS.get(learner_name(learner), learner_name(learner))


def _propensity(settings: ATESettings) -> str:
    if settings.logit:
        return "a logit"
    if not settings.parametric:
        return _model(settings.propensity)
    degree = f"degree {settings.degree}" if settings.degree else "cross-validated degree"
    return f"a single-index model with a Hermite link of {degree} (Huang, Gao and Oka)"


def _method(settings: ATESettings) -> str:
    low, high = (round(bound, 11) for bound in clip_bounds(settings.estimand, settings.clip))
    clipped = f", clipped to [{low:g}, {high:g}]" if low > FLOOR or high < 1 else ""
    propensity = f"The propensity came from {_propensity(settings)}{clipped}."
    if settings.estimator == "residual":
        return (
            f"The effect was estimated by regressing the {'centred ' if settings.centre else ''}"
            "outcome on the treatment less its propensity, as in equation "
            f"({2 if settings.estimand == 'ate' else 1}) of Huang, Gao and Oka. {propensity} The "
            "sandwich standard error allows for its estimation."
        )
    splits = (
        f" The estimate is the median over {settings.repeats} random splits, and its standard "
        "error counts their spread."
    )
    return (
        "The effect was estimated by augmented inverse propensity weighting with normalised "
        f"weights, cross-fitted over {settings.folds} folds (Chernozhukov et al. 2018). "
        f"{propensity} Each arm's outcome was modelled by {_model(settings.learner)}."
        + (splits if settings.repeats > 1 else "")
    )


def describe(sample: Sample, settings: ATESettings) -> Narrative:
    """The study in words."""
    treatment, outcome = sample.names["treatment"], sample.names["outcome"]
    untreated, treated = sample.levels["treatment"]
    population, support = _POPULATIONS[settings.estimand]
    residual = settings.estimator == "residual"
    modelled = "The propensity model is right."
    if not residual and settings.estimand != "overlap":
        modelled = "The propensity model or the outcome models are right."
    cited = {_SINGLE_INDEX: residual or settings.propensity == "single_index"}
    cited[_CROSS_FITTING] = not residual
    return Narrative(
        effect=f"The average effect of {treatment} ({treated} against {untreated}) on "
        f"{outcome}{population}",
        assumptions=(
            f"The covariates include everything that affects both {treatment} and {outcome}.",
            f"No covariate is itself affected by {treatment}.",
            support,
            modelled,
            "One row's treatment doesn't affect another's outcome.",
        ),
        method=_method(settings),
        citations=tuple(citation for citation, used in cited.items() if used),
    )
