"""Compute every average of the cohort-by-period effects, on one random split.

An average needs a running sum for each cluster. When those of all the averages don't fit in memory,
the averages are dealt into groups, and the comparisons are estimated again for each group.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.event_study.averages.blocks import Block, Fitted
from effectflow.designs.event_study.averages.statistics import Average, Cell, Family, Statistic
from effectflow.designs.event_study.averages.sweep import Error, Sweep
from effectflow.designs.event_study.averages.tallies import Tally
from effectflow.designs.event_study.comparisons.schedule import Job
from effectflow.inference.simultaneous import correlations_of
from effectflow.inference.small_sample import Correction
from effectflow.inference.splits import median_of
from effectflow.schemas.arrays import Floats
from effectflow.schemas.limits import require_memory
from effectflow.scores.effect import Effect

# A watcher gathers something else from the comparisons that enter the headline, so that they need
# not be estimated again for it. It gets the job, its fitted parts, their effects, and the
# positions of the job's periods that the headline covers.
Watcher = Callable[[Job, Sequence[Fitted], Block, list[int]], None]
_FAMILIES: tuple[Family, ...] = ("event_time", "cohort", "period")
_ROUNDING = 1e-9  # of the outcome's range
_GRAM_CLUSTERS = 16_384


@dataclass
class Repeat:
    """One split's averages. `effect` and `correction` are the headline's, which comes first.

    `cells` has each cohort's own effect in each period.
    """

    effect: Effect
    correction: Correction
    averages: list[Average]
    cells: dict[Cell, Average]
    correlations: dict[Family, Floats]
    directions: np.ndarray


def average_all(
    sweep: Sweep, statistics: Sequence[Statistic], watchers: Sequence[Watcher]
) -> Repeat:
    """Estimate every comparison and every average."""
    job = f"Averaging {len(statistics):,} effects over {sweep.clusters:,} independent rows"
    remedy = "Use longer periods, or name a 'cluster'."
    require_memory(4 * len(statistics) * sweep.clusters, job, remedy)
    # Each average's influence by cluster, scaled to length 1, so that products are correlations.
    directions = np.empty((len(statistics), sweep.clusters), dtype=np.float32)
    least = _ROUNDING * float(np.ptp(sweep.sample.outcome))
    cells: dict[Cell, Average] = {}
    averages: list[Average] = []
    for run in sweep.passes(statistics):
        tallies = _tallied(sweep, run, None if averages else (cells, watchers, least))
        if not averages:
            effect = tallies[0].effect(sweep.cohorts)
            headline = sweep.corrected(effect, sweep.clusters)
        for statistic in run:
            tally = tallies.pop(0)
            error = sweep.error(tally) if averages else headline
            found = error.correction
            np.divide(found.sums, found.std_error or 1.0, out=directions[len(averages)])
            directions[len(averages), list(found.lone)] = 0
            averages.append(_average(sweep, statistic, tally.value, tally.mass, error, least))
    timed = np.flatnonzero([statistic.family == "event_time" for statistic in statistics])
    correlations = _correlations(averages, directions)
    return Repeat(effect, headline.correction, averages, cells, correlations, directions[timed])


def _average(
    sweep: Sweep, statistic: Statistic, value: float, mass: float, error: Error, least: float
) -> Average:
    found, donors = error
    estimate = found.estimate(statistic.family, value)
    if donors:
        # Under weights, the variance that a lone cluster borrows is that of the heaviest others,
        # which are often the steadiest. It may be like any of them.
        spread = float(np.sqrt(np.mean(np.square(donors))))
        estimate = replace(estimate, std_error=max(estimate.std_error, spread))
    measured = estimate.std_error > least and (sweep.small_sample or not found.lone)
    return Average(statistic, estimate, mass, found.lone, measured, donors)


def _tallied(
    sweep: Sweep,
    run: Sequence[Statistic],
    once: tuple[dict[Cell, Average], Sequence[Watcher], float] | None,
) -> list[Tally]:
    """One pass over the comparisons, which adds each to the averages in `run` that cover it.

    Some work is needed on the first pass only: filling in each cell's own effect, and calling the
    watchers. That pass gets `once`: the cells, the watchers, and the size below which an error is
    only rounding.
    """
    tallies = [sweep.tally(statistic) for statistic in run]
    for position, covered in enumerate(sweep.columns(run)):
        if not covered and once is None:
            continue
        job, fitted = sweep.schedule.jobs[position], sweep.fitted(position)
        cohort, block = job.comparison.cohort, sweep.block(fitted)
        for index, columns in covered.items():
            tallies[index].add(cohort, block, columns)
        if once is None:
            continue
        cells, watchers, least = once
        own = zip(job.comparison.periods, block.values, sweep.alone(job, block), strict=True)
        for period, value, found in own:
            alone = Statistic("period", period, frozenset([(cohort, period)]))
            cells[cohort, period] = _average(sweep, alone, float(value), block.mass, found, least)
        for watcher in watchers if 0 in covered else ():
            watcher(job, fitted, block, covered[0])
    return tallies


def _correlations(averages: Sequence[Average], directions: np.ndarray) -> dict[Family, Floats]:
    """The correlations among each family's averages, which the joint bands need."""
    families = np.array([average.statistic.family for average in averages])
    found = {}
    for family in _FAMILIES:
        rows = np.flatnonzero(families == family)
        if family == "event_time":
            rows = np.append(rows, np.flatnonzero(families == "overall")[-1])
        gram = np.zeros((len(rows), len(rows)))
        for start in range(0, directions.shape[1], _GRAM_CLUSTERS):
            block = directions[rows, start : start + _GRAM_CLUSTERS].astype(float)
            gram += block @ block.T
        found[family] = correlations_of(gram, [averages[row].lone for row in rows.tolist()])
    return found


def over_splits(splits: Sequence[Average]) -> Average:
    """One average's median over repeated splits, with their spread in its error."""
    if len(splits) == 1:
        return splits[0]
    return replace(splits[0], estimate=median_of([split.estimate for split in splits]))
