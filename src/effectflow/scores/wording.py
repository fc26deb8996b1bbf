"""The sentences in which designs describe what the core did."""

from effectflow.schemas.layout import INSTRUMENTS, SECOND_CLUSTER
from effectflow.schemas.learners import Learner, learner_name
from effectflow.schemas.sample import Sample
from effectflow.schemas.scores import CrossFitSettings, SlopeSettings
from effectflow.scores.folds import usual_repeats

CROSS_FITTING = (
    "Chernozhukov, V. et al. (2018). Double/debiased machine learning for treatment and "
    "structural parameters. The Econometrics Journal 21(1)."
)
CORRECTED = "The interval has a small-sample correction after Bell and McCaffrey"
_MODELS = {
    "auto": "a stacked average of a constant, ridge regressions with screened curves, steps and "
    "interactions, and boosted trees, weighted by their out-of-fold loss",
    "linear": "linear regression",
    "lasso": "a cross-validated Lasso",
    "forest": "a random forest",
    "boosting": "gradient boosting",
}


def model(learner: Learner) -> str:
    """A learner, as the object of "modelled by"."""
    name = learner_name(learner)
    return _MODELS.get("auto" if name == "fixed_stack" else name, name)


def repeated(count: int) -> list[str]:
    """A sentence on the splits, if there were several."""
    sentence = (
        f"The estimate is the median over {count} random splits, and its standard error counts "
        "their spread."
    )
    return [sentence] * (count > 1)


def nuisances(
    subject: str, sample: Sample, settings: CrossFitSettings, learner: Learner, supplied: bool
) -> list[str]:
    """Sentences on where the models that `subject` names came from, if there were any."""
    if supplied:
        return [f"{subject} were out-of-fold predictions that the analyst supplied."]
    if not sample.covariates().names:
        return []
    sentence = (
        f"{subject} were modelled by {model(learner)}, cross-fitted over {settings.folds} folds "
        "(Chernozhukov et al. 2018)."
    )
    return [sentence, *repeated(settings.repeats or usual_repeats(sample))]


def fixed_effects(sample: Sample) -> list[str]:
    """A sentence on the absorbed categories, if there are any."""
    sets = [own for setting, own in sample.covariate_sets.items() if setting != INSTRUMENTS]
    absorbed = dict.fromkeys(item.name for each in sets for item in each.absorbed)
    sentence = (
        f"Each level of {' and of '.join(absorbed)} had its own intercept, fitted on all of its "
        "rows."
    )
    return [sentence] * bool(absorbed)


def given(sample: Sample) -> str:
    """What is held fixed, as the end of a clause."""
    covariates = sample.covariates()
    parts = ["covariates"] * bool(covariates.names) + ["fixed effects"] * bool(covariates.absorbed)
    return f", given the {' and '.join(parts)}" if parts else ""


def slope_models(
    subject: str, sample: Sample, settings: SlopeSettings, supplied: bool
) -> list[str]:
    """Sentences on how a slope was adjusted."""
    sentences = ["The covariates entered linearly."] * bool(sample.covariates().names)
    if supplied or settings.learns(sample):
        sentences = nuisances(subject, sample, settings, settings.nuisance, supplied)
    return sentences + fixed_effects(sample)


def errors(sample: Sample, settings: CrossFitSettings) -> list[str]:
    """Sentences on two-way clustering and on the small-sample correction, where they apply."""
    two_way = "Its variance adds those of the two ways of clustering, less that of their pairs."
    return [two_way] * (SECOND_CLUSTER in sample.names) + [f"{CORRECTED}."] * settings.small_sample
