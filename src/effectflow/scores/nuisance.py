"""Nuisances: the models that a score needs, declared by the roles that they predict."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

import numpy as np

from effectflow.learners.estimators import gives_probabilities
from effectflow.learners.training import Training
from effectflow.numerics.absorb import regress
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.learners import Learner
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions, constant, cross_fit, supplied
from effectflow.scores.folds import Splitting, split_arms
from effectflow.scores.levels import with_levels, without_levels
from effectflow.stages import Stage

_FEWEST_ROWS = 5


@dataclass(frozen=True)
class Nuisance:
    """A model of one role given the covariates, which is cross-fitted.

    `target` is "outcome" or one of the design's roles. With `kind="probability"` it is a 0/1
    column. `within` maps roles to values: the model is trained on those rows, and predicts for all.
    """

    target: str
    kind: Literal["mean", "probability"] = "mean"
    _: KW_ONLY
    within: Mapping[str, float] = field(default_factory=dict)

    def rows(self, sample: Sample) -> Bools:
        """The rows that it is trained on."""
        rows = np.ones(sample.n, dtype=bool)
        for role, value in self.within.items():
            rows &= column_of(sample, role) == value
        return rows

    def training(self, sample: Sample) -> Training:
        values, rows = column_of(sample, self.target), self.rows(sample)
        covariates, rest = sample.covariates(), (sample.weights, sample.independent)
        if self.kind == "probability":
            return Training.of(covariates, np.where(rows, values, -1), ("0", "1"), *rest)
        return Training.of(covariates, rows - 1, (self.target,), *rest, values)


def column_of(sample: Sample, role: str) -> np.ndarray:
    """The values of the outcome, or of one of a design's roles."""
    return sample.outcome if role == "outcome" else sample.roles[role]


def check_nuisances(sample: Sample, nuisances: Mapping[str, Nuisance], folds: int) -> None:
    """Refuse a nuisance that has too few rows, or a probability of something that is not 0/1."""
    for name, nuisance in nuisances.items():
        rows, needed = nuisance.rows(sample), max(_FEWEST_ROWS, folds)
        if rows.sum() < needed:
            where = [f"{sample.names[role]!r} is {v:g}" for role, v in nuisance.within.items()]
            raise InputError(
                f"The nuisance {name!r} is trained on {rows.sum():,} rows"
                f"{' where ' * bool(where)}{' and '.join(where)}, and needs {needed}. Check the "
                "values, add data, or use fewer 'folds'."
            )
        values = column_of(sample, nuisance.target)
        if nuisance.kind == "probability" and not np.isin(values, (0, 1)).all():
            raise InputError(
                f"The nuisance {name!r} is a probability, but {sample.names[nuisance.target]!r} "
                "holds other values than 0 and 1. Recode the column, or model its mean."
            )


def dividing_role(nuisances: Mapping[str, Nuisance]) -> str | None:
    """The first role whose values the nuisances set apart."""
    roles = [role for nuisance in nuisances.values() for role in nuisance.within]
    roles += [item.target for item in nuisances.values() if item.kind == "probability"]
    return next((role for role in roles if role != "outcome"), None)


def arms_of(sample: Sample, nuisances: Mapping[str, Nuisance]) -> tuple[Ints, tuple[str, ...]]:
    """The groups that a score compares: by the first role that divides the rows, if any does."""
    if (role := dividing_role(nuisances)) is None:
        return np.zeros(sample.n, dtype=np.intp), ("all",)
    listed = {item.within[role] for item in nuisances.values() if role in item.within}
    values, column = sample.roles[role], repr(sample.names[role])
    found = np.unique(np.where(np.isin(values, [*listed] or [0, 1]), values, -np.inf), False, True)
    names = (f"{column} = {value:g}" if value > -np.inf else "other" for value in found[0])
    return found[1], tuple(names)


def splitting_for(
    sample: Sample, nuisances: Mapping[str, Nuisance], folds: int, repeats: int, seed: int
) -> Splitting | None:
    """Folds that share out the arms evenly, unless there is nothing to cross-fit."""
    if not (nuisances and sample.covariates().names):
        return None
    arms, names = arms_of(sample, nuisances)
    stage = Stage("split", "", split_arms, arms, names, sample.independent, folds, repeats, seed)
    return Splitting(stage, folds, seed)


def fit_nuisance(
    name: str, nuisance: Nuisance, sample: Sample, splitting: Splitting | None, learner: Learner
) -> Predictions:
    """The output of the stages that fit a nuisance, with any fixed effects."""
    data, covariates = nuisance.training(sample), sample.covariates()
    if splitting is None:
        return with_levels(name, Stage("nuisance", name, constant, data).output, data, covariates)
    classifies = not isinstance(learner, str) and gives_probabilities(learner)
    learned = data
    if covariates.absorbed and not (classifies and data.target is not None):
        codes = tuple(covariates.absorbed_codes)
        learned = Stage("nuisance", f"{name}, less its levels", _less_levels, data, codes).output
    return with_levels(name, cross_fit(name, learned, splitting, learner).output, data, covariates)


def supplied_nuisance(name: str, nuisance: Nuisance, sample: Sample, values: Floats) -> Predictions:
    """Predictions that were made elsewhere. Fixed effects are added as to any learner's."""
    data = nuisance.training(sample)
    return with_levels(name, supplied(data, {name: values}), data, sample.covariates())


def _less_levels(data: Training, categories: tuple[Ints, ...]) -> Training:
    values = (data.arms.astype(float) if data.target is None else data.target)[:, None]
    residuals, slopes = regress(values, data.x, categories, data.trained_weights)
    levels = (values - residuals - data.x @ slopes)[:, 0]
    return without_levels(data, levels - np.average(levels, weights=data.trained_weights))
