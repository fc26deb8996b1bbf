"""Refuse a sample that doesn't identify the effect, before anything is estimated."""

from math import comb

import numpy as np

from effectflow.designs.did.composition import unmatched
from effectflow.designs.did.method import (
    CellMeans,
    CrossFitted,
    LocalPolynomial,
    Method,
    continuous_count,
    method_of,
)
from effectflow.designs.did.parts import CELLS, Part, cells_of, kinds_of, paired_rows, part_of
from effectflow.schemas.did import DiDSettings
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Sample

_FEWEST_WITH_COVARIATES = 5
_MOST_TERMS = 60


def check(sample: Sample, settings: DiDSettings) -> dict[str, int]:
    """The rows in each cell and, with `unit`, the number of units seen in both periods."""
    counts = np.bincount(cells_of(sample), minlength=4).tolist()
    if min(counts) < 2:
        raise InputError(
            "Each of the four cells of group by period needs at least two rows, and "
            f"{'one is empty' if min(counts) == 0 else 'one has a single row'}: "
            f"{_cell_counts(sample, counts)}. Check the two columns, or add data."
        )
    groups = dict(zip(CELLS["cross_sections"], counts, strict=True))
    if "unit" in sample.roles:
        _check_units(sample)
        groups["panel_units"] = int(paired_rows(sample).sum()) // 2
    method = method_of(sample, settings)
    for kind in kinds_of(sample):
        part = part_of(sample, kind)
        _check_cells(part, *_rows_needed(sample, method))
        _check_clusters(part, sample)
        _check_overlap(part)
    return groups


def _cell_counts(sample: Sample, counts: list[int]) -> str:
    cells = [
        (group, period) for group in sample.levels["group"] for period in sample.levels["period"]
    ]
    return "; ".join(
        f"{count:,} with {sample.names['group']} = {group} and {sample.names['period']} = {period}"
        for count, (group, period) in zip(counts, cells, strict=True)
    )


def _check_units(sample: Sample) -> None:
    unit, name = sample.roles["unit"], sample.names["unit"]
    units = int(unit.max()) + 1

    def varying(values: np.ndarray) -> int:
        last = np.zeros(units, dtype=values.dtype)
        last[unit] = values
        return len(np.unique(unit[values != last[unit]]))

    if changed := varying(sample.roles["group"]):
        raise InputError(
            f"{changed:,} of {units:,} units in {name!r} change group between rows. "
            f"{sample.names['group']!r} must mark the treated group in both periods, not only once "
            "the treatment has begun. Recode it, or drop those units."
        )
    seen = np.bincount(2 * unit + sample.roles["period"].astype(np.intp))
    if repeated := len(np.unique(np.flatnonzero(seen > 1) // 2)):
        raise InputError(
            f"{repeated:,} of {units:,} units in {name!r} have more than one row in a period. Keep "
            "one row per unit and period or, if the column marks groups of rows, give it as "
            "'cluster' instead of 'unit'."
        )
    if sample.clustered and (moved := varying(sample.clusters)):
        raise InputError(
            f"{moved:,} of {units:,} units in {name!r} are in two clusters of "
            f"{sample.names['cluster']!r}. Give each unit one cluster, such as its first."
        )


def _rows_needed(sample: Sample, method: Method) -> tuple[int, str]:
    """The rows that a cell needs, and what the user can do if it has fewer."""
    if isinstance(method, CellMeans):
        return 2, "Add data"
    if isinstance(method, LocalPolynomial):
        order = max(method.orders.propensity, method.orders.outcome)
        terms = comb(continuous_count(sample) + order, order)
        if terms > _MOST_TERMS:
            raise InputError(
                f"A local polynomial of order {order} in {continuous_count(sample)} continuous "
                f"covariates has {terms:,} terms, and the limit is {_MOST_TERMS}. Lower 'order', "
                "or name a learner in 'nuisance'."
            )
        remedy = "Use fewer continuous covariates or a lower 'order', or add data"
        return max(_FEWEST_WITH_COVARIATES, terms + 2), remedy
    assert isinstance(method, CrossFitted)
    if method.learners == ("linear",):
        training = len(sample.covariates().names) + 2
        needed = -(-training * method.folds // (method.folds - 1))
        return max(_FEWEST_WITH_COVARIATES, needed), "Use fewer covariates, or nuisance: lasso"
    return 2 * _FEWEST_WITH_COVARIATES, "Use no covariates, or add data"


def _check_cells(part: Part, needed: int, remedy: str) -> None:
    counts = part.counts()
    if counts.min() < needed:
        found = ", ".join(f"{part.label(cell)} {count:,}" for cell, count in enumerate(counts))
        raise InputError(
            f"This first stage needs at least {needed:,} rows in each cell, and the cells have: "
            f"{found}. {remedy}."
        )


def _check_clusters(part: Part, sample: Sample) -> None:
    counts = part.cluster_counts()
    if min(counts) < 2:
        cell = int(np.argmin(counts))
        raise InputError(
            f"All {part.counts()[cell]:,} rows of the {part.label(cell)} cell lie in one cluster "
            f"of {sample.names['cluster']!r}, so its shocks can't be told from the effect. "
            "Add clusters, or cluster at a finer level if rows are independent there."
        )


def _check_overlap(part: Part) -> None:
    for name, cell, share in unmatched(part):
        if share == 1:
            raise InputError(
                f"The covariate {name!r} separates the {part.label(part.classes - 1)} cell from "
                f"the {part.label(cell)} cell: they share none of its values, so no rows are "
                "comparable. Remove it from 'covariates'."
            )
