"""The stages of a `did` study, and what each waits for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from effectflow.designs.did import composition, local, nuisances, parametric, twfe
from effectflow.designs.did.final import final, subgroup
from effectflow.designs.did.hausman import bootstrap_test
from effectflow.designs.did.method import (
    CellMeans,
    LocalPolynomial,
    Method,
    Parametric,
    method_of,
    splitting_of,
)
from effectflow.designs.did.parts import CELLS, Kind, Part, kinds_of, outcome_of, part_of
from effectflow.designs.panels.covariates import changing_covariates
from effectflow.designs.protocol import Plan
from effectflow.schemas.arrays import Floats
from effectflow.schemas.did import DiDSettings
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Learning, Predictions, cross_fit
from effectflow.scores.folds import Folds, Splitting
from effectflow.stages import Stage

FirstStage = tuple[Predictions, Predictions]
_MANY_LEVELS = 11  # of `by`, which then share the learner's models to save time


class Division(NamedTuple):
    """The outputs of the stages that give one part and its outcome, and the stage of its folds."""

    kind: Kind
    suffix: str
    part: Part
    outcome: Floats
    folds: Stage[Folds]


def plan(sample: Sample, settings: DiDSettings) -> Plan:
    """Fit each part's first stage, then both estimators and the test between them."""
    method, divisions = method_of(sample, settings), _divisions(sample, settings)
    if sample.covariates().absorbed and not isinstance(method, CellMeans):
        divisions = [_purged(division) for division in divisions]
    first = [_fitted(division, method, settings.seed) for division in divisions]
    return _plan(sample, settings, divisions, first)


def plan_supplied(sample: Sample, settings: DiDSettings, predictions: Mapping[str, Floats]) -> Plan:
    """The same, with the user's predictions as the first stage."""
    divisions = _divisions(sample, settings)
    first = [_supplied(division, predictions) for division in divisions]
    return _plan(sample, settings, divisions, first)


def _divisions(sample: Sample, settings: DiDSettings) -> list[Division]:
    divisions, splitting = [], (*splitting_of(sample, settings), settings.seed)
    for kind in kinds_of(sample):
        suffix = " (panel)" if kind == "panel" else ""
        part = Stage("split", f"cells{suffix}", part_of, sample.without_outcome(), kind).output
        outcome = Stage("split", f"outcome{suffix}", outcome_of, sample.outcome, part).output
        dealt = Stage("split", f"folds{suffix}", nuisances.split, part, *splitting)
        divisions.append(Division(kind, suffix, part, outcome, dealt))
    return divisions


def _purged(division: Division) -> Division:
    from effectflow.designs.did.fixed_effects.adjustment import purged

    _, suffix, part, outcome, _ = division
    stage = Stage("nuisance", f"fixed effects{suffix}", purged, part, outcome)
    return division._replace(outcome=stage.output)


def _fitted(division: Division, method: Method, seed: int) -> FirstStage:
    kind, suffix, part, outcome, dealt = division
    if isinstance(method, Parametric):
        return (
            Stage("nuisance", f"propensity{suffix}", parametric.chances, part).output,
            Stage("nuisance", f"outcome{suffix}", parametric.means, part, outcome).output,
        )
    if isinstance(method, LocalPolynomial):
        return local.stages(suffix, len(CELLS[kind]), part, outcome, method, seed)

    def fit(label: str, target: Floats | None) -> Predictions:
        if isinstance(method, CellMeans):
            return Stage("nuisance", label, nuisances.without_covariates, part, target).output
        data = Stage("nuisance", f"{label}, rows", nuisances.training, part, dealt.output, target)
        splitting = Splitting(dealt, method.folds, seed)
        return cross_fit(label, data.output, splitting, method.learner, reseed=True).output

    return fit(f"propensity{suffix}", None), fit(f"outcome{suffix}", outcome)


def _supplied(division: Division, given: Mapping[str, Floats]) -> FirstStage:
    _, suffix, part, outcome, _ = division
    return (
        Stage("supplied", f"propensity{suffix}", nuisances.from_user, part, None, given).output,
        Stage("supplied", f"outcome{suffix}", nuisances.from_user, part, outcome, given).output,
    )


def _changing(sample: Sample, fit: Fit) -> Findings:
    after, treated = sample.roles["period"].astype(int), sample.roles["group"] == 1
    remedy = "Use design: event_study, and list it in 'time_varying',"
    return changing_covariates(sample, after, treated & (after == 1), fit, remedy)


def _plan(
    sample: Sample,
    settings: DiDSettings,
    divisions: Sequence[Division],
    first: Sequence[FirstStage],
) -> Plan:
    parts, covariates = [division.part for division in divisions], sample.covariates()
    inputs = (parts, [d.outcome for d in divisions], [p[0] for p in first], [p[1] for p in first])
    fit = Stage("final", "", final, sample, settings.clip, settings.small_sample, *inputs)
    regression = Stage(
        "diagnostics",
        "two-way fixed effects",
        twfe.two_way_fixed_effects,
        *(sample, parts, settings.small_sample),
    )
    diagnostics = [
        Stage("diagnostics", "cells", composition.cell_means, sample, fit.output),
    ]
    dealt = None
    if covariates.variables:
        shift = Stage(
            "diagnostics", "composition", composition.composition, sample.without_outcome()
        )
        diagnostics.append(shift)
    if covariates.variables or covariates.absorbed:
        if divisions[0].kind == "panel":
            diagnostics.append(
                Stage("diagnostics", "changing covariates", _changing, sample, fit.output)
            )
        own = [division.folds.output for division in divisions]
        dealt = Stage("split", "folds of all rows", nuisances.sample_folds, sample.n, parts, own)
    plan = Plan(fit, diagnostics, [regression], read_draws=bootstrap_test, folds=dealt)
    if len(parts) > 1 or not isinstance(first[0][1], Learning):
        return plan
    shared = (
        sample,
        settings.clip,
        settings.small_sample,
        parts[0],
        divisions[0].outcome,
        *first[0],
    )
    return replace(
        plan,
        within=lambda rows: Stage("final", "subgroup", subgroup, rows, *shared),
        within_from=_MANY_LEVELS,
    )
