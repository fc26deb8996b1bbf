"""Local regression discontinuity with many covariates.

Kreiß and Rothe (2022), "Inference in regression discontinuity designs with high-dimensional
covariates". See docs/methods/rd_local.md.
"""

from effectflow.designs.cutoff import Rule, check_sides
from effectflow.designs.discontinuity.sides import split_sides
from effectflow.designs.discontinuity.window import check_window
from effectflow.designs.protocol import Design, Plan
from effectflow.designs.rd_local import stages
from effectflow.designs.rd_local.checks import diagnostic_stages
from effectflow.designs.rd_local.narrative import describe
from effectflow.designs.rd_local.planting import plant
from effectflow.designs.rd_local.problem import Method
from effectflow.designs.rd_local.robust import require_extra
from effectflow.designs.rd_local.terms import MAX_TERMS, count_expansions, has_covariates
from effectflow.schemas.errors import InputError
from effectflow.schemas.rd_local import RDLocalSettings
from effectflow.schemas.sample import Sample
from effectflow.stages import Stage


def check(sample: Sample, settings: RDLocalSettings) -> dict[str, int]:
    """Refuse a sample with too little on one side of the cutoff, and count each side."""
    rule, method = Rule.of(settings), Method.of(settings)
    require_extra(method)
    sizes = check_sides(sample, rule)
    if method.bandwidth:
        degree = method.degree + method.robust
        check_window(split_sides(sample, rule), method.bandwidth, method.kernel, degree)
    _check_terms(sample, settings)
    return sizes


def _check_terms(sample: Sample, settings: RDLocalSettings) -> None:
    terms = len(sample.covariates().names)
    if settings.expand is not None:
        added = count_expansions(sample.covariates(), settings.expand)
        if not 0 < added <= MAX_TERMS:
            raise InputError(
                f"'expand' adds {added:,} terms to the {terms:,} covariates, and must add from 1 "
                f"to {MAX_TERMS:,}. Each pair of covariates has an interaction, and only one with "
                "more than two values has powers and waves. Change 'expand' or 'covariates'."
            )
        terms += added
    if settings.selection == "none" and sample.n < Method.of(settings).rows_needed(terms):
        raise InputError(
            f"selection: none fits all {terms:,} covariates, which takes more than the "
            f"{sample.n:,} rows. Use selection: plugin, which works with any number."
        )


def plan(sample: Sample, settings: RDLocalSettings) -> Plan:
    """Choose a pilot bandwidth, select covariates within it, then fit and check."""
    method, choice = Method.of(settings), stages.Choice.of(settings)
    sides = Stage("split: sides", split_sides, sample.without_outcome(), Rule.of(settings))
    pilot: Stage[float] | None = None
    selected: Stage[stages.Selected] | stages.Selected = stages.Selected()
    if has_covariates(sample):
        pilot = Stage("nuisance: pilot bandwidth", stages.pilot, sample, sides, method)
        selected = Stage("nuisance: selection", stages.select, sample, sides, pilot, method, choice)
    final = Stage("final", stages.final, sample, sides, pilot, selected, method, choice.rule)
    return Plan(final, diagnostic_stages(sample, settings, sides, pilot, final))


DESIGN = Design(RDLocalSettings, check, plan, describe, starter="rd_local.starter", plant=plant)
