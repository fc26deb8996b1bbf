"""Tell whether rows hold the sums or the means of other rows."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Bools, Floats, Ints

_FEWEST_PARTS = 10
_MOST_CHAINED = 200_000
_SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")


def _rounding(values: Floats) -> Floats:
    """Half a unit in each value's last decimal place."""
    slack = 1e-9 * np.abs(values)
    found = 1000 * slack
    for decimals in range(6, -1, -1):
        whole = np.abs(np.round(values, decimals) - values) <= slack / 1000
        found = np.where(whole, 0.5 * 10.0**-decimals + slack, found)
    return found


class _Column:
    """One column's values in some rows, and running sums over the ordinary rows."""

    def __init__(self, values: Floats, rows: Ints, ordinary: Bools) -> None:
        self.own, rest = values[rows], values[ordinary]
        known = np.isfinite(rest)
        self.centre = rest[known].mean()
        centred = np.where(known, rest - self.centre, 0)
        self.running = np.pad(np.cumsum([known, centred, centred**2], axis=1), ((0, 0), (1, 0)))
        self.least_variance = 1e-6 * self.running[2, -1] / known.sum()
        self.slack = _rounding(self.own)
        self.outsized = np.abs(self.own) > 1.5 * np.abs(rest[known]).max()

    def compare(self, start: Ints, stop: Ints) -> tuple[Floats, Bools]:
        """For each row and its block: the chance that an ordinary row would be as near the block's
        sum or mean, or NaN if it is neither; and whether it could be a weighted mean."""
        count, total, squares = self.running[:, stop] - self.running[:, start]
        variance = squares / count - (total / count) ** 2
        spread = np.sqrt(np.where((count > 1) & (variance > self.least_variance), variance, np.nan))
        mean, root = total / count + self.centre, np.sqrt(count)
        is_mean = np.abs(self.own - mean) <= self.slack
        is_sum = (count > 1) & (np.abs(self.own - mean * count) <= self.slack * (1 + root))
        chance = np.where(is_sum | is_mean, np.fmin(2 * self.slack / spread, 1), np.nan)
        chance[is_sum & self.outsized] = 1e-7
        return chance, np.abs(self.own - mean) <= 1.5 * spread / root + self.slack


class Comparison:
    """Some rows, set against the blocks of ordinary rows that end or begin at them.

    `chance` is about the probability that an ordinary row would fit a block as well as each does.
    `near` marks the rows that lie close to a neighbouring block's mean, and `outsized` those that
    are far larger than any ordinary row.
    """

    def __init__(self, columns: Sequence[Floats], rows: Ints, ordinary: Bools) -> None:
        self.before = np.cumsum(ordinary, dtype=np.intp)[rows]
        self.chance = np.ones(len(rows))
        self.near = self.outsized = np.zeros(len(rows), dtype=bool)
        usable = [values for values in columns if np.isfinite(values[ordinary]).any()]
        if usable:
            with np.errstate(all="ignore"):
                self._judge([_Column(values, rows, ordinary) for values in usable], ordinary.sum())

    def _judge(self, columns: list[_Column], size: int) -> None:
        filled = np.sum([np.isfinite(column.own) for column in columns], axis=0)
        self.outsized = 3 * np.sum([c.outsized for c in columns], axis=0) >= np.maximum(filled, 1)
        blocks = list(self._blocks(size))
        for number, block in enumerate(blocks):
            chances, near = zip(*(column.compare(*block) for column in columns), strict=True)
            enough = 2 * np.isfinite(chances).sum(axis=0) >= np.maximum(filled, 1)
            joint = np.where(enough, len(blocks) * np.nanprod(chances, axis=0), 1)
            self.chance = np.minimum(self.chance, joint)
            if number < 2 and near[0].mean() > self.near.mean():
                self.near = near[0]

    def _blocks(self, size: int) -> Iterator[tuple[Ints, Ints]]:
        """The runs of blocks above and below each row, the nearest first, and the whole table."""
        ends = np.unique([0, *self.before, size])
        place = np.searchsorted(ends, self.before)
        for reach in range(1, min(len(ends), 60 if len(ends) < 2000 else 4)):
            yield ends[np.maximum(place - reach, 0)], self.before
            yield self.before, ends[np.minimum(place + reach, len(ends) - 1)]
        yield np.zeros_like(place), np.full_like(place, size)


def chance_in_groups(columns: Sequence[Floats], rows: Ints, ordinary: Bools, key: Ints) -> Floats:
    """As `Comparison.chance`, against the ordinary rows that have each row's own value of a key."""
    others = np.flatnonzero(ordinary)
    others = others[np.argsort(key[others], kind="stable")]
    block = [np.searchsorted(key[others], key[rows], side) for side in _SIDES]
    own, rest = np.arange(len(rows)), np.arange(len(rows) + len(others)) >= len(rows)
    usable = [values for values in columns if np.isfinite(values[others]).any()]
    with np.errstate(all="ignore"):
        found = [_Column(values[np.r_[rows, others]], own, rest) for values in usable]
        chances = np.reshape([column.compare(*block)[0] for column in found], (-1, len(rows)))
    filled = np.sum([np.isfinite(column.own) for column in found], axis=0)
    enough = 2 * np.isfinite(chances).sum(axis=0) >= np.maximum(filled, 1)
    return np.where(enough, np.nanprod(chances, axis=0), 1)


def unlabelled_means(columns: Sequence[Floats], key: Ints) -> list[int]:
    """For each value of a key, its first or last row, if every one is the mean of its group."""
    for end in (-1, 0):
        found = []
        for code in pd.unique(key[key >= 0]):
            rows = np.flatnonzero(key == code)
            if len(rows) <= _FEWEST_PARTS or not _is_mean(
                [c[rows] for c in columns], end % len(rows), 1e-3
            ):
                break
            found.append(int(rows[end]))
        else:
            return found if len(found) > 1 else []
    return []


def unlabelled_totals(columns: Sequence[Floats]) -> list[int]:
    """The rows that sum up all others, or that each sum up a block of a table made of such; or a
    first or last row that is the mean of the rest."""
    for values in columns:
        if not np.fmin.reduce(values, initial=0) >= 0:
            continue
        gaps = np.isnan(values)
        values = np.where(gaps, 0, values) if gaps.any() else values
        largest = int(values.argmax())
        if _is_sum_of_rest(values, largest, 1):
            return [largest]
        if len(values) <= _MOST_CHAINED and (found := _chained(values, largest)):
            return found
    rows = len(columns[0]) if columns else 0
    return [row for row in (0, rows - 1) if rows > _FEWEST_PARTS and _is_mean(columns, row)]


def _is_mean(columns: Sequence[Floats], row: int, limit: float = 1e-5) -> bool:
    """Whether a row has the outcome's mean and others', more closely than chance would have it."""
    chance, hits = 1.0, 0
    for values in columns:
        known = values if np.isfinite(values.sum()) else values[np.isfinite(values)]
        distance = abs(values[row] - known.mean()) if len(known) else np.nan
        if distance <= 0.5 and distance <= (slack := _rounding(values[row : row + 1])[0]):
            chance, hits = chance * 2 * slack / max(known.std(), 2 * slack, 1e-300), hits + 1
        elif not hits:
            return False
    return hits >= max(2, len(columns) / 2) and chance < limit


def _is_sum_of_rest(values: Floats, row: int, times: int) -> bool:
    value = values[row]
    if not 0 < value < 1e100 or abs(values.sum() - (1 + times) * value) > 1e-9 * value:
        return False
    exact = value > 2000 * _rounding(values[row : row + 1])[0]  # small counts can agree by chance
    return bool(exact and np.count_nonzero(values) > _FEWEST_PARTS)


def _chained(values: Floats, largest: int) -> list[int]:
    """Subtotals below or above their blocks, and the grand total if there is one."""
    grand = [largest] if _is_sum_of_rest(values, largest, 2) else []
    rows = np.delete(np.arange(len(values)), grand)
    for direction in (rows, rows[::-1]):
        found = _block_ends(values, direction, values[largest])
        varied = 2 * len(set(values[found])) > len(found) > 1
        if varied and len(np.unique(values)) >= _FEWEST_PARTS:
            return found + grand
    return []


def _block_ends(values: Floats, rows: Ints, largest: float) -> list[int]:
    found: list[int] = []
    total, parts = 0.0, 0
    for row in rows:
        value = values[row]
        if parts > 1 and abs(value - total) <= 1e-9 * total:
            found.append(int(row))
            total, parts = 0.0, 0
            continue
        total, parts = total + value, parts + (value > 0)
        if total > largest * (1 + 1e-9):
            return []
    return [] if parts else found
