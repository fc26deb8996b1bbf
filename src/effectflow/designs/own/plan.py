"""The stages of a user's own design, its final stage, and its description."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from effectflow.designs.own.scoring import ScoreRows, scored
from effectflow.designs.protocol import Plan
from effectflow.inference.rare_events import events_check
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings, Fit, merged
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample
from effectflow.schemas.scores import ScoreSettings
from effectflow.scores import wording
from effectflow.scores.conclusion import conclude
from effectflow.scores.crossfit import Predictions
from effectflow.scores.effect import Effect
from effectflow.scores.folds import Folds
from effectflow.scores.levels import levels_factor
from effectflow.scores.models import Models, fit_models
from effectflow.scores.nuisance import (
    arms_of,
    check_nuisances,
)
from effectflow.stages import Stage

if TYPE_CHECKING:
    from effectflow.designs.own.design import ScoreDesign


def check(sample: Sample, settings: ScoreSettings) -> dict[str, int]:
    """Refuse rows that can't train the nuisances, and count the arms if there are any."""
    check_nuisances(sample, settings.design.nuisances, settings.folds)
    arms, names = arms_of(sample, settings.design.nuisances)
    return dict(zip(names, np.bincount(arms).tolist(), strict=True)) if len(names) > 1 else {}


def plan(
    sample: Sample, settings: ScoreSettings, given: Mapping[str, Floats] | None = None
) -> Plan:
    """Cross-fit the nuisances, or take those `given`, and then call the score on each split."""
    found, folds = fit_models(sample, settings.design.nuisances, settings, settings.learner, given)
    scoring = Scoring(settings.design, getattr(settings, "clip", None), settings.small_sample)
    shared = (sample, scoring, found, folds.output if folds else None)
    return Plan(
        Stage("final", "", final, None, *shared),
        folds=folds,
        within=lambda rows: Stage("final", "subgroup", final, rows, *shared),
    )


@dataclass(frozen=True)
class Scoring:
    """What the final stage reads of the settings. The design has no key, so it is never cached."""

    design: "ScoreDesign"
    clip: float | None
    small_sample: bool


def final(
    rows: Ints | None,
    sample: Sample,
    scoring: Scoring,
    found: Sequence[Predictions],
    folds: Folds | None,
) -> Fit:
    """The estimate on all the rows, or on a subgroup's, for which the others get no weight."""
    design, weights = scoring.design, sample.weights
    if rows is not None:
        weights = weights * (np.bincount(rows, minlength=sample.n) > 0)
    models = Models(sample, design.nuisances, found, folds, scoring.clip)
    arms, names = arms_of(sample, design.nuisances)
    if (counts := np.bincount(arms[weights > 0], minlength=len(names))).min() < 2:
        raise InputError(f"There are {counts.min()} {names[counts.argmin()]} rows: too few.")
    effects = []
    for split in models.splits:
        effect = scored(design.name, design.score, ScoreRows(sample, weights), models.values(split))
        effects.append(_for_correction(effect, sample, scoring, arms, weights))
    conclusion = conclude(design.name, effects, sample, scoring.small_sample)
    if not conclusion.estimate.std_error > 1e-12 * abs(conclusion.estimate.value):
        raise InputError(
            f"The score of the design {design.name!r} is the same in every row, so it has no error "
            "to estimate. Check that no covariate is computed from the outcome."
        )
    return Fit(
        (conclusion.estimate,),
        conclusion.sums[:, None],
        merged(
            models.findings(conclusion, weights),
            conclusion.findings,
            Findings(checks=events_check(sample, arms, names, weights)),
        ),
        rows=models.rows(conclusion),
    )


def _for_correction(
    effect: Effect, sample: Sample, scoring: Scoring, arms: Ints, weights: Floats
) -> Effect:
    """A score that is a plain mean still compares its arms, and the thinnest limits its error."""
    if effect.weights is None:
        effect = effect.in_cells(weights / np.bincount(arms, weights)[arms], arms)
    if not scoring.small_sample:
        return effect
    models = sum(item.target == "outcome" for item in scoring.design.nuisances.values())
    return replace(effect, influence=effect.influence * levels_factor(sample, models))


def describe(sample: Sample, settings: ScoreSettings, supplied: bool = False) -> Narrative:
    """The study in the design's own words, where it has any."""
    design = settings.design

    def filled(text: str) -> str:
        return re.sub(r"\{(\w+)\}", lambda role: sample.names.get(role[1], role[0]), text)

    effect = f"The {design.name} estimate for {{outcome}}"
    if "treatment" in design.roles:
        effect = "The effect of {treatment} on {outcome}"
    sentences = [f"The estimate is that of the analyst's own score, {design.name}."]
    crossed = bool(design.nuisances and sample.covariates().names)
    sentences += wording.nuisances(
        "Its nuisances", sample, settings, settings.learner, supplied
    ) * bool(design.nuisances)
    sentences += wording.fixed_effects(sample)
    sentences += wording.errors(sample, settings)
    return Narrative(
        effect=filled(design.effect or effect),
        assumptions=(
            *map(filled, design.assumptions),
            "The score identifies this effect, and small errors in its nuisances don't move it. "
            "No check can verify either.",
        ),
        method=" ".join(sentences),
        citations=(wording.CROSS_FITTING,) * (crossed or supplied),
    )
