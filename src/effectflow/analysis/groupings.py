"""The columns of a source that group its rows, whether or not the study names them."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from effectflow.readers.sources import Snapshot, parquet_source, read_table
from effectflow.schemas.errors import InputError

Groupings = dict[str, np.ndarray]
_MOST_COLUMNS = 200
_MOST_CELLS = 50_000_000
_GLANCE = 1000  # rows that show whether a column holds measurements
_LIKE_AN_ID = re.compile(
    r"id\b|code|key|fips|user|cust|state|count|region|distr|school|class|site|firm|store|village",
    re.IGNORECASE,
)


def read_groupings(snapshot: Snapshot, header: tuple[str, ...], rows: int) -> Groupings | str:
    """Each such column's code for every source row, with -1 for a gap, or why there are none.

    Where there are too many columns to read, those whose names suggest an identifier come first.
    """
    names = sorted(dict.fromkeys(filter(None, header)), key=lambda n: not _LIKE_AN_ID.search(n))
    found = {}
    try:
        for name, column in _columns(snapshot, names, rows):
            if len(column) == rows and not _measures(column):
                codes, values = pd.factorize(column)
                if 2 < len(values) < rows:
                    found[name] = codes.astype(np.min_scalar_type(-len(values)))
    except (InputError, TypeError):  # a TypeError comes from cells that are lists or the like
        return found or "The data's other columns could not be read."
    return found


def _columns(
    snapshot: Snapshot, names: Sequence[str], rows: int
) -> Iterator[tuple[str, pd.Series]]:
    """Parquet is read a column at a time, after a glance that rules out the measurements."""
    most, names = max(min(_MOST_CELLS // max(rows, 1), _MOST_COLUMNS), 1), names[:_MOST_COLUMNS]
    if snapshot.is_parquet and not snapshot.read_options.wide:
        source = parquet_source(snapshot)
        glance = source.frame(names, np.arange(min(rows, _GLANCE)))
        for name in [name for name in names if not _measures(glance[name])][:most]:
            yield name, source.frame([name])[name]
    else:
        frame = read_table(snapshot, tuple(names[:most])).frame
        yield from ((str(name), column) for name, column in frame.items())


def _measures(column: pd.Series) -> bool:
    if column.dtype.kind != "f":
        return False
    values = column.iloc[:_GLANCE].to_numpy(float, na_value=np.nan)
    return bool((values[np.isfinite(values)] % 1).any())
