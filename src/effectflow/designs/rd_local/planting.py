"""A version of the user's own study in which the effect is known."""

from dataclasses import replace

import numpy as np

from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.discontinuity.sides import split_doughnut
from effectflow.designs.rd_local import nuisances
from effectflow.designs.rd_local.covariates.levels import as_fitted, many_levels
from effectflow.designs.rd_local.learning import absorb_levels
from effectflow.designs.rd_local.problem import Method
from effectflow.numerics.linear import gram_inverse, independent_columns, standardize
from effectflow.schemas.arrays import Floats
from effectflow.schemas.rd_local import RDLocalSettings
from effectflow.schemas.sample import Sample

DEGREE = 4  # on each side, as in the rule of thumb for the curvature


def plant(sample: Sample, settings: RDLocalSettings) -> tuple[Floats, Floats]:
    """Each row's mean outcome without the effect, and what the effect multiplies.

    The mean is a quartic on each side, joined at the cutoff, plus the covariates that the study
    selects. It is fitted on all rows: a fit within the bandwidth would absorb the noise wherever
    the study overfits, and the simulation would then hide that fault.
    """
    sample = as_fitted(sample, settings)
    rule, method = Rule.of(settings), Method.of(settings)
    sides = split_doughnut(sample, rule, settings.doughnut)
    _, selected = nuisances.pilot_and_selection(
        sample, sides, method, nuisances.Choice.of(settings)
    )
    if settings.absorbs and many_levels(sample):
        selected = replace(selected, absorbed=absorb_levels(sample, sides))
    covariates = nuisances.problem_of(sample, sides, selected).terms.at(np.arange(sample.n))
    offset = sample.roles["score"] - rule.cutoff
    assigned = rule.assigned(sample.roles["score"]).astype(float)
    exposure = sample.roles.get("treatment", assigned * offset if method.kink else assigned)
    curve = [
        side * (offset / sides.reach) ** power
        for side in (assigned, 1 - assigned)
        for power in range(method.degree, DEGREE + 1)
    ]
    shared_slope = [offset] if method.kink else []
    columns = np.vstack([exposure, *shared_slope, *curve, covariates]).T
    design = standardize(columns, sample.weights)
    design = design[:, independent_columns(design.T @ design)]  # the exposure is first, so it stays
    weighted = design.T * sample.weights
    mean = np.average(sample.outcome, weights=sample.weights)
    slopes = gram_inverse(weighted @ design) @ (weighted @ (sample.outcome - mean))
    effect = slopes[0] * np.ptp(design[:, 0]) / np.ptp(exposure)
    return mean + design @ slopes - effect * exposure, exposure
