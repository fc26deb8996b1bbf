"""Keep rows whose covariates have gaps. No column with a role is ever filled in."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import listing
from effectflow.schemas.layout import GAP_LEVEL
from effectflow.validation.values import Reading


def carried_forward(reading: Reading, units: Floats, periods: Floats) -> Reading:
    """Fill a gap from the unit's latest earlier period. A later value may be an effect."""
    values = reading.values
    gaps = np.isnan(values)
    if not gaps.any():
        return reading
    placed = ~np.isnan(units + periods)
    known, wanting = np.flatnonzero(placed & ~gaps), np.flatnonzero(placed & gaps)
    if not len(known) or not len(wanting):
        return reading
    place = pd.factorize(units)[0] * (periods[placed].max() + 1) + periods
    known = known[np.lexsort((values[known], place[known]))]
    before = np.searchsorted(place[known], place[wanting]) - 1
    found = (before >= 0) & (units[known[before]] == units[wanting])
    if not found.any():
        return reading
    values = values.copy()
    values[wanting[found]] = values[known[before[found]]]
    note = f"{found.sum():,} gaps filled from the unit's earlier rows"
    return replace(reading, values=values, type=f"{reading.type}; {note}")


def indicated(
    covariates: Mapping[str, Reading], names: Sequence[str]
) -> tuple[dict[str, Reading], list[str]]:
    """Some covariates without their gaps, followed by flags; and the flags' names.

    A category gets a level for its gaps. A number gets its median there, and a flag, which
    covariates with the same gaps share.
    """
    filled: dict[str, Reading] = {}
    flags: dict[str, Reading] = {}
    patterns: set[bytes] = set()
    for name in names:
        reading = filled[name] = covariates[name]
        gaps = np.isnan(reading.values)
        if not gaps.any():
            continue
        if reading.levels is not None:
            values = np.where(gaps, len(reading.levels), reading.values)
            filled[name] = replace(reading, values=values, levels=(*reading.levels, GAP_LEVEL))
            continue
        middle = 0.0 if gaps.all() else np.median(reading.values[~gaps])
        filled[name] = replace(reading, values=np.where(gaps, middle, reading.values))
        if not gaps.all() and (pattern := np.packbits(gaps).tobytes()) not in patterns:
            patterns.add(pattern)
            flag = f"{name} {GAP_LEVEL}"
            while flag in covariates:
                flag += "'"
            flags[flag] = Reading(gaps.astype(float), "flag")
    return filled | flags, list(flags)


def assumptions_of(gaps_flagged: Mapping[str, int]) -> tuple[str, ...]:
    """What a study assumes by keeping the rows with gaps in these covariates."""
    if not gaps_flagged:
        return ()
    return (
        f"Where {listing(gaps_flagged, 4)} {'is' if len(gaps_flagged) == 1 else 'are'} missing, "
        "adjusting for the gap itself is enough: the unseen values confound nothing there, and "
        "the treatment did not cause the gaps.",
    )
