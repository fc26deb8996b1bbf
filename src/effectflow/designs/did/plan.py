"""The stages of a `did` study, and what each waits for."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from effectflow.designs.did import (
    composition,
    crossfit,
    folds,
    nuisances,
    parametric,
    supplied,
    twfe,
)
from effectflow.designs.did.final import final
from effectflow.designs.did.hausman import bootstrap_test
from effectflow.designs.did.method import (
    CellMeans,
    CrossFitted,
    LocalPolynomial,
    Method,
    Parametric,
    method_of,
    splitting_of,
)
from effectflow.designs.did.nuisances import Nuisance
from effectflow.designs.did.parts import CELLS, Kind, Part, kinds_of, outcome_of, part_of
from effectflow.designs.did.polynomial import local
from effectflow.designs.protocol import Plan
from effectflow.schemas.arrays import Floats
from effectflow.schemas.did import DiDSettings
from effectflow.schemas.sample import Sample
from effectflow.scores.folds import Folds
from effectflow.stages import Stage

FirstStage = tuple[Stage[Nuisance], Stage[Nuisance]]


class Division(NamedTuple):
    """The stages that give one part, its outcome and its folds."""

    kind: Kind
    suffix: str
    part: Stage[Part]
    outcome: Stage[Floats]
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
        part = Stage("split", f"cells{suffix}", part_of, sample.without_outcome(), kind)
        outcome = Stage("split", f"outcome{suffix}", outcome_of, sample.outcome, part)
        dealt = Stage("split", f"folds{suffix}", folds.split, part, *splitting)
        divisions.append(Division(kind, suffix, part, outcome, dealt))
    return divisions


def _purged(division: Division) -> Division:
    from effectflow.designs.did.fixed_effects.adjustment import purged

    name = f"fixed effects{division.suffix}"
    return division._replace(
        outcome=Stage("nuisance", name, purged, division.part, division.outcome)
    )


def _fitted(division: Division, method: Method, seed: int) -> FirstStage:
    kind, suffix, part, outcome, dealt = division
    if isinstance(method, Parametric):
        return (
            Stage("nuisance", f"propensity{suffix}", parametric.chances, part),
            Stage("nuisance", f"outcome{suffix}", parametric.means, part, outcome),
        )
    if isinstance(method, LocalPolynomial):
        return local.stages(suffix, len(CELLS[kind]), part, outcome, method, seed)
    if isinstance(method, CrossFitted):
        return crossfit.stages(suffix, part, outcome, dealt, method, seed)
    return (
        Stage("nuisance", f"cell shares{suffix}", nuisances.cell_shares, part),
        Stage("nuisance", f"cell means{suffix}", nuisances.cell_means, part, outcome),
    )


def _supplied(division: Division, predictions: Mapping[str, Floats]) -> FirstStage:
    kind, suffix, part, outcome, _ = division
    chances = supplied.columns(predictions, kind, "probability")
    means = supplied.columns(predictions, kind, "mean")
    return (
        Stage("supplied", f"propensity{suffix}", supplied.chances, part, chances),
        Stage("supplied", f"outcome{suffix}", supplied.means, part, outcome, means),
    )


def _plan(
    sample: Sample,
    settings: DiDSettings,
    divisions: Sequence[Division],
    first: Sequence[FirstStage],
) -> Plan:
    inputs = [
        stage
        for division, pair in zip(divisions, first, strict=True)
        for stage in (division.part, division.outcome, *pair)
    ]
    parts, covariates = [division.part for division in divisions], sample.covariates()
    fit = Stage("final", "", final, sample, settings.clip, settings.small_sample, *inputs)
    regression = Stage(
        "diagnostics",
        "two-way fixed effects",
        twfe.two_way_fixed_effects,
        *(sample, parts, settings.small_sample),
    )
    diagnostics = [
        Stage("diagnostics", "cells", composition.cell_means, sample, fit),
    ]
    dealt = None
    if covariates.variables:
        shift = Stage(
            "diagnostics", "composition", composition.composition, sample.without_outcome()
        )
        diagnostics.append(shift)
    if covariates.variables or covariates.absorbed:
        own = [division.folds for division in divisions]
        dealt = Stage("split", "folds of all rows", folds.sample_folds, sample.n, parts, own)
    return Plan(fit, diagnostics, [regression], read_draws=bootstrap_test, folds=dealt)
