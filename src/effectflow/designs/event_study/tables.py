"""The effects by event time, cohort and period, with their intervals and bands."""

from typing import Any

import numpy as np

from effectflow.designs.event_study import figures
from effectflow.designs.event_study.averages.statistics import Average, EventFit, Family
from effectflow.inference.intervals import critical_value, p_value
from effectflow.inference.simultaneous import pointwise_level
from effectflow.schemas.fits import Findings

Record = dict[str, Any]
_MOST_COVARIED = 200
_BORROWED = "one cluster: its noise is taken to be like the others'"
_UNMEASURED = "one cluster, or no variation: no interval"


def tables(fit: EventFit, outcome: str, level: float, seed: int, all_bases: bool) -> Findings:
    """Each table's band holds all of its rows at once."""
    value = fit.calendar.value
    events = _table(fit, "event_time", level, seed)
    diagnostics = {
        "by_event_time": [{"event_time": key, **row} for key, row in events],
        **{
            f"by_{family}": [
                {family: value(int(key)), **row} for key, row in _table(fit, family, level, seed)
            ]
            for family in ("cohort", "period")
        },
        "by_cohort_and_period": [
            {"cohort": value(cohort), "period": value(period), **_pointwise(average, level)}
            | _note(average)
            for (cohort, period), average in sorted(fit.cells.items())
        ],
        "event_time_covariance": _covariance(fit),
    }
    chart = figures.event_study(fit, diagnostics["by_event_time"], outcome, level, all_bases)
    return Findings(diagnostics, charts=(chart,))


def _covariance(fit: EventFit) -> list[Record]:
    """A record for each event time with an error, which has a column for each. Of very many, those
    nearest the start."""
    events = fit.family("event_time")
    measured = [at for at, average in enumerate(events) if average.measured]
    kept = sorted(sorted(measured, key=lambda at: abs(events[at].statistic.key))[:_MOST_COVARIED])
    errors = np.array([events[at].estimate.std_error for at in kept])
    matrix = fit.correlations["event_time"][np.ix_(kept, kept)] * np.outer(errors, errors)
    times = [events[at].statistic.key for at in kept]
    return [
        {"event_time": time, **dict(zip(map(str, times), row, strict=True))}
        for time, row in zip(times, matrix.tolist(), strict=True)
    ]


def _table(fit: EventFit, family: Family, level: float, seed: int) -> list[tuple[float, Record]]:
    averages = fit.family(family)
    measured = np.flatnonzero([average.measured for average in averages])
    joint = pointwise_level(fit.correlations[family][np.ix_(measured, measured)], level, seed)
    rows = []
    for average in averages:
        low, high = _limits(average, joint)
        row = {**_pointwise(average, level), "band_low": low, "band_high": high}
        if family != "cohort":
            row["cohorts"] = len(average.statistic.cells)
        rows.append((average.statistic.key, row | _note(average)))
    return rows


def _limits(average: Average, level: float) -> tuple[float | None, float | None]:
    estimate = average.estimate
    if not average.measured:
        return None, None
    half = critical_value(level, 0.0, estimate.degrees_of_freedom) * estimate.std_error
    return estimate.value - half, estimate.value + half


def _pointwise(average: Average, level: float) -> Record:
    estimate, (low, high) = average.estimate, _limits(average, level)
    return {
        "estimate": estimate.value,
        "std_error": estimate.std_error if average.measured else None,
        "conf_low": low,
        "conf_high": high,
        "p_value": own_p_value(average) if average.measured else None,
    }


def own_p_value(average: Average) -> float:
    """The p-value of one average, against zero."""
    estimate = average.estimate
    return p_value(estimate.value / estimate.std_error, 0.0, estimate.degrees_of_freedom)


def _note(average: Average) -> Record:
    if not average.measured:
        return {"note": _UNMEASURED}
    return {"note": _BORROWED} if average.lone else {}
