"""The second pass: check and count every row, and draw the pilot.

The pilot is a sample by the rows' hashes, so it is the same however the files are cut. It shapes
the models, which all the rows then fit, and it shows a design what its data is like.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from effectflow.partitions.census import mixed, uniform
from effectflow.partitions.files import Partition, plus
from effectflow.partitions.reading import Meaning, Reader, Rows
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError
from effectflow.validation.validate import MIN_ROWS

PILOT_VALUES = 6_000_000
_MOST_ROWS = 600_000
_RARE = 1 / 30  # of the pilot's size: what each arm, and each value of a 0/1 outcome, should get
_FEW_VALUES = 32


@dataclass(frozen=True)
class Pilot:
    """The sampled rows in the order of their keys, weighted to stand for all of them.

    `share` is the part of the rows that they are, and `scale` makes all the rows' weights sum to
    their effective number. `tally` has the exact counts.
    """

    rows: Rows
    share: float
    scale: float
    tally: dict[str, Any]

    @property
    def n(self) -> int:
        return int(self.tally["rows"])


def _size(reader: Reader) -> int:
    return min(PILOT_VALUES // max(len(reader.covariates), 1), _MOST_ROWS)


def _few(meaning: Meaning) -> tuple[Floats, Floats] | None:
    """A role's different numbers with their counts, if they are few."""
    numbers = meaning.reading.values
    found, codes = np.unique(numbers, return_inverse=True)
    if meaning.counts is None or len(found) > _FEW_VALUES:
        return None
    return found, np.bincount(codes, meaning.counts).astype(float)


def _chances(reader: Reader, rows: Rows) -> Floats:
    """Each row's chance to be in the pilot. It is higher for a role's rare values."""
    chances = np.full(len(rows), _size(reader) / reader.selected)
    for role, values in rows.roles.items():
        if few := _few(reader.jobs[role]):
            counts = few[1][np.searchsorted(few[0], values)]
            chances = np.maximum(chances, _RARE * _size(reader) / counts)
    return np.minimum(chances, 1)


def _drawn(reader: Reader, rows: Rows) -> Floats:
    """The chance that a row's content is drawn. That takes all of its copies."""
    return np.minimum(_chances(reader, rows) * np.maximum(reader.copies.at(rows.keys), 1), 1)


@dataclass(frozen=True)
class _Drawn:
    """Different rows in the order of their keys, each with the number of its copies."""

    rows: Rows
    copies: Floats

    @classmethod
    def of(cls, rows: Rows, copies: Floats) -> "_Drawn":
        _, first, codes = np.unique(rows.keys, return_index=True, return_inverse=True)
        return cls(rows.take(first), np.bincount(codes, copies).astype(float))

    def __add__(self, other: "_Drawn") -> "_Drawn":
        return self.of(Rows.joined([self.rows, other.rows]), np.r_[self.copies, other.copies])


def survey(partition: Partition, reader: Reader) -> dict[str, Any]:
    """A partition's counts, and its part of the pilot."""
    dropped: dict[str, int] = {}
    found: dict[str, Any] = {"rows": 0}
    drawn = []
    for rows in reader.batches(partition, dropped):
        kept = rows.take(uniform(rows.keys, 2) < _drawn(reader, rows))
        drawn.append(_Drawn.of(kept, np.ones(len(kept))))
        counted = {
            "rows": len(rows),
            "weights": np.array([rows.weights.sum(), rows.weights @ rows.weights]),
            "gaps": np.isnan(rows.x).sum(axis=1),
            "values": {
                role: {value: int((rows.roles[role] == value).sum()) for value in few[0].tolist()}
                for role in rows.roles
                if (few := _few(reader.jobs[role]))
            },
        }
        for job, codes in (("cluster", rows.clusters), ("by", rows.levels)):
            if job in reader.jobs:
                counted[job] = np.bincount(codes + 1, minlength=reader.jobs[job].size + 1)[1:]
        found = plus(found, _without_gaps(counted))
    if drawn:
        copies = np.concatenate([item.copies for item in drawn])
        found["pilot"] = _Drawn.of(Rows.joined([item.rows for item in drawn]), copies)
    return found | {"dropped": dropped}


def _without_gaps(counted: dict[str, Any]) -> dict[str, Any]:
    values = counted["values"].items()
    return counted | {"values": {r: {v: n for v, n in own.items() if n} for r, own in values}}


def pilot_of(reader: Reader, found: dict[str, Any]) -> Pilot:
    """Rows with many copies get their due number of them, each with a key of its own."""
    tally = {key: value for key, value in found.items() if key != "pilot"}
    if "pilot" not in found or len(found["pilot"].rows) == 0 or found["rows"] < MIN_ROWS:
        lost = "".join(f"; {n:,} dropped for {why}" for why, n in sorted(found["dropped"].items()))
        raise InputError(
            f"Only {found['rows']:,} of {reader.selected:,} rows are usable{lost}. Add data, or "
            "leave out columns with many gaps."
        )
    rows = found["pilot"].rows
    stands_for = found["pilot"].copies / _drawn(reader, rows)
    copies = np.maximum(np.rint(stands_for * _chances(reader, rows)), 1).astype(np.intp)
    rows = replace(rows, weights=rows.weights * stands_for / copies)
    rows = rows.take(np.repeat(np.arange(len(rows)), copies))
    number = np.arange(len(rows)) - np.repeat(np.cumsum(copies) - copies, copies)
    keys = np.where(number > 0, mixed(rows.keys, number.astype(np.uint64)), rows.keys)
    rows = replace(rows, keys=keys, levels=np.zeros(len(keys), dtype=np.intp))
    total, squares = found["weights"]
    share = min(_size(reader) / reader.selected, 1)
    # Rounded, because a sum's last digits depend on how the files are cut.
    return Pilot(rows.take(np.argsort(keys)), share, float(f"{total / squares:.6g}"), tally)
