"""The weights of units and periods, and the gaps that they leave.

It is Algorithm 1 of Arkhangelsky and others (2021), for each cohort against the never treated.
"""

from dataclasses import dataclass

import numpy as np

from effectflow.designs.synthetic.simplex import simplex_weights
from effectflow.schemas.arrays import Floats, Ints

ESTIMATORS = ("synthetic_did", "synthetic_control", "did")
HEADLINE = ESTIMATORS[:1]
_TIE_BREAK = 1e-6  # times the noise: a penalty that only chooses among equally good fits
_ROUNDING = 1e-10  # times the outcome's spread: the least scale that a gap is given


@dataclass(frozen=True)
class Launch:
    """A row of `outcomes` and one of the `masses` for each unit.

    The first units are treated from their `starts`, which are in order. The rest are controls.
    """

    outcomes: Floats
    masses: Floats
    starts: Ints

    @property
    def treated(self) -> int:
        return len(self.starts)

    @property
    def controls(self) -> Floats:
        return self.outcomes[self.treated :]

    @property
    def cohorts(self) -> Ints:
        """The distinct starts."""
        return np.unique(self.starts)

    def members(self) -> Floats:
        """Each treated unit's mass, in its cohort's row. They average 1."""
        masses = self.masses[: self.treated]
        return (self.starts == self.cohorts[:, None]) * masses / masses.mean()

    def means(self, outcomes: Floats) -> Floats:
        """Each cohort's mean path."""
        members = self.members()
        return members @ outcomes[: self.treated] / members.sum(axis=1)[:, None]

    def exposure(self) -> Floats:
        """The mass that is under treatment, by cohort and period."""
        after = np.arange(self.outcomes.shape[1]) >= self.cohorts[:, None]
        return after * self.members().sum(axis=1)[:, None]

    def take(self, units: Ints) -> "Launch":
        """Some units, in order, of which some may repeat."""
        return Launch(
            self.outcomes[units], self.masses[units], self.starts[units[units < self.treated]]
        )


@dataclass(frozen=True)
class Match:
    """One estimator's fit, with a row for each cohort.

    A gap is the treated path less the synthetic one, so after the start it is the effect. A scale
    is the standard deviation of the gap before the start.
    """

    unit_weights: Floats
    period_weights: Floats
    gaps: Floats
    scales: Floats

    def average(self, cells: Floats) -> float:
        """The mean gap, with these weights on the cohorts and periods."""
        return float((cells * self.gaps).sum() / cells.sum())


def match(launch: Launch, estimators: tuple[str, ...] = HEADLINE) -> list[Match]:
    """Fit each of the estimators, of which the first is the headline."""
    members, paths = launch.members(), launch.means(launch.outcomes)
    sizes = members.sum(axis=1) ** 2 / (members**2).sum(axis=1)
    cohorts = list(zip(paths, launch.cohorts, sizes, strict=True))
    matches: list[Match] = []
    for estimator in estimators:
        weights = [_weights(estimator, launch, *cohort) for cohort in cohorts]
        units, periods = (np.array(side) for side in zip(*weights, strict=True))
        gaps = paths - units @ launch.controls
        gaps -= (gaps * periods).sum(axis=1, keepdims=True)
        if estimator == "synthetic_control":
            # With no penalty it can fit perfectly, so its own gap says nothing of the noise.
            scales = matches[0].scales
        else:
            spreads = [gap[:start].std() for gap, (_, start, _) in zip(gaps, cohorts, strict=True)]
            scales = np.maximum(spreads, _ROUNDING * np.ptp(launch.outcomes))
        matches.append(Match(units, periods, gaps, scales))
    return matches


def _weights(
    estimator: str, launch: Launch, path: Floats, start: int, size: float
) -> tuple[Floats, Floats]:
    """One cohort's weights for the controls, and for the periods. `size` counts its units."""
    before, after = launch.controls[:, :start], launch.controls[:, start:]
    periods = np.zeros(len(path))
    if estimator == "did":
        masses = launch.masses[launch.treated :]
        periods[:start] = 1 / start
        return masses / masses.sum(), periods
    variance = float(np.diff(before).var(ddof=1))
    slight = _TIE_BREAK**2 * variance
    if estimator == "synthetic_control":
        return simplex_weights(before.T, path[:start], slight * start), periods
    penalty = np.sqrt(size * after.shape[1]) * variance * start
    periods[:start] = _with_intercept(before, after.mean(axis=1), slight * len(before))
    return _with_intercept(before.T, path[:start], penalty), periods


def _with_intercept(columns: Floats, target: Floats, penalty: float) -> Floats:
    return simplex_weights(columns - columns.mean(axis=0), target - target.mean(), penalty)
