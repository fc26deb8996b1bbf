"""Gradient boosting on what the smooth members leave, for as long as it pays.

Where they leave nothing, it stops after a few trees. scikit-learn's boosting can't start from a
given fit, and its overhead per tree is many times the work on a few thousand rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from effectflow.learners.stack.features import TREE_BINS, Codes, Features
from effectflow.learners.stack.ridge import Target, logistic
from effectflow.learners.stack.screening import WHOLE, Term
from effectflow.schemas.arrays import Floats, Ints

_FEWEST_ROWS = 300
_FEWEST_EVENTS = 50
_REFITTED_ROWS = 20_000  # with fewer, the rows that chose the number of trees are then used too
_BATCH = 4
_MOST_PAIRS, _MOST_STEPS = 3, 3


@dataclass(frozen=True)
class Size:
    """How far boosting may go. Splits are chosen on one row in `stride`, and a batch of trees must
    take the share `gain` off the loss."""

    depth: int
    rate: float = 0.2
    stride: int = 2
    batches: int = 40
    gain: float = 1e-4

    @classmethod
    def of(cls, rows: int, growing: bool) -> "Size":
        """An estimate's error falls with the root of the rows, and so must what is left."""
        if not growing:
            return cls(3 if rows < 2500 else 4)
        depth = int(np.clip(np.log(rows) / np.log(8), 3, 7))
        root = float(np.sqrt(rows))
        return cls(depth, 0.3, max(2, int(root / 150)), max(40, int(root / 4)), 0.05 / root)


Tree = tuple[Ints, Floats]  # its splits, level by level from place 1, and its leaves


class Booster:
    """Trees grown on the first `rows` rows of `codes`, which move every row's score in place."""

    def __init__(
        self, codes: Codes, target: Target, rows: int, scores: Floats, growing: bool
    ) -> None:
        self.codes, self.scores, self.target = codes, scores, target.take(slice(rows))
        self.size, self.bins = Size.of(rows, growing), codes.max(axis=0).astype(np.intp) + 1
        self.sums = np.empty((2 ** (self.size.depth - 1), codes.shape[1], TREE_BINS, 2))
        self.nodes, self.trees = np.empty(len(codes), dtype=np.uint8), list[Tree]()

    def advance(self) -> None:
        from effectflow.learners.stack.trees import add_leaves, add_tree

        rows, penalty, size = len(self.target.y), 3.0 if self.target.binary else 10.0, self.size
        for _ in range(_BATCH):
            splits, leaves = np.zeros((2**size.depth, 2), np.intp), np.zeros((2**size.depth, 2))
            room = (self.sums, self.nodes, splits, leaves)
            seen = (len(self.trees) % size.stride, size.stride, penalty)
            add_tree(self.codes, self.bins, *self.target.working(self.scores[:rows]), *seen, *room)
            self.trees.append((splits, size.rate * leaves[:, 0] / (leaves[:, 1] + penalty)))
            add_leaves(self.trees[-1][1], self.nodes, self.scores)

    def gains(self, check: Target, patient: bool) -> Iterator[int]:
        """Advance for as long as it lowers the loss of the rows that follow the training rows,
        and give the number of batches after each that does."""
        held = self.scores[len(self.target.y) :][: len(check.y)]
        least, best = check.deviance(held), 0
        for batch in range(1, self.size.batches + 1):
            self.advance()
            if (loss := check.deviance(held)) < least * (1 - self.size.gain) - 1e-12:
                least, best = loss, batch
                yield batch
            elif not best or batch > best + patient + best // 5:
                break


def _derived(features: Features, terms: Sequence[Term]) -> Iterator[Codes]:
    """Further columns for the trees, where the smooth members found that they would need many.

    A pair that interacts gives its product, sum and difference, along which a tree can't cut. A
    step lies at the edge of a bin, so it gives the fine distance from there on either side.
    """
    tables, codes = features.tables, features.codes
    joined = (pair for term in terms for pair in combinations([j for j, _ in term.factors], 2))
    pairs = [pair for pair in dict.fromkeys(joined) if min(len(tables[j].rank) for j in pair) > 2]
    for j, k in pairs[:_MOST_PAIRS]:
        first, second = tables[j].fenced[:, None], tables[k].fenced
        cells = codes[j].astype(np.intp) * len(second) + codes[k]
        for values in (2 * first * second, first + second, first - second):
            yield ((TREE_BINS - 1) * logistic(values)).astype(np.uint8).take(cells)
    steps = dict.fromkeys(item for term in terms for item in term.factors if item.cut != WHOLE)
    for j, cut in list(steps)[:_MOST_STEPS]:
        for side, bins in ((-1, (cut - 1, cut)), (1, (cut + 1, cut + 2))):
            near = np.flatnonzero((codes[j] == bins[0]) | (codes[j] == bins[1]))
            ranks = np.unique(side * features.linear[j, near], return_inverse=True)[1]
            distance = np.full(len(codes[j]), TREE_BINS - 1, dtype=np.uint8)
            distance[near] = ranks * (TREE_BINS - 1) // (ranks.max() + 1)
            yield distance


def tree_codes(
    features: Features, terms: Sequence[Term], rows: Ints, labels: Ints, held: Ints, classes: int
) -> Codes:
    """The training rows, then the others once for each class, with the class as a covariate."""
    columns = [t.coarse.take(c) for t, c in zip(features.tables, features.codes, strict=True)]
    columns += _derived(features, terms)
    flags = classes if classes > 2 else classes - 1
    columns += [np.zeros(len(features.clusters), np.uint8)] * flags
    table, first = np.column_stack(columns), len(columns) - flags
    del columns
    codes = table.take(np.concatenate([rows, *[held] * classes]), axis=0)
    for flag in range(flags):
        codes[: len(rows), first + flag] = labels == flag
        codes[len(rows) + flag * len(held) :][: len(held), first + flag] = 1
    return codes


def can_boost(target: Target, checked: int) -> bool:
    """Whether there are rows enough, of which the last `checked` would say when to stop."""
    rows, events = len(target.y), min(target.y.sum(), (1 - target.y).sum())
    enough = not target.binary or events >= _FEWEST_EVENTS
    return bool(rows >= _FEWEST_ROWS and 0 < checked < rows / 2 and enough)


def boosted(
    codes: Codes, target: Target, checked: int, trained: Floats, new: Floats, growing: bool
) -> Floats:
    """The scores `new`, with a row per class, after boosting the training rows' from `trained`."""
    rows, best, scores = len(trained), 0, new
    booster = Booster(codes, target, rows - checked, np.r_[trained, new.ravel()], growing)
    patient = rows < 5 * _REFITTED_ROWS or not growing
    for batch in booster.gains(target.take(slice(rows - checked, rows)), patient):
        best, scores = batch, booster.scores[rows:].copy()
    if best > 2 and rows < _REFITTED_ROWS:
        booster = Booster(codes, target, rows, np.r_[trained, new.ravel()], growing)
        for _ in range(best):
            booster.advance()
        scores = booster.scores[rows:]
    return scores.reshape(new.shape)
