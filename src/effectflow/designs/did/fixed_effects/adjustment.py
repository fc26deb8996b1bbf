"""The doubly robust estimators with absorbed categories.

The first stage sees the other covariates, and the outcome less the levels' effects. Its weights
are then moved as little as possible, so that every level cancels exactly. The estimate is thus free
of the levels' effects whatever the first stage was, and the moved weights count their error.
"""

import numpy as np

from effectflow.designs.did import estimators
from effectflow.designs.did.fixed_effects.levels import Category
from effectflow.designs.did.fixed_effects.leverage import residual_scales
from effectflow.designs.did.fixed_effects.projection import Levels, Projection
from effectflow.designs.did.parts import SIGNS, Part
from effectflow.learners.training import own_arm
from effectflow.numerics.linear import standardize
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.lazy import cached_property
from effectflow.scores.effect import Effect

_IMBALANCE = 1e-5


def _projections(
    categories: list[Category], cells: Ints, weights: Floats, matrix: Floats
) -> tuple[Projection, Projection]:
    """The levels with the cells' lines, and with their intercepts alone."""
    levels = Levels(categories, cells, weights)
    members = [np.flatnonzero(cells == cell) for cell in range(len(categories[0].design))]
    bare = Projection(levels, members, matrix[:, :0])
    return Projection(levels, members, matrix) if matrix.shape[1] else bare, bare


def purged(part: Part, outcome: Floats) -> Floats:
    """The outcome less the levels' effects, for the first stage to learn from."""
    if not part.fixed_effects:
        return outcome
    return outcome - Absorbing(part).lines.level_effects(outcome - outcome.mean())


class Absorbing:
    """Both estimators for one part, with the signatures of those in `estimators`.

    Residuals are taken from the levels alone, so that the covariates' slopes stay out of fold.
    """

    def __init__(self, part: Part, small_sample: bool = True) -> None:
        self._part, self._small_sample = part, small_sample
        self._signs = np.array(SIGNS[part.kind], dtype=float)
        self._matrix = standardize(part.covariates.matrix, part.weights)
        self.lines, self._bare = _projections(
            part.fixed_effects, part.cells, part.weights, self._matrix
        )
        self._scales: Floats | None = None

    def doubly_robust(
        self, part: Part, outcome: Floats, chances: Floats, means: Floats, clip: float | None
    ) -> Effect:
        """The effect on the target rows, each against its own levels."""
        weights = estimators.balancing_weights(part, chances, clip) * self._signs[part.cells]
        weights = self._balanced(weights)
        rest = outcome - own_arm(means, part.cells) + part.target * (means @ self._signs)
        rest -= self._bare.fitted(rest)
        value = float(weights @ rest)
        influence = weights * (self._restored(rest, weights) - part.target * value)
        return Effect(value, influence, weights, part.cells)

    def stationary(
        self, part: Part, outcome: Floats, chances: Floats, means: Floats, clip: float | None
    ) -> Effect:
        """The effect on the treated rows of both periods, among the levels that the target has."""
        pool = self._pool
        if pool is None:
            return self.doubly_robust(part, outcome, chances, means, clip)
        weights = estimators.pooled_weights(part, chances, clip) * self._signs[part.cells]
        weights[pool.target] = pool.balanced(weights[pool.target])
        weights = self.lines.balanced(weights)
        rest = outcome - own_arm(means, part.cells)
        rest -= self._bare.fitted(rest)
        own, pooled = pool.level_effects(rest[pool.target])
        rest[pool.target] -= own
        effects = (means @ self._signs)[pool.rows] + pooled
        value = float(pool.shares @ effects + weights @ rest)
        influence = weights * self._restored(rest, weights)
        influence[pool.rows] += pool.shares * (effects - value)
        return Effect(value, influence, weights, part.cells)

    def _balanced(self, weights: Floats) -> Floats:
        weights = self.lines.balanced(weights)
        if np.abs(self.lines.levels.totals(weights)).sum() > _IMBALANCE:
            raise InputError(
                f"Together, the levels of {listing([c.name for c in self._part.fixed_effects])} "
                "set some treated rows of the after period apart from all others, so their outcome "
                "without the treatment can't be told. Remove one of them, or group its levels."
            )
        return weights

    def _restored(self, residuals: Floats, weights: Floats) -> Floats:
        if not self._small_sample:
            return residuals
        if self._scales is None:
            part = self._part
            each = [residual_scales(part, category, weights) for category in part.fixed_effects]
            self._scales = np.prod(each, axis=0)
        return residuals * self._scales

    @cached_property
    def _pool(self) -> "_Pool | None":
        part = self._part
        return None if part.kind == "panel" else _Pool(part, self._matrix)


class _Pool:
    """The treated rows of both periods, for which the target rows must stand in.

    That is a panel's problem, with the target as the cell that is fitted and the pool as the last.
    """

    def __init__(self, part: Part, matrix: Floats) -> None:
        shared = [item for item in part.fixed_effects if item.scope != "within_period"]
        pooled: Bools = part.cells >= 2
        for category in shared:
            pooled &= (category.counts[:, -1] > 0)[category.codes]
        self.target, self.rows = np.flatnonzero(part.target), np.flatnonzero(pooled)
        self.shares = part.weights[self.rows] / part.weights[self.rows].sum()
        both = np.r_[self.target, self.rows]
        cells = np.repeat([0, 1], [len(self.target), len(self.rows)])
        codes = [item.codes[both] for item in shared] or [np.zeros_like(both)]
        categories = [Category.of("", own, cells, 2, "across_groups") for own in codes]
        self._lines, self._bare = _projections(
            categories, cells, part.weights[both], np.asfortranarray(matrix[both])
        )

    def balanced(self, weights: Floats) -> Floats:
        """The target rows' weights, moved to give the pool's mix of levels and covariates."""
        return -self._lines.balanced(np.r_[-weights, self.shares])[: len(weights)]

    def level_effects(self, values: Floats) -> tuple[Floats, Floats]:
        """A fit to the target rows' values: at those rows, and at the pool's."""
        fitted = self._bare.fitted(np.r_[values, np.zeros(len(self.rows))])
        return fitted[: len(values)], fitted[len(values) :]
