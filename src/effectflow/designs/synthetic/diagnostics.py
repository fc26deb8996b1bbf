"""The checks of a synthetic control: its fit, a false start, its donors and its range."""

import numpy as np

from effectflow.designs.panels.calendar import Calendar
from effectflow.designs.synthetic.final import SyntheticFit, evidence_of
from effectflow.designs.synthetic.jackknife import without
from effectflow.designs.synthetic.matching import Launch, match
from effectflow.designs.synthetic.panel import FEWEST_DONORS, FEWEST_EARLIER
from effectflow.designs.synthetic.placebos import PlaceboInterval, Placebos
from effectflow.inference.intervals import analytic_row
from effectflow.reports.text import number, probability
from effectflow.schemas.fits import Findings
from effectflow.schemas.results import Check

CODES = ("poor_fit", "false_start", "heavy_donor", "outside_donors")
_WORST_FIT = 3.0
_SIZE = 0.05
_ROUNDING = 1e-9  # times the outcome's spread
_HEAVY, _MOST_HEAVY = 0.1, 5
_MARGIN = 0.25  # of the donors' range: some unit is always the highest, and that alone is no fault


def fit_before(fit: SyntheticFit) -> Findings:
    """The gap before the start, against the gap that chance leaves."""
    evidence, exposure = fit.evidence, fit.panel.launch.exposure()
    shares = exposure.sum(axis=1) / exposure.sum()
    if evidence.placebos is not None:
        stretches = evidence.placebos.stretches(evidence.match, exposure)
        ratio, usual = float(np.median(stretches)), "the median placebo's"
        unusual = np.mean(stretches <= 1) <= _SIZE
    else:
        periods = np.arange(fit.panel.launch.starts[0])
        cells = (np.outer(shares, np.arange(exposure.shape[1]) == period) for period in periods)
        gaps = [evidence.estimate(own)[0] for own in cells]
        errors = float(np.linalg.norm([gap.std_error for gap in gaps])) or np.inf
        ratio = float(np.std([gap.value for gap in gaps]) * np.sqrt(len(gaps)) / errors)
        usual, unusual = "its standard error", np.True_
    spread = float(np.sqrt(shares @ evidence.match.scales**2))
    check = Check.judged(
        code="poor_fit",
        doubt=unusual and ratio > _WORST_FIT,
        detail=f"Before the start, the gap between the treated and synthetic paths varies "
        f"{ratio:,.1f} times as much as {usual}. The limit is {_WORST_FIT:g}"
        f"{'' if unusual or ratio <= _WORST_FIT else ', unless other placebos fit as badly'}.",
        remedy="The controls don't track the treated units, so the gap after the start may be no "
        "effect. Add controls that are more alike, or put the outcome on a common scale, such as "
        "per head or in logarithms.",
    )
    return Findings({"fit_before": {"gap_sd": spread, "ratio": ratio}}, (check,))


def false_start_of(first: int, periods: int) -> int | None:
    """A start as long before the first real one as that is before the end, and at most a third of
    the way back. None if too few periods would be left before it."""
    start = first - max(1, min(periods - first, first // 3))
    return start if start >= FEWEST_EARLIER else None


def backdated(launch: Launch, start: int) -> Launch:
    """The periods before any treatment, as if all the treated units had begun at `start`."""
    outcomes = np.ascontiguousarray(launch.outcomes[:, : launch.starts[0]])
    return Launch(outcomes, launch.masses, np.full(launch.treated, start))


def no_false_start() -> Findings:
    reason = f"A false start needs {FEWEST_EARLIER + 1} periods before the real one."
    return Findings(checks=(Check.not_run(code="false_start", reason=reason),))


def false_start(
    launch: Launch, chunks: list[list[Placebos]], calendar: Calendar, small_sample: bool
) -> Findings:
    """The whole estimator on a backdated launch, where it should find nothing."""
    [evidence] = evidence_of(launch, match(launch), chunks, small_sample)
    estimate, start = evidence.estimate(launch.exposure())[0], int(launch.starts[0])
    if not estimate.std_error > 0:
        reason = "The paths before the start have no noise to judge a false start by."
        return Findings(checks=(Check.not_run(code="false_start", reason=reason),))
    row, interval = analytic_row(estimate, 1 - _SIZE), estimate.interval
    found = (
        f"A false start in {calendar.word(start)} gives an effect of "
        f"{number(row.estimate, row.std_error)} before the real one"
    )
    check = Check.judged(
        code="false_start",
        doubt=row.p_value <= _SIZE,
        detail=f"{found}, with a p-value of {probability(row.p_value)} against a limit of {_SIZE}.",
        remedy="The paths were already parting, or the treatment acted early. If it was foreseen, "
        "move the start back. Otherwise distrust an effect of about that size.",
    )
    if isinstance(interval, PlaceboInterval) and interval.highest_level() < 1 - _SIZE - 1e-12:
        check = Check.not_run(
            code="false_start", reason=f"{found}, but too few placebos to test it."
        )
    line = {"period": calendar.value(start), "estimate": row.estimate, "std_error": row.std_error}
    return Findings({"false_start": line, "false_start_p_value": row.p_value}, (check,))


def heavy_donors(fit: SyntheticFit) -> Findings:
    """Refit without each of the heaviest donors."""
    launch, weights, headline = fit.panel.launch, fit.evidence.donor_weights(), fit.estimates[0]
    if len(weights) <= FEWEST_DONORS:
        reason = f"With {len(weights)} controls, none can be left out."
        return Findings(checks=(Check.not_run(code="heavy_donor", reason=reason),))
    order = np.argsort(-weights, kind="stable")
    table, sizes = [], []
    for donor in order[: np.clip((weights >= _HEAVY).sum(), 1, _MOST_HEAVY)]:
        unit = launch.treated + donor
        value = without(launch, donor).average(launch.exposure())
        table.append({"left_out": fit.donors[donor], "weight": weights[donor], "estimate": value})
        # A donor with a shock of its own inflates the error too, so its part of that is removed.
        error = np.linalg.norm(np.delete(fit.influence[:, 0], fit.panel.grid.units[unit]))
        sizes.append(abs(value - headline.value) / max(error, _ROUNDING * np.ptp(launch.outcomes)))
    worst = table[int(np.argmax(sizes))]
    check = Check.judged(
        code="heavy_donor",
        doubt=max(sizes) > 1,
        detail=f"Without {worst['left_out']!r}, which has {worst['weight']:.0%} of the weight, the "
        f"estimate is {number(worst['estimate'], headline.std_error)}: a move of {max(sizes):.2f} "
        "standard errors, against a limit of 1.",
        remedy="The result rests on that control. Check that nothing else happened to it after the "
        "start, and report the estimate without it too.",
    )
    return Findings({"without_heavy_donors": table}, (check,))


def donors_range(launch: Launch, calendar: Calendar) -> Findings:
    """Whether each cohort's level and trend before its start lie among the controls'."""
    beyond = {"level": 0.0, "trend": 0.0}
    for path, start in zip(launch.means(launch.outcomes), launch.cohorts, strict=True):
        paths, times = np.vstack([path, launch.controls])[:, :start], calendar.times[:start]
        rounding = _ROUNDING * np.ptp(launch.outcomes)
        slope = (times - times.mean()) / np.abs(times - times.mean()).sum()
        for trait, values in (("level", paths.mean(axis=1)), ("trend", paths @ slope)):
            own, low, high = values[0], values[1:].min(), values[1:].max()
            distance = max(own - high, low - own) / max(high - low, rounding)
            beyond[trait] = max(beyond[trait], float(distance))
    trait = "trend" if beyond["trend"] > _MARGIN else max(beyond, key=lambda key: beyond[key])
    remedies = {
        "level": "No mix of controls reaches it, so disregard the row synthetic_control. The "
        "headline allows for a constant gap, but not for shocks that grow with a unit's size: "
        "consider an outcome per head or in logarithms.",
        "trend": "No mix of controls can follow it, so every estimate is biased. Add controls that "
        "are more alike, or take logarithms if the units grow in proportion to their size.",
    }
    check = Check.judged(
        code="outside_donors",
        doubt=beyond[trait] > _MARGIN,
        detail=f"Before the start, a treated cohort's {trait} lies outside the controls' range by "
        f"{beyond[trait]:,.0%} of that range, against a limit of {_MARGIN:.0%}."
        if beyond[trait]
        else "Before the start, the treated level and trend lie within the controls' range.",
        remedy=remedies[trait],
    )
    return Findings(checks=(check,))
