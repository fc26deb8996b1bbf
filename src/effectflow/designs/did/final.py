"""The final stage: both estimators on every split, their difference, and what must be said."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from effectflow.designs.did import estimators, parametric
from effectflow.designs.did.composition import within_units
from effectflow.designs.did.events import for_events
from effectflow.designs.did.hausman import gap_estimate, hausman_test, untestable
from effectflow.designs.did.parts import CELLS, Part, cells_of
from effectflow.designs.did.support import Support, pairing_checks, rows_findings, support_checks
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings, Fit, merged
from effectflow.schemas.naming import quoted
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import Conclusion, conclude
from effectflow.scores.contrasts import centred
from effectflow.scores.crossfit import Predictions
from effectflow.scores.effect import Effect

_FEWEST_IN_CELL = 5


class FittedPart(NamedTuple):
    """A part with its outcome and both first stages."""

    part: Part
    outcome: Floats
    chances: Predictions
    means: Predictions


class PartEffects(NamedTuple):
    """Each estimator on each split. There is no `pooled` where it is the same as `robust`."""

    robust: list[Effect]
    pooled: list[Effect] | None


def final(
    sample: Sample,
    clip: float | None,
    small_sample: bool,
    parts: Sequence[Part],
    outcomes: Sequence[Floats],
    chances: Sequence[Predictions],
    means: Sequence[Predictions],
) -> Fit:
    """Each of the last four has an item for each part."""
    fitted = [FittedPart(*item) for item in zip(parts, outcomes, chances, means, strict=True)]
    effects = [_effects(item, clip, small_sample) for item in fitted]
    events = partial(for_events, sample, parts, small_sample)
    robust = _combined(sample, parts, [item.robust for item in effects], small_sample)
    headline = conclude("doubly_robust", robust, sample, small_sample, events)
    noise = min(headline.estimate.std_error, float(np.linalg.norm(headline.effect.influence)))
    if noise <= 1e-9 * sample.outcome.std():
        raise InputError(
            f"The group, the period and the covariates determine {sample.names['outcome']!r} "
            "exactly, so there is no error to estimate. Check that no covariate is a copy of the "
            "outcome, and that the rows are observations rather than cell means."
        )
    stationary, gaps, test = headline.estimate, np.zeros(len(headline.sums)), untestable()
    if any(item.pooled for item in effects):
        pooled = _combined(sample, parts, [e.pooled or e.robust for e in effects], small_sample)
        stationary = conclude("stationary", pooled, sample, small_sample, events).estimate
        gaps, test = _difference(sample, robust, pooled, headline, small_sample)
    influence = np.zeros(sample.n)
    influence[np.concatenate([part.rows for part in parts])] = headline.effect.influence
    return Fit(
        (headline.estimate, replace(stationary, name="stationary")),
        np.column_stack([headline.sums, gaps]),
        merged(test, _findings(sample, fitted, effects, clip, small_sample), headline.findings),
        rows={"influence": influence, **_row_values(fitted, sample.n)},
        lone=headline.correction.lone,
        rows_used=sum(len(part.sample_rows) for part in parts),
    )


def subgroup(
    rows: Ints,
    sample: Sample,
    clip: float | None,
    small_sample: bool,
    whole: Part,
    outcome: Floats,
    chances: Predictions,
    means: Predictions,
) -> Fit:
    """The headline on some of the sample's rows, from the models that were fitted to all."""
    inside = np.isin(whole.rows, rows, kind="table")
    part = whole.take(inside)
    for cell, count in enumerate(part.counts()):
        if count < _FEWEST_IN_CELL:
            raise InputError(
                f"Its {part.label(cell)} cell has {count} rows, and needs {_FEWEST_IN_CELL}."
            )
    if not np.ptp(part.clusters):
        raise InputError("All of its rows are in one cluster, so no error can be estimated.")
    splits = zip(chances.values[:, inside], means.values[:, inside], strict=True)
    own = [estimators.doubly_robust(part, outcome[inside], *split, clip) for split in splits]
    effects, events = (
        _combined(sample, [part], [own], small_sample),
        partial(for_events, sample, [part], small_sample),
    )
    found = conclude("doubly_robust", effects, sample, small_sample, events)
    return Fit(
        (found.estimate,), found.sums[:, None], found.repairs, rows_used=len(part.sample_rows)
    )


def _combined(
    sample: Sample, parts: Sequence[Part], effects: Sequence[list[Effect]], small_sample: bool
) -> list[Effect]:
    """From each part's effect in each split, to each split's effect over all the parts."""
    clusters, found = sample.independent[np.concatenate([part.rows for part in parts])], []
    for split in zip(*effects, strict=True):
        if small_sample:
            split = tuple(replace(e, influence=centred(e.influence, *e.weighting())) for e in split)
        found.append(estimators.combine(parts, split, clusters))
    return found


def _effects(fitted: FittedPart, clip: float | None, small_sample: bool) -> PartEffects:
    part, outcome, chances, means = fitted
    family: Any = parametric if chances.method == parametric.METHOD else estimators
    if adjusted := bool(part.fixed_effects):
        from effectflow.designs.did.fixed_effects.adjustment import Absorbing

        family = Absorbing(part, small_sample)
    splits = [(part, outcome, *own, clip) for own in zip(chances.values, means.values, strict=True)]
    robust = [family.doubly_robust(*split) for split in splits]
    if part.kind == "panel" or (chances.method == "cell_means" and not adjusted):
        return PartEffects(robust, None)
    return PartEffects(robust, [family.stationary(*split) for split in splits])


def _difference(
    sample: Sample,
    robust: Sequence[Effect],
    pooled: Sequence[Effect],
    headline: Conclusion,
    small_sample: bool,
) -> tuple[Floats, Findings]:
    """Each cluster's influence on the gap between the estimators, and the test of that gap."""
    gaps = [(a - b).in_cells(*a.weighting()) for a, b in zip(robust, pooled, strict=True)]
    gap = conclude("difference", gaps, sample, small_sample)
    difference = gap_estimate(gap.plain, gap.correction, small_sample)
    return gap.sums, hausman_test(difference, headline.plain, bool(gap.correction.lone))


def _row_values(fitted: Sequence[FittedPart], rows: int) -> dict[str, Floats]:
    """The first stage's fits, averaged over splits. They are missing outside their own part."""
    values = {}
    for part, _, chances, means in fitted:
        for prefix, nuisance in (("probability", chances), ("mean", means)):
            for name, column in zip(part.names, nuisance.values.mean(axis=0).T, strict=True):
                values[f"{prefix}_{name}"] = filled = np.full(rows, np.nan)
                filled[part.rows] = column
    return values


def _findings(
    sample: Sample,
    fitted: Sequence[FittedPart],
    effects: Sequence[PartEffects],
    clip: float | None,
    small_sample: bool,
) -> Findings:
    """The last part's diagnostics stand at the top level. With two, each also has a section."""
    parts = [item.part for item in fitted]
    supports = [
        Support.of(item.part, item.chances, item.means, own.robust, clip)
        for item, own in zip(fitted, effects, strict=True)
    ]
    own = [support.diagnostics() for support in supports]
    counts = np.bincount(cells_of(sample)).tolist()
    diagnostics = {"cell_sizes": dict(zip(CELLS["cross_sections"], counts, strict=True)), **own[-1]}
    if len(parts) > 1:
        targets = np.array([part.weights @ part.target for part in parts])
        diagnostics["parts"] = {}
        for part, found, share in zip(parts, effects, targets / targets.sum(), strict=True):
            splits = _combined(sample, [part], [found.robust], small_sample)
            alone = conclude(part.kind, splits, sample, small_sample).plain
            figures = {"share": share, "estimate": alone.value, "std_error": alone.std_error}
            diagnostics["parts"][part.kind] = figures
        diagnostics["parts"]["panel"] |= own[0]
    checks = (
        *pairing_checks(sample, parts),
        *within_units(sample, parts[0]),
        *support_checks(supports, small_sample),
        *fitted[-1].chances.checks,
        *fitted[-1].means.checks,
    )
    own_findings = Findings(diagnostics, checks, remarks=tuple(_left_out(parts)))
    return merged(own_findings, rows_findings(parts, small_sample))


def _left_out(parts: Sequence[Part]) -> list[str]:
    return [
        f"It leaves out {part.unmatched.share:.1%} of the {part.label(part.classes - 1)} cell "
        f"({part.unmatched.rows:,} in all), whose level of {quoted(part.unmatched.name)} has no "
        "counterpart to compare with."
        for part in parts
        if part.unmatched
    ]
