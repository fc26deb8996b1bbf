"""Frequency weights, and a panel's sampling weights that are given in one period only."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.layout import Layout
from effectflow.schemas.limits import require_memory
from effectflow.tables.cells import Column, spell
from effectflow.tables.table import Marks, Table
from effectflow.validation.summaries import Summaries
from effectflow.validation.values import Reading, read_number


def expanded(table: Table, columns: Mapping[str, Column], layout: Layout) -> Table:
    """The table with each row as often as its frequency says, so that every design gets the very
    sample of the long table. Totals are found first, since copies would hide them."""
    summaries = Summaries(table, columns, layout)
    summaries.unlabelled(summaries.selected & ~summaries.found)
    column = columns[str(layout.frequency)]
    reading = read_number(column)
    whole = np.isfinite(reading.values) & (np.floor(reading.values) == reading.values)
    whole &= reading.values >= 0
    if len(wrong := np.flatnonzero(~whole & summaries.selected & ~summaries.found)):
        value = reading.uncast()[wrong[0]]
        raise InputError(
            f"The frequency {column.name!r} must count rows, but is not a whole number of 0 or "
            f"more in {len(wrong):,} of them, such as row {column.raw.index[wrong[0]]} "
            f"({'missing' if pd.isna(value) else spell(value)[:60]}). Correct them, leave them "
            "out with 'where', or give sampling weights as 'weights'."
        )
    counts = np.where(whole & ~summaries.found, reading.values, 1)
    if not counts[summaries.selected].any():
        raise InputError(f"The frequency {column.name!r} is 0 in every row. Check the column.")
    require_memory(
        32 * counts.sum() * (len(columns) + 2),
        f"Repeating the rows by their frequency {column.name!r}, to {counts.sum():,.0f} in all,",
        "Use fewer rows. If the counts are a population's, and not the sample's, use 'weights'.",
    )
    origins = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
    marks = [_copied(own, origins, summaries) for own in table.marks]
    if len(rows := np.flatnonzero(summaries.found[origins])):
        sure = np.ones(len(rows), dtype=bool)
        marks.append(Marks(column.name, rows, np.full(len(rows), ""), sure, sure))
    marks = [own for own in marks if len(own.rows)]
    return replace(table, frame=table.frame.iloc[origins], marks=tuple(marks), origins=origins)


def _copied(marks: Marks, origins: Ints, summaries: Summaries) -> Marks:
    """The marks that were left in doubt, on the copies of their rows."""
    doubted = marks.rows[(summaries.doubtful & ~summaries.found)[marks.rows]]
    rows = np.flatnonzero(np.isin(origins, doubted))
    labels = marks.labels[np.searchsorted(marks.rows, origins[rows])]
    suspect = np.ones(len(rows), dtype=bool)
    return Marks(marks.column, rows, labels, ~suspect, suspect)


def for_whole_units(weights: Reading, units: Floats, periods: Floats) -> Reading:
    """If no unit has a weight in two periods, a weight is the unit's, and holds for all its rows.

    Otherwise a gap may mean that the unit is not to count in that period, and it stays.
    """
    gaps = np.isnan(weights.values)
    if not gaps.any() or weights.strays is not None:
        return weights
    rows = pd.DataFrame({"weight": weights.values, "period": np.where(gaps, np.nan, periods)})
    by_unit = rows.groupby(units)
    if (by_unit["period"].nunique() > 1).any():
        return weights
    values = np.where(gaps, by_unit["weight"].transform("mean"), weights.values)
    if not (filled := int((gaps & ~np.isnan(values)).sum())):
        return weights
    note = f"{filled:,} gaps filled from the unit's one period with a weight"
    return replace(weights, values=values, type=f"{weights.type}; {note}")
