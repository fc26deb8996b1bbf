"""An `rd_global` study in words."""

from collections.abc import Iterator

from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.rd_global.nuisances import refits_draws, repeats_of
from effectflow.designs.rd_global.specification.findings import only_in_score
from effectflow.designs.rd_global.terms.selection import Model
from effectflow.schemas.errors import listing
from effectflow.schemas.rd_global import CurvedExpansion, RDGlobalSettings
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample

_PENALTIES = {"plugin": "plug-in", "bootstrap": "bootstrap", "cv": "cross-validated"}


def describe(sample: Sample, settings: RDGlobalSettings) -> Narrative:
    """The study in words."""
    score, outcome, model = sample.names["score"], sample.names["outcome"], Model.of(settings)
    effect = f"The effect on {outcome} of having {score} {Rule.of(settings).side()}"
    return Narrative(
        effect=effect + ", at the cutoff," * model.varying,
        assumptions=tuple(_assumptions(sample, model)),
        method=" ".join(_method(sample, settings, model)),
        citations=(
            "Mukherjee, D., Banerjee, M. and Ritov, Y. (2021). Regression discontinuity design: "
            "estimating the treatment effect with standard parametric rate.",
            "Chernozhukov, V. et al. (2018). Double/debiased machine learning for treatment and "
            "structural parameters. The Econometrics Journal 21(1).",
        ),
    )


def _assumptions(sample: Sample, model: Model) -> Iterator[str]:
    score, outcome = sample.names["score"], sample.names["outcome"]
    if model.varying:
        yield f"The effect is a smooth curve in {score}, and otherwise the same for everyone."
    else:
        yield "The effect is the same for everyone, near the cutoff or far from it."
    form = f"through {_kinds(model.expansion)}" if model.expansion else "linearly"
    yield f"The covariates predict {score}, and enter it and {outcome} {form}."
    if model.selects:
        yield "Only a few of the covariates matter much."
    if excluded := only_in_score(sample):
        verb = "affects" if len(excluded) == 1 else "affect"
        yield (
            f"{listing(excluded)}, listed only in 'score_covariates', {verb} {outcome} through "
            "nothing but the treatment."
        )
    yield f"What the covariates leave unexplained in {score} and {outcome} is independent of them."
    yield "Nothing but the treatment changes at the cutoff."


def _kinds(expansion: CurvedExpansion) -> str:
    kinds = {
        "cubic splines": expansion.splines,
        f"powers up to {expansion.powers}": expansion.powers > 1,
        "sine and cosine waves": expansion.fourier,
        "pairwise products": expansion.interactions,
    }
    *first, last = ["linear terms", *(words for words, used in kinds.items() if used)]
    return f"{', '.join(first)} and {last}"


def _method(sample: Sample, settings: RDGlobalSettings, model: Model) -> Iterator[str]:
    yield (
        "The effect was estimated by the root-n regression discontinuity method of Mukherjee, "
        "Banerjee and Ritov (2021). Three folds rotate through regressing the score on its "
        "covariates, fitting a cubic spline in that residual, and solving a stacked regression "
        f"with {settings.variance} variance weights."
    )
    if model.varying:
        yield (
            "The effect was modelled as a cubic spline in the treated rows' distance from the "
            "cutoff, and is reported at the cutoff."
        )
    if model.expansion:
        yield f"The covariates entered through {_kinds(model.expansion)}."
    if model.selects:
        yield (
            f"A Lasso with the {_PENALTIES[str(model.selection)]} penalty chose the terms that "
            "predict the score, the treatment or the outcome, and these were refitted unpenalised."
        )
    elif model.expansion and model.selection is None:
        thinned = ", and the outcome's products" * model.expansion.interactions
        yield f"A Lasso with the plug-in penalty chose the score's added terms{thinned}."
    if absorbed := sample.covariates().absorbed:
        yield f"Fixed effects were absorbed for {listing(one.name for one in absorbed)}."
    repeats = repeats_of(sample, settings)
    splits = f"the median over {repeats} random splits, and its sandwich standard error "
    splits += "counts their spread (Chernozhukov et al. 2018)"
    single = "from one random split, with a sandwich standard error"
    yield f"The estimate is {splits if repeats > 1 else single}."
    if settings.bootstrap and not refits_draws(sample, settings):
        yield "The bootstrap drew multipliers for the influence values, and refitted nothing."
    if settings.small_sample and (sample.clustered or "weights" in sample.names):
        yield "The error has Bell and McCaffrey's correction, and the interval uses Student's t."
    if settings.diagnostics:
        yield "The model's assumptions were checked by robust score tests of added terms."
