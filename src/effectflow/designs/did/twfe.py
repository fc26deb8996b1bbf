"""The two-way fixed effects regression, for comparison."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from effectflow.designs.did.parts import CELLS, SIGNS, Part, cells_of
from effectflow.inference.rare_events import rare_events
from effectflow.numerics.absorb import absorb, regress
from effectflow.numerics.linear import REDUNDANT
from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import conclude
from effectflow.scores.effect import Effect
from effectflow.scores.levels import levels_factor


def two_way_fixed_effects(sample: Sample, parts: Sequence[Part], small_sample: bool) -> Findings:
    """The coefficient on group times period, beside both and the covariates, on the headline's
    rows. There is no row if the covariates determine that product or the outcome.
    """
    used = _rows_used(sample, parts)
    group, period, weights = used.roles["group"], used.roles["period"], used.weights
    covariates, both = used.covariates(), np.column_stack([group * period, used.outcome])
    controls = np.vstack([group, period, covariates.matrix.T]).T
    exposure, outcome = regress(both, controls, covariates.absorbed_codes, weights)[0].T
    totals = weights @ absorb(both, (), weights) ** 2
    variation = weights @ exposure**2
    if variation <= REDUNDANT * totals[0]:
        return Findings()
    value = float(weights @ (exposure * outcome) / variation)
    residuals = outcome - value * exposure
    if weights @ residuals**2 <= REDUNDANT**2 * totals[1]:
        return Findings()
    pulls = weights * exposure / variation
    influence = pulls * residuals * (levels_factor(used) if small_sample else 1.0)
    cells, signs, names = cells_of(used), SIGNS["cross_sections"], CELLS["cross_sections"]

    def events(estimate: Estimate, effect: Effect) -> tuple[Estimate, Findings]:
        own = (pulls * np.take(signs, cells), cells, signs)
        return rare_events(used, estimate, *own, names=names, small_sample=small_sample)

    found = conclude("twfe", [Effect(value, influence, pulls, cells)], used, small_sample, events)
    measured = found.plain.std_error > REDUNDANT * np.linalg.norm(influence)
    return Findings(estimates=(found.estimate,) * bool(measured))


def _rows_used(sample: Sample, parts: Sequence[Part]) -> Sample:
    rows = np.concatenate([part.sample_rows for part in parts])
    if len(rows) == sample.n:
        return sample
    return replace(
        sample,
        outcome=sample.outcome[rows],
        roles={role: values[rows] for role, values in sample.roles.items()},
        covariate_sets={"covariates": sample.covariates().take(rows)},
        weights=sample.weights[rows],
        clusters=sample.clusters[rows],
    )
