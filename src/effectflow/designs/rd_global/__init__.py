"""Regression discontinuity at the root-n rate.

Mukherjee, Banerjee and Ritov (2021), "Regression discontinuity design: estimating the treatment
effect with standard parametric rate". See docs/methods/rd_global.md.
"""

from effectflow.designs.cutoff import Rule
from effectflow.designs.protocol import Design, Plan
from effectflow.designs.rd_global import figures, stages
from effectflow.designs.rd_global.identification import check, knot_intervals
from effectflow.designs.rd_global.problem import standardized
from effectflow.designs.rd_global.rotation import Tuning
from effectflow.schemas.rd_global import RDGlobalSettings
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample
from effectflow.stages import Stage


def plan(sample: Sample, settings: RDGlobalSettings) -> Plan:
    """Split, fit the nuisances of each rotation, then solve the stacked regressions."""
    rule = Rule.of(settings)

    tuning = Tuning(knot_intervals(sample, settings), settings.trim, settings.variance == "local")
    problem = Stage("standardize", standardized, sample, rule)
    folds = Stage("split", stages.split, sample.without_outcome(), settings.repeats, settings.seed)
    nuisances = [
        Stage(f"nuisance: fold {fold + 1}", stages.nuisance, problem, folds, fold, tuning)
        for fold in range(3)
    ]
    final = Stage("final", stages.final, sample, problem, folds, nuisances)
    return Plan(
        final,
        diagnostics=[
            Stage("diagnostics: spline", figures.spline, sample, problem, tuning),
        ],
        resample=(stages.resample, (problem, folds, nuisances, final, tuning)),
    )


def describe(sample: Sample, settings: RDGlobalSettings) -> Narrative:
    """The study in words."""
    score, outcome = sample.names["score"], sample.names["outcome"]
    return Narrative(
        effect=f"The effect on {outcome} of having {score} {Rule.of(settings).side()}",
        assumptions=(
            "The effect is the same for everyone, near the cutoff or far from it.",
            f"The covariates predict {score}, and enter it and {outcome} linearly.",
            f"What they leave unexplained in {score} and {outcome} is independent of them.",
            "Nothing but the treatment changes at the cutoff.",
        ),
        method="The effect was estimated by the root-n regression discontinuity method of "
        "Mukherjee, Banerjee and Ritov (2021). Three folds rotate through regressing the score on "
        "its covariates, fitting a cubic spline in that residual, and solving a stacked "
        f"regression with {settings.variance} variance weights. The estimate is the median over "
        f"{settings.repeats} random splits, and its sandwich standard error counts their spread "
        "(Chernozhukov et al. 2018).",
        citations=(
            "Mukherjee, D., Banerjee, M. and Ritov, Y. (2021). Regression discontinuity design: "
            "estimating the treatment effect with standard parametric rate.",
            "Chernozhukov, V. et al. (2018). Double/debiased machine learning for treatment and "
            "structural parameters. The Econometrics Journal 21(1).",
        ),
    )


DESIGN = Design(RDGlobalSettings, check, plan, describe, starter="rd_global.linear")
