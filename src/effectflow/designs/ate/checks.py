"""Whether the rows can support the study and its models."""

import numpy as np

from effectflow.designs.ate.estimators import ARMS
from effectflow.inference.permutation import FEWEST_DONORS
from effectflow.numerics.absorb import absorb
from effectflow.schemas.arrays import Ints
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.sample import Sample

_SMALLEST_ARM = 5


def check(sample: Sample, settings: ATESettings) -> dict[str, int]:
    """Refuse arms that are too small to model, and return their sizes."""
    treated, column = sample.roles["treatment"], sample.names["treatment"]
    sizes = {name: int((treated == arm).sum()) for arm, name in enumerate(ARMS)}
    needed = max(_SMALLEST_ARM, settings.folds)
    if min(sizes.values()) < needed:
        raise InputError(
            f"{column!r} has {sizes['treated']:,} treated and {sizes['untreated']:,} untreated "
            f"rows. Each arm needs at least {_SMALLEST_ARM}, and one for each of the "
            f"{settings.folds} 'folds'. Add data, or use fewer folds."
        )
    for arm, name in enumerate(ARMS):
        permuted = arm == 1 and settings.small_sample and lone_treated_cluster(sample)
        if not np.ptp(sample.clusters[treated == arm]) and not permuted:
            raise InputError(
                f"All {sizes[name]:,} {name} rows lie in one cluster of "
                f"{sample.names['cluster']!r}, so the effect can't be told from that cluster's own "
                "level. Cluster at a finer level, or add clusters. A permutation interval needs a "
                f"wholly treated cluster, {FEWEST_DONORS} others of several rows, and small_sample."
            )
    _check_width(sample, settings)
    _check_levels(sample)
    _check_known(sample)
    return sizes


def lone_treated_cluster(sample: Sample) -> bool:
    """Whether the treated rows are one whole cluster, with enough others to show its noise."""
    treated = sample.roles["treatment"] == 1
    if not np.array_equal(treated, sample.clusters == sample.clusters[treated.argmax()]):
        return False
    return bool((np.bincount(sample.clusters[~treated]) > 1).sum() >= FEWEST_DONORS)


def check_arms(sample: Sample, rows: Ints) -> None:
    """Refuse rows that hold too little of an arm to give an effect of their own."""
    treated = sample.roles["treatment"][rows]
    for arm, name in enumerate(ARMS):
        members = rows[treated == arm]
        if len(members) < _SMALLEST_ARM:
            raise InputError(f"It has {len(members)} {name} rows, and needs {_SMALLEST_ARM}.")
        if not np.ptp(sample.clusters[members]):
            raise InputError(f"Its {name} rows lie in one cluster of {sample.names['cluster']!r}.")


def _check_levels(sample: Sample) -> None:
    """Fixed effects leave only the treatment's variation within their levels."""
    for covariates in sample.covariate_sets.values():
        if not absorb(sample.roles["treatment"], covariates.absorbed_codes, sample.weights).any():
            names = listing([variable.name for variable in covariates.absorbed])
            raise InputError(
                f"{sample.names['treatment']!r} doesn't vary within the levels of {names}, so its "
                "effect can't be told from theirs. Remove them from the covariates. If whole "
                "groups were treated together, name their column in 'cluster' only."
            )


def _check_known(sample: Sample) -> None:
    chance = sample.roles.get("known_propensity")
    if chance is not None and (outside := int(((chance <= 0) | (chance >= 1)).sum())):
        raise InputError(
            f"The 'known_propensity' column {sample.names['known_propensity']!r} runs from "
            f"{chance.min():g} to {chance.max():g}, and {outside:,} rows are not strictly between "
            "0 and 1. Give each row's chance of treatment as a share, and leave out with 'where' "
            "any rows that could be in only one arm."
        )


def _check_width(sample: Sample, settings: ATESettings) -> None:
    """An unpenalised model needs more training rows than coefficients."""
    treated, kept = sample.roles["treatment"], 1 - 1 / settings.folds
    # The treated arm's model cancels out of the ATT.
    arms = (0,) if settings.estimand == "att" else (0, 1)
    rows = int(min((treated == arm).sum() for arm in arms) * kept)
    width = len(sample.covariates().names)
    if settings.learner == "linear" and settings.estimator == "augmented" and width + 1 >= rows:
        raise InputError(
            f"A linear outcome model can't fit {width:,} covariate columns to the {rows:,} rows "
            "that one arm has outside a fold. Use fewer 'covariates', or learner: lasso or auto."
        )
    needed = settings.parametric or settings.degree or settings.estimator == "residual"
    if needed and settings.known_propensity is None and not logit_fits(sample, settings):
        rows, width = int(sample.n * kept), len(sample.covariates("propensity_covariates").names)
        raise InputError(
            f"With {width:,} covariate columns and {rows:,} rows outside a fold, the propensity "
            "model would separate the arms by chance. Use fewer 'propensity_covariates', or "
            "propensity: lasso or auto."
        )


def logit_fits(sample: Sample, settings: ATESettings) -> bool:
    """With two rows per coefficient or fewer, random arms are separable as often as not."""
    width = len(sample.covariates("propensity_covariates").names)
    return 2 * width < int(sample.n * (1 - 1 / settings.folds))


def regressions_fit(sample: Sample) -> bool:
    """Least squares that nearly interpolates an arm leaves no residuals to give an error."""
    treated = int(sample.roles["treatment"].sum())
    return 2 * (len(sample.covariates().names) + 1) < min(treated, sample.n - treated)
