"""The model's estimate at false cutoffs, each from the rows of one true side alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.discontinuity.placebos import false_cutoffs, placebo_findings
from effectflow.designs.discontinuity.sides import split_sides
from effectflow.designs.discontinuity.trials import Trial, attempt
from effectflow.designs.rd_global.checks import MIN_SIDE_ROWS
from effectflow.designs.rd_global.equations import cross_products
from effectflow.designs.rd_global.noise import (
    Regression,
    Serial,
    cluster_factor,
    estimate_weights,
    widening,
)
from effectflow.designs.rd_global.problem import Problem
from effectflow.designs.rd_global.rotation import (
    FirstStage,
    Tuning,
    UnidentifiedError,
    fit_nuisance,
    outcome_influence,
    solve,
)
from effectflow.designs.rd_global.specification.search import LIMIT
from effectflow.inference.errors import std_error
from effectflow.schemas.arrays import Bools, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.sample import Sample

_UNIDENTIFIED = "A change there can't be told apart from the covariates and the score's residual."


def placebos(
    sample: Sample, rule: Rule, problem: Problem, tuning: Tuning, serial: Serial, small_sample: bool
) -> list[Trial]:
    """The score's regression keeps all rows, since one side's would bias it. The terms b'(eta) Z
    take up its error, so that one regression on a side does the work of the three folds."""
    score, cutoffs = sample.roles["score"], false_cutoffs(sample, split_sides(sample, rule))
    try:
        fitted = fit_nuisance(problem.rows.scoring_gram(), problem.rows, tuning)
    except UnidentifiedError:
        return [Trial(cutoff, not_run=_UNIDENTIFIED) for cutoff in cutoffs]

    def at(cutoff: float) -> Estimate:
        side = problem.treated == rule.assigned(np.array([cutoff]))
        past = replace(rule, cutoff=cutoff).assigned(score)
        return _change(problem, fitted, side, past, serial, small_sample)

    return [attempt(cutoff, at) for cutoff in cutoffs]


def _change(
    problem: Problem,
    fitted: FirstStage,
    side: Bools,
    past: Bools,
    serial: Serial,
    small_sample: bool,
) -> Estimate:
    index = np.flatnonzero(side)
    rows, step = problem.rows.take(index), past[index]
    fewest = min(step.sum(), len(step) - step.sum())
    if fewest < MIN_SIDE_ROWS:
        raise InputError(f"One side would have {fewest:,} rows, and needs {MIN_SIDE_ROWS}.")
    rows.linear[1] = step
    gram = cross_products(rows, fitted.equation)
    if (units := _units(problem, index)) - problem.loose_levels(index) < 2 * len(gram):
        raise InputError(f"A side of {units:,} rows or clusters is too small for the model.")
    try:
        solution = solve(gram[1:, 1:], gram[1:, 0], 1)
    except UnidentifiedError:
        raise InputError(_UNIDENTIFIED) from None
    influence, clusters = (
        outcome_influence(rows, fitted.equation, solution),
        problem.clusters[index],
    )
    regressions = [Regression(index, fitted.equation, influence)]
    weights = estimate_weights(problem, regressions)
    found = widening(problem, regressions, weights, serial, small_sample)
    error = std_error(influence.terms[0], clusters) * cluster_factor(clusters) * found.inflation
    error *= np.sqrt(units / (units - len(gram)))
    value, freedom = solution.effect * problem.scale, found.degrees_of_freedom
    return Estimate("placebo", value, float(error * problem.scale), degrees_of_freedom=freedom)


def _units(problem: Problem, index: Ints) -> int:
    """How many rows there are, counting once those of a cluster that share a score."""
    if not problem.clustered:
        return len(index)
    return len(np.unique(problem.clusters[index] + 1j * problem.offset[index]))


def read_placebos(trials: Sequence[Trial], rule: Rule, level: float) -> Findings:
    """The placebos test the same model as its other checks do, and so at their limit."""
    remedy = (
        "The model finds an effect where no treatment starts, so part of the estimate may be "
        "spurious too. Check for another rule at that score, and follow the checks of the model, "
        "or use design: rd_local."
    )
    return placebo_findings(trials, rule, level, remedy, LIMIT)
