"""The sentences in which designs describe what the core did."""

from effectflow.schemas.learners import Learner, learner_name
from effectflow.schemas.sample import Sample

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
    return _MODELS.get(learner_name(learner), learner_name(learner))


def repeated(count: int) -> list[str]:
    """A sentence on the splits, if there were several."""
    sentence = (
        f"The estimate is the median over {count} random splits, and its standard error counts "
        "their spread."
    )
    return [sentence] * (count > 1)


def fixed_effects(sample: Sample) -> list[str]:
    """A sentence on the absorbed categories, if there are any."""
    sets = sample.covariate_sets.values()
    absorbed = dict.fromkeys(item.name for each in sets for item in each.absorbed)
    sentence = (
        f"Each level of {' and of '.join(absorbed)} had its own intercept, fitted on all of its "
        "rows."
    )
    return [sentence] * bool(absorbed)
