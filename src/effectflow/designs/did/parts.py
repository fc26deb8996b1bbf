"""The sample as one or two parts: repeated cross-sections, and a panel of paired rows.

In cross-sections a row's cell is 2 * group + period. In a panel, a unit's cell is its group, and
its outcome is the change between the periods. Either way the last cell is the one whose effect
is estimated, so the estimators treat both parts alike.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from effectflow.designs.did.fixed_effects.levels import (
    Category,
    Unmatched,
    categories_of,
    matched_rows,
)
from effectflow.designs.did.pairing import (
    Period,
    paired_rows,
    periods_of,
    row_level_category,
    with_unit_effects,
)
from effectflow.learners.training import Training
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.lazy import cached_property
from effectflow.schemas.sample import Covariates, Sample

Kind = Literal["cross_sections", "panel"]
CELLS: dict[Kind, tuple[str, ...]] = {
    "cross_sections": ("comparison_before", "comparison_after", "treated_before", "treated_after"),
    "panel": ("comparison", "treated"),
}
SIGNS: dict[Kind, tuple[int, ...]] = {"cross_sections": (1, -1, -1, 1), "panel": (-1, 1)}
# The rows that each cell of a part needs before that part is estimated apart from the other.
_OWN_FIRST_STAGE = 20
_OWN_MEANS = 2


@dataclass(frozen=True)
class Part:
    """`rows` index the sample. A panel has its after rows there, and its before rows in `earlier`.

    A panel unit takes its covariates from before, when the treatment can't have changed them, and
    its weight from after, the period that the effect describes. Where units have many rows in a
    period, the first stands for them, and `periods` has them all. `unmatched` counts the target
    rows that are left out because an absorbed category gives them no counterpart.
    """

    kind: Kind
    rows: Ints
    earlier: Ints
    cells: Ints
    covariates: Covariates
    weights: Floats
    clusters: Ints
    periods: tuple[Period, Period] | None = None
    unmatched: Unmatched | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return CELLS[self.kind]

    @property
    def classes(self) -> int:
        return len(self.names)

    @property
    def target(self) -> Bools:
        """The rows whose effect is estimated."""
        return self.cells == self.classes - 1

    @cached_property
    def categories(self) -> list[Category]:
        return categories_of(self.covariates.absorbed, self.cells, self.classes)

    @property
    def fixed_effects(self) -> list[Category]:
        """The absorbed categories that a panel's differencing hasn't already removed."""
        return [category for category in self.categories if category.design.size]

    @property
    def sample_rows(self) -> Ints:
        """Every row of the sample that the part uses."""
        if self.periods is None:
            return np.r_[self.earlier, self.rows]
        return np.r_[self.periods[0].rows, self.periods[1].rows]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values along a last axis of the part's rows, at each of `sample_rows`."""
        if self.periods is None:
            return np.tile(values, 2) if self.kind == "panel" else values
        return values[..., np.r_[self.periods[0].units, self.periods[1].units]]

    def at_rows(self, values: Floats) -> Floats:
        """A column of the sample at the part's rows. A unit has the mean of its after rows."""
        return values[self.rows] if self.periods is None else self.periods[1].mean(values)

    def blocks(self) -> Ints:
        """What a first stage holds out together: the clusters.

        A cell that lies in one cluster could never be learned, so that cluster's rows are apart.
        """
        own = self.clusters[self.target]
        if own.min() < own.max():
            return self.clusters
        apart = len(self.rows) + np.arange(len(self.rows))
        return pd.factorize(np.where(self.clusters == own[0], apart, self.clusters))[0]

    def training(self, outcome: Floats | None = None) -> Training:
        """What a model of the cells' chances reads, or with the outcome a model of their means."""
        rest = (self.weights, self.blocks(), outcome)
        return Training.of(self.covariates, self.cells, self.names, *rest)

    def take(self, kept: Bools) -> "Part":
        """Some of its rows or units."""
        at = np.flatnonzero(kept)
        periods = self.periods and (self.periods[0].of_units(kept), self.periods[1].of_units(kept))
        earlier = self.earlier[at] if len(self.earlier) else self.earlier
        own = (self.rows[at], earlier, self.cells[at], self.covariates.take(at), self.weights[at])
        return Part(self.kind, *own, pd.factorize(self.clusters[at])[0], periods)

    def counts(self) -> Ints:
        return np.bincount(self.cells, minlength=self.classes)

    def cluster_counts(self) -> list[int]:
        """The number of clusters with a row in each cell."""
        inside = (self.clusters[self.cells == cell] for cell in range(self.classes))
        return [int(np.count_nonzero(np.bincount(clusters))) for clusters in inside]

    def shares(self) -> Floats:
        return np.bincount(self.cells, self.weights, self.classes) / self.weights.sum()

    def label(self, cell: int) -> str:
        """A cell's name in a sentence."""
        name = self.names[cell]
        return f"panel's {name}" if self.kind == "panel" else name.replace("_", "-")


def cells_of(sample: Sample) -> Ints:
    """Each row's cell among the four."""
    return (2 * sample.roles["group"] + sample.roles["period"]).astype(np.intp)


def kinds_of(sample: Sample) -> tuple[Kind, ...]:
    """The parts to estimate.

    Where one is too small, a sample that is mostly a panel loses its unpaired rows, and any other
    is read as cross-sections with errors clustered by unit. So is one with a `row_level_category`,
    and if all its units are seen twice, their effects are absorbed too.
    """
    paired = paired_rows(sample)
    if not paired.any() or row_level_category(sample):
        return ("cross_sections",)
    if paired.all():
        return ("panel",)
    needed = _OWN_FIRST_STAGE if sample.covariates().variables else _OWN_MEANS
    unit = sample.roles["unit"]
    group = np.full(sample.n, 2, dtype=np.intp)
    group[unit[paired]] = sample.roles["group"][paired]
    panel = np.bincount(group)[:2].min()
    rest = np.bincount(cells_of(sample)[_cross_sections(sample, ~paired)[0]], minlength=4).min()
    if min(panel, rest) >= needed:
        return ("panel", "cross_sections")
    if rest < needed <= panel and paired.mean() >= 0.5:
        return ("panel",)
    return ("cross_sections",)


def part_of(sample: Sample, kind: Kind) -> Part:
    """One of the parts that `kinds_of` names."""
    if kind == "panel":
        return _panel(sample)
    if row_level_category(sample) and paired_rows(sample).all():
        sample = replace(sample, covariate_sets={"covariates": with_unit_effects(sample)})
    rows, unmatched = _cross_sections(
        sample, ~(paired_rows(sample) & ("panel" in kinds_of(sample)))
    )
    covariates, clusters = sample.covariates(), sample.independent
    if len(rows) < sample.n:
        covariates, clusters = covariates.take(rows), pd.factorize(clusters[rows])[0]
    cells, weights = cells_of(sample)[rows], sample.weights[rows]
    return Part(kind, rows, rows[:0], cells, covariates, weights, clusters, None, unmatched)


def _cross_sections(sample: Sample, candidates: Bools) -> tuple[Ints, Unmatched | None]:
    rows = np.flatnonzero(candidates)
    if not (absorbed := sample.covariates().absorbed):
        return rows, None
    cells, weights = cells_of(sample), sample.weights
    if len(rows) < sample.n:
        absorbed = tuple(variable.take(rows) for variable in absorbed)
        cells, weights = cells[rows], weights[rows]
    kept, unmatched = matched_rows(categories_of(absorbed, cells, 4), cells, weights)
    return rows[kept] if unmatched else rows, unmatched


def _panel(sample: Sample) -> Part:
    before, after = periods_of(sample, paired_rows(sample))
    part = _units(sample, before, after)
    kept, unmatched = matched_rows(part.categories, part.cells, part.weights)
    if unmatched is None:
        return part
    return replace(_units(sample, before.of_units(kept), after.of_units(kept)), unmatched=unmatched)


def _units(sample: Sample, before: Period, after: Period) -> Part:
    rows, earlier = after.first_rows(), before.first_rows()
    single = len(before.rows) == len(after.rows) == len(rows)
    covariates = sample.covariates()
    return Part(
        "panel",
        rows,
        earlier,
        sample.roles["group"][rows].astype(np.intp),
        covariates.take(earlier) if single else before.covariates(covariates),
        np.bincount(after.units, sample.weights[after.rows]).astype(float, copy=False),
        pd.factorize(sample.independent[rows])[0],
        None if single else (before, after),
    )


def outcome_of(outcome: Floats, part: Part) -> Floats:
    """The part's outcome: its level, or in a panel its change."""
    if part.kind == "cross_sections":
        return outcome[part.rows]
    before = outcome[part.earlier] if part.periods is None else part.periods[0].mean(outcome)
    return part.at_rows(outcome) - before
