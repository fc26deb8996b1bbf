"""The effect by period and by cohort, its sum and the lift, at the study's level."""

import math
from typing import Any

import numpy as np

from effectflow.designs.synthetic.final import Evidence, SyntheticFit
from effectflow.designs.synthetic.placebos import PlaceboInterval, possible
from effectflow.inference.intervals import analytic_row
from effectflow.reports.text import number, percent
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Findings, merged
from effectflow.schemas.results import Check, Row

_SPREAD = ("std_error", "conf_low", "conf_high")


def mean_gap(evidence: Evidence, cells: Floats, level: float) -> dict[str, Any]:
    """A table's line, with no interval where no error can be estimated."""
    estimate, _ = evidence.estimate(cells)
    if not estimate.std_error > 0:
        return {"estimate": estimate.value, **dict.fromkeys(_SPREAD)}
    return analytic_row(estimate, level).model_dump(include={"estimate", *_SPREAD})


def tables(fit: SyntheticFit, level: float) -> Findings:
    """All that is derived from the headline's gaps."""
    evidence, launch, calendar = fit.evidence, fit.panel.launch, fit.panel.grid.calendar
    exposure, headline = launch.exposure(), analytic_row(fit.estimates[0], level)
    periods, cohorts = np.arange(len(calendar)), launch.cohorts
    by_period = [
        {"period": calendar.value(period)}
        | mean_gap(evidence, exposure * (periods == period), level)
        for period in range(cohorts[0], len(calendar))
    ]
    totals = np.cumsum((exposure * evidence.match.gaps).sum(axis=0))[cohorts[0] :]
    diagnostics: dict[str, Any] = {
        "by_period": [
            line | {"running_total": t} for line, t in zip(by_period, totals, strict=True)
        ],
        "total": {key: getattr(headline, key) * exposure.sum() for key in ("estimate", *_SPREAD)},
    }
    if len(cohorts) > 1:
        diagnostics["by_cohort"] = [
            {"cohort": calendar.value(start), "units": int((launch.starts == start).sum())}
            | mean_gap(evidence, exposure * (cohorts == start)[:, None], level)
            for start in cohorts
        ]
    return merged(_highest_level(fit, level), Findings(diagnostics), _lift(fit, headline))


def _lift(fit: SyntheticFit, headline: Row) -> Findings:
    """The effect over the outcome without it, for an outcome that is never negative.

    The treated units' mean is observed, so each end of the effect's interval gives the lift's.
    """
    observed, launch = fit.panel.observed, fit.panel.launch
    mean = float(np.average(launch.means(observed), weights=launch.exposure()))
    if observed.min() < 0 or mean <= headline.estimate:
        return Findings({"lift": None})

    def lift(effect: float) -> float:
        return mean / (mean - effect) - 1 if effect < mean else math.inf

    found = {key: lift(getattr(headline, key)) for key in ("estimate", "conf_low", "conf_high")}
    value, low, high = (f"{share:+z,.1%}" for share in found.values())
    ends = f" ({low} to {high})" if math.isfinite(found["conf_high"]) else ""
    remark = f"That is a change of {value}{ends} from the outcome without the treatment."
    return Findings({"lift": found}, remarks=(remark,))


def _highest_level(fit: SyntheticFit, level: float) -> Findings:
    """Whether the placebos are enough for the level and, if not, the interval that they give."""
    headline, placebos = fit.estimates[0], fit.evidence.placebos
    if placebos is None:
        return Findings()
    count, interval = len(placebos.chosen), headline.interval
    scaled = interval is not None
    highest = (
        interval.highest_level() if isinstance(interval, PlaceboInterval) else 1 - 1 / (count + 1)
    )
    shown = percent(math.floor(1000 * highest + 1e-6) / 1000)
    more = "Raise 'placebos'" if count < possible(fit.panel.launch) else "Add controls"
    more += ", set inference: jackknife" * (fit.panel.launch.treated > 1)
    check = Check.judged(
        code="few_placebos",
        doubt=highest < level - 1e-12,
        detail=f"The {count:,} placebos support a level of up to {shown}, and the study asks for "
        f"{percent(level)}.",
        remedy=f"{'Its interval has no limits' if scaled else 'Its interval may be too short'}. "
        f"{more}, or lower 'level'.",
    )
    if check.verdict == "fine" or interval is None:
        return Findings(checks=(check,))
    ends = interval.limits(highest - 1e-12)
    low, high = (number(end, headline.std_error) for end in ends)
    return Findings(
        {"highest_level": {"level": highest, "conf_low": ends[0], "conf_high": ends[1]}},
        (check,),
        remarks=(
            f"The highest level that can be had is {shown}, with the interval {low} to {high}.",
        ),
    )
