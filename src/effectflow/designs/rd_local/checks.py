"""Refuse a sample that `rd_local` can't use, before anything is estimated."""

from effectflow.designs.discontinuity.cutoff import Rule, check_sides
from effectflow.designs.discontinuity.sides import require_rows, split_doughnut
from effectflow.designs.discontinuity.window import check_window
from effectflow.designs.rd_local.covariates.levels import as_fitted
from effectflow.designs.rd_local.covariates.terms import MAX_TERMS, count_expansions
from effectflow.designs.rd_local.problem import Method
from effectflow.designs.rd_local.robust import require_extra
from effectflow.schemas.errors import InputError
from effectflow.schemas.rd_local import RDLocalSettings
from effectflow.schemas.sample import Sample


def check(sample: Sample, settings: RDLocalSettings) -> dict[str, int]:
    """Refuse a sample with too little on one side of the cutoff, and count each side."""
    rule, method = Rule.of(settings), Method.of(settings)
    require_extra(method)
    sizes = check_sides(sample, rule)
    if method.bandwidth or settings.doughnut is not None:
        sides = split_doughnut(sample, rule, settings.doughnut)
        if sides.hole is not None:
            condition = f"Without the rows within {rule.length(sides.hole)} of the cutoff"
            require_rows(sides, condition, "Lower 'doughnut', which is in the score's units.")
        if method.bandwidth:
            check_window(sides, method.bandwidth, method.kernel, method.degree + method.robust)
    _check_terms(as_fitted(sample, settings), settings)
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
