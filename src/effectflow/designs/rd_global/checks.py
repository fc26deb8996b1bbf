"""Whether the covariates leave the effect identified.

The method tells the treatment from the spline in the score's residual only because rows with the
same residual fall on both sides of the cutoff. That takes covariates that move the score.
"""

import math
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from effectflow.designs.discontinuity.cutoff import Rule, check_sides
from effectflow.designs.rd_global.terms.curves import effect_bends
from effectflow.designs.rd_global.terms.offers import count_added
from effectflow.designs.rd_global.terms.selection import Chosen, Model, within
from effectflow.designs.rd_local.covariates.terms import MAX_TERMS
from effectflow.numerics.absorb import absorb
from effectflow.numerics.linear import REDUNDANT, effective_size, gram_inverse, standardize
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import quoted
from effectflow.schemas.rd_global import CurvedExpansion, RDGlobalSettings
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Covariates, Sample

ROWS_PER_COEFFICIENT = 2  # in each fold's stacked regression
AMPLE_ROWS = 5  # for each term, in a fold
MIN_SIDE_ROWS = 30
WEAK_F = 10
WEAK_R_SQUARED = 0.02
_OTHER_COEFFICIENTS = 5  # the effect, the score's intercept, and three splines beyond the intervals
_ADD_PREDICTORS = (
    "Add predictors of the score to 'covariates', and to 'score_covariates' too if you give that "
    "setting; or use design: rd_local."
)


@dataclass(frozen=True)
class LinearFit:
    """A weighted regression on standardised covariates, on all rows."""

    r_squared: float
    f_statistic: float
    coefficients: Floats


def _regress(targets: list[Floats], terms: Covariates, weights: Floats) -> list[LinearFit]:
    root = np.sqrt(weights / weights.sum())
    design = within(terms.matrix, terms, weights)
    design *= root[:, None]
    inverse = gram_inverse(design.T @ design)
    columns = len(terms.names) + sum(len(one.levels) - 1 for one in terms.absorbed)
    spare = effective_size(weights) - columns - 1
    fits = []
    for target in targets:
        rest = absorb(standardize(target, weights), terms.absorbed_codes, weights) * root
        moments = rest @ design
        share = max(float(1 - rest @ rest + moments @ inverse @ moments), 0.0)
        statistic = share / max(1 - share, REDUNDANT) * spare / max(columns, 1)
        fits.append(LinearFit(share, statistic, inverse @ moments))
    return fits


def _score_fit(sample: Sample, terms: Covariates) -> LinearFit:
    return _regress([sample.roles["score"]], terms, sample.weights)[0]


def check(sample: Sample, settings: RDGlobalSettings) -> dict[str, int]:
    """Refuse a sample in which the effect is not identified, and count each side.

    Where a Lasso picks terms, the stage that runs it checks those that it picked.
    """
    rule, model = Rule.of(settings), Model.of(settings)
    sizes = check_sides(sample, rule)
    listed, predictors = sample.covariates(), sample.covariates("score_covariates")
    _require_absorbed_twice(listed, predictors)
    if model.expansion is not None:
        _check_expansion(
            [listed] if predictors is listed else [listed, predictors], model.expansion
        )
    terms = certain_terms(sample, model)
    _require_rows(sample, rule, model, terms + knot_intervals(sample, settings))
    if not model.selects:
        fit = _require_distinct(sample, rule, listed, predictors)
        if model.as_listed:
            _require_prediction(sample, predictors, fit)
    return sizes


def require_identified(sample: Sample, rule: Rule, model: Model, chosen: Chosen) -> None:
    """The refusals of `check`, for terms that were added or selected."""
    terms = len(chosen.outcome.names) + len(chosen.score.names)
    _require_rows(sample, rule, model, terms + usual_intervals(sample.n))
    fit = _require_distinct(sample, rule, chosen.outcome, chosen.score)
    if model.selects and not (chosen.score.names or chosen.score.absorbed):
        raise InputError(
            "The Lasso finds no covariate that clearly predicts the score "
            f"{sample.names['score']!r}, so rd_global can't identify the effect. List a few that "
            "do and remove 'selection', or use design: rd_local."
        )
    _require_prediction(sample, chosen.score, fit)


def certain_terms(sample: Sample, model: Model) -> int:
    """How many terms the two equations have whatever a Lasso picks."""
    if model.selects:
        return 0
    listed, predictors = sample.covariates(), sample.covariates("score_covariates")
    count = len(listed.names) + len(predictors.names)
    if model.expansion is None:
        return count
    if model.selection == "none":
        return count + sum(count_added(one, model.expansion) for one in (listed, predictors))
    return count + count_added(listed, model.expansion.model_copy(update={"interactions": False}))


def rows_needed(terms: int) -> int:
    """The fewest rows for so many terms and knot intervals."""
    return 3 * ROWS_PER_COEFFICIENT * (terms + _OTHER_COEFFICIENTS)


def _require_absorbed_twice(listed: Covariates, predictors: Covariates) -> None:
    """A level's mean score holds its rows' residuals, which only its own outcome effect removes."""
    absorbed = {one.name for one in listed.absorbed}
    if alone := [one.name for one in predictors.absorbed if one.name not in absorbed]:
        raise InputError(
            f"The category {listing(alone)} lies within the clusters or has very many levels, so "
            "it can't be in 'score_covariates' alone. Add it to 'covariates' too, or remove it."
        )


def _check_expansion(sets: list[Covariates], expansion: CurvedExpansion) -> None:
    added = max(count_added(one, expansion) for one in sets)
    if not 0 < added <= MAX_TERMS:
        raise InputError(
            f"'expand' adds {added:,} terms to the covariates, and must add from 1 to "
            f"{MAX_TERMS:,}. Each pair of covariates has an interaction, and only one with more "
            "than two values has a curve. Change 'expand' or 'covariates'."
        )


def _require_rows(sample: Sample, rule: Rule, model: Model, terms: int) -> None:
    treated = int(rule.assigned(sample.roles["score"]).sum())
    terms += model.varying * (1 + effect_bends(treated))
    if sample.n >= rows_needed(terms) and min(treated, sample.n - treated) >= MIN_SIDE_ROWS:
        return
    fewer = "fewer covariates or 'knots'"
    if model.selection != "plugin" and sample.n < rows_needed(terms):
        fewer = f"selection: plugin, {fewer}"
    raise InputError(
        f"rd_global fits {terms + _OTHER_COEFFICIENTS:,} coefficients on a third of the rows, so "
        f"it needs {rows_needed(terms):,} rows, with {MIN_SIDE_ROWS} on each side. There are "
        f"{sample.n:,}: {treated:,} treated and {sample.n - treated:,} untreated. Use {fewer}, or "
        "design: rd_local."
    )


def _require_distinct(
    sample: Sample, rule: Rule, terms: Covariates, scoring: Covariates
) -> LinearFit:
    """Returns the score's regression, which on wide data is worth keeping."""
    targets = [rule.assigned(sample.roles["score"]).astype(float), sample.outcome]
    treatment, outcome, score = _regress([*targets, sample.roles["score"]], terms, sample.weights)
    score = score if scoring is terms else _score_fit(sample, scoring)
    for what, fit, own in (
        ("which side of the cutoff a row is on", treatment, terms),
        (f"the outcome {sample.names['outcome']!r}", outcome, terms),
        (f"the score {sample.names['score']!r}", score, scoring),
    ):
        if fit.r_squared > 1 - 1e-8:
            used = [variable.name for variable in own.absorbed]
            used += compress(own.names, np.abs(fit.coefficients) > 1e-4)
            raise InputError(
                f"The covariates {listing(used)} determine {what} exactly, so the effect is not "
                "identified. Remove one of them."
            )
    return score


def _require_prediction(sample: Sample, scoring: Covariates, fit: LinearFit) -> None:
    if fit.f_statistic < 2:
        raise InputError(
            f"The covariates don't predict the score {sample.names['score']!r} (R-squared "
            f"{fit.r_squared:.4f}, F = {fit.f_statistic:.2f}, with {len(scoring.names)} in use), "
            f"so rd_global can't identify the effect. {_ADD_PREDICTORS}"
        )


def usual_intervals(rows: int) -> int:
    """The fourth root of a fold's rows: within the rates of Remark 2.2."""
    return round((rows / 3) ** 0.25)


def knot_intervals(sample: Sample, settings: RDGlobalSettings) -> int:
    """The setting, or the usual number."""
    return settings.knots or usual_intervals(sample.n)


def term_findings(sample: Sample, model: Model, chosen: Chosen) -> Findings:
    """The terms in use, whether they predict the score well enough, and whether they are few."""
    fit = _score_fit(sample, chosen.score)
    found: dict[str, Any] = {"score_r_squared": fit.r_squared, "score_f_statistic": fit.f_statistic}
    if not model.as_listed:
        found["candidates"] = chosen.candidates
        found["selected"], found["score_selected"] = chosen.outcome.names, chosen.score.names
    strength = Check.judged(
        code="weak_score_model",
        doubt=fit.f_statistic < WEAK_F or fit.r_squared < WEAK_R_SQUARED,
        detail=f"The covariates predict the score {quoted(sample.names['score'])} with an "
        f"R-squared of {_down(fit.r_squared, 3)} and an F of {_down(fit.f_statistic, 1)}, where at "
        f"least {WEAK_R_SQUARED} and {WEAK_F} are needed.",
        remedy="The estimate leans on the spline's shape, and its interval may not cover. "
        + _ADD_PREDICTORS,
    )
    return Findings(found, (strength, _room(sample, model, chosen)))


def _room(sample: Sample, model: Model, chosen: Chosen) -> Check:
    terms = len(chosen.outcome.names) + len(chosen.score.names)
    each = sample.n / 3 / max(terms, 1)
    fewer = "List fewer" if model.selection == "plugin" else "Set selection: plugin, or list fewer"
    return Check.judged(
        code="many_covariates",
        doubt=each < AMPLE_ROWS,
        detail=f"The two equations have {terms:,} terms in the covariates, so a fold has "
        f"{_down(each, 1)} rows for each, where at least {AMPLE_ROWS} are needed.",
        remedy=f"The folds overfit, so the interval may be too short. {fewer} covariates.",
    )


def _down(value: float, digits: int) -> str:
    """Rounded down, so that a figure under its limit is never printed at the limit."""
    return f"{math.floor(value * 10**digits) / 10**digits:,.{digits}f}"
