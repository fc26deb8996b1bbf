"""Fixed effects at a cutoff: categories with too many levels for the Lasso to pick one by one.

Any function of the covariates may be taken from the outcome (Noack, Olma and Rothe). So each
category becomes one term: the effect of a row's level, estimated from the level's other rows over
the whole range of the score. That costs the window one coefficient, however many levels there are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from effectflow.numerics.absorb import fitted, level_effects, share_within
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.limits import require_memory
from effectflow.schemas.naming import quoted_list
from effectflow.schemas.rd_local import RDLocalSettings
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Covariates, Sample, Variable

MANY_LEVELS = 10
_LEAST_WITHIN = 0.1  # the share of the variance of the score's rank that must lie within levels


@dataclass(frozen=True)
class Absorbed:
    """`terms` has shape (categories, targets, rows). Those in `left_out` all but fix the score."""

    terms: Floats
    names: tuple[str, ...]
    left_out: tuple[str, ...]

    def check(self) -> Check:
        detail = (
            f"The score varies within the levels of {quoted_list(self.names)}, which are absorbed."
        )
        if self.left_out:
            detail = f"The score barely varies within the levels of {quoted_list(self.left_out)}."
        return Check.judged(
            code="fixed_effects",
            doubt=self.left_out,
            detail=detail,
            remedy="Their effects can't be told from the cutoff's, so they were left out. The "
            "interval holds without them. Remove them, or use a coarser category.",
        )


def many_levels(sample: Sample) -> list[Variable]:
    """The categories among `covariates` that are absorbed."""
    covariates = sample.covariates()
    many = [item for item in covariates.variables if len(item.levels) > MANY_LEVELS]
    return [*many, *covariates.absorbed]


def with_dummies(sample: Sample) -> Sample:
    """The sample with dummies for the categories that validation left to be absorbed."""
    covariates = sample.covariates()
    columns, names, variables = [covariates.matrix], [*covariates.names], [*covariates.variables]
    for item in covariates.absorbed:
        assert item.codes is not None
        remedy = "Use selection: plugin, which absorbs it."
        require_memory(8 * sample.n * len(item.levels), f"The dummies of {item.name!r}", remedy)
        own = np.delete(np.arange(len(item.levels)), np.bincount(item.codes).argmax())
        variables.append(replace(item, columns=tuple(range(len(names), len(names) + len(own)))))
        names += [f"{item.name}={item.levels[code]}" for code in own]
        columns.append(item.codes[:, None] == own)
    dense = Covariates(np.asfortranarray(np.hstack(columns)), tuple(names), tuple(variables))
    return replace(sample, covariate_sets={**sample.covariate_sets, "covariates": dense})


def as_fitted(sample: Sample, settings: RDLocalSettings) -> Sample:
    """`selection` may be given after validation, and without one every dummy is fitted."""
    return with_dummies(sample) if sample.covariates().absorbed and not settings.absorbs else sample


def absorbed(sample: Sample, rows: Ints, detrended: Callable[[list[Ints]], Floats]) -> Absorbed:
    """From the `rows` on the two sides. `detrended` gives the targets less the score's own part,
    which it fits beside some categories."""
    ranks = np.unique(sample.roles["score"][rows], return_inverse=True)[1].astype(float)
    codes = {item.name: item.codes[rows] for item in many_levels(sample) if item.codes is not None}
    usable = {name: own for name, own in codes.items() if share_within(ranks, own) > _LEAST_WITHIN}
    categories, weights = list(usable.values()), sample.weights[rows]
    targets = detrended(categories)
    terms = np.zeros((len(usable), *targets.shape))
    for target, values in enumerate(targets[:, rows] if usable else ()):
        effects = level_effects(values, categories, weights)
        pulls = weights * (values - fitted(effects, categories))
        for term, own, levels in zip(terms, effects, categories, strict=True):
            others = np.bincount(levels, weights)[levels] - weights
            alone = np.bincount(levels)[levels] == 1
            left_out = own[levels] - pulls / np.where(alone, np.inf, others)
            term[target, rows] = np.where(alone, np.average(own[levels], weights=weights), left_out)
    return Absorbed(terms, tuple(usable), tuple(name for name in codes if name not in usable))
