"""The sample as one or two parts: repeated cross-sections, and a panel of paired rows.

In cross-sections a row's cell is 2 * group + period. In a panel, a unit's cell is its group, and
its outcome is the change between the periods. Either way the last cell is the one whose effect
is estimated, so the estimators treat both parts alike.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Bools, Floats, Ints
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
    its weight from after, the period that the effect describes.
    """

    kind: Kind
    rows: Ints
    earlier: Ints
    cells: Ints
    covariates: Covariates
    weights: Floats
    clusters: Ints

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


def independent_units(sample: Sample) -> Ints:
    """The clusters, or else the units, or else the rows."""
    return sample.clusters if sample.clustered else sample.roles.get("unit", sample.clusters)


def paired_rows(sample: Sample) -> Bools:
    """The rows whose unit is seen twice."""
    if "unit" not in sample.roles:
        return np.zeros(sample.n, dtype=bool)
    return np.bincount(sample.roles["unit"])[sample.roles["unit"]] == 2


def kinds_of(sample: Sample) -> tuple[Kind, ...]:
    """The parts to estimate.

    Where one is too small, a sample that is mostly a panel loses its unpaired rows, and any other
    is read as cross-sections with errors clustered by unit.
    """
    paired, cells = paired_rows(sample), cells_of(sample)
    needed = _OWN_FIRST_STAGE if sample.covariates().variables else _OWN_MEANS
    panel, rest = (np.bincount(cells[rows], minlength=4).min() for rows in (paired, ~paired))
    if min(panel, rest) >= needed:
        return ("panel", "cross_sections")
    if paired.all() or (rest < needed <= panel and paired.mean() >= 0.5):
        return ("panel",)
    return ("cross_sections",)


def part_of(sample: Sample, kind: Kind) -> Part:
    """One of the parts that `kinds_of` names."""
    paired = paired_rows(sample) & ("panel" in kinds_of(sample))
    if kind == "panel":
        unit, after = sample.roles["unit"], sample.roles["period"] == 1
        rows, before = np.flatnonzero(paired & after), np.flatnonzero(paired & ~after)
        row_of_unit = np.zeros(sample.n, dtype=np.intp)
        row_of_unit[unit[before]] = before
        earlier, cells = row_of_unit[unit[rows]], cells_of(sample)[rows] // 2
    else:
        rows, earlier = np.flatnonzero(~paired), np.empty(0, dtype=np.intp)
        cells = cells_of(sample)[rows]
    covariates = _take(sample.covariates(), earlier if kind == "panel" else rows)
    clusters = pd.factorize(independent_units(sample)[rows])[0]
    return Part(kind, rows, earlier, cells, covariates, sample.weights[rows], clusters)


def outcome_of(outcome: Floats, part: Part) -> Floats:
    """The part's outcome: its level, or in a panel its change."""
    return outcome[part.rows] - (outcome[part.earlier] if part.kind == "panel" else 0.0)


def _take(covariates: Covariates, rows: Ints) -> Covariates:
    if len(rows) == len(covariates.matrix):
        return covariates
    variables = tuple(
        variable if variable.codes is None else replace(variable, codes=variable.codes[rows])
        for variable in covariates.variables
    )
    return Covariates(np.asfortranarray(covariates.matrix[rows]), covariates.names, variables)
