"""The tests of the periods before treatment: of any gap, and of a steady drift."""

from collections.abc import Sequence

import numpy as np

from effectflow.designs.event_study.averages.statistics import Average, EventFit
from effectflow.designs.event_study.tables import own_p_value
from effectflow.inference.intervals import p_value
from effectflow.inference.simultaneous import joint_p_value
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Findings
from effectflow.schemas.results import Check

SIGNIFICANCE = 0.05  # of both tests together


def pre_trend_test(fit: EventFit, seed: int) -> Findings:
    """Whether the most significant event time before the base, or the slope through all of them, is
    more so than chance allows. The first finds a jump, and the second a slow drift.

    Unlike a Wald test they invert no covariance matrix, which few clusters estimate badly.
    """
    events = fit.family("event_time")
    if not (tested := fit.testable()):
        reason = "No event time before the base period has an error, so none can be tested."
        if not any(map(fit.is_before, events)):
            reason = "The study has no period before the base period to test."
        check = Check.not_run(code="pre_trends", reason=reason)
        return Findings({"pre_trend_p_value": None}, (check,))
    before = [events[at] for at in tested]
    values, line = np.array([item.estimate.value for item in before]), _slope(fit, before)
    chances = [own_p_value(item) for item in before]
    if before[0].donors and len({(item.lone, len(item.donors)) for item in before}) == 1:
        jump, drift, either = _permuted(values, np.array([item.donors for item in before]), line)
    else:
        correlations = fit.correlations["event_time"][np.ix_(tested, tested)]
        jump = joint_p_value(correlations, min(chances), seed)
        drift = _drift_p_value(before, line, correlations)
        either = min(len(before), 2) * min(jump, drift)
    slope, farthest = float(line @ values), before[np.argmin(chances)].statistic.key
    lone = len(tested) < sum(item.measured and fit.is_before(item) for item in events)
    found = (
        "The joint test of no effect before the base period"
        f"{', without the event times that rest on one cluster,' * lone} gives {_shown(jump)}, "
        f"with event time {farthest:g} the most significant, and the gap's slope there is "
        f"{slope:.2g} a period ({_shown(drift)})"
    )
    check = Check.judged(
        code="pre_trends",
        doubt=either <= SIGNIFICANCE,
        detail=f"{found}; allowing for both, {_shown(min(either, 1))}, and the limit is "
        f"{SIGNIFICANCE:g}.",
        remedy="The cohorts were already drifting from their comparisons, so the estimate may hold "
        "that drift too. Quote the sensitivity bounds, add covariates that explain the drift, or "
        "raise 'anticipation' if the treatment was foreseen.",
    )
    close = min(jump, drift) <= SIGNIFICANCE < either
    return Findings(
        {"pre_trend_p_value": jump, "pre_trend_slope": slope, "pre_trend_slope_p_value": drift},
        (check,),
        remarks=(f"{found}. One of two tests is often that small by chance.",) * close,
    )


def _shown(chance: float) -> str:
    return "p < 0.001" if chance < 0.001 else f"p = {np.floor(chance * 1000) / 1000:.3f}"


def _slope(fit: EventFit, before: Sequence[Average]) -> Floats:
    """The coefficients of a least squares line through the event times and the base, each counted
    by its treated rows. The line is free to miss the base, whose noise is in all of them."""
    steps = np.array([*(item.statistic.key for item in before), fit.base_times()[-1]])
    masses = np.array([item.mass for item in before])
    masses, steps = np.append(masses, masses.max()), steps / fit.calendar.step
    centred = steps - np.average(steps, weights=masses)
    return (masses * centred / (masses @ centred**2 or 1.0))[:-1]


def _drift_p_value(before: Sequence[Average], line: Floats, correlations: Floats) -> float:
    values, errors, freedoms = np.array(
        [[e.value, e.std_error, e.degrees_of_freedom] for e in (item.estimate for item in before)]
    ).T
    terms = line * errors
    if (variance := float(terms @ correlations @ terms)) <= 0:
        return 1.0
    spread = float(terms**2 @ (1 / freedoms) / (terms @ terms))
    return p_value(float(line @ values) / variance**0.5, 0.0, 1 / spread if spread else np.inf)


def _permuted(values: Floats, donors: Floats, line: Floats) -> tuple[float, float, float]:
    """The p-values of one treated cluster: its rank among all the clusters, by its largest gap, by
    its slope, and by the larger of the two. Clusters differ in how rough they are, so a normal
    distribution would blame the trends for any rough one."""
    gaps = np.column_stack([values, donors])
    gaps = np.vstack([gaps, line @ gaps])
    gaps -= gaps.mean(axis=1, keepdims=True)
    sizes = np.abs(gaps) / np.maximum(gaps.std(axis=1, keepdims=True), 1e-300)
    jump, drift, either = (
        float(np.mean(size >= size[0]))
        for size in (sizes[:-1].max(axis=0), sizes[-1], sizes.max(axis=0))
    )
    return jump, drift, either
