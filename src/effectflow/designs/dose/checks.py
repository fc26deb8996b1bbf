"""What a dose study refuses, and the checks on the variation that its slope rests on."""

from itertools import permutations

import numpy as np

from effectflow.inference.rare_events import events_check
from effectflow.numerics.linear import REDUNDANT, two_values
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.dose import DoseSettings
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.scores.slopes import refuse_determined, variation_check, variation_left

_MOST_HELD = 0.5
_HEAVIEST = 5
_MANY = 100  # among fewer, five hold half of the variation even if the dose is normal
_MOSTLY = 0.9


def check(sample: Sample, settings: DoseSettings) -> dict[str, int]:
    """Refuse a dose of which the covariates and fixed effects leave nothing."""
    subject = f"The treatment {sample.names['treatment']!r}"
    refuse_determined(sample, {subject: sample.roles["treatment"]})
    return {}


def require_variation(sample: Sample, residuals: Floats) -> None:
    """A learner may predict exactly what least squares could not."""
    dose = sample.roles["treatment"]
    if not (np.ptp(dose) and variation_left(dose, residuals, sample.weights) > REDUNDANT**1.5):
        raise InputError(
            f"The treatment {sample.names['treatment']!r} is predicted exactly in these rows, so "
            "none of its variation is left to use. Remove any covariate that it is computed from."
        )


def findings(sample: Sample, residuals: Floats) -> Findings:
    """How much of the dose is left to use, and how widely that is spread."""
    dose, column = sample.roles["treatment"], sample.names["treatment"]
    left = variation_left(dose, residuals, sample.weights)
    checks = [variation_check(column, left), _concentration(sample, residuals)]
    high = dose > dose.mean()
    checks += _staggered(sample, high) if two_values(dose) else []
    checks += events_check(sample, high * 1, ("lower dose", "higher dose"), sample.weights)
    return Findings({"variation_left": left}, tuple(checks))


def _concentration(sample: Sample, residuals: Floats) -> Check:
    """A row with a far-out dose pulls the line through itself, so its influence looks small."""
    squares = np.bincount(sample.clusters, sample.weights * residuals**2)
    count = _HEAVIEST if len(squares) >= _MANY else 1
    held = round(float(np.partition(squares, -count)[-count:].sum() / squares.sum()), 2)
    unit = "clusters" if sample.clustered else "rows"
    return Check.judged(
        code="concentrated_dose",
        doubt=held > _MOST_HELD,
        detail=f"{held:.0%} of the variation left in {quoted(sample.names['treatment'])} lies in "
        f"{count} of {len(squares):,} {unit}, against a limit of {_MOST_HELD:.0%}.",
        remedy=f"The slope is mostly the effect in those {unit}. Find them by their "
        "'treatment_residual' in the result's rows and check their doses, or take the dose's "
        "logarithm.",
    )


def _staggered(sample: Sample, treated: Bools) -> list[Check]:
    """With several starts, unit and period effects compare the newly treated with the already
    treated, and an effect that grows can come out with the wrong sign."""
    covariates = sample.covariates()
    categories = [
        (item.name, item.codes)
        for item in (*covariates.absorbed, *covariates.variables)
        if item.codes is not None and len(item.levels) > 2
    ]
    categories.sort(key=lambda item: -item[1].max())
    if len(categories) < 2:
        return []
    found = (
        f"switches on for good, at several values of {quoted(period)}, in the units of "
        f"{quoted(unit)}"
        for (unit, units), (period, periods) in permutations(categories[:4], 2)
        if _starts_differ(treated, units, periods)
    )
    pattern = next(found, "")
    check = Check.judged(
        code="staggered_starts",
        doubt=pattern,
        detail=f"{quoted(sample.names['treatment'])} has two values, and "
        f"{pattern or 'does not start at several times in a panel'}.",
        remedy="Fixed effects then use treated units as controls, which is biased if the effect "
        "changes over time. Use design: event_study.",
    )
    return [check]


def _starts_differ(treated: Bools, units: Ints, periods: Ints) -> bool:
    """Whether units that switch mostly do so once, and no one period is the start of them all.

    The periods are tried in their own order and, in case they are words, by their share treated.
    """
    shares = np.bincount(periods, treated) / np.maximum(np.bincount(periods), 1)
    for times in (periods, -periods, shares[periods]):
        first, last = np.full((2, units.max() + 1), [[np.inf], [-np.inf]])
        np.minimum.at(first, units[treated], times[treated].astype(float))
        np.maximum.at(last, units[~treated], times[~treated].astype(float))
        switching = np.isfinite(first) & np.isfinite(last)
        once = switching & (last < first)
        mostly = once.any() and once.sum() >= _MOSTLY * switching.sum()
        if mostly and last[once].max() >= first[once].min():
            return True
    return False
