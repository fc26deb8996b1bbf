"""An `ate` study in words."""

from collections.abc import Mapping

from effectflow.designs.ate import broken_line
from effectflow.designs.ate.checks import logit_fits, lone_treated_cluster, needs_no_model
from effectflow.designs.ate.estimators import Target
from effectflow.inference.permutation import ASSUMPTION
from effectflow.numerics.linear import two_values
from effectflow.schemas.ate import ATESettings, metric_name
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
    target = Target.of(sample, settings)
    if len(target.floors) > 2:
        floor = round(max(target.floors), 11)
        return f", with chances raised to at most {floor:g} where smaller" if floor else ""
    low, high = (round(bound, 11) for bound in target.bounds)
    return f", clipped to [{low:g}, {high:g}]" if low > 0 or high < 1 else ""


def _propensity(sample: Sample, settings: ATESettings) -> str:
    clipped = _clipping(sample, settings)
    if (known := settings.known_propensity) is not None:
        stated = known if isinstance(known, Mapping) else {"": known}
        value = ", ".join(
            (f"given in {chance}" if isinstance(chance, str) else f"{chance:g}")
            + (f" for {arm}" if arm else "")
            for arm, chance in stated.items()
        )
        return f"The propensity was known by design: {value}{clipped}."
    if len(sample.levels["treatment"]) > 2:
        model = "a multinomial logit" if settings.parametric else wording.model(settings.propensity)
        return f"Each arm's chance came from {model}{clipped}."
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
    two = len(sample.levels["treatment"]) == 2 and not needs_no_model(sample, settings)
    return estimated and two and logit_fits(sample, settings)


def _estimator(sample: Sample, settings: ATESettings) -> list[str]:
    propensity = _propensity(sample, settings)
    if needs_no_model(sample, settings):
        plain = "The effect was estimated as the difference between the arms, with no model"
        known = settings.known_propensity is not None
        return (
            [f"{plain}, under inverse propensity weights.", propensity] if known else [f"{plain}."]
        )
    if settings.estimator == "residual":
        absorbed = sample.covariates("propensity_covariates").absorbed
        known = settings.known_propensity is not None or bool(absorbed)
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
    if broken_line.serves(sample, settings):
        model = "a line in each bin of the covariate"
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


def _metric(sample: Sample, settings: ATESettings) -> list[str]:
    said = []
    if settings.denominator is not None:
        said.append(
            f"In each arm the mean of {sample.names['outcome']} was divided by that of "
            f"{sample.names['denominator']}, with an error by the delta method."
        )
    if settings.quantile is not None:
        said.append(
            "In each arm the quantile is the inverse of the estimated distribution function, with "
            "an error from the inverse of that function's interval, after Woodruff."
        )
    if (count := len(sample.levels["treatment"]) - 1) > 1:
        said.append(
            f"Each of the {count} treatments was compared with the same control, with intervals "
            "that hold one by one and intervals that hold jointly."
        )
    if settings.targeting:
        said.append(
            "Each row's effect was modelled by a stack of R-learners (Nie and Wager), and tested "
            "by scoring each of five folds with a model trained on those before it."
        )
    return said


def _method(sample: Sample, settings: ATESettings, supplied: bool) -> str:
    sentences = (_supplied if supplied else _estimator)(sample, settings)
    sentences += _metric(sample, settings) + wording.fixed_effects(sample)
    if lone_treated_cluster(sample):
        sentences.append("The interval permutes the untreated clusters, after Conley and Taber.")
    elif settings.small_sample:
        rate = settings.plain_mean and two_values(sample.outcome)
        rare = ", and uses Wilson's limits if events are few" if rate else ""
        sentences.append(f"{wording.CORRECTED}{rare}.")
    return " ".join(sentences)


def method_in_sums(sample: Sample, settings: ATESettings) -> str:
    """The estimator without its models, for data in partitions."""
    sentences = _estimator(sample, settings)
    if not needs_no_model(sample, settings):
        chances = f"The propensity was modelled{_clipping(sample, settings)}."
        sentences = [
            "The effect was estimated by augmented inverse propensity weighting with normalised "
            "weights.",
            chances if settings.known_propensity is None else _propensity(sample, settings),
        ]
    return " ".join(sentences + _metric(sample, settings))


def describe(sample: Sample, settings: ATESettings, supplied: bool = False) -> Narrative:
    """The study in words. With `supplied`, its predictions were made elsewhere."""
    treatment, outcome = sample.names["treatment"], sample.names["outcome"]
    untreated, treated = sample.levels["treatment"][:2]
    population, support = _POPULATIONS[settings.estimand]
    residual = settings.estimator == "residual"
    modelled = "The propensity model is right."
    if not residual and settings.estimand != "overlap":
        modelled = "The propensity model or the outcome models are right."
    unconfounded = f"The covariates include everything that affects both {treatment} and {outcome}."
    plain = needs_no_model(sample, settings) and not supplied
    if settings.known_propensity is not None or plain:
        how = (
            "or as good as at random"
            if settings.known_propensity is None
            else "with the stated chances"
        )
        unconfounded = f"{treatment} was assigned at random, {how}."
        modelled = "No rows were lost for a reason that depends on their arm."
    two = len(sample.levels["treatment"]) == 2
    index = (settings.propensity == "single_index" and two and not plain) or _stacks_index(
        sample, settings
    )
    metric = metric_name(outcome, sample.names.get("denominator"), settings.quantile)
    cited = {
        _SINGLE_INDEX: residual or (index and not supplied),
        wording.CROSS_FITTING: not (residual or plain),
    }
    cited[_SENSITIVITY] = settings.diagnostics and two and settings.plain_mean
    return Narrative(
        effect=f"The {'average ' * settings.plain_mean}effect of {treatment} ({treated} against "
        f"{untreated}) on {metric}{population}",
        assumptions=(
            unconfounded,
            *[f"No covariate is itself affected by {treatment}."] * (not plain),
            support,
            modelled,
            "One row's treatment doesn't affect another's outcome.",
            *[ASSUMPTION] * lone_treated_cluster(sample),
        ),
        method=_method(sample, settings, supplied),
        citations=tuple(citation for citation, used in cited.items() if used),
    )
