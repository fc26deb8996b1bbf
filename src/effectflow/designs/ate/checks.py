"""Whether the rows can support the study and its models."""

import numpy as np

from effectflow.designs.ate.estimators import arm_names
from effectflow.designs.ate.known import stated_chances
from effectflow.designs.ate.targeting.model import check_targeting
from effectflow.inference.permutation import FEWEST_DONORS
from effectflow.numerics.absorb import absorb
from effectflow.numerics.linear import two_values
from effectflow.schemas.arrays import Ints
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.sample import Sample

_SMALLEST_ARM = 5
_WIDEST_LOGIT = 300  # beyond this, an unpenalised logit would cost the default more than all else


def check(sample: Sample, settings: ATESettings) -> dict[str, int]:
    """Refuse arms that are too small to model, and return their sizes."""
    treated, column = sample.roles["treatment"].astype(np.intp), sample.names["treatment"]
    names = arm_names(sample)
    sizes = dict(zip(names, np.bincount(treated, minlength=len(names)).tolist(), strict=True))
    needed = max(_SMALLEST_ARM, settings.folds)
    if min(sizes.values()) < needed:
        found = " and ".join(f"{size:,} {name}" for name, size in reversed(sizes.items()))
        raise InputError(
            f"{column!r} has {found} rows. Each arm needs at least {_SMALLEST_ARM}, and one for "
            f"each of the {settings.folds} 'folds'. Add data, or use fewer folds."
        )
    for arm, name in enumerate(names if sample.clustered else ()):
        permuted = arm == 1 and len(names) == 2 and settings.small_sample and settings.plain_mean
        if not np.ptp(sample.clusters[treated == arm]) and not (
            permuted and lone_treated_cluster(sample)
        ):
            raise InputError(
                f"All {sizes[name]:,} {name} rows lie in one cluster of "
                f"{sample.names['cluster']!r}, so the effect can't be told from that cluster's own "
                "level. Cluster at a finer level, or add clusters. A permutation interval needs a "
                f"wholly treated cluster, {FEWEST_DONORS} others of several rows, small_sample, "
                "and a difference of two means."
            )
    _check_arms_and_metric(sample, settings)
    _check_width(sample, settings)
    _check_levels(sample)
    if settings.targeting:
        check_targeting(sample)
    if settings.known_propensity is not None:
        stated_chances(sample, settings)
    return sizes


def _check_arms_and_metric(sample: Sample, settings: ATESettings) -> None:
    """Some methods are for two arms only, and some for their means only."""
    names, outcome = sample.levels["treatment"], sample.names["outcome"]
    index = settings.propensity == "single_index" and "propensity" in settings.model_fields_set
    asked = {
        "estimator: residual": settings.estimator == "residual",
        "propensity: single_index": index,
        "'degree'": settings.degree is not None,
    }
    if len(names) > 2 and any(asked.values()):
        raise InputError(
            f"{max(asked, key=asked.__getitem__)} is for two arms, and "
            f"{sample.names['treatment']!r} has {len(names)}. Remove it, or pick two by 'where'."
        )
    stated = settings.confounder_strength != ATESettings.model_fields["confounder_strength"].default
    if stated and (len(names) > 2 or not settings.plain_mean):
        raise InputError(
            "The sensitivity bounds are for a difference of two arms' means, so "
            "'confounder_strength' would have no effect here. Remove it."
        )
    absorbed = [item.name for own in sample.covariate_sets.values() for item in own.absorbed]
    if absorbed and (len(names) > 2 or not settings.plain_mean):
        raise InputError(
            f"{listing(dict.fromkeys(absorbed))} would be a fixed effect, since its levels lie "
            "within the clusters or are too many for dummies, and only a difference of two arms' "
            "means can absorb one. Remove it from the covariates, or in an experiment give "
            "'known_propensity'."
        )
    if settings.quantile is not None and two_values(sample.outcome):
        raise InputError(
            f"{outcome!r} has only two values, so its quantiles say little. Remove 'quantile' to "
            "compare the arms' rates."
        )
    if (amounts := sample.roles.get("denominator")) is not None:
        totals = np.bincount(sample.roles["treatment"].astype(np.intp), amounts)
        if amounts.min() < 0 or not totals.all():
            found = f"zero throughout the arm {names[totals.argmin()]!r}"
            found = f"negative in {(amounts < 0).sum():,} rows" if amounts.min() < 0 else found
            raise InputError(
                f"The denominator {sample.names['denominator']!r} is {found}. It must be a count "
                "or an amount, such as sessions. Correct it, or select rows with 'where'."
            )


def lone_treated_cluster(sample: Sample) -> bool:
    """Whether the treated rows are one whole cluster, with enough others to show its noise."""
    treated = sample.roles["treatment"] == 1
    if not np.array_equal(treated, sample.clusters == sample.clusters[treated.argmax()]):
        return False
    return bool((np.bincount(sample.clusters[~treated]) > 1).sum() >= FEWEST_DONORS)


def check_arms(sample: Sample, rows: Ints) -> None:
    """Refuse rows that hold too little of an arm to give an effect of their own."""
    treated = sample.roles["treatment"][rows]
    for arm, name in enumerate(arm_names(sample)[:2]):
        members = rows[treated == arm]
        if len(members) < _SMALLEST_ARM:
            raise InputError(f"It has {len(members)} {name} rows, and needs {_SMALLEST_ARM}.")
        if not np.ptp(sample.clusters[members]):
            raise InputError(f"Its {name} rows lie in one cluster of {sample.names['cluster']!r}.")


def _check_levels(sample: Sample) -> None:
    """Fixed effects leave only the treatment's variation within their levels."""
    for covariates in sample.covariate_sets.values():
        codes = covariates.absorbed_codes
        if codes and not absorb(sample.roles["treatment"], codes, sample.weights).any():
            names = listing([variable.name for variable in covariates.absorbed])
            raise InputError(
                f"{sample.names['treatment']!r} doesn't vary within the levels of {names}, so its "
                "effect can't be told from theirs. Remove them from the covariates. If whole "
                "groups were treated together, name their column in 'cluster' only."
            )


def _check_width(sample: Sample, settings: ATESettings) -> None:
    """An unpenalised model needs more training rows than coefficients."""
    treated, kept = sample.roles["treatment"], 1 - 1 / settings.folds
    # The treated arm's model cancels out of the ATT.
    arms = (0,) if settings.estimand == "att" else range(len(arm_names(sample)))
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
    asked = settings.propensity != "auto" or settings.degree or settings.estimator == "residual"
    if width > _WIDEST_LOGIT and not asked:
        return False
    return 2 * width < int(sample.n * (1 - 1 / settings.folds))


def regressions_fit(sample: Sample) -> bool:
    """Least squares that nearly interpolates an arm leaves no residuals to give an error."""
    fewest = min(int((sample.roles["treatment"] == arm).sum()) for arm in (0, 1))
    return 2 * (len(sample.covariates().names) + 1) < fewest


def needs_no_model(sample: Sample, settings: ATESettings) -> bool:
    """With nothing to adjust for, the estimate is the plain difference between the arms."""
    sets = sample.covariate_sets.values()
    return settings.estimator == "augmented" and not any(own.names or own.absorbed for own in sets)
