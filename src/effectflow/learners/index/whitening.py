"""The covariates as the single index reads them: uncorrelated, and of variance 1."""

from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np

from effectflow.learners.index.likelihood import Rows
from effectflow.learners.logit import blocks
from effectflow.learners.training import Training
from effectflow.numerics.linear import inverse_root
from effectflow.schemas.arrays import Floats, Ints

_HELD_ROWS = 500_000  # more are whitened a block at a time, whenever they are read


@dataclass(frozen=True)
class Whitening:
    """A linear map to uncorrelated covariates of variance 1, without redundant directions."""

    centre: Floats
    spread: Floats
    matrix: Floats

    @classmethod
    def of(cls, x: Floats, weights: Floats) -> "Whitening":
        share = weights / weights.sum()
        centre, gram = share @ x, np.zeros((x.shape[1],) * 2)
        for block in blocks(len(x)):
            part = x[block] - centre
            gram += (part.T * share[block]) @ part
        varies = np.ptp(x, axis=0) > 1e-13 * np.abs(centre)
        root = inverse_root(gram * varies * varies[:, None])
        return cls(centre, np.sqrt(np.diag(gram)), root.T)

    def apply(self, x: Floats, chosen: Ints | None = None) -> Floats:
        """All rows of `x`, or the chosen ones, as columns."""
        z = np.empty((len(self.matrix), len(x if chosen is None else chosen)))
        for block in blocks(z.shape[1]):
            part = x.T[:, block].copy() if chosen is None else x.T.take(chosen[block], axis=1)
            part -= self.centre[:, None]
            np.matmul(self.matrix, part, out=z[:, block])
        return z

    def index(self, direction: Floats, x: Floats, chosen: Ints | None = None) -> Floats:
        """Their product with a direction."""
        return replace(self, matrix=(direction @ self.matrix)[None]).apply(x, chosen)[0]

    def rows(self, x: Floats, treated: Floats, weights: Floats, chosen: Ints | None = None) -> Rows:
        """The data as the likelihood takes it."""
        if chosen is not None:
            treated, weights = treated[chosen], weights[chosen]
        long = chosen is None and len(x) > _HELD_ROWS
        z = cast(Floats, _Whitened(self, x)) if long else self.apply(x, chosen)
        return Rows(z, treated, weights / weights.sum())

    def rows_of(self, data: Training, chosen: Ints | None = None) -> Rows:
        """The same, for the chances of two arms."""
        return self.rows(data.x, data.arms.astype(float), data.weights, chosen)


@dataclass(frozen=True)
class _Whitened:
    """Stands for `whitening.apply(x)` in all that the likelihood does with it, without the copy."""

    whitening: Whitening
    x: Floats

    __array_ufunc__ = None  # NumPy leaves `vector @ z` to this class

    def __len__(self) -> int:
        return len(self.whitening.matrix)

    def __getitem__(self, key: tuple[slice, slice]) -> Floats:
        return self.whitening.apply(self.x[key[1]])[key[0]]

    def take(self, chosen: Ints, axis: Literal[1]) -> Floats:
        return self.whitening.apply(self.x, chosen)

    def __rmatmul__(self, direction: Floats) -> Floats:
        return self.whitening.index(direction, self.x)

    def __matmul__(self, values: Floats) -> Floats:
        centre = self.whitening.centre
        sums = sum(values[block] @ (self.x[block] - centre) for block in blocks(len(values)))
        return self.whitening.matrix @ np.asarray(sums)
