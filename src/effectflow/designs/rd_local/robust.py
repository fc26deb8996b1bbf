"""Robust bias-corrected intervals, and kinks, through `rdrobust`.

Calonico, Cattaneo and Titiunik (2014), "Robust nonparametric confidence intervals for
regression-discontinuity designs".
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from effectflow.designs.discontinuity.extras import INSTALL, call, installed
from effectflow.designs.discontinuity.noise import Noise
from effectflow.designs.discontinuity.window import Adjustment, Window, check_window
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

_CONVENTIONAL, _ROBUST = 0, 2  # rows of rdrobust's tables
_FEWEST_CLUSTERS = 10  # below these, it raises a Python warning


def require_extra(method: Method) -> None:
    """Refuse a method that needs `rdrobust` when it is missing."""
    if method.robust and not installed("rdrobust"):
        asked = "kink: true" if method.kink else "inference: robust"
        raise InputError(f"{asked} needs the rdrobust package. {INSTALL}")


def _call(name: str, problem: Problem, method: Method, **tuning: float) -> Any:
    """Call one of the library's functions, with the treated side on the right of zero."""
    sides = problem.sides
    reach = max(tuning.values(), default=np.inf)
    untreated, treated = (side.within(reach, "uniform") for side in sides.both)
    rows = np.r_[untreated.rows, treated.rows]
    # The library treats a score of exactly zero, so untreated rows there move just below it.
    x = np.r_[-np.maximum(untreated.distance, 1e-14 * sides.reach), treated.distance]
    weights = np.r_[untreated.weights, treated.weights]
    try:
        return call(
            "rdrobust",
            name,
            y=problem.targets[0, rows],
            x=x,
            c=0,
            fuzzy=problem.targets[1, rows] if problem.fuzzy else None,
            covs=problem.terms.at(rows).T if len(problem.terms) else None,
            cluster=sides.clusters[rows] if sides.clustered else None,
            weights=weights if np.ptp(weights) else None,
            deriv=int(method.kink),
            p=method.degree,
            kernel=method.kernel,
            **tuning,
        )
    except Exception as error:  # the library raises the base class
        counts = " and ".join(
            f"{len(side):,} rows with {side.distinct():,} distinct scores on the {side.label}"
            for side in (untreated, treated)
        )
        raise InputError(
            f"rdrobust could not fit {counts}, with {len(problem.terms):,} covariates: "
            f"{str(error).rstrip('.')}. Set a larger 'bandwidth', use fewer covariates, or use "
            "inference: honest."
        ) from error


def pilot_bandwidth(problem: Problem, method: Method) -> float:
    """The bandwidth with the least mean squared error."""
    return method.bandwidth or float(_call("rdbwselect", problem, method).bws.iloc[0, 0])


def as_printed(problem: Problem, method: Method) -> tuple[float, float, Estimate]:
    """The library's bandwidth, its conventional estimate and its bias-corrected one, untouched."""
    tuning = {"h": method.bandwidth, "b": method.bandwidth} if method.bandwidth else {}
    if (sides := problem.sides).clustered:
        if not tuning:
            chosen = _call("rdbwselect", problem, method).bws
            tuning = {"h": float(chosen.iloc[0, 0]), "b": float(chosen.iloc[0, 2])}
        inside = (side.within(tuning["h"], method.kernel).rows for side in sides.both)
        if min(len(np.unique(sides.clusters[rows])) for rows in inside) < _FEWEST_CLUSTERS:
            raise InputError("rdrobust disowns its error with so few clusters on a side.")
    output = _call("rdrobust", problem, method, **tuning)
    values, errors = output.coef.iloc[:, 0].tolist(), output.se.iloc[:, 0].tolist()
    corrected = Estimate("rdrobust", values[_ROBUST], errors[_ROBUST])
    return float(output.bws.iloc[0, 0]), values[_CONVENTIONAL], corrected


def estimate(problem: Problem, method: Method, pilot: float | None = None) -> Local:
    """The bias-corrected estimate with its robust error, and the conventional pair."""
    kept = np.ones(len(problem.terms), dtype=bool)
    if pilot := method.bandwidth or pilot:
        # The library fails on covariates that are redundant near the cutoff, so they stay out.
        kept = problem.adjustment(Window(problem.sides, pilot, method.kernel, method.degree))[
            0
        ].kept
    local = _fit(replace(problem, terms=problem.terms.only(np.flatnonzero(kept).tolist())), method)
    coefficients = np.zeros((len(problem.targets), len(kept)))
    coefficients[:, kept] = local.adjustment.coefficients
    kept[kept] = local.adjustment.kept
    return replace(local, adjustment=Adjustment(kept, coefficients, local.adjustment.weights))


def _fit(problem: Problem, method: Method) -> Local:
    tuning = {}
    if method.bandwidth:
        tuning = {"h": method.bandwidth, "b": method.bias_bandwidth or method.bandwidth}
        check_window(problem.sides, tuning["b"], method.kernel, method.degree + 1)
    output = _call("rdrobust", problem, method, **tuning)
    main, wide = (float(output.bws.loc[row].iloc[0]) for row in "hb")
    method = replace(method, bandwidth=main, bias_bandwidth=wide)
    # A slope is per unit of the score, whichever side is treated.
    turn = problem.sides.rule.direction if method.kink else 1
    sign = 1 if problem.fuzzy else turn
    estimates = tuple(
        Estimate(name, sign * float(output.coef.iloc[row, 0]), float(output.se.iloc[row, 0]))
        for name, row in (("robust_bias_corrected", _ROBUST), ("conventional", _CONVENTIONAL))
    )
    first_stage = None
    if problem.fuzzy:
        value, error = (float(np.ravel(table)[_ROBUST]) for table in (output.tau_T, output.se_T))
        first_stage = Estimate("first_stage", turn * value, error)
    return _with_influence(problem, method, estimates, first_stage, turn)


def _with_influence(
    problem: Problem,
    method: Method,
    estimates: tuple[Estimate, ...],
    first_stage: Estimate | None,
    turn: int,
) -> Local:
    """Add each row's influence on the bias-corrected estimate, which the library doesn't return."""
    assert method.bandwidth is not None and method.bias_bandwidth is not None
    main = Window(problem.sides, method.bandwidth, method.kernel, method.degree)
    wide = Window(problem.sides, method.bias_bandwidth, method.kernel, method.degree + 1)
    outer = main if len(main.rows) > len(wide.rows) else wide
    found, adjusted = problem.adjustment(main)
    contrast = np.ones(1)
    if first_stage is not None:
        take_up = turn * float(adjusted[1] @ _change_weights(main, method.kink))
        refuse_no_first_stage(
            main, problem.targets[1, main.rows], take_up * main.bandwidth**method.kink
        )
        contrast = np.array([1, -estimates[1].value]) / take_up
    values = problem.targets[:, outer.rows] - found.coefficients @ problem.terms.at(outer.rows)
    residuals = outer.residuals(contrast @ values)
    refuse_exact_fit(outer, problem.targets[0, outer.rows], residuals / contrast[0])
    weights = turn * corrected_weights(main, wide, method.kink)[outer.rows]
    noise = problem.noise(outer, weights, found, contrast, method.small_sample)
    estimates, ratio = _corrected(estimates, noise), None
    if first_stage is not None:
        ratio = ratio_of((values - values[:, :1]) @ weights, np.zeros(2), noise)
        estimates = fuzzy_rows(estimates, ratio)
    influence = weights * residuals
    influence *= estimates[0].std_error / np.linalg.norm(outer.cluster_sums(influence))
    details = {"bias_bandwidth": method.bias_bandwidth}
    return Local(estimates, method, found, outer.rows, weights, influence, ratio, details)


def _corrected(estimates: tuple[Estimate, ...], noise: Noise) -> tuple[Estimate, ...]:
    """The library's errors, raised where few clusters or serial correlation call for more."""
    if math.isinf(noise.freedom):
        return estimates
    factor = max(1.0, noise.error() / estimates[0].std_error)
    return tuple(
        replace(one, std_error=factor * one.std_error, degrees_of_freedom=noise.freedom)
        for one in estimates
    )


def _change_weights(window: Window, kink: bool) -> Floats:
    return window.slope_weights() if kink else window.jump_weights()


def corrected_weights(main: Window, wide: Window, kink: bool) -> Floats:
    """Each sample row's weight in the change at the cutoff, less its estimated leading bias."""
    weights = np.zeros(len(main.sides.clusters))
    plain, leading = _change_weights(main, kink), wide.coefficient_weights(wide.degree)
    weights[main.rows] = plain
    for near, far in zip(main.parts, wide.parts, strict=True):
        weights[wide.rows[far]] -= plain[near] @ main.distance[near] ** wide.degree * leading[far]
    return weights
