"""The stages of a user's own design, its final stage, and its description."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from effectflow.designs.own.scoring import ScoreRows, scored
from effectflow.designs.protocol import Plan
from effectflow.inference.rare_events import events_check
from effectflow.learners.training import TINY
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings, Fit, merged
from effectflow.schemas.results import Check, Narrative
from effectflow.schemas.sample import Sample
from effectflow.schemas.scores import ScoreSettings
from effectflow.scores import support, wording
from effectflow.scores.conclusion import Conclusion, conclude
from effectflow.scores.crossfit import Predictions
from effectflow.scores.effect import Effect
from effectflow.scores.folds import Folds, Splitting, usual_repeats
from effectflow.scores.levels import levels_factor
from effectflow.scores.nuisance import (
    Nuisance,
    arms_of,
    check_nuisances,
    fit_nuisance,
    splitting_for,
    supplied_nuisance,
)
from effectflow.stages import Stage

if TYPE_CHECKING:
    from effectflow.designs.own.design import ScoreDesign

_MOST_UNSUPPORTED = 0.05


def propensities(nuisances: Mapping[str, Nuisance]) -> list[str]:
    """The nuisances that a score may divide by: the chances of a role among all the rows."""
    return [
        name
        for name, item in nuisances.items()
        if item.kind == "probability" and item.target != "outcome" and not item.within
    ]


def check(sample: Sample, settings: ScoreSettings) -> dict[str, int]:
    """Refuse rows that can't train the nuisances, and count the arms if there are any."""
    check_nuisances(sample, settings.design.nuisances, settings.folds)
    arms, names = arms_of(sample, settings.design.nuisances)
    return dict(zip(names, np.bincount(arms).tolist(), strict=True)) if len(names) > 1 else {}


def needs(sample: Sample, settings: ScoreSettings) -> dict[str, Literal["mean", "probability"]]:
    """Predictions that are made elsewhere have the nuisances' names."""
    return {name: nuisance.kind for name, nuisance in settings.design.nuisances.items()}


def plan(sample: Sample, settings: ScoreSettings) -> Plan:
    """Cross-fit the nuisances, and then call the score on each split."""
    nuisances, repeats = settings.design.nuisances, settings.repeats or usual_repeats(sample)
    splitting = splitting_for(sample, nuisances, settings.folds, repeats, settings.seed)
    fitted = [
        fit_nuisance(name, nuisance, sample, splitting, settings.learner)
        for name, nuisance in nuisances.items()
    ]
    return _plan(sample, settings, fitted, splitting)


def plan_supplied(sample: Sample, settings: ScoreSettings, given: Mapping[str, Floats]) -> Plan:
    """The same, with the user's predictions as the nuisances."""
    nuisances = settings.design.nuisances.items()
    fitted = [supplied_nuisance(name, item, sample, given[name]) for name, item in nuisances]
    return _plan(sample, settings, fitted, None)


def _plan(
    sample: Sample, settings: ScoreSettings, fitted: list[Predictions], splitting: Splitting | None
) -> Plan:
    scoring = Scoring(settings.design, getattr(settings, "clip", None), settings.small_sample)
    shared = (sample, scoring, fitted, splitting.stage.output if splitting else None)
    return Plan(
        Stage("final", "", final, None, *shared),
        folds=splitting.stage if splitting else None,
        within=lambda rows: Stage("final", "subgroup", final, rows, *shared),
    )


@dataclass(frozen=True)
class Scoring:
    """What the final stage reads of the settings. The design has no key, so it is never cached."""

    design: "ScoreDesign"
    clip: float | None
    small_sample: bool

    def floors(self, sample: Sample, name: str) -> Floats:
        """The usual least chances of 0 and of 1, for a propensity."""
        values = sample.roles[self.design.nuisances[name].target]
        share = float(np.average(values, weights=sample.weights))
        return np.array([support.usual_floor(1 - share), support.usual_floor(share)])

    def values(
        self, sample: Sample, fitted: Mapping[str, Predictions], split: int
    ) -> dict[str, Floats]:
        """One split's predictions as the score sees them, with the propensities clipped."""
        values = {name: found.split(split)[:, -1] for name, found in fitted.items()}
        for name in propensities(self.design.nuisances):
            floors = self.floors(sample, name) if self.clip is None else [max(self.clip, TINY)] * 2
            values[name] = np.clip(values[name], floors[1], 1 - floors[0])
        return values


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
    fitted = dict(zip(design.nuisances, found, strict=True))
    arms, names = arms_of(sample, design.nuisances)
    if (counts := np.bincount(arms[weights > 0], minlength=len(names))).min() < 2:
        raise InputError(f"There are {counts.min()} {names[counts.argmin()]} rows: too few.")
    effects = []
    for split in range(max((len(item.values) for item in found), default=1)):
        values = scoring.values(sample, fitted, split)
        effect = scored(design.name, design.score, ScoreRows(sample, weights), values)
        effects.append(_for_correction(effect, sample, scoring, arms, weights))
    conclusion = conclude(design.name, effects, sample, scoring.small_sample)
    if not conclusion.estimate.std_error > 1e-12 * abs(conclusion.estimate.value):
        raise InputError(
            f"The score of the design {design.name!r} is the same in every row, so it has no error "
            "to estimate. Check that no covariate is computed from the outcome."
        )
    exported = scoring.values(sample, fitted, conclusion.split)
    return Fit(
        (conclusion.estimate,),
        conclusion.sums[:, None],
        merged(
            _nuisance_findings(sample, scoring, fitted, weights, conclusion),
            conclusion.findings,
            Findings(checks=events_check(sample, arms, names, weights)),
        ),
        rows={f"fitted_{name}": values for name, values in exported.items()}
        | {"influence": conclusion.row_influence(sample)}
        | ({} if folds is None else {"fold": folds[conclusion.split] + 1}),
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


def _nuisance_findings(
    sample: Sample,
    scoring: Scoring,
    fitted: Mapping[str, Predictions],
    weights: Floats,
    conclusion: Conclusion,
) -> Findings:
    """Each nuisance's fit, and the worst case of each check among them."""
    nuisances = scoring.design.nuisances
    table = [
        {"nuisance": name, "column": sample.names[nuisances[name].target]}
        | {"method": found.method, "loss": found.loss}
        for name, found in fitted.items()
    ]
    checks = [check for found in fitted.values() for check in found.checks]
    for name in propensities(nuisances):
        lacking = support.unsupported(
            fitted[name].split(conclusion.split), scoring.floors(sample, name)
        )
        share = float(np.average(lacking.any(axis=1), weights=weights))
        checks.append(_overlap(share, sample.names[nuisances[name].target]))
    unit = "rows" if len(conclusion.sums) == sample.n else "clusters"
    checks.append(support.leverage_check(conclusion.sums, unit))
    worst = {item.code: item for item in sorted(checks, key=lambda c: c.verdict == "doubt")}
    return Findings({"nuisances": table} if table else {}, tuple(worst.values()))


def _overlap(share: float, column: str) -> Check:
    return support.overlap_check(
        share,
        _MOST_UNSUPPORTED,
        "rows",
        f"the covariates all but decide {column!r}",
        "A score that divides by its chance extrapolates to those rows, and the interval doesn't "
        "allow for that. Restrict the sample with 'where', or remove any covariate that is "
        "computed from that column.",
    )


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
    if supplied:
        sentences.append("Its nuisances were out-of-fold predictions that the analyst supplied.")
    elif crossed:
        sentences.append(
            f"Its nuisances were modelled by {wording.model(settings.learner)}, cross-fitted over "
            f"{settings.folds} folds (Chernozhukov et al. 2018)."
        )
        sentences += wording.repeated(settings.repeats or usual_repeats(sample))
    sentences += wording.fixed_effects(sample)
    sentences += [f"{wording.CORRECTED}."] * settings.small_sample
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


def describe_supplied(sample: Sample, settings: ScoreSettings) -> Narrative:
    return describe(sample, settings, supplied=True)
