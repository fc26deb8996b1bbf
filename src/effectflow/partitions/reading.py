"""Read a batch of rows as numbers, in the way that the whole data calls for."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from effectflow.partitions.census import (
    MOST_VALUES,
    Copies,
    Distinct,
    Keys,
    Selection,
    column_of,
    keys_of,
    mixed,
    row_keys,
)
from effectflow.partitions.files import Partition
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError, refuse_all
from effectflow.schemas.layout import INSTRUMENTS, Layout
from effectflow.schemas.limits import MAX_MAGNITUDE
from effectflow.schemas.tables import RULES
from effectflow.tables.cells import Column
from effectflow.validation.checks import READERS, read_listed
from effectflow.validation.values import Reading, read_category, read_number

_STAND_INS = 50_000  # about this many rows stand for a column when its meaning is decided
_PLACES = re.compile(r" \(count [\d,]+, first in row \d+\)|, first in row \d+")


@dataclass(frozen=True)
class Rows:
    """Complete rows. `x` has a row for each covariate, in which a category is a code.

    `keys` hash the rows' content. `clusters` are codes of the whole data, and `levels` those of
    `by`, with -1 for none. Both are zero if the study has no such column.
    """

    roles: Mapping[str, Floats]
    x: Floats
    weights: Floats
    keys: Keys
    clusters: Ints
    levels: Ints

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: Ints | Bools | slice) -> "Rows":
        at = np.arange(len(self))[rows]  # taking by position is several times as fast
        roles = {role: values.take(at) for role, values in self.roles.items()}
        rest: tuple[Any, ...] = (self.x, self.weights, self.keys, self.clusters, self.levels)
        return Rows(roles, *(own.take(at, axis=-1) for own in rest))

    @staticmethod
    def joined(parts: list["Rows"]) -> "Rows":
        roles = {role: np.concatenate([p.roles[role] for p in parts]) for role in parts[0].roles}
        rest = ("x", "weights", "keys", "clusters", "levels")
        return Rows(roles, *(np.hstack([getattr(p, name) for p in parts]) for name in rest))


@dataclass(frozen=True)
class Meaning:
    """How a column is read for one job. `reading` has a number for each of the `values`, and
    `counts` their rows. Without `values`, it is read as it comes."""

    column: str
    reading: Reading
    values: pa.Array | None = None
    counts: Ints | None = None

    @property
    def size(self) -> int:
        """The number of its codes."""
        if self.values is None:
            return MOST_VALUES
        return int(np.nanmax(self.reading.values, initial=0)) + 1


def _stand_in(name: str, seen: Distinct, selection: Selection, stored: bool) -> tuple[Column, Ints]:
    """A column with the same values in about the same shares, and where each value first comes."""
    values, counts = seen.in_order()
    copies = np.ceil(counts * min(_STAND_INS / max(counts.sum(), 1), 1)).astype(np.intp)
    rows = np.repeat(np.arange(len(values)), copies)
    column = column_of(name, values.take(rows), selection.notation)
    column = replace(column, raw=column.raw.astype("category")) if stored else column
    return column, np.cumsum(copies) - copies


def _meaning(
    name: str, job: str, layout: Layout, seen: Distinct, selection: Selection, stored: bool
) -> Meaning:
    role = layout.roles.get(job)
    if seen.table is None:
        if job == "cluster":
            return Meaning(name, Reading(np.empty(0), "identifier"))
        coded = job == "by" or name in layout.categorical or (role and role.kind == "binary")
        if coded or not seen.numeric:
            raise InputError(
                f"Column {name!r} has over {MOST_VALUES:,} different values, which with "
                "partitioned: true is too many for a category, a treatment with two values, or "
                "numbers that are written as text. Group them, or store numbers as numbers."
            )
        return Meaning(name, Reading(np.empty(0), "number"))
    column, firsts = _stand_in(name, seen, selection, stored)
    if not len(firsts):
        raise InputError(f"Column {name!r} is missing in every selected row. Leave it out.")
    if role is not None:
        found = READERS[role.kind](column, job, role)
    else:
        found = read_category(column) if job == "by" else read_listed(column, layout)
    numbers = found.values[firsts]
    if job == "cluster":
        codes = pd.factorize(numbers, sort=True)[0]
        numbers = np.where(codes < 0, np.nan, codes)
    strays = None if found.strays is None else found.strays[firsts]
    return Meaning(name, replace(found, values=numbers, strays=strays), *seen.in_order())


@dataclass(frozen=True)
class Reader:
    """All that a partition needs to read its rows. `jobs` are the roles, `by`, and any instrument.
    `content` names the columns that a row's key hashes."""

    selection: Selection
    jobs: Mapping[str, Meaning]
    covariates: tuple[Meaning, ...]
    content: tuple[str, ...]
    copies: Copies
    missing: str
    selected: int
    excluded: Mapping[str, int]

    @property
    def modelled(self) -> tuple[Meaning, ...]:
        """The covariates, and `by` if the models adjust for it and it has no other job."""
        by, others = self.jobs.get("by"), [*self.covariates, *self.jobs.values()]
        if by and by.column in self.content and sum(m.column == by.column for m in others) == 1:
            return (*self.covariates, by)
        return self.covariates

    def batches(self, partition: Partition, tally: dict[str, int] | None = None) -> Iterator[Rows]:
        """The complete rows. The others are counted in `tally`, each under its first reason."""
        names = list(dict.fromkeys(m.column for m in (*self.jobs.values(), *self.covariates)))
        for file, table in self.selection.batches(partition, names):
            jobs = {job: self._numbers(m, job, table, file) for job, m in self.jobs.items()}
            x = np.empty((len(self.modelled), len(table)))
            x[len(self.covariates) :] = jobs.get("by", 0)
            for row, meaning in zip(x, self.covariates, strict=False):
                row[:] = self._numbers(meaning, "covariate", table, file)
            levels = np.nan_to_num(jobs.pop("by", np.zeros(len(table))), nan=-1).astype(np.intp)
            needed = [(self.jobs[job].column, values) for job, values in jobs.items()]
            if self.missing != "indicate":
                needed += zip((meaning.column for meaning in self.covariates), x, strict=False)
            weights, kept = jobs.pop("weights", np.ones(len(table))), np.ones(len(table), bool)
            reasons = {f"missing {name}": np.isnan(values) for name, values in needed}
            for reason, lost in (reasons | {"zero weight": weights == 0}).items():
                if count := int(np.count_nonzero(kept & lost)):
                    kept &= ~lost
                    if tally is not None:
                        tally[reason] = tally.get(reason, 0) + count
            clusters = np.nan_to_num(jobs.pop("cluster", np.zeros(len(table)))).astype(np.intp)
            rows = Rows(jobs, x, weights, row_keys(table, self.content), clusters, levels)
            if kept.any():
                yield rows if kept.all() else rows.take(kept)

    def _numbers(self, meaning: Meaning, job: str, table: pa.Table, file: str) -> Floats:
        name, values, notation = meaning.column, table[meaning.column], self.selection.notation

        def require(rule: str, broken: Bools) -> None:
            if broken.any():
                found = values[int(broken.argmax())].as_py()
                raise InputError(
                    f"Column {name!r} has {RULES[rule].fault} in {file}, such as {found!r:.60}. "
                    f"{RULES[rule].remedy}"
                )

        if meaning.values is not None:
            at = pc.index_in(values, meaning.values).fill_null(-1).to_numpy()
            numbers = np.append(meaning.reading.values, np.nan)[at]
            if (strays := meaning.reading.strays) is not None:
                rule = "covariate" if job == "covariate" else "number"
                require(rule, np.append(pd.notna(strays), False)[at])
        elif job == "cluster":
            numbers = _pooled(column_of(name, values, notation))
        elif notation.options.missing_values:
            numbers = read_number(column_of(name, values, notation)).values
        else:
            numbers = values.to_numpy().astype(float, copy=False)
        if not max(numbers.max(), -numbers.min()) < MAX_MAGNITUDE:
            require("finite", np.isinf(numbers))
            require("magnitude", np.abs(numbers) >= MAX_MAGNITUDE)
            require("present", np.isnan(numbers) & (self.missing == "error" and job != "by"))
        if job == "weights":
            require("weight", numbers < 0)
        return numbers


def _pooled(column: Column) -> Floats:
    """Clusters that are too many to list are joined at random. Errors hold at any coarser level."""
    if column.plain and not column.notation.options.missing_values:
        numbers = column.raw.to_numpy(float, na_value=np.nan)
        codes = mixed(keys_of(pa.chunked_array([numbers])), 1) % MOST_VALUES
        return np.where(np.isnan(numbers), np.nan, codes)
    return column.cells.per_row(
        mixed(keys_of(pa.chunked_array([column.cells.texts])), 1) % MOST_VALUES * 1.0
    )


def jobs_of(layout: Layout) -> dict[str, str]:
    """The column of each role, of the instrument and of `by`."""
    jobs = {setting: role.column for setting, role in layout.roles.items()}
    if instruments := layout.covariate_sets.get(INSTRUMENTS):
        jobs["instrument"] = instruments[0]
    return jobs | ({} if layout.by is None else {"by": layout.by})


def content_of(layout: Layout, with_by: bool) -> tuple[str, ...]:
    """The columns that the models see, in an order that the study's lists don't affect."""
    jobs = (name for job, name in jobs_of(layout).items() if job != "by" or with_by)
    return tuple(sorted({*jobs, *layout.covariate_sets["covariates"]}))


def reader_of(
    layout: Layout,
    selection: Selection,
    content: tuple[str, ...],
    categories: frozenset[str],
    found: Mapping[str, Any],
) -> Reader:
    """Decide what every column means, from the census. `categories` are stored as such."""
    selected, excluded = int(found["counts"][0].sum()), dict(sorted(found["excluded"].items()))
    if not selected:
        counts = "; ".join(f"{count:,} {reason}" for reason, count in excluded.items())
        raise InputError(f"No row meets every condition in 'where' ({counts}). Loosen one.")
    problems: list[str] = []

    def meaning(name: str, job: str) -> Meaning:
        try:
            return _meaning(name, job, layout, found["values"][name], selection, name in categories)
        except InputError as error:
            problems.append(_PLACES.sub("", str(error)))  # the stand-in's rows are not the data's
            return Meaning(name, Reading(np.empty(0), ""))

    jobs = {job: meaning(name, job) for job, name in jobs_of(layout).items()}
    covariates = tuple(meaning(name, "") for name in sorted(layout.covariate_sets["covariates"]))
    refuse_all(problems, "The data")
    rest = (content, Copies.of(found["counts"]), layout.missing, selected, excluded)
    return Reader(selection, jobs, covariates, *rest)
