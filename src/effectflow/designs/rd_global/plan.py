"""The stages of an `rd_global` study, and what each waits for."""

from typing import Any

import numpy as np

from effectflow.designs.discontinuity.balance import balance_findings
from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.discontinuity.density import density_test
from effectflow.designs.discontinuity.figures import binned_findings
from effectflow.designs.protocol import Plan
from effectflow.designs.rd_global import diagnostics, figures
from effectflow.designs.rd_global.checks import knot_intervals
from effectflow.designs.rd_global.effect_curve import curve_findings
from effectflow.designs.rd_global.final import final
from effectflow.designs.rd_global.noise import serial_noise
from effectflow.designs.rd_global.nuisances import (
    nuisance,
    refits_draws,
    repeats_of,
    split,
    tuning_of,
)
from effectflow.designs.rd_global.problem import standardized
from effectflow.designs.rd_global.resampling import resample
from effectflow.designs.rd_global.specification.findings import Setup, codes_due, read_model
from effectflow.designs.rd_global.specification.placebos import placebos, read_placebos
from effectflow.designs.rd_global.specification.search import judge_model
from effectflow.designs.rd_global.terms.selection import Model
from effectflow.designs.rd_local import textbook
from effectflow.schemas.fits import Findings
from effectflow.schemas.rd_global import RDGlobalSettings
from effectflow.schemas.sample import Sample
from effectflow.stages import Stage

_FOR_SPREAD = 11
_SKIPPABLE = ("local_disagrees", "placebo_effect", "density_jump", "covariate_jump")


def plan(sample: Sample, settings: RDGlobalSettings) -> Plan:
    """Split, fit the nuisances of each rotation, then solve the stacked regressions."""
    rule, tuning, level = Rule.of(settings), tuning_of(sample, settings), settings.level
    repeats, splits = repeats_of(sample, settings), _splits(sample, settings)
    counted = repeats if splits > repeats else None
    problem = Stage(
        "nuisance", "standardize", standardized, sample, rule, Model.of(settings), counted
    ).output
    dealt = Stage("split", "", split, sample.without_outcome(), splits, settings.seed)
    folds = dealt.output
    nuisances = [
        Stage("nuisance", f"fold {fold + 1}", nuisance, problem, folds, fold, tuning).output
        for fold in range(3)
    ]
    serial = Stage("nuisance", "series", serial_noise, sample, rule, problem, tuning).output
    noise = (serial, settings.small_sample)
    stage = Stage("final", "", final, sample, problem, folds, nuisances, *noise)
    fit = stage.output
    local = Stage(
        "diagnostics", "local estimate", diagnostics.local_fit, sample, rule, noise[1]
    ).output
    false = Stage(
        "diagnostics", "placebo cutoffs", placebos, sample, rule, problem, tuning, *noise
    ).output
    fitted = (sample, problem, folds, tuning, nuisances, fit, *noise)
    curve = Stage("summary", "effect curve", curve_findings, sample, rule, problem, fit, level)
    draws = (resample, (problem, folds, nuisances, fit, tuning))
    return Plan(
        stage,
        comparisons=[
            _model_test(sample, settings, (problem, tuning, serial), local),
            Stage("diagnostics", "compare with local", diagnostics.compare, fit, local),
        ],
        diagnostics=[
            *_cutoff_checks(sample, rule, local, level),
            Stage("diagnostics", "read placebo cutoffs", read_placebos, false, rule, level),
            Stage("diagnostics", "spline", figures.spline, sample, rule, problem, tuning),
            _sensitivity("knots", tuning.intervals, fitted, level),
            _sensitivity("trim", tuning.trim, fitted, level),
        ],
        resample=draws if refits_draws(sample, settings) else None,
        summaries=[curve] if settings.effect == "varying" else [],
        skippable=(*codes_due(sample), *_SKIPPABLE),
        folds=dealt,
    )


def _splits(sample: Sample, settings: RDGlobalSettings) -> int:
    """When the score belongs to the cluster, a fold sees few scores, and much of the error comes
    from the split. So its spread is measured on enough splits, however few the study asks for."""
    score = sample.roles["score"]
    own = np.empty(int(sample.clusters.max()) + 1)
    own[sample.clusters] = score
    shared = len(own) < sample.n and np.array_equal(own[sample.clusters], score)
    return max(repeats_of(sample, settings), _FOR_SPREAD if shared and settings.small_sample else 1)


def _model_test(
    sample: Sample, settings: RDGlobalSettings, fitted: tuple[Any, Any, Any], local: Any
) -> Stage[Findings]:
    splines = settings.expand.splines if settings.expand else 0
    test = Stage("diagnostics", "model test", judge_model, *fitted, splines).output
    both = tuple(dict.fromkeys([*settings.covariates, *(settings.score_covariates or ())]))
    setup = Setup(Model.of(settings), knot_intervals(sample, settings), both)
    read = (test, sample, setup, local, settings.level)
    return Stage("diagnostics", "read model test", read_model, *read)


def _cutoff_checks(sample: Sample, rule: Rule, local: Any, level: float) -> list[Stage[Findings]]:
    changes = Stage("diagnostics", "balance", diagnostics.balance, sample, rule, local).output
    plots = Stage("diagnostics", "binned means", diagnostics.local_chart, sample, rule, local)
    usual = Stage("diagnostics", "textbook", diagnostics.textbook_fits, sample, rule, local)
    return [
        Stage("diagnostics", "read textbook", textbook.findings, usual.output, level),
        Stage("diagnostics", "read binned means", binned_findings, plots.output, level),
        Stage("diagnostics", "density", density_test, sample.without_outcome(), rule),
        Stage("diagnostics", "read balance", balance_findings, changes, level),
    ]


def _sensitivity(
    setting: str, used: float, fitted: tuple[Any, ...], level: float
) -> Stage[Findings]:
    trials = Stage("diagnostics", setting, diagnostics.over_setting, setting, *fitted).output
    return Stage(
        "diagnostics", f"read {setting}", diagnostics.read_setting, setting, trials, used, level
    )
