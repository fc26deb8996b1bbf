"""A user's own design on data in partitions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from effectflow.designs.own.scoring import Named, ScoreRows, scored
from effectflow.schemas.fits import Fit
from effectflow.schemas.sample import Sample
from effectflow.schemas.scores import ScoreSettings, level_of
from effectflow.scores.effect import Effect
from effectflow.scores.nuisance import arms_of, dividing_role
from effectflow.scores.sums import ARM, Averager, Columns, InPartitions, Recipe, Totals

if TYPE_CHECKING:
    from effectflow.designs.own.design import ScoreDesign


class _Batch(ScoreRows):
    """Some of the rows, whose `mean` is that of all of them."""

    def __init__(self, rows: Columns, mean: Averager) -> None:
        Named.__init__(self, "role", {role: rows[role] for role in rows if role != ARM})
        self._weights, self._mean = np.ones(len(rows["outcome"])), mean

    def mean(self, values: Any) -> Effect:
        return self._mean(self._terms(values))


def _score(
    design: "ScoreDesign", rows: Columns, fitted: Columns, mean: Averager
) -> Mapping[str, Effect]:
    return {"effect": scored(design.name, design.score, _Batch(rows, mean), fitted)}


def _report(name: str, totals: Totals) -> Fit:
    return totals.fit(totals.concluded(name, totals.effects["effect"]))


def _with_arms(role: str, values: tuple[float, ...], rows: Columns) -> Columns:
    """A value that is not listed belongs to the first arm."""
    arms = sum(arm * (rows[role] == value) for arm, value in enumerate(values))
    return {**rows, ARM: np.asarray(arms, dtype=float)}


def _recipe(sample: Sample, settings: ScoreSettings) -> Recipe:
    design = settings.design
    score, report = partial(_score, design), partial(_report, design.name)
    method = f"The estimate is that of the analyst's own score, {design.name}."
    recipe = Recipe(design.nuisances, score, report, method)
    if (role := dividing_role(design.nuisances)) is not None:
        arms, names = arms_of(sample, design.nuisances)
        values = sample.roles[role][np.unique(arms, return_index=True)[1]].tolist()
        derive = partial(_with_arms, role, tuple(values))
        recipe = replace(recipe, derive=derive, arms=names)
    return recipe.clipped(sample, getattr(settings, "clip", None))


def _refused(settings: ScoreSettings) -> list[str]:
    design = settings.design
    unadjusted = bool(settings.by and design.nuisances and not settings.covariates)
    return ["'by' without 'covariates'"] * unadjusted + ["the role 'unit'"] * (
        "unit" in design.roles
    )


def in_partitions(roles: Sequence[str]) -> InPartitions:
    return InPartitions(_recipe, ("clip", *roles, *map(level_of, roles)), _refused)
