"""The folds of `rd_global`, and their nuisances. Rotation k gives fold k the score regression,
the next fold the spline, and the last the stacked regression."""

from collections.abc import Sequence

import numpy as np

from effectflow.designs.rd_global import rotation
from effectflow.designs.rd_global.checks import knot_intervals
from effectflow.designs.rd_global.problem import Problem
from effectflow.designs.rd_global.rotation import FirstStage, Tuning, UnidentifiedError
from effectflow.schemas.errors import InputError
from effectflow.schemas.rd_global import RDGlobalSettings
from effectflow.schemas.sample import Sample
from effectflow.scores.folds import Folds, assign_folds

_USUAL_REPEATS = 11
_REPEATED_VALUES = 22_000_000  # about what 11 splits of 100,000 rows with 10 covariates cover
UNIDENTIFIED = (
    "In one of the three folds, the treatment can't be told apart from the covariates and the "
    "score's residual, or they explain the outcome exactly. This happens when few rows or "
    "clusters lie on one side of the cutoff. Use fewer "
    "covariates or 'knots', add data, or use design: rd_local."
)


def tuning_of(sample: Sample, settings: RDGlobalSettings) -> Tuning:
    """The settings that the spline reads."""
    return Tuning(knot_intervals(sample, settings), settings.trim, settings.variance == "local")


def repeats_of(sample: Sample, settings: RDGlobalSettings) -> int:
    """The setting, or as many splits as a long or a wide table leaves time for."""
    size = sample.n * (max(len(own.names) for own in sample.covariate_sets.values()) + 10)
    return settings.repeats or int(np.clip(_REPEATED_VALUES // size, 1, _USUAL_REPEATS))


def refits_draws(sample: Sample, settings: RDGlobalSettings) -> bool:
    """Whether the bootstrap refits the model. Data that cuts the splits has no time for that."""
    return settings.repeats is not None or repeats_of(sample, settings) == _USUAL_REPEATS


def split(sample: Sample, repeats: int, seed: int) -> Folds:
    """Three folds for each repeat."""
    return assign_folds(sample.clusters, 3, repeats, seed)


def nuisance(
    problem: Problem, folds: Folds, fold: int, tuning: Tuning, earlier: Sequence[FirstStage] = ()
) -> list[FirstStage]:
    """One rotation's score regression and spline, for each repeat. The `earlier` ones, of another
    tuning, save reading the first fold."""
    fitted = []
    for repeat, assigned in enumerate(folds):
        if earlier:
            first = earlier[repeat].first_gram
        else:
            first = problem.rows.take(np.flatnonzero(assigned == fold)).scoring_gram()
        second = problem.rows.take(np.flatnonzero(assigned == (fold + 1) % 3))
        try:
            fitted.append(rotation.fit_nuisance(first, second, tuning))
        except UnidentifiedError:
            raise InputError(UNIDENTIFIED) from None
    return fitted
