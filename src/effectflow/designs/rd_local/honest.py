"""The local linear estimate, with an interval that allows for its worst-case bias.

Armstrong and Kolesár (2018), "Optimal inference in a class of regression models".
"""

from dataclasses import replace

import numpy as np

from effectflow.designs.discontinuity import tuning
from effectflow.designs.discontinuity.window import Window
from effectflow.designs.rd_local.fuzzy import fuzzy_rows, ratio_of
from effectflow.designs.rd_local.problem import (
    Local,
    Method,
    Problem,
    refuse_exact_fit,
    refuse_no_first_stage,
)
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate


def tune(problem: Problem, method: Method, pilot: float | None = None) -> Method:
    """Fill in the curvature and the bandwidth.

    With covariates, both are chosen for the targets less the covariates' part, which is
    estimated within the `pilot` bandwidth.
    """
    if method.bandwidth and method.curvature:
        return method
    sides, targets = problem.sides, problem.targets
    smallest = tuning.smallest_bandwidth(sides, method.rows_needed(len(problem.terms)))
    if len(problem.terms):
        bare = replace(problem, terms=problem.terms.only([]))
        pilot = pilot or tune(bare, method.for_pilot()).bandwidth
        assert pilot is not None
        window = Window(sides, method.bandwidth or max(pilot, smallest), method.kernel)
        targets = problem.adjusted(problem.adjustment(window)[0])
    curvature = method.curvature or tuple(tuning.rule_of_thumb(sides, targets).tolist())
    if method.bandwidth:
        return replace(method, curvature=curvature)
    window = tuning.pilot_window(sides, targets[0])
    contrast = np.ones(1)
    if problem.fuzzy:
        change, take_up = targets[:, window.rows] @ window.jump_weights()
        contrast = np.array([1, -change / take_up if abs(take_up) > 1e-9 else 0])
    combined = contrast @ targets
    variances = tuning.pilot_variances(window, combined)
    if method.small_sample:
        variances *= tuning.serial_inflation(window, combined)
    bound = float(np.abs(contrast) @ curvature)
    bandwidth = tuning.Tradeoff(sides, method.kernel).shortest(bound, variances, smallest)
    return replace(method, curvature=curvature, bandwidth=bandwidth)


def estimate(problem: Problem, method: Method, pilot: float | None = None) -> Local:
    """The jump in the outcome or, in a fuzzy design, its ratio to the jump in the treatment."""
    method = tune(problem, method, pilot)
    assert method.bandwidth is not None and method.curvature is not None
    window = Window(problem.sides, method.bandwidth, method.kernel)
    found, adjusted = problem.adjustment(window)
    weights = found.weights
    jumps = (adjusted - adjusted[:, :1]) @ weights
    biases = window.bias_per_curvature(weights) * np.array(method.curvature)
    value, contrast = float(jumps[0]), np.ones(1)
    if problem.fuzzy:
        refuse_no_first_stage(window, problem.targets[1, window.rows], jumps[1])
        value /= float(jumps[1])
        contrast = np.array([1, -value]) / jumps[1]  # the delta method
    residuals = window.residuals(contrast @ adjusted)
    refuse_exact_fit(window, problem.targets[0, window.rows], residuals / contrast[0])
    influence = weights * residuals
    noise = problem.noise(window, weights, found, contrast, method.small_sample)
    plain = _residual_error(window, influence, noise.error() / noise.serial)
    bias = float(np.abs(contrast) @ biases)
    estimates = (Estimate("honest", value, noise.error(), bias, noise.freedom),)
    ratio = ratio_of(jumps, biases, noise) if problem.fuzzy else None
    return Local(
        fuzzy_rows(estimates, ratio) if ratio else estimates,
        method,
        found,
        window.rows,
        weights,
        influence * (noise.error() / plain),
        ratio,
        {"residual_std_error": plain},
    )


def _residual_error(window: Window, influence: Floats, error: float) -> float:
    """The error from residuals, unless it or the reported one is only rounding."""
    plain = float(np.linalg.norm(window.cluster_sums(influence)))
    if min(error, plain) > 1e-6 * np.linalg.norm(influence):
        return plain
    cause = (
        "each side's rows are in one cluster. Use a finer 'cluster' or a larger 'bandwidth'"
        if window.sides.clustered
        else "rows with the same score have the same outcome. If they are copies of one unit, "
        "keep one of each, or name the unit under 'cluster'"
    )
    raise InputError(f"No error can be estimated within {window.extent}: {cause}.")
