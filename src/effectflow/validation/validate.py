"""The validation stage: from a table to a sample that any design can trust."""

from collections.abc import Iterator, Mapping

import numpy as np

from effectflow.schemas.arrays import Bools
from effectflow.schemas.errors import InputError
from effectflow.schemas.layout import INSTRUMENTS, Layout
from effectflow.schemas.limits import within_memory
from effectflow.schemas.results import Check, ColumnSummary, DataSummary
from effectflow.schemas.sample import Sample, Validated
from effectflow.tables.cells import Column
from effectflow.tables.columns import resolve_columns
from effectflow.tables.table import Table
from effectflow.validation import findings
from effectflow.validation.assembly import assemble
from effectflow.validation.checks import Readings, read_columns
from effectflow.validation.covariates import require_few_columns
from effectflow.validation.fixed_effects import singletons
from effectflow.validation.histories import with_histories
from effectflow.validation.selection import select_rows
from effectflow.validation.subgroups import read_subgroups
from effectflow.validation.summaries import Summaries
from effectflow.validation.weights import expanded

MIN_ROWS = 10
_SINGLETON = "singleton in a fixed effect"


def validate(table: Table, layout: Layout) -> Validated:
    """Select rows, check them, drop the incomplete ones, and put the rest in canonical order."""
    with within_memory("Checking the data"):
        return _validate(table, layout)


def _validate(table: Table, layout: Layout) -> Validated:
    layout, row_numbers = resolve_columns(layout, table)
    if table.frame.empty:
        raise InputError("The data has column names, but 0 rows. Check the export or the query.")
    require_few_columns(max(map(len, layout.covariate_sets.values()), default=0))
    source_rows = len(table.frame) if layout.frequency else None
    if layout.frequency:
        table = expanded(table, _columns(table, layout), layout)
    columns = _columns(table, layout)
    summaries = Summaries(table, columns, layout)
    selected, excluded, doubts = _selection(table, columns, layout, summaries)
    whole, columns = columns, {name: column.select(selected) for name, column in columns.items()}
    rows = table.frame.index if selected.all() else table.frame.index[selected]
    readings = read_columns(columns, layout, rows)
    readings = with_histories(readings, whole, layout, selected, ~summaries.found)
    kept, incomplete = _complete_rows(readings, layout, len(rows))
    sample, order, redundant = assemble(readings, kept, layout)
    summary = DataSummary(
        detected=table.detected,
        rows_read=table.selection.rows if table.selection else len(table.frame),
        rows_used=sample.n,
        source_rows=source_rows,
        rows_dropped=excluded | incomplete,
        columns=tuple(column_summaries(readings, layout, sample)),
        columns_dropped=dict.fromkeys(row_numbers, "row numbers") | redundant,
        gaps_flagged=_gaps_kept(readings, kept),
        clusters=_count_clusters(sample),
    )
    positions = np.flatnonzero(selected)[kept][order] if excluded or incomplete else order
    checks = (
        *findings.value_checks(readings, doubts),
        summaries.check(positions),
        *findings.column_checks(len(readings.covariates), redundant, row_numbers),
        findings.row_check(summary, len(rows) - incomplete.get(_SINGLETON, 0)),
    )
    subgroups = None if layout.by is None else read_subgroups(columns[layout.by], kept, order)
    return Validated(
        sample,
        table.in_source(positions),
        summary,
        checks,
        subgroups,
        header=table.header,
        aliases=table.aliases,
        variable_labels=table.variable_labels,
    )


def _selection(
    table: Table, columns: Mapping[str, Column], layout: Layout, summaries: Summaries
) -> tuple[Bools, dict[str, int], list[Check]]:
    """The rows that are no summaries and meet `where`, the others' counts, and doubts."""
    if table.selection is None:
        selected, excluded, doubts = select_rows(columns, layout.where, ~summaries.found)
    else:
        selected = ~summaries.found
        excluded, doubts = table.selection.excluded, table.selection.doubts
    selected[summaries.unlabelled(selected)] = False
    count = int(summaries.found.sum())
    return selected, ({"summary row": count} if count else {}) | excluded, doubts


def _columns(table: Table, layout: Layout) -> dict[str, Column]:
    wanted = set(layout.wanted())
    return {
        name: Column(name, values, table.labels.get(name, {}), table.notation)
        for name, values in table.frame.items()
        if name in wanted
    }


def _complete_rows(readings: Readings, layout: Layout, rows: int) -> tuple[Bools, dict[str, int]]:
    """One mask for every array. A dropped row is counted once, under its first reason."""
    spared = readings.covariates.keys() if layout.missing == "indicate" else set()
    spared -= {role.column for role in layout.roles.values()}
    spared -= {*layout.covariate_sets.get(INSTRUMENTS, ()), *layout.fixed_effects}
    gappy = {name: reading for name, reading in readings.gappy.items() if name not in spared}
    reasons = {f"missing {name}": np.isnan(reading.values) for name, reading in gappy.items()}
    if "weights" in readings.roles:
        reasons["zero weight"] = readings.roles["weights"].values == 0
    kept, counts = np.ones(rows, dtype=bool), {}
    for reason, dropped in reasons.items():
        if count := int((kept & dropped).sum()):
            counts[reason] = count
            kept &= ~dropped
    alone = singletons([readings.covariates[name] for name in layout.fixed_effects], kept)
    if alone.any():
        counts[_SINGLETON], kept = int(alone.sum()), kept & ~alone
    lost = "".join(f"; {count:,} dropped for {reason}" for reason, count in counts.items())
    if kept.sum() < MIN_ROWS:
        raise InputError(
            f"Only {kept.sum()} of {rows:,} rows are usable{lost}. No design can work "
            f"with fewer than {MIN_ROWS}. Add data, or leave out columns with many gaps."
        )
    for setting, role in layout.roles.items() if counts else ():
        values, levels = readings.roles[setting].values, readings.roles[setting].levels
        grouping = role.kind in ("binary", "period", "time")
        if grouping and np.ptp(values[kept]) == 0 < np.nanmax(values) - np.nanmin(values):
            left = repr(levels[int(values[kept][0])]) if levels else "the same"
            weighted = "weights" in layout.roles and role.kind != "binary"
            hint = " In a panel, name 'unit', and a weight from one period holds for all."
            raise InputError(
                f"The {setting} {role.column!r} is {left} in all {kept.sum():,} complete rows"
                f"{lost}. Fill those gaps, or leave out the column.{hint * weighted}"
            )
    return kept, counts


def column_summaries(readings: Readings, layout: Layout, sample: Sample) -> Iterator[ColumnSummary]:
    for setting, reading in readings.roles.items():
        yield ColumnSummary(name=sample.names[setting], role=setting, type=reading.type)
    jobs = dict.fromkeys(layout.fixed_effects, "fixed effect")
    jobs |= dict.fromkeys(layout.covariate_sets.get(INSTRUMENTS, ()), "instrument")
    for name, reading in readings.covariates.items():
        kind = reading.type
        if reading.levels is not None:
            kind = kind.replace("categorical", f"categorical, {len(reading.levels):,} levels", 1)
        yield ColumnSummary(name=name, role=jobs.get(name, "covariate"), type=kind)
    if layout.frequency:
        yield ColumnSummary(name=layout.frequency, role="frequency", type="number of copies")
    for name, condition in layout.where.items():
        tests = condition.model_dump(mode="json", exclude_none=True).items()
        kind = ", ".join(f"{test.replace('_', ' ')} {value}" for test, value in tests)
        yield ColumnSummary(name=name, role="where", type=kind)


def _gaps_kept(readings: Readings, kept: Bools) -> dict[str, int]:
    counts = {name: int(np.isnan(r.values[kept]).sum()) for name, r in readings.gappy.items()}
    return {name: count for name, count in counts.items() if count}


def _count_clusters(sample: Sample) -> int | None:
    if sample.clustered and sample.clusters.max() == 0:
        raise InputError(
            f"The cluster {sample.names['cluster']!r} has one value, so no error can be "
            "estimated. Cluster at a finer level, or remove 'cluster'."
        )
    return int(sample.clusters.max()) + 1 if sample.clustered else None
