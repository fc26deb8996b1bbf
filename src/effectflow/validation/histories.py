"""Read the periods and the starts from all of the rows, before the study leaves any out.

A unit's first treated row may be one that lacks an outcome, or that `where` excludes. Its later
rows are still that far from its start.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.labels import History
from effectflow.schemas.layout import Layout
from effectflow.tables.cells import Column, number_in
from effectflow.validation.checks import Readings
from effectflow.validation.times import read_start, read_time
from effectflow.validation.values import Reading


def with_histories(
    readings: Readings, columns: Mapping[str, Column], layout: Layout, selected: Bools, real: Bools
) -> Readings:
    """`readings` are of the `selected` rows of the `columns`. Those not `real` are summaries."""
    if "period" not in layout.roles or layout.roles["period"].kind != "time":
        return readings
    roles = dict(readings.roles)
    own = {setting: columns[role.column] for setting, role in layout.roles.items()}
    rows, period = selected, roles["period"]
    if (real & ~selected).any():
        with suppress(InputError):  # `where` may be there to exclude what is no period
            period, rows = read_time(own["period"].select(real), "period"), real
            roles["period"] = replace(period, values=period.values[selected[rows]])
    assert period.labels is not None and period.labels.places is not None
    if "first_treated" in roles:
        numbers = np.array([number_in(word) for word in period.labels.words.tolist()])
        if len(numbers) and (numbers != period.labels.places).all() and np.isfinite(numbers).all():
            starts = own["first_treated"].select(selected)
            roles["first_treated"] = read_start(starts, "first_treated", numbers)
        return replace(readings, roles=roles)
    holder = "unit" if "unit" in roles else "cluster"
    labels = roles[holder].labels
    assert labels is not None
    holders, treatment = (
        _extended(roles[setting], own[setting], selected, rows) for setting in (holder, "treatment")
    )
    chosen, values = selected[rows], [holders, period.values, treatment]
    if not (known := ~np.isnan(holders + period.values + treatment)).all():
        chosen, values = chosen[known], [column[known] for column in values]
    places, count = period.labels.places[values[1].astype(np.intp)], len(labels.words)
    history = _history(values[0].astype(np.intp), places, values[2] == 1, chosen, count)
    roles[holder] = replace(roles[holder], labels=replace(labels, history=history))
    return replace(readings, roles=roles)


def _extended(reading: Reading, column: Column, selected: Bools, rows: Bools) -> Floats:
    """A reading of the selected rows, on more `rows`. A value that only those have is a gap."""
    if rows is selected:
        return reading.values
    codes = column.cells.codes
    values = np.full(int(codes.max()) + 2, np.nan)
    values[codes[selected]] = reading.values
    return values[codes[rows]]


def _history(holders: Ints, places: Floats, treated: Bools, selected: Bools, count: int) -> History:
    def latest(rows: Bools, values: Floats = places) -> Floats:
        found = np.full(count, -np.inf)
        np.maximum.at(found, holders[rows], values[rows])
        return found

    lapsed, counted = np.zeros(count, dtype=bool), treated & selected
    if not selected.all():
        # `where` may pick one of a unit's products or groups. The others' starts are not its own.
        visits = holders + 1j * places
        others = treated & ~selected
        others[others] = ~np.isin(visits[others], visits[~treated])
        ended = others & (places < latest(selected & ~treated)[holders])
        lapsed[holders[ended]] = True
        counted |= others & ~ended
    starts = -latest(counted, -places)
    return History(starts, latest(~treated & (places < starts[holders])), lapsed)
