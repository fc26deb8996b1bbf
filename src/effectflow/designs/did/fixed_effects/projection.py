"""Least squares on the categories' levels and on a line in each untreated cell, with no dummies.

The levels' normal equations are sparse, and diagonal for one category. The lines are solved for
after the levels are partialled out (Frisch, Waugh and Lovell).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from effectflow.designs.did.fixed_effects.levels import Category, design_of
from effectflow.numerics.absorb import solve_levels
from effectflow.schemas.arrays import Floats, Ints

# Relative to a level's weight. It settles effects that only sum to something identified.
_JITTER = 1e-11
# A direction is redundant when the levels explain all but this share of its sum of squares.
_REDUNDANT = 1e-8
_ROWS_PER_SLOPE = 10


class Levels:
    """The categories' dummies. Only rows outside the last cell are fitted."""

    def __init__(self, categories: Sequence[Category], cells: Ints, weights: Floats) -> None:
        classes = len(categories[0].design)
        self.weights = weights * (cells < classes - 1)
        self._keys = [category.keys for category in categories]
        self._sizes = [category.size * classes for category in categories]
        self._design = sparse.block_diag(
            [sparse.kron(sparse.identity(item.size), item.design) for item in categories], "csr"
        )
        pairs = range(len(categories))
        crossed = sparse.bmat([[self._crossed(one, other) for other in pairs] for one in pairs])
        self._gram = (self._design.T @ crossed @ self._design).tocsr()
        self._mass = self._gram.diagonal()

    def _crossed(self, one: int, other: int) -> Any:
        if one == other:
            return sparse.diags(np.bincount(self._keys[one], self.weights, self._sizes[one]))
        places, shape = (self._keys[one], self._keys[other]), (self._sizes[one], self._sizes[other])
        return sparse.csr_matrix((self.weights, places), shape)

    def totals(self, values: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Each dummy's product with values that are given for some rows."""
        sums = [
            np.bincount(keys[rows], values, size)
            for keys, size in zip(self._keys, self._sizes, strict=True)
        ]
        return np.asarray(self._design.T @ np.concatenate(sums))

    def solve(self, totals: Floats) -> Floats:
        """The effects whose fitted values have these weighted totals."""
        inverse = 1 / np.where(self._mass > 0, self._mass, np.inf)
        if len(self._keys) == 1:
            return totals * inverse
        system, totals = self._gram + sparse.diags(_JITTER * self._mass), totals * (inverse > 0)
        return solve_levels(system.dot, totals, inverse, float(totals**2 @ inverse))

    def fitted(self, effects: Floats) -> Floats:
        """Each row's sum of effects."""
        tables = np.split(self._design @ effects, np.cumsum(self._sizes)[:-1])
        return np.asarray(sum(table[keys] for table, keys in zip(tables, self._keys, strict=True)))


class Projection:
    """The levels, and in each untreated cell an intercept and a slope for each column of `matrix`.

    The columns must be standardised. A cell with few rows for its slopes gets a ridge on them.
    """

    def __init__(self, levels: Levels, members: Sequence[Ints], matrix: Floats) -> None:
        self.levels, self._members = levels, members
        self._lines = [np.vstack([np.ones(len(rows)), matrix.T[:, rows]]) for rows in members]
        self._signs = design_of("across_groups", len(members))[-1]
        width, crossed = matrix.shape[1] + 1, []
        gram, ridge = np.zeros((2, width * len(self._signs), width * len(self._signs)))
        for cell, (rows, line) in enumerate(zip(members[:-1], self._lines, strict=False)):
            weighted, own = line * levels.weights[rows], slice(cell * width, (cell + 1) * width)
            gram[own, own] = weighted @ line.T
            crossed += [levels.totals(column, rows) for column in weighted]
            if len(rows) < _ROWS_PER_SLOPE * (width - 1):
                ridge[own, own] = np.diag(np.arange(width) > 0) * width * weighted[0].mean()
        self._explained = np.array([levels.solve(totals) for totals in crossed])
        rest = gram + ridge - self._explained @ np.array(crossed).T
        self._inverse = _inverse(rest, np.diag(gram + ridge))

    def _solve(self, values: Floats) -> tuple[Floats, Floats]:
        """The levels' effects and each cell's line, whose fit has the same totals as `values`."""
        *own, target = (
            line @ values[rows] for line, rows in zip(self._lines, self._members, strict=True)
        )
        totals = self.levels.totals(values)
        dense = (np.array(own) + np.outer(self._signs, target)).ravel()
        slopes = self._inverse @ (dense - self._explained @ totals)
        effects = self.levels.solve(totals) - slopes @ self._explained
        return effects, slopes.reshape(len(own), -1)

    def _fitted(self, effects: Floats, slopes: Floats) -> Floats:
        fitted = self.levels.fitted(effects)
        by_cell = (*slopes, self._signs @ slopes)
        for rows, line, own in zip(self._members, self._lines, by_cell, strict=True):
            fitted[rows] += own @ line
        return fitted

    def level_effects(self, outcome: Floats) -> Floats:
        """The part of each row's fitted outcome that its levels give."""
        return self.levels.fitted(self._solve(outcome * self.levels.weights)[0])

    def fitted(self, outcome: Floats) -> Floats:
        """Each row's fitted outcome, which for the last cell is that without the treatment."""
        return self._fitted(*self._solve(outcome * self.levels.weights))

    def balanced(self, weights: Floats) -> Floats:
        """The nearest signed weights under which every level and line cancels.

        Those of the last cell stay as they are.
        """
        return weights - self.levels.weights * self._fitted(*self._solve(weights))


def _inverse(rest: Floats, before: Floats) -> Floats:
    """A generalised inverse that judges redundancy by the sums of squares before partialling."""
    scale = 1 / np.sqrt(np.where(before > _REDUNDANT**2 * before.max(), before, np.inf))
    values, vectors = np.linalg.eigh(rest * scale * scale[:, None])
    kept = values > _REDUNDANT
    root = vectors[:, kept] / np.sqrt(values[kept]) * scale[:, None]
    return root @ root.T
