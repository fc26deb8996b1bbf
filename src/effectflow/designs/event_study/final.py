"""The final stage: every comparison, the averages of them, and what must be said."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from effectflow.designs.did.hausman import hausman_test
from effectflow.designs.event_study.averages.repeats import (
    Repeat,
    Watcher,
    average_all,
    over_splits,
)
from effectflow.designs.event_study.averages.statistics import (
    Average,
    EventFit,
    Window,
    statistics_of,
)
from effectflow.designs.event_study.averages.sweep import Sweep
from effectflow.designs.event_study.averages.watchers import Doubtful, Events, Stationary
from effectflow.designs.event_study.comparisons.schedule import Schedule
from effectflow.designs.event_study.findings import (
    of_first_stage,
    of_levels,
    of_schedule,
    with_pointer,
)
from effectflow.designs.event_study.nuisances import Batch
from effectflow.inference.splits import median_of
from effectflow.numerics.linear import two_values
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings, merged
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import Conclusion, conclude
from effectflow.scores.effect import Effect


def final(
    sample: Sample,
    schedule: Schedule,
    batches: Sequence[Batch],
    learner: str | None,
    repeats: int,
    event_times: Window | None,
    same_cohorts: Window | None,
    small_sample: bool,
) -> EventFit:
    """`learner` names what the batches cross-fitted, if anything."""
    statistics, timeline = statistics_of(schedule, event_times, same_cohorts), schedule.timeline
    first = {position: fits for batch in batches for position, fits in batch.items()}
    support, events = Doubtful(), Events() if two_values(sample.outcome) else None
    splits, beside = [], []
    for repeat in range(repeats):
        sweep = Sweep(sample, schedule, first, repeat, small_sample)
        watchers: list[Watcher] = [support] if first else []
        watchers += [events] if events and not repeat else []
        if timeline.shape != "panel":
            watchers.append(stationary := Stationary(sweep, sweep.tally(statistics[0])))
        splits.append(split := average_all(sweep, statistics, watchers))
        if timeline.shape != "panel":
            beside.append(stationary.estimates(split.effect))
    averages = [over_splits(each) for each in zip(*(item.averages for item in splits), strict=True)]
    found = _headline(sample, averages[0].mass, splits, events, small_sample)
    headline, sums = found.estimate, found.sums
    pooled, tested = _stationary(headline, averages[0], beside)
    narrowed = [
        replace(average.estimate, name="same_cohorts")
        for average in averages[1:2]
        if same_cohorts is not None and average.measured
    ]
    return EventFit(
        (headline, *pooled, *narrowed),
        sums[:, None],
        merged(
            tested,
            of_schedule(sample, schedule),
            with_pointer(sample, timeline, found.findings),
            of_levels(sample, schedule, averages[0]),
            of_first_stage(support, learner, first),
        ),
        timeline.calendar,
        {cohort: timeline.earlier(cohort)[-1] for cohort in timeline.cohorts},
        tuple(averages),
        {
            family: np.mean([split.correlations[family] for split in splits], axis=0)
            for family in splits[0].correlations
        },
        {cell: over_splits([split.cells[cell] for split in splits]) for cell in splits[0].cells},
        splits[found.split].directions,
        rows={"influence": (sums / np.bincount(sample.independent)).take(sample.independent)},
        rows_used=int(timeline.sizes.sum()),
    )


def _headline(
    sample: Sample, mass: float, splits: Sequence[Repeat], events: Events | None, small_sample: bool
) -> Conclusion:
    """The overall average, with the interval that a single cluster or rare events call for."""

    def repair(estimate: Estimate, effect: Effect) -> tuple[Estimate, Findings]:
        if events is None:
            return estimate, Findings()
        return events.repair(sample, estimate, mass, small_sample)

    effects, corrections = [s.effect for s in splits], [s.correction for s in splits]
    found = conclude("doubly_robust", effects, sample, small_sample, repair, corrections)
    if found.estimate.std_error <= 1e-9 * np.ptp(sample.outcome):
        raise InputError(
            f"The cohort, the period and the covariates determine {sample.names['outcome']!r} "
            "exactly, so there is no error to estimate. Check that no covariate is a copy of the "
            "outcome, and that the rows are observations rather than fitted values."
        )
    return found


def _stationary(
    headline: Estimate, overall: Average, splits: Sequence[tuple[Estimate, Estimate]]
) -> tuple[tuple[Estimate, ...], Findings]:
    """For cross-sections, the stationary estimate and the Hausman test."""
    if not splits:
        return (), Findings()
    pooled, gap = map(median_of, zip(*splits, strict=True))
    test = hausman_test(gap, overall.estimate, bool(overall.lone))
    if abs(gap.value) + gap.std_error <= 1e-9 * headline.std_error:
        pooled = replace(headline, name=pooled.name)
    return (pooled,) if pooled.std_error > 0 else (), test
