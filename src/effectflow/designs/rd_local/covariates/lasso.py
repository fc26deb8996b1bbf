"""The kernel-weighted Lasso, with the unpenalised columns projected out.

All vectors here are residuals from the unpenalised columns, times the root of the kernel weight.
The Lasso minimises |y - Z'g|^2 / 2 + sum_k penalty_k |g_k|.
"""

from collections.abc import Callable

import numpy as np

from effectflow.designs.discontinuity.window import Window
from effectflow.designs.rd_local.covariates.terms import Terms
from effectflow.numerics.linear import REDUNDANT, independent_columns
from effectflow.numerics.threads import parallel_map
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.limits import ALWAYS_FITS, free_memory

MEMORY = 200_000_000  # values kept between passes; terms beyond that are built again each time
_BLOCK = 1 << 18  # values built at once: few enough to stay in the processor's cache
_ENTERING = 20  # terms that may join the working set at first; the number then doubles


def _room(values: int) -> int:
    """How many values to keep: never more than half of the free memory."""
    return MEMORY if 8 * values <= ALWAYS_FITS else min(MEMORY, free_memory() // 16)


class Candidates:
    """The penalised terms in a window, each of length 1.

    With `polynomials` off, an intercept stands in for the window's polynomials among the
    unpenalised columns. Terms that those columns explain are left out: `index` has the others'
    positions in `terms`.
    """

    def __init__(self, window: Window, terms: Terms, polynomials: bool = True) -> None:
        self.window, self._terms, self._polynomials = window, terms, polynomials
        self._base = terms.base(window.rows)
        self._forced = np.empty((0, len(window.rows)))
        if terms.forced:
            _, forced = self._built(np.arange(terms.forced))
            if len(forced):
                kept = forced[independent_columns(forced @ forced.T)]
                self._forced = np.linalg.qr(kept.T)[0].T
        self.unpenalized = len(self._forced) + (2 * window.degree + 2 if polynomials else 1)
        size, room = max(1, _BLOCK // len(window.rows)), _room(len(terms) * len(window.rows))

        def first_pass(start: int) -> tuple[Ints, Floats | None]:
            index, block = self._built(np.arange(start, min(start + size, len(terms))))
            return index, block if start * len(window.rows) < room else None

        self._blocks = parallel_map(first_pass, range(terms.forced, len(terms), size))
        self.index = np.concatenate([index for index, _ in self._blocks])

    def __len__(self) -> int:
        return len(self.index)

    def project(self, values: Floats) -> Floats:
        """Residuals from the unpenalised columns, times the root of the weight."""
        window = self.window
        if self._polynomials:
            rest = window.project(values)
        else:
            rest = (
                values - (values @ window.weights)[..., None] / window.weights.sum()
            ) * window.root
        if len(self._forced):
            rest -= (rest @ self._forced.T) @ self._forced
        return rest

    def _built(self, index: Ints) -> tuple[Ints, Floats]:
        raw = self._terms.build(self._base, index.tolist())
        rest = self.project(raw)
        squares = np.einsum("ij,ij->i", rest, rest)
        # The floor catches a wave that is zero, but for rounding, at every value of its column.
        size = np.square(raw, out=raw) @ self.window.weights + REDUNDANT * self.window.weights.sum()
        live = squares > REDUNDANT * size
        if not live.all():
            index, rest, squares = index[live], rest[live], squares[live]
        rest /= np.sqrt(squares)[:, None]
        return index, rest

    def take(self, chosen: Ints) -> Floats:
        """Some of the candidates."""
        return self._built(self.index[chosen])[1]

    def each(self, function: Callable[[Floats], Floats]) -> Floats:
        """A function's result for every candidate, computed a block of candidates at a time."""

        def apply(stored: tuple[Ints, Floats | None]) -> Floats:
            index, block = stored
            return function(self._built(index)[1] if block is None else block)

        return np.concatenate(parallel_map(apply, self._blocks))

    def score_spread(self, residuals: Floats) -> Floats:
        """The standard deviation of each candidate's product with the residuals, by cluster."""
        rows, count = len(residuals), int(self.window.clusters.max()) + 1
        if count == rows:
            squares = residuals**2
            return np.sqrt(self.each(lambda block: np.square(block) @ squares))
        from scipy.sparse import csr_array

        summing = csr_array(
            (residuals, (self.window.clusters, np.arange(rows))), shape=(count, rows)
        )
        return self.each(lambda block: np.linalg.norm(summing @ block.T, axis=0))


class Lasso:
    """Fits of one target at a series of penalties.

    scikit-learn solves the problem on a small working set. Candidates that break the optimality
    conditions join it until none does, so the solution is that of the whole problem. Giving it
    all of 5,000 terms at once takes about 90 times as long.
    """

    def __init__(self, candidates: Candidates, target: Floats) -> None:
        self._candidates, self.target = candidates, target
        self._working = np.empty(0, dtype=np.intp)
        self._columns = np.empty((0, len(target)))
        self._coefficients = np.empty(0)
        self.residuals = target

    @property
    def active(self) -> Ints:
        """The candidates with a nonzero coefficient."""
        return np.sort(self._working[self._coefficients != 0])

    def refitted_residuals(self) -> Floats:
        """The residuals of least squares on the active candidates."""
        columns = self._columns[self._coefficients != 0]
        return (
            self.target - np.linalg.lstsq(columns @ columns.T, columns @ self.target)[0] @ columns
        )

    def fit(self, penalties: Floats) -> None:
        """Solve for a penalty on each candidate, starting from the last solution."""
        penalties = np.maximum(penalties, 1e-8 * np.linalg.norm(self.target))
        while True:
            if len(self._working):
                self._descend(penalties[self._working])
            pull = np.abs(self._candidates.each(lambda block: block @ self.residuals)) / penalties
            pull[self._working] = 0
            strongest = np.argsort(-pull, kind="stable")[: max(_ENTERING, len(self._working))]
            entering = strongest[pull[strongest] > 1]
            if not len(entering):
                return
            self._working = np.r_[self._working, entering]
            self._columns = np.vstack([self._columns, self._candidates.take(entering)])
            self._coefficients = np.r_[self._coefficients, np.zeros(len(entering))]

    def _descend(self, penalties: Floats) -> None:
        """Each column is divided by its penalty, since scikit-learn takes one for all of them."""
        from sklearn.linear_model import lasso_path

        design = self._columns / penalties[:, None]
        with np.errstate(all="ignore"):
            _, path, _ = lasso_path(
                design.T,
                self.target,
                alphas=[1 / len(self.target)],
                precompute=design @ design.T,
                Xy=design @ self.target,
                coef_init=self._coefficients * penalties,
                copy_X=False,
                check_input=False,
                tol=1e-12,
                max_iter=20_000,
            )
        self._coefficients = path[:, 0] / penalties
        self.residuals = self.target - self._coefficients @ self._columns
