"""A canonical row order, from which folds and bootstrap draws are derived.

It depends on the values alone: not on the order of rows or columns, the columns' names, or their
origin, scale and sign.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from effectflow.schemas.arrays import Floats, Ints

_BLOCK_VALUES = 32_768


def _shapes(columns: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Skewness and kurtosis, which a change of units leaves alone, up to the first one's sign."""
    share = weights / weights.sum()
    centred = columns - share @ columns
    reach = np.maximum(centred.max(axis=0), -centred.min(axis=0))
    centred /= np.where(reach > 0, reach, 1.0)
    square = centred * centred
    variance = np.where(reach > 0, share @ square, 1.0)
    centred *= square
    square *= square
    return share @ centred / variance**1.5, share @ square / variance**2


def oriented(column: Floats, weights: Floats) -> Floats:
    """The column or its negative, whichever has its longer tail on the right."""
    return -column if _shapes(column, weights)[0] < -1e-8 else column


def ranked_columns(matrix: Floats, weights: Floats) -> Iterator[Floats]:
    """Oriented columns, two-valued ones last, in an order that their own shapes decide."""
    step = max(1, _BLOCK_VALUES // len(matrix))
    signatures: list[tuple[bool, float]] = []
    for start in range(0, matrix.shape[1], step):
        skewness, kurtosis = _shapes(matrix[:, start : start + step], weights)
        # Kurtosis equals the squared skewness plus 1 only for a column with two values.
        two_valued = kurtosis - skewness**2 - 1 < 1e-8 * kurtosis
        rounded = [float(f"{value:.7g}") for value in kurtosis.tolist()]
        signatures += zip(two_valued.tolist(), rounded, strict=True)
    for j in sorted(range(matrix.shape[1]), key=signatures.__getitem__):
        yield oriented(matrix[:, j], weights)


def canonical_order(keys: Iterable[np.ndarray], n: int) -> Ints:
    """Sort by each key in turn. A key is computed and read only while some rows are still tied."""
    order = np.arange(n)
    tied = np.arange(n)
    group = None
    for key in keys:
        rows = order[tied]
        values = key[rows]
        by = np.argsort(values) if group is None else np.lexsort((values, group))
        order[tied], values = rows[by], values[by]
        starts = np.r_[True, values[1:] != values[:-1]]
        if group is not None:
            starts[1:] |= group[1:] != group[:-1]
        still = ~(starts & np.r_[starts[1:], True])
        tied, group = tied[still], np.cumsum(starts)[still]
        if not len(tied):
            break
    return order
