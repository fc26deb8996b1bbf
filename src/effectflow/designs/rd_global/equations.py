"""The rows of the two equations, and the outcome equation's weighted variables.

The symbols are those of `rotation`. Arrays hold a variable per row and an observation per column.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from effectflow.designs.rd_global.spline import Basis
from effectflow.numerics.absorb import fitted, level_effects
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.lazy import cached_property

BLOCK = 8192  # observations per cross-product, so that memory doesn't grow with the spline


@dataclass(frozen=True)
class Rows:
    """Standardised data. `linear` is (Y, S, X), and `scoring` is (Q, 1, Z).

    `levels` has the codes of each category that the outcome equation absorbs.
    """

    linear: Floats
    scoring: Floats
    weights: Floats
    levels: tuple[Ints, ...] = ()

    def take(self, index: Ints) -> "Rows":
        """Some of the observations."""
        linear, scoring = self.linear.take(index, axis=1), self.scoring.take(index, axis=1)
        levels = tuple(codes[index] for codes in self.levels)
        return Rows(linear, scoring, self.weights[index], levels)

    def blocks(self) -> Iterator["Rows"]:
        """A few observations at a time, or all at once if levels tie them together."""
        if self.levels:
            yield self
            return
        for start in range(0, len(self.weights), BLOCK):
            part = slice(start, start + BLOCK)
            yield Rows(self.linear[:, part], self.scoring[:, part], self.weights[part])

    def residual(self, gamma: Floats) -> Floats:
        """eta, for given coefficients of the score regression."""
        return self.scoring[0] - gamma @ self.scoring[1:]

    def scoring_gram(self) -> Floats:
        """The weighted cross-products of (Q, 1, Z), computed once."""
        return self._scoring_gram

    @cached_property
    def _scoring_gram(self) -> Floats:
        weighted = (block.scoring * np.sqrt(block.weights) for block in self.blocks())
        # np.dot frees the GIL, which `@` doesn't when its result is small.
        return sum((np.dot(own, own.T) for own in weighted), np.zeros((len(self.scoring),) * 2))


@dataclass(frozen=True)
class Equation:
    """An outcome equation: (Y, S, X, splines), and then b'(eta) Z if b's `spline` is given.

    An observation's weight is divided by the spline with the coefficients `variance`, and is 0
    where eta is beyond the bound.
    """

    gamma: Floats
    bound: float
    variance: Floats
    spline: Floats | None = None

    def basis(self, rows: Rows) -> tuple[Basis, Floats]:
        """The splines at each observation's eta, and the root of its weight."""
        residual = rows.residual(self.gamma)
        basis = Basis(residual, self.bound, len(self.variance) - 3)
        variance = self.variance[0] if np.ptp(self.variance) == 0 else basis.value(self.variance)
        return basis, np.sqrt(rows.weights / variance) * (np.abs(residual) <= self.bound)

    def root(self, rows: Rows) -> Floats:
        """The root of each observation's weight."""
        return self.basis(rows)[1]

    def designs(self, rows: Rows) -> Iterator[Floats]:
        """Blocks of the variables, times the root of the weight."""
        size, splines = len(rows.linear), len(self.variance)
        slopes = 0 if self.spline is None else len(self.gamma)
        for block in rows.blocks():
            basis, root = self.basis(block)
            design = np.empty((size + splines + slopes, len(root)))
            np.multiply(block.linear, root, out=design[:size])
            basis.write(design[size : size + splines], root)
            if self.spline is not None:
                slope = root * basis.slope(self.spline)
                np.multiply(block.scoring[1:], slope, out=design[size + splines :])
            remove_levels(design, root, block.levels)
            yield design


def remove_levels(design: Floats, root: Floats, levels: Sequence[Ints]) -> None:
    """Take the levels' effects out of weighted variables, in place. Each variable keeps its
    overall mean, so that the splines still sum to 1."""
    if not levels or not root.any():
        return
    weights, inverse = root * root, 1 / np.where(root > 0, root, np.inf)
    for values, mean in zip(design, design @ root / weights.sum(), strict=True):
        values -= root * fitted(level_effects(values * inverse - mean, levels, weights), levels)


CrossProducts = Callable[[Rows, Equation], Floats]


def cross_products(rows: Rows, equation: Equation) -> Floats:
    """The weighted cross-products of an equation's variables."""
    return sum((np.dot(design, design.T) for design in equation.designs(rows)), np.zeros(()))
