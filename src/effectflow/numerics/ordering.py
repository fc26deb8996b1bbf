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
    for key in _packed(iter(keys), n):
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


def _counted(values: np.ndarray, most: float) -> Ints | None:
    """The values less their least, if all are whole numbers within a range of under `most`."""
    glance = values[:: 1 + len(values) // _GLANCE]
    if values.dtype.kind not in "if" or (glance != np.floor(glance)).any():
        return None
    low, high = float(values.min()), float(values.max())
    if not (high - low < most and abs(low) < 2**52):
        return None
    whole = values.astype(np.int64)
    return whole - int(low) if (whole == values).all() else None


def _packed(keys: Iterator[np.ndarray], n: int) -> Iterator[np.ndarray]:
    """The keys, with the leading counts and codes as one, while they must leave some rows tied."""
    packed, room = np.zeros(n, dtype=np.int64), float(n)
    for key in keys:
        if (counts := _counted(key, room - 1)) is None:
            yield from [packed, key] if room < n else [key]
            yield from keys
            return
        span = int(counts.max()) + 1
        packed, room = packed * span + counts, room / span
    yield packed


def _sorted_within(values: np.ndarray, starts: Bools) -> Ints:
    """The stable order of the values within each group.

    NumPy sorts numbers many times as fast as it finds a stable order. So a row's group, rank and
    place are packed into one number, where they fit.
    """
    n, groups = len(values), int(np.count_nonzero(starts))
    bits = n.bit_length()
    if (groups * n) << bits < 2**63:
        if (ranks := _counted(values, n)) is None:
            moves = np.argsort(values)
            ordered = values[moves]
            rises = ordered[1:] != ordered[:-1]
            if groups == 1 and rises.all():
                return moves
            ranks = np.zeros(n, dtype=np.int64)
            ranks[moves[1:]] = np.cumsum(rises)
        if groups > 1:
            ranks += (np.cumsum(starts) - 1) * n
        ranks <<= bits
        ranks |= np.arange(n)
        ranks.sort()
        return ranks & ((1 << bits) - 1)
    by = {"group": np.cumsum(starts), "value": values} if starts[1:].any() else {"value": values}
    rule = [(name, "ascending") for name in by]
    moves = pc.sort_indices(pa.record_batch(by), rule, memory_pool=pa.system_memory_pool())
    return moves.to_numpy().view(np.int64)
