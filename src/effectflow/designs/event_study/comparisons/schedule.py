"""Which cohorts and periods can be estimated, and why the others can't."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from effectflow.designs.did.parts import Part
from effectflow.designs.event_study.comparisons.comparison import Comparison
from effectflow.designs.event_study.comparisons.panel import Panel, panel_of
from effectflow.designs.event_study.comparisons.surveys import Surveys, surveys_of
from effectflow.designs.event_study.comparisons.timeline import Timeline, chosen, timeline_of
from effectflow.inference.errors import cluster_sums
from effectflow.numerics.linear import effective_size
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Sample
from effectflow.schemas.where import Level

_MOST_VALUES = 4_000_000  # outcomes that one comparison holds at a time


class Choices(NamedTuple):
    """The settings that decide which comparisons there are. For `exact`, see `timeline_of`."""

    anticipation: int
    never_treated: bool
    all_bases: bool
    cohorts: tuple[Level, ...] | None
    exact: bool


class Job(NamedTuple):
    """A comparison that can be estimated, and the positions of its usable parts.

    `treated` and `others` are the effective numbers of clusters, in each side's thinnest cell.
    `unmatched` is the treated weight that an absorbed category leaves without a counterpart.
    """

    comparison: Comparison
    usable: tuple[int, ...]
    treated: float
    others: float
    unmatched: float


class Gap(NamedTuple):
    """A cohort and period that can't be estimated."""

    cohort: int
    period: int
    reason: str


@dataclass(frozen=True)
class Schedule:
    """All that the estimation needs, apart from the outcome."""

    timeline: Timeline
    source: Panel | Surveys
    jobs: tuple[Job, ...]
    gaps: tuple[Gap, ...]

    def parts(self, job: Job) -> list[Part]:
        parts = self.source.parts(job.comparison)
        return [parts[position] for position in job.usable]

    def cells(self) -> list[tuple[int, int]]:
        """Each cohort and period that is estimated."""
        return [(job.comparison.cohort, t) for job in self.jobs for t in job.comparison.periods]


def schedule_of(sample: Sample, choices: Choices) -> Schedule:
    """Refuse a study in which no treated period can be estimated."""
    timeline = timeline_of(sample, choices.anticipation, choices.exact)
    source = (panel_of if timeline.shape == "panel" else surveys_of)(sample, timeline)
    jobs: list[Job] = []
    gaps: list[Gap] = []
    for comparison in _comparisons(timeline, choices, source.together, sample.n):
        found = _job(comparison, source.parts(comparison), sample.clustered)
        if isinstance(found, Job):
            jobs.append(found)
        else:
            gaps += [Gap(comparison.cohort, period, found) for period in comparison.periods]
    schedule = Schedule(timeline, source, tuple(jobs), tuple(gaps))
    if not any(period >= cohort for cohort, period in schedule.cells()):
        lost = Gap(chosen(timeline, choices.cohorts)[0], timeline.end, "nobody is left untreated")
        cohort, period, reason = next((gap for gap in gaps if gap.period >= gap.cohort), lost)
        word = timeline.calendar.word
        raise InputError(
            f"No cohort's effect can be estimated in any of its treated periods. For the cohort of "
            f"{word(cohort)} in {word(period)}, {reason}. Add data, use longer periods or fewer "
            "covariates, or check 'unit' and 'cluster'."
        )
    return schedule


def _comparisons(
    timeline: Timeline, choices: Choices, alike: bool, rows: int
) -> Iterator[Comparison]:
    present = np.flatnonzero(timeline.sizes)
    floor = timeline.last if choices.never_treated else 0
    together = max(1, _MOST_VALUES * len(timeline.calendar) // rows) if alike else 1
    observed = [period for period in timeline.calendar.observed.tolist() if period < timeline.end]
    for cohort in chosen(timeline, choices.cohorts):
        bases = tuple(timeline.earlier(cohort)[0 if choices.all_bases else -1 :])
        periods = [period for period in observed if (period,) != bases]
        untouched = np.searchsorted(timeline.onsets, periods, "right")
        wanted = np.maximum(untouched, max(floor, cohort + 1))
        leasts = present[np.searchsorted(present, wanted)].tolist()
        for least, run in groupby(zip(leasts, periods, strict=True), key=lambda pair: pair[0]):
            own = tuple(period for _, period in run)
            for at in range(0, len(own), together):
                yield Comparison(cohort, bases, own[at : at + together], least)


def _job(comparison: Comparison, parts: list[Part], clustered: bool) -> Job | str:
    """The job, or the reason why there is none."""
    reasons = [_problem(part, clustered) for part in parts]
    usable = tuple(position for position, reason in enumerate(reasons) if not reason)
    if not usable:
        return reasons[0]
    part = parts[usable[0]]
    sizes = [
        effective_size(cluster_sums(part.weights[inside], part.clusters[inside]))
        for inside in (part.cells == cell for cell in range(part.classes))
    ]
    half = part.classes // 2
    lost = sum(
        own.weights[own.target].sum() * own.unmatched.share / (1 - own.unmatched.share)
        for own in (parts[position] for position in usable)
        if own.unmatched
    )
    return Job(comparison, usable, min(sizes[half:]), min(sizes[:half]), lost)


def _problem(part: Part, clustered: bool) -> str:
    """A treated side may be one cluster, whose noise shows in the averages. The other may not:
    every cohort would share its shocks, and nothing would show them."""
    counts, columns = part.counts(), len(part.covariates.names)
    panel = part.kind == "panel"
    if part.unmatched and not counts[-1]:
        return f"no level of {part.unmatched.name!r} in the cohort has a counterpart"
    for cell in reversed(range(part.classes)):
        treated, target = cell >= part.classes // 2, cell == part.classes - 1
        needed = 1 if treated and (panel or clustered) else 2
        needed = columns + 2 if columns and not target else needed
        side = "the cohort" if treated else "the comparison group"
        where = (
            "in both periods" if panel else "in the period" if cell % 2 else "in the base period"
        )
        if counts[cell] < needed:
            found = (
                f"{counts[cell]:,} {'unit' if panel else 'row'}{'' if counts[cell] == 1 else 's'}"
            )
            return f"{side} has {found} {where}, and needs {needed:,}"
        if not treated and np.ptp(part.clusters[part.cells == cell]) == 0:
            return f"{side} has one cluster {where}, and needs 2"
    return ""
