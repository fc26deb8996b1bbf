"""Regression discontinuity at the root-n rate.

Mukherjee, Banerjee and Ritov (2021), "Regression discontinuity design: estimating the treatment
effect with standard parametric rate". See docs/methods/rd_global.md.
"""

from typing import Any

from effectflow.designs.cutoff import Rule
from effectflow.designs.discontinuity.balance import balance_findings
from effectflow.designs.discontinuity.density import density_test
from effectflow.designs.protocol import Design, Plan
from effectflow.designs.rd_global import checks, figures, stages
from effectflow.designs.rd_global.identification import check, knot_intervals
from effectflow.designs.rd_global.planting import plant
from effectflow.designs.rd_global.problem import standardized
from effectflow.designs.rd_global.rotation import Tuning
from effectflow.schemas.fits import Findings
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
    local = Stage("diagnostics: local estimate", checks.local_fit, sample, rule)
    fitted = (sample, problem, folds, tuning, final)
    return Plan(
        final,
        comparisons=[Stage("diagnostics: compare with local", checks.compare, final, local)],
        diagnostics=[
            *_cutoff_checks(sample, rule, local, settings.level),
            Stage("diagnostics: spline", figures.spline, sample, problem, tuning),
            _sensitivity("knots", tuning.intervals, fitted, settings.level),
            _sensitivity("trim", tuning.trim, fitted, settings.level),
        ],
        resample=(stages.resample, (problem, folds, nuisances, final, tuning)),
    )


def _cutoff_checks(
    sample: Sample, rule: Rule, local: Stage[Any], level: float
) -> list[Stage[Findings]]:
    changes = Stage("diagnostics: balance", checks.balance, sample, rule, local)
    return [
        Stage("diagnostics: binned means", checks.local_chart, sample, rule, local),
        Stage("diagnostics: density", density_test, sample.without_outcome(), rule),
        Stage("diagnostics: read balance", balance_findings, changes, level),
    ]


def _sensitivity(
    setting: str, used: float, fitted: tuple[Any, ...], level: float
) -> Stage[Findings]:
    trials = Stage(f"diagnostics: {setting}", checks.over_setting, setting, *fitted)
    return Stage(f"diagnostics: read {setting}", checks.read_setting, setting, trials, used, level)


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


DESIGN = Design(RDGlobalSettings, check, plan, describe, starter="rd_global.linear", plant=plant)
