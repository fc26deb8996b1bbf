"""The three estimates, each with its interval."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from effectflow.designs.panels.placing import start_findings
from effectflow.designs.synthetic.jackknife import jackknife_estimate, refitted_gaps
from effectflow.designs.synthetic.matching import ESTIMATORS, Launch, Match
from effectflow.designs.synthetic.panel import Panel, names_of
from effectflow.designs.synthetic.placebos import Placebos, placebo_estimate
from effectflow.inference.rare_events import events_check
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import listing
from effectflow.schemas.fits import Estimate, Findings, Fit, merged
from effectflow.schemas.naming import quoted, quoted_list
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample


@dataclass(frozen=True)
class Evidence:
    """One estimator's match, and its placebos. Without any, its errors are the jackknife's."""

    name: str
    launch: Launch
    match: Match
    placebos: Placebos | None
    refits: Floats | None
    small_sample: bool

    def estimate(self, cells: Floats) -> tuple[Estimate, Floats]:
        """The mean gap with these weights on the cohorts and periods, and each unit's part in its
        error."""
        fitted = self.name, self.launch, self.match
        if self.placebos is None:
            return jackknife_estimate(*fitted, self.refits, cells, self.small_sample)
        return placebo_estimate(*fitted, self.placebos, cells, self.small_sample)

    def donor_weights(self) -> Floats:
        """Each control's weight, averaged over the cohorts as their effects are."""
        shares = self.launch.exposure().sum(axis=1)
        return shares @ self.match.unit_weights / shares.sum()


def evidence_of(
    launch: Launch, matches: Sequence[Match], chunks: Sequence[list[Placebos]], small_sample: bool
) -> list[Evidence]:
    """Put each estimator's match with its chunks of placebos."""
    return [
        Evidence(
            ESTIMATORS[place],
            launch,
            found,
            Placebos.joined([chunk[place] for chunk in chunks]) if chunks else None,
            refitted_gaps(launch) if small_sample and not chunks and place == 0 else None,
            small_sample,
        )
        for place, found in enumerate(matches)
    ]


@dataclass(frozen=True)
class SyntheticFit(Fit):
    """`evidence` is the headline's, and `donors` names the controls."""

    panel: Panel
    evidence: Evidence
    donors: tuple[str, ...]


def final(
    sample: Sample,
    panel: Panel,
    matches: list[Match],
    chunks: list[list[Placebos]],
    small_sample: bool,
) -> SyntheticFit:
    """Average each estimator's gaps over the treated cells."""
    grid, launch = panel.grid, panel.launch
    evidence = evidence_of(launch, matches, chunks, small_sample)
    estimates, parts = zip(*(own.estimate(launch.exposure()) for own in evidence), strict=True)
    influence = np.zeros((len(grid.units) + len(grid.left_out), 1))
    influence[grid.units, 0] = parts[0]
    headline, donors = evidence[0], tuple(names_of(sample, grid.units[grid.treated :]))
    weights, placebos = headline.donor_weights(), headline.placebos
    left_out = sorted(names_of(sample, grid.left_out))
    diagnostics = {
        "inference": "jackknife" if placebos is None else "placebo",
        "placebos": 0 if placebos is None else len(placebos.chosen),
        "unit_weights": _by_weight(donors, weights),
        "synthetic_control_weights": {
            name: weight
            for name, weight in _by_weight(donors, evidence[1].donor_weights()).items()
            if weight > 1e-6
        },
        "effective_controls": 1 / (weights @ weights),
        "controls_left_out": left_out,
        "extra_rows_averaged": grid.extra_rows,
    }
    checks = [_left_out_check(sample.names["unit"], left_out)]
    used = (grid.cells >= 0).astype(float)
    is_treated = (grid.cells < grid.treated * len(grid.calendar)).astype(np.intp)
    checks += events_check(sample, is_treated, ("controls", "treated"), used)
    if sample.covariates().names:
        diagnostics["covariate_slopes"] = panel.slopes
        checks.append(_idle_check(panel.idle))
    findings = merged(Findings(diagnostics, tuple(checks)), start_findings(sample))
    rows = _row_values(panel, headline)
    return SyntheticFit(
        estimates, influence, findings, panel, headline, donors, rows=rows, rows_used=grid.rows
    )


def _by_weight(names: Sequence[str], weights: Floats) -> dict[str, float]:
    return {names[i]: float(weights[i]) for i in np.argsort(-weights, kind="stable")}


def unit_gaps(evidence: Evidence) -> Floats:
    """Each treated unit's path less its cohort's synthetic one, moved to the unit's own level."""
    launch, found = evidence.launch, evidence.match
    cohort = np.searchsorted(launch.cohorts, launch.starts)
    gaps = launch.outcomes[: launch.treated] - (found.unit_weights @ launch.controls)[cohort]
    return gaps - (gaps * found.period_weights[cohort]).sum(axis=1, keepdims=True)


def _row_values(panel: Panel, evidence: Evidence) -> dict[str, np.ndarray]:
    """A treated row's synthetic outcome, and a control row's weight."""
    cells, treated = panel.grid.cells, panel.grid.treated
    synthetic, weights = np.full((2, *panel.observed.shape), np.nan)
    synthetic[:treated] = panel.observed[:treated] - unit_gaps(evidence)
    weights[treated:] = evidence.donor_weights()[:, None]
    return {
        name: np.where(cells >= 0, values.ravel()[cells], np.nan)
        for name, values in (("synthetic", synthetic), ("unit_weight", weights))
    }


def _left_out_check(column: str, names: Sequence[str]) -> Check:
    return Check.judged(
        code="controls_left_out",
        doubt=names,
        detail=f"Controls in {quoted(column)} that lack a complete row for some period were left "
        f"out: {listing(names)}."
        if names
        else "Every control has every period.",
        remedy="To use them, fill their gaps, or leave those periods out with 'where'.",
    )


def _idle_check(idle: Sequence[str]) -> Check:
    return Check.judged(
        code="idle_covariates",
        doubt=idle,
        detail=f"Where there is no treatment, a level for each unit and period explains all of "
        f"{quoted_list(idle)}, so nothing was adjusted for that."
        if idle
        else "Every covariate varies within units and periods.",
        remedy="Remove such covariates. The weights match the outcome's path, and not the units' "
        "fixed traits: to choose controls by a trait, use 'where'.",
    )
