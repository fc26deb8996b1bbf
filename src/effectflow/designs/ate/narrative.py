"""An `ate` study in words."""

from effectflow.designs.ate.checks import logit_fits, lone_treated_cluster
from effectflow.designs.ate.estimators import Target
from effectflow.inference.permutation import ASSUMPTION
from effectflow.numerics.linear import two_values
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample
from effectflow.scores import wording
from effectflow.scores.folds import usual_repeats

_POPULATIONS = {
    "ate": ("", "Everyone had some chance of being treated, and some chance of not being."),
    "att": (" among the treated", "Everyone treated had some chance of not being treated."),
    "overlap": (
        ", weighted toward those who could be in either arm,",
        "Some people had a real chance of being in either arm; the effect describes them.",
    ),
}
_SINGLE_INDEX = (
    "Huang, D., Gao, J. and Oka, T. Semiparametric single-index estimation for average "
    "treatment effects."
)
_SENSITIVITY = 'Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis. "Long story short".'


def _clipping(sample: Sample, settings: ATESettings) -> str:
    low, high = (round(bound, 11) for bound in Target.of(sample, settings).bounds)
    return f", clipped to [{low:g}, {high:g}]" if low > 0 or high < 1 else ""


def _propensity(sample: Sample, settings: ATESettings) -> str:
    clipped = _clipping(sample, settings)
    if (known := settings.known_propensity) is not None:
        value = f"given in {known}" if isinstance(known, str) else f"{known:g}"
        return f"The propensity was known by design: {value}{clipped}."
    degree = f"degree {settings.degree}" if settings.degree else "cross-validated degree"
    index = f"a single-index model with a Hermite link of {degree} (Huang, Gao and Oka)"
    model = "a logit" if settings.logit else index
    if _stacks_index(sample, settings) and settings.estimator != "residual":
        model = f"{wording.model('auto')}, with {index} as a further member"
    elif not settings.parametric and settings.estimator != "residual":
        model = wording.model(settings.propensity)
    return f"The propensity came from {model}{clipped}."


def _stacks_index(sample: Sample, settings: ATESettings) -> bool:
    estimated = settings.propensity in ("auto", "fixed_stack") and settings.known_propensity is None
    return estimated and logit_fits(sample, settings)


def _estimator(sample: Sample, settings: ATESettings) -> list[str]:
    propensity = _propensity(sample, settings)
    if settings.estimator == "residual":
        absorbed = sample.covariates("propensity_covariates").absorbed
        known = settings.known_propensity is not None or absorbed
        return [
            f"The effect was estimated by regressing the {'centred ' if settings.centre else ''}"
            "outcome on the treatment less its propensity, as in equation "
            f"({2 if settings.estimand == 'ate' else 1}) of Huang, Gao and Oka.",
            propensity,
            "The sandwich standard error "
            + ("takes it as known." if known else "allows for its estimation."),
        ]
    same = settings.learner == settings.propensity == "auto" and settings.known_propensity is None
    model = "a stack of the same kind" if same else wording.model(settings.learner)
    return [
        "The effect was estimated by augmented inverse propensity weighting with normalised "
        f"weights, cross-fitted over {settings.folds} folds (Chernozhukov et al. 2018).",
        propensity,
        f"Each arm's outcome was modelled by {model}.",
        *wording.repeated(settings.repeats or usual_repeats(sample)),
    ]


def _supplied(sample: Sample, settings: ATESettings) -> list[str]:
    given = "out-of-fold predictions that the analyst supplied"
    propensity = f"The propensities were {given}{_clipping(sample, settings)}."
    return [
        "The effect was estimated by augmented inverse propensity weighting with normalised "
        "weights (Chernozhukov et al. 2018).",
        propensity if settings.known_propensity is None else _propensity(sample, settings),
        f"Each arm's mean outcomes were {given}.",
    ]


def _method(sample: Sample, settings: ATESettings, supplied: bool) -> str:
    sentences = (_supplied if supplied else _estimator)(sample, settings)
    sentences += wording.fixed_effects(sample)
    if lone_treated_cluster(sample):
        sentences.append("The interval permutes the untreated clusters, after Conley and Taber.")
    elif settings.small_sample:
        rare = ", and uses Wilson's limits if events are few" if two_values(sample.outcome) else ""
        sentences.append(f"{wording.CORRECTED}{rare}.")
    return " ".join(sentences)


def describe(sample: Sample, settings: ATESettings, supplied: bool = False) -> Narrative:
    """The study in words. With `supplied`, its predictions were made elsewhere."""
    treatment, outcome = sample.names["treatment"], sample.names["outcome"]
    untreated, treated = sample.levels["treatment"]
    population, support = _POPULATIONS[settings.estimand]
    residual = settings.estimator == "residual"
    modelled = "The propensity model is right."
    if not residual and settings.estimand != "overlap":
        modelled = "The propensity model or the outcome models are right."
    unconfounded = f"The covariates include everything that affects both {treatment} and {outcome}."
    if settings.known_propensity is not None:
        unconfounded = f"{treatment} was assigned at random, with the stated chances."
        modelled = "No rows were lost for a reason that depends on their arm."
    index = settings.propensity == "single_index" or _stacks_index(sample, settings)
    cited = {
        _SINGLE_INDEX: residual or (index and not supplied),
        wording.CROSS_FITTING: not residual,
    }
    cited[_SENSITIVITY] = settings.diagnostics
    return Narrative(
        effect=f"The average effect of {treatment} ({treated} against {untreated}) on "
        f"{outcome}{population}",
        assumptions=(
            unconfounded,
            f"No covariate is itself affected by {treatment}.",
            support,
            modelled,
            "One row's treatment doesn't affect another's outcome.",
            *[ASSUMPTION] * lone_treated_cluster(sample),
        ),
        method=_method(sample, settings, supplied),
        citations=tuple(citation for citation, used in cited.items() if used),
    )
