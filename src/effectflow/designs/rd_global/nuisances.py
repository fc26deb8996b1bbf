"""The folds of `rd_global`, and their nuisances. Rotation k gives fold k the score regression,
the next fold the spline, and the last the stacked regression."""

import numpy as np

from effectflow.designs.rd_global import rotation
from effectflow.designs.rd_global.checks import knot_intervals
from effectflow.designs.rd_global.problem import Problem
from effectflow.designs.rd_global.rotation import FirstStage, Tuning, UnidentifiedError
from effectflow.schemas.errors import InputError
from effectflow.schemas.rd_global import RDGlobalSettings
from effectflow.schemas.sample import Sample
from effectflow.scores.folds import Folds, assign_folds

UNIDENTIFIED = (
    "In one of the three folds, the treatment can't be told apart from the covariates and the "
    "score's residual, or they explain the outcome exactly. This happens when few rows or "
    "clusters lie on one side of the cutoff. Use fewer "
    "covariates or 'knots', add data, or use design: rd_local."
)


def tuning_of(sample: Sample, settings: RDGlobalSettings) -> Tuning:
    """The settings that the spline reads."""
    return Tuning(knot_intervals(sample, settings), settings.trim, settings.variance == "local")


def split(sample: Sample, repeats: int, seed: int) -> Folds:
    """Three folds for each repeat."""
    return assign_folds(sample.clusters, 3, repeats, seed)


def nuisance(problem: Problem, folds: Folds, fold: int, tuning: Tuning) -> list[FirstStage]:
    """One rotation's score regression and spline, for each repeat."""
    fitted = []
    for assigned in folds:
        first = problem.rows.take(np.flatnonzero(assigned == fold)).scoring_gram()
        second = problem.rows.take(np.flatnonzero(assigned == (fold + 1) % 3))
        try:
            fitted.append(rotation.fit_nuisance(first, second, tuning))
        except UnidentifiedError:
            raise InputError(UNIDENTIFIED) from None
    return fitted
