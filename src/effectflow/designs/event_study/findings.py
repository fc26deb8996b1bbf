"""What a study left out or leaned on. These checks always run."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from effectflow.designs.event_study.averages.statistics import Average
from effectflow.designs.event_study.averages.watchers import Doubtful
from effectflow.designs.event_study.comparisons.schedule import Schedule
from effectflow.designs.event_study.comparisons.timeline import LEFT_OUT, Timeline
from effectflow.designs.event_study.nuisances import Batch, Learned
from effectflow.designs.panels.placing import holder_of, start_findings
from effectflow.schemas.errors import listing
from effectflow.schemas.fits import Findings, merged
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.scores.support import LEAST_EFFECTIVE, overlap_check

MANY_UNSUPPORTED = 0.1
MANY_EXTREME = 0.25
_MOST_LISTED = 200


def of_schedule(sample: Sample, schedule: Schedule) -> Findings:
    """The rows, periods and comparisons that could not be used."""
    timeline, value = schedule.timeline, schedule.timeline.calendar.value
    diagnostics = {
        "data_shape": timeline.shape,
        "event_time_unit": timeline.calendar.unit or sample.names["period"],
        "rows_already_treated": int(sample.n - timeline.sizes.sum()),
        "periods_lost": [value(period) for period in _lost(timeline)],
        "not_estimated": [
            {"cohort": value(gap.cohort), "period": value(gap.period), "reason": gap.reason}
            for gap in schedule.gaps[:_MOST_LISTED]
        ],
    }
    checks = (_periods_lost(timeline), _not_estimated(schedule), *_unpaired(sample, schedule))
    left_out = _already_treated(sample, timeline)
    return merged(left_out, Findings(diagnostics, checks), start_findings(sample))


def _already_treated(sample: Sample, timeline: Timeline) -> Findings:
    """The interval holds for the others. It misleads only if they are a minority of the treated."""
    rows = sample.n - int(timeline.sizes.sum())
    who = f"{rows:,} of {sample.n:,} rows are"
    if rows and ("unit" in sample.roles or "treatment" in sample.roles):
        role, codes = holder_of(sample)
        out = np.unique(codes[timeline.starts == LEFT_OUT])
        named = sorted(sample.labels[role].word(code) for code in out[:10_000])
        who = f"{len(out):,} {role}{'s' * (len(out) > 1)} ({listing(named, 3)}), with {who[:-4]}, "
        who += "are" if len(out) > 1 else "is"
    said = f"{who} left out for having no row before the treatment could act"
    most = rows > timeline.sizes[: len(timeline.calendar)].sum()
    check = Check.judged(
        code="already_treated",
        doubt=most,
        detail=f"{said}; the limit is half of the rows of all who are ever treated.",
        remedy="The result says nothing about them. If they were never treated, give them a start "
        "of 0. If units enter the data all along, as in a rotating survey, give the unit as "
        "'cluster' instead of 'unit'.",
    )
    return Findings(checks=(check,), remarks=(f"{said}.",) if rows and not most else ())


def _lost(timeline: Timeline) -> list[int]:
    return [period for period in timeline.calendar.observed.tolist() if period >= timeline.end]


def _periods_lost(timeline: Timeline) -> Check:
    calendar = timeline.calendar
    lost = [calendar.word(period) for period in _lost(timeline)]
    detail = "Some rows stay untreated to the last period, so no period is lost."
    if lost:
        who = "the group that starts after the sample"
        if timeline.last < len(calendar):
            who = f"the cohort of {calendar.word(timeline.last)}"
        detail = (
            f"Nobody is never treated, so {who} is the last comparison, and {len(lost):,} "
            f"period{'s are' if len(lost) > 1 else ' is'} lost: {', '.join(lost[:8])}"
            f"{f' and on to {lost[-1]}' if len(lost) > 8 else ''}."
        )
    return Check.judged(
        code="no_never_treated",
        doubt=lost,
        detail=detail,
        remedy="The result covers only the earlier cohorts and periods. Add never-treated rows to "
        "cover the rest.",
    )


def _not_estimated(schedule: Schedule) -> Check:
    word, total = schedule.timeline.calendar.word, len(schedule.cells()) + len(schedule.gaps)
    gaps = sorted(schedule.gaps, key=lambda gap: gap.period < gap.cohort)
    named = "; ".join(f"cohort {word(g.cohort)} in {word(g.period)}" for g in gaps[:3])
    return Check.judged(
        code="comparisons_left_out",
        doubt=gaps,
        detail=f"{len(gaps):,} of {total:,} pairs of cohort and period can't be estimated"
        + (f", such as {named} (in the first, {gaps[0].reason})." if gaps else "."),
        remedy="They are left out of every average, and listed under not_estimated. Longer "
        "periods or fewer covariates may bring them in.",
    )


def _unpaired(sample: Sample, schedule: Schedule) -> Iterator[Check]:
    if schedule.timeline.shape != "rotating":
        return
    timeline = schedule.timeline
    used = np.zeros(sample.n, dtype=bool)
    for job in schedule.jobs:
        for part in schedule.parts(job):
            used[part.rows] = used[part.earlier] = True
    cohorts = {job.comparison.cohort for job in schedule.jobs} | {g.cohort for g in schedule.gaps}
    due = np.isin(timeline.starts, list(cohorts)) & (timeline.periods >= timeline.starts)
    due &= timeline.periods < timeline.end
    lost = int((due & ~used).sum())
    yield Check.judged(
        code="unpaired_rows_dropped",
        doubt=lost > 0,
        detail=f"{lost:,} of {due.sum():,} treated rows are in no comparison, for want of a row "
        "of their unit in the base period.",
        remedy=f"To use every row, give {sample.names['unit']!r} as 'cluster' instead of 'unit'.",
    )


def with_pointer(sample: Sample, timeline: Timeline, found: Findings) -> Findings:
    """Point a study of one or two treated units to `synthetic`, in its warning if it has one."""
    starts, count = timeline.starts, len(timeline.calendar)
    step = count if timeline.complete else 1
    treated = sample.independent[::step][(starts[::step] != LEFT_OUT) & (starts[::step] < count)]
    followed = sample.clustered or "unit" in sample.roles
    if not followed or ((treated > treated.min()) & (treated < treated.max())).any():
        return found
    role = "cluster" if sample.clustered else "unit"
    pointer = (
        f"With {'two' if np.ptp(treated) else 'one'} treated {role}{'s' * bool(np.ptp(treated))} "
        f"and many earlier periods, design: synthetic with unit: {sample.names[role]} usually "
        "gives a much shorter interval."
    )
    checks = list(found.checks)
    for at, check in reversed(list(enumerate(checks))):
        if check.verdict == "doubt" and check.code in ("single_cluster", "few_clusters"):
            checks[at] = check.model_copy(update={"remedy": f"{check.remedy} {pointer}"})
            return replace(found, checks=tuple(checks))
    return replace(found, remarks=(*found.remarks, pointer))


def of_levels(sample: Sample, schedule: Schedule, headline: Average) -> Findings:
    """The treated weight, beside the headline's, that absorbed categories can't match."""
    if not (absorbed := sample.covariates().absorbed):
        return Findings()
    cells = headline.statistic.cells
    lost = sum(
        job.unmatched * sum((job.comparison.cohort, t) in cells for t in job.comparison.periods)
        for job in schedule.jobs
    )
    share = lost / (lost + headline.mass)
    remark = (
        f"It leaves out {share:.1%} of the treated rows, whose level of "
        f"{' or '.join(quoted(variable.name) for variable in absorbed)} has no counterpart."
    )
    return Findings({"unmatched_share": share}, remarks=(remark,) if lost else ())


def of_first_stage(support: Doubtful, learner: str | None, first: Batch) -> Findings:
    """Overlap and weights, over all comparisons by their weight in the headline."""
    if not support.total:
        return Findings({"nuisance": "cell_means"})
    unsupported, extreme, unlearned = (
        weight / support.total
        for weight in (support.unsupported, support.extreme, support.unlearned)
    )
    diagnostics = {
        "nuisance": learner or "parametric",
        "unsupported_share": unsupported,
        "extreme_weights_share": extreme,
        **({"parametric_share": unlearned} if learner else {}),
    }
    overlap = overlap_check(
        unsupported,
        MANY_UNSUPPORTED,
        "treated rows",
        "the covariates almost never occur in the rows that they are compared with",
        "The estimate extrapolates there. Coarsen or remove the covariates that set the "
        "cohorts apart, or restrict the sample to where they overlap.",
    )
    weights = Check.judged(
        code="extreme_weights",
        doubt=round(extreme, 3) > MANY_EXTREME,
        detail=f"{extreme:.1%} of the estimate comes from comparisons whose weights leave a group "
        f"under {LEAST_EFFECTIVE:.0%} of its effective rows; the limit is {MANY_EXTREME:.0%}.",
        remedy="A few rows carry those comparisons. Check that the estimate holds with fewer "
        "covariates.",
    )
    learned = [fit for at in sorted(first) for fit in first[at] if isinstance(fit, Learned)]
    calibration = max(learned, key=lambda fit: fit.chances.size).checks if learned else ()
    return Findings(diagnostics, (overlap, weights, *calibration))
