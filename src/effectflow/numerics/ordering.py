"""A canonical row order, from which folds and bootstrap draws are derived.

It depends on the values alone: not on the order of rows or columns, the columns' names, or their
origin, scale and sign.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from effectflow.numerics.threads import map_if_large
from effectflow.schemas.arrays import Bools, Floats, Ints

_GLANCE = 4096
_BLOCK_VALUES = 32_768


def _shapes(columns: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """Skewness and kurtosis, which a change of units leaves alone, up to the first one's sign."""
    total = len(columns) if weights is None else weights.sum()
    mean = (columns.sum(axis=0) if weights is None else weights @ columns) / total
    reach = np.maximum(columns.max(axis=0) - mean, mean - columns.min(axis=0))
    scale = 1 / np.where(reach > 0, reach, np.inf)
    moments = np.zeros((3, *columns.shape[1:]))
    for start in range(0, len(columns), _BLOCK_VALUES):  # blocks that fit the processor's cache
        rows = slice(start, start + _BLOCK_VALUES)
        centred = (columns[rows] - mean).T
        centred *= scale[..., None]
        square = centred * centred
        once, twice = (
            (centred, square)
            if weights is None
            else (centred * weights[rows], square * weights[rows])
        )
        moments += [np.vecdot(once, centred), np.vecdot(once, square), np.vecdot(twice, square)]
    second, third, fourth = moments / total
    variance = np.where(second > 0, second, 1.0)
    return third / variance**1.5, fourth / variance**2


def oriented(column: Floats, weights: Floats | None) -> Floats:
    """The column or its negative, whichever has its longer tail on the right."""
    return -column if _shapes(column, weights)[0] < -1e-8 else column


def ranked_columns(matrix: Floats, weights: Floats | None) -> Iterator[Floats]:
    """Oriented columns, two-valued ones last, in an order that their own shapes decide."""
    step = max(1, _BLOCK_VALUES // len(matrix))

    def of_block(start: int) -> list[tuple[bool, float]]:
        skewness, kurtosis = _shapes(matrix[:, start : start + step], weights)
        # Kurtosis equals the squared skewness plus 1 only for a column with two values.
        two_valued = kurtosis - skewness**2 - 1 < 1e-8 * kurtosis
        rounded = [float(f"{value:.7g}") for value in kurtosis.tolist()]
        return list(zip(two_valued.tolist(), rounded, strict=True))

    blocks = map_if_large(of_block, range(0, matrix.shape[1], step), matrix.size)
    signatures = [signature for block in blocks for signature in block]
    for j in sorted(range(matrix.shape[1]), key=signatures.__getitem__):
        yield oriented(matrix[:, j], weights)


def canonical_order(keys: Iterable[np.ndarray], n: int) -> Ints:
    """Sort by each key in turn. A key is computed and read only while some rows are still tied."""
    order: Ints | None = None
    tied: Ints | slice = slice(None)  # the places in the order whose rows are still tied
    starts = np.arange(n) == 0  # marks the first of each group of them
    for key in keys:
        values = key if order is None else key[order[tied]]
        if ((values[1:] < values[:-1]) & ~starts[1:]).any():
            moves = _sorted_within(values, starts)
            values = values[moves]
            if order is None:
                order = moves.copy()
            else:
                order[tied] = order[tied][moves]
        order = np.arange(n) if order is None else order
        starts[1:] |= values[1:] != values[:-1]
        still = ~(starts & np.r_[starts[1:], True])
        if not still.all():
            tied = np.flatnonzero(still) if isinstance(tied, slice) else tied[still]
            starts = starts[still]
        if not len(starts):
            break
    return np.arange(n) if order is None else order


def _sorted_within(values: np.ndarray, starts: Bools) -> Ints:
    """The stable order of the values within each group."""
    glance = values[:: 1 + len(values) // _GLANCE]
    if not starts[1:].any() and len(np.unique(glance)) == len(glance):
        moves = np.argsort(values)  # several times as fast, and stable if there are no ties
        if np.diff(values[moves]).all():
            return moves
    by = {"group": np.cumsum(starts), "value": values} if starts[1:].any() else {"value": values}
    rule = [(name, "ascending") for name in by]
    moves = pc.sort_indices(pa.record_batch(by), rule, memory_pool=pa.system_memory_pool())
    return moves.to_numpy().view(np.int64)
