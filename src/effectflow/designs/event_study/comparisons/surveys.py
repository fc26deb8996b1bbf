"""The comparisons of repeated cross-sections, in which some units may be seen twice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.did.pairing import Period
from effectflow.designs.did.parts import Part, kinds_of, outcome_of, part_of
from effectflow.designs.event_study.comparisons.comparison import Comparison, matched
from effectflow.designs.event_study.comparisons.timeline import LEFT_OUT, Timeline
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.sample import Sample


@dataclass(frozen=True)
class Surveys:
    """Repeated cross-sections. `order` sorts the rows by period and then by start, and `bounds`
    has where each start's rows begin in it, with a row for each period."""

    sample: Sample
    order: Ints
    bounds: Ints
    together: bool = False

    def parts(self, comparison: Comparison) -> list[Part]:
        """Each base period has parts of its own, which share the rows' weight."""
        bases = comparison.bases[::-1]
        parts = [part for base in bases for part in self._from(base, comparison)]
        return [replace(p, weights=p.weights / len(bases)) for p in parts] if bases[1:] else parts

    def _from(self, base: int, comparison: Comparison) -> list[Part]:
        cohort, _, (period,), least = comparison
        spans = ((least, -1), (cohort, cohort + 1))
        members = [
            self.order[self.bounds[time, low] : self.bounds[time, high]]
            for low, high in spans
            for time in (base, period)
        ]
        rows, cells = np.concatenate(members), np.repeat(range(4), list(map(len, members)))
        sample = self.sample
        if "unit" in sample.roles and all(map(len, members)):
            return _mixed(sample, rows, cells)
        covariates, clusters = sample.covariates().take(rows), sample.independent[rows]
        weights = sample.weights[rows]
        return [
            matched(Part("cross_sections", rows, rows[:0], cells, covariates, weights, clusters))
        ]

    def arranged(self, values: Floats) -> Floats:
        return values

    def outcomes(self, arranged: Floats, part: Part, periods: Sequence[int]) -> Floats:
        return outcome_of(arranged, part)[None]


def _mixed(sample: Sample, rows: Ints, cells: Ints) -> list[Part]:
    """The units seen twice and the rest, as `did` divides these rows."""
    unit = np.unique(sample.roles["unit"][rows], return_inverse=True)[1]
    two = replace(
        sample,
        roles={"group": (cells // 2).astype(float), "period": cells % 2.0, "unit": unit},
        covariate_sets={"covariates": sample.covariates().take(rows)},
        weights=sample.weights[rows],
        clusters=sample.clusters[rows],
    )
    parts = [part_of(two, kind) for kind in kinds_of(two)]
    return [
        replace(
            part,
            rows=rows[part.rows],
            earlier=rows[part.earlier],
            clusters=sample.independent[rows[part.rows]],
            periods=part.periods and _within(part.periods, rows),
        )
        for part in parts
    ]


def _within(periods: tuple[Period, Period], rows: Ints) -> tuple[Period, Period]:
    before, after = (period._replace(rows=rows[period.rows]) for period in periods)
    return before, after


def surveys_of(sample: Sample, timeline: Timeline) -> Surveys:
    """Arrange the rows so that any comparison's can be found without a search."""
    width = len(timeline.sizes) + 1
    keys = timeline.periods * width + (timeline.starts - LEFT_OUT)
    ends = np.cumsum(np.bincount(keys, minlength=len(timeline.calendar) * width))
    order = np.argsort(keys.astype(np.min_scalar_type(len(ends))), kind="stable")
    return Surveys(sample, order, ends.reshape(-1, width))
