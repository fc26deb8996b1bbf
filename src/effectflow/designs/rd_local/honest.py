"""The local linear estimate, with an interval that allows for its worst-case bias.

Armstrong and Kolesár (2018), "Optimal inference in a class of regression models".
"""

from dataclasses import replace

import numpy as np

from effectflow.designs.discontinuity import tuning
from effectflow.designs.discontinuity.window import Window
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
        pilot = pilot or tune(replace(problem, terms=problem.terms.only([])), method).bandwidth
        assert pilot is not None
        window = Window(sides, method.bandwidth or max(pilot, smallest), method.kernel)
        targets = targets - problem.terms.combine(problem.adjustment(window)[0].coefficients)
    curvature = method.curvature or tuple(tuning.rule_of_thumb(sides, targets).tolist())
    if method.bandwidth:
        return replace(method, curvature=curvature)
    window = tuning.pilot_window(sides, targets[0])
    contrast = np.ones(1)
    if problem.fuzzy:
        change, take_up = targets[:, window.rows] @ window.jump_weights()
        contrast = np.array([1, -change / take_up if abs(take_up) > 1e-9 else 0])
    variances = tuning.pilot_variances(window, contrast @ targets)
    bound = float(np.abs(contrast) @ curvature)
    bandwidth = tuning.Tradeoff(sides, method.kernel).shortest(bound, variances, smallest)
    return replace(method, curvature=curvature, bandwidth=bandwidth)


def estimate(problem: Problem, method: Method, pilot: float | None = None) -> Local:
    """The jump in the outcome or, in a fuzzy design, its ratio to the jump in the treatment."""
    method = tune(problem, method, pilot)
    assert method.bandwidth is not None and method.curvature is not None
    window = Window(problem.sides, method.bandwidth, method.kernel)
    found, adjusted = problem.adjustment(window)
    weights, bias = found.weights, window.bias_per_curvature(found.weights)
    jumps = (adjusted - adjusted[:, :1]) @ weights
    value, contrast, first_stage = float(jumps[0]), np.ones(1), None
    if problem.fuzzy:
        refuse_no_first_stage(window, problem.targets[1, window.rows], jumps[1])
        error = float(window.std_errors(weights, adjusted[1:])[0])
        first_stage = Estimate("first_stage", float(jumps[1]), error, bias * method.curvature[1])
        value /= first_stage.value
        contrast = np.array([1, -value]) / first_stage.value  # the delta method
    combined = contrast @ adjusted
    residuals = window.residuals(combined)
    refuse_exact_fit(window, problem.targets[0, window.rows], residuals / contrast[0])
    influence = weights * residuals
    error, residual_error = _errors(window, weights, combined, influence)
    return Local(
        (Estimate("honest", value, error, bias * float(np.abs(contrast) @ method.curvature)),),
        method,
        found,
        window.rows,
        weights,
        influence * (error / residual_error),
        first_stage,
        {"residual_std_error": residual_error},
    )


def _errors(
    window: Window, weights: Floats, values: Floats, influence: Floats
) -> tuple[float, float]:
    """The standard error and the residual-based one, unless the first is only rounding."""
    error = float(window.std_errors(weights, values[None])[0])
    if error > 1e-6 * np.linalg.norm(influence):
        return error, float(np.linalg.norm(window.cluster_sums(influence)))
    cause = (
        "each side's rows are in one cluster. Use a finer 'cluster' or a larger 'bandwidth'"
        if window.sides.clustered
        else "rows with the same score have the same outcome. If they are copies of one unit, "
        "keep one of each, or name the unit under 'cluster'"
    )
    raise InputError(
        f"No error can be estimated within {window.bandwidth:.6g} of the cutoff: {cause}."
    )
