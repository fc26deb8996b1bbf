"""How far parallel trends may fail before the conclusion does (Rambachan and Roth)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from effectflow.designs.event_study.averages.statistics import EventFit
from effectflow.designs.event_study.trends.problem import Problem, magnitude_limits
from effectflow.designs.event_study.trends.smoothness import Frontier
from effectflow.inference.intervals import analytic_row, critical_value
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import mention

Limits = Callable[[float], tuple[float, float]]
MULTIPLES = (0.0, 0.5, 1.0, 1.5, 2.0)
_MOST_BEFORE = 12  # times that the fixed-length interval combines
# An event time that a few clusters carry has moves that are mostly noise, and would set the bound.
_LEAST_FREEDOM = 4.0
_HALVINGS = 20
_AVERAGE, _FIRST = "average", "event time 0"


@dataclass(frozen=True)
class Bounds:
    """Both kinds of interval for one effect, in the outcome's units."""

    problem: Problem
    frontier: Frontier
    level: float

    @classmethod
    def of(cls, problem: Problem, level: float) -> "Bounds":
        # Weights tuned on more times than the clusters can measure would fit the errors' noise.
        count = int(np.clip(problem.freedoms[-1] / 5, 1, _MOST_BEFORE))
        return cls(problem, Frontier.of(problem.latest(count)), level)

    def smoothness(self, bend: float) -> tuple[float, float]:
        low, high = self.frontier.limits(bend / self.problem.scale, self.level)
        return low * self.problem.scale, high * self.problem.scale

    def relative_magnitudes(self, multiple: float) -> tuple[float, float]:
        low, high = magnitude_limits(self.problem, multiple, self.level)
        return low * self.problem.scale, high * self.problem.scale

    def breakdowns(self) -> dict[str, float]:
        """The least violation of each kind at which the interval reaches zero."""
        sign, bend = np.sign(self.problem.values[-1]), self.problem.scale / self.frontier.fixed
        return {
            "relative_magnitudes": _breakdown(self.relative_magnitudes, sign, 1.0),
            "smoothness": _breakdown(self.smoothness, sign, bend),
        }


def _breakdown(limits: Limits, sign: float, guess: float) -> float:
    def holds(size: float) -> bool:
        return min(sign * end for end in limits(size)) > 0

    if not holds(0.0):
        return 0.0
    low, high = 0.0, guess
    while holds(high) and high < 1e12 * guess:
        low, high = high, 4 * high
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return high


def sensitivity(
    fit: EventFit,
    outcome: str,
    bends: Sequence[float] | None,
    multiples: Sequence[float] | None,
    level: float,
    all_bases: bool,
) -> Findings:
    """Intervals for the average effect and for event time 0, and where each reaches zero."""
    if isinstance(problems := problems_of(fit, level), str):
        return Findings(
            {"sensitivity_verdict": f"No bounds on other trends are given: {problems}."}
        )
    bounds = {effect: Bounds.of(problem, level) for effect, problem in problems.items()}
    breaks = {effect: own.breakdowns() for effect, own in bounds.items()}
    main = bounds[_AVERAGE]
    reach = 2 * max(breaks[_AVERAGE]["smoothness"], main.problem.scale / main.frontier.fixed)
    sizes = {
        "relative_magnitudes": multiples or MULTIPLES,
        "smoothness": bends or [float(f"{reach / 4:.1g}") * step for step in range(5)],
    }
    rows = [
        {"effect": effect, "restriction": kind, "size": size}
        | dict(zip(("conf_low", "conf_high"), getattr(own, kind)(size), strict=True))
        for effect, own in bounds.items()
        for kind in sizes
        for size in sorted(sizes[kind])
    ]
    narrowed, headline = len(fit.family("overall")) > 1, analytic_row(fit.estimates[0], level)
    clear = not narrowed and not headline.conf_low <= 0 <= headline.conf_high
    verdict = _verdict(breaks[_AVERAGE], narrowed, clear)
    if all_bases:
        verdict = f"Measured from the last earlier period alone, {verdict[0].lower()}{verdict[1:]}"
    diagnostics = {
        "sensitivity_verdict": verdict,
        "breakdown": breaks,
        "sensitivity": rows,
        "sensitivity_event_times": main.problem.names,
    }
    chart = partial(_chart, rows, breaks[_AVERAGE], outcome, level)
    return Findings(diagnostics, charts=(chart("relative_magnitudes"), chart("smoothness")))


def problems_of(fit: EventFit, level: float) -> dict[str, Problem] | str:
    """The effects to bound, or the reason why there are none."""
    events, bases = fit.family("event_time"), fit.base_times()
    before = fit.testable()
    if len(bases) > 1:
        return "the periods are unevenly spaced, so the cohorts' base periods don't line up"
    if not before or not fit.family("overall")[-1].measured:
        return "they need a period before the base period, with an error of its own"
    freedoms = {at: events[at].estimate.degrees_of_freedom for at in before}
    before = [at for at in before if freedoms[at] >= min(_LEAST_FREEDOM, freedoms[before[-1]] / 2)]
    if not np.isfinite(stretch := _stretch(fit, level)):
        return "the headline's interval has no ends at this level"
    after = [at for at, item in enumerate(events) if item.statistic.key >= 0]
    problems = {_AVERAGE: _problem(fit, before, after, len(events), stretch)}
    if len(after) > 1 and events[after[0]].statistic.key == 0 and events[after[0]].measured:
        problems[_FIRST] = _problem(fit, before, after[:1], after[0], stretch)
    return problems


def _stretch(fit: EventFit, level: float) -> float:
    """How much wider than Student's the headline's interval is, for one cluster or few events."""
    headline, plain = fit.estimates[0], fit.averages[0].estimate
    if headline.interval is None:
        return 1.0
    reach = max(abs(end - headline.value) for end in headline.interval.limits(level))
    return max(1.0, reach / critical_value(level, 0.0, plain.degrees_of_freedom) / plain.std_error)


def _problem(
    fit: EventFit, before: list[int], after: list[int], effect: int, stretch: float
) -> Problem:
    averages = [*fit.family("event_time"), fit.family("overall")[-1]]
    steps = np.array([item.statistic.key for item in averages]) - fit.base_times()[0]
    steps = steps / fit.calendar.step
    cells, used = averages[effect].statistic.cells, [*before, effect]
    masses = np.array([averages[at].mass * (averages[at].statistic.cells <= cells) for at in after])
    estimates = [averages[at].estimate for at in used]
    errors = stretch * np.array([estimate.std_error for estimate in estimates])
    scale, errors = float(errors[-1]), errors / errors[-1]
    return Problem(
        tuple(averages[at].statistic.key for at in before),
        steps[before],
        steps[after],
        masses / masses.sum(),
        np.array([estimate.value for estimate in estimates]) / scale,
        fit.correlations["event_time"][np.ix_(used, used)] * errors * errors[:, None],
        np.array([estimate.degrees_of_freedom for estimate in estimates]),
        scale,
    )


def _verdict(breaks: dict[str, float], narrowed: bool, clear: bool) -> str:
    multiple, bend = breaks["relative_magnitudes"], breaks["smoothness"]
    subject = "The average effect" + (" in the same cohorts" if narrowed else "")
    if multiple == 0:
        if clear:
            return f"{subject} is barely clear of zero: any gap in trends would change that."
        return f"{subject} can't be told from zero even if trends are exactly parallel."
    straight = "not if the earlier gap merely carried on in a straight line"
    return (
        f"{subject} stays clear of zero if the gap in trends moved each period by less than "
        f"{multiple:.2g} times its largest move before treatment, "
        + (
            f"or if its slope changed by less than {bend:.2g} a period."
            if bend
            else f"but {straight}."
        )
    )


def _chart(
    rows: Sequence[dict[str, Any]], breaks: dict[str, float], outcome: str, level: float, kind: str
) -> Chart:
    own = [row for row in rows if row["effect"] == _AVERAGE and row["restriction"] == kind]
    x, low, high = (
        np.array([row[key] for row in own]) for key in ("size", "conf_low", "conf_high")
    )
    layers = [
        Layer(kind="points", label="Interval", x=x, y=(low + high) / 2, low=low, high=high),
        Layer(kind="y_rule", y=[0]),
    ]
    if 0 < breaks[kind] <= 2 * x.max():
        layers.append(Layer(kind="x_rule", label="Reaches zero", x=[breaks[kind]]))
    smooth = kind == "smoothness"
    allowed = (
        "carry on in a straight line, and its slope change by this much each period"
        if smooth
        else "move each period by this multiple of its largest move before treatment"
    )
    return Chart(
        name="sensitivity_smoothness" if smooth else "sensitivity",
        title="If the trends bend" if smooth else "If the trends are not parallel",
        caption=f"The {100 * level:.4g}% interval for the average effect, if the gap in trends may "
        f"{allowed}. The conclusion holds while the interval leaves out zero.",
        x_label="Change of slope a period" if smooth else "Multiple of the largest earlier move",
        y_label=f"Effect on {mention(outcome)}",
        layers=tuple(layers),
    )
