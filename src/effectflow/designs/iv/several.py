"""Several instruments, or a category, made into one that owes nothing to a row's own treatment.

Two-stage least squares predicts a row's treatment partly from that treatment itself, which brings
the confounding back, the more so the more instruments there are. So the part that comes from the
row's own cluster is taken out, as in the jackknife estimators of Kolesár and others.
"""

import numpy as np

from effectflow.inference.errors import cluster_sums
from effectflow.inference.small_sample import WHOLE
from effectflow.inference.two_way import pairs_of
from effectflow.numerics.linear import cross_products, inverse_root
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.layout import INSTRUMENTS
from effectflow.schemas.limits import require_memory
from effectflow.schemas.sample import Sample
from effectflow.scores.slopes import Controls


def within_clusters(sample: Sample) -> list[str]:
    """The categories among the instruments whose every level lies in one cluster. Without a row's
    cluster nothing would be left of its level, so only the row itself is left out."""
    instruments = sample.covariates(INSTRUMENTS)
    return [
        item.name
        for item in (*instruments.variables, *instruments.absorbed)
        if sample.clustered
        and item.codes is not None
        and pairs_of(item.codes, sample.clusters).max() < len(item.levels)
    ]


class Projection:
    """Least squares on the instruments, beyond the covariates and fixed effects.

    `residuals` are those of the instruments' matrix. The category with the most levels is handled
    by its codes, so that it needs no dummies. `rank` counts the independent instruments.
    """

    def __init__(self, controls: Controls, residuals: Floats) -> None:
        self._controls, sample = controls, controls.sample
        self._weights, self._wider = sample.weights, None
        self._groups = np.arange(sample.n) if within_clusters(sample) else sample.clusters
        everyone = np.zeros(sample.n, dtype=np.intp)
        fixed, pieces = controls.categories or [everyone], self._groups
        self._means: list[tuple[int, Ints, Ints]] = []
        self.rank = 0
        if categories := sorted(sample.covariates(INSTRUMENTS).absorbed_codes, key=np.max):
            judges = categories.pop()
            courts = max((_connected(judges, codes) for codes in fixed), key=np.max)
            pieces = pairs_of(self._groups, judges)
            self._means = [(1, judges, pieces), (-1, courts, pairs_of(self._groups, courts))]
            self.rank = len(np.unique(judges)) - len(np.unique(courts))
            self._wider = Controls(sample, [judges])
            size = 32 * sample.n * sum(int(codes.max()) for codes in categories)
            require_memory(size, "A dummy for each level of the instruments", "List fewer of them.")
            dummies = [codes[:, None] == np.arange(codes.max()) for codes in categories]
            residuals = self._wider.residuals(np.column_stack([residuals, *dummies]))
        self._basis = residuals @ inverse_root(cross_products(residuals, residuals, self._weights))
        self.rank += self._basis.shape[1]
        # A residual understates a row's own treatment, by the row's share in its fixed effects.
        self._kept = np.ones(sample.n)
        for codes in fixed:
            shares = _total(self._weights, pairs_of(pieces, codes))
            shares /= _total(self._weights, codes)
            self._kept *= np.where(shares > WHOLE, 1, 1 - shares)

    def fitted(self, values: Floats) -> Floats:
        """What the instruments predict of a residual."""
        fitted = self._basis @ ((self._weights * values) @ self._basis)
        if self._wider is not None:
            fitted += self._controls.residuals(values) - self._wider.residuals(values)
        return fitted

    def own(self, values: Floats) -> Floats:
        """The part of that prediction which comes from each row's own cluster."""
        weighted, own = self._weights * values, np.zeros(len(values))
        for column in self._basis.T:
            own += column * _total(column * weighted, self._groups)
        for sign, codes, pieces in self._means:
            own += sign * _total(weighted, pieces) / _total(self._weights, codes)
        return own / self._kept

    def left_out(self, treatment: Floats) -> Floats:
        """The one instrument: each row's predicted treatment, from the other clusters."""
        fitted = self.fitted(treatment)
        rest = self._controls.residuals(fitted - self.own(treatment))
        return rest * (rest @ rest > 1e-20 * (treatment @ treatment))

    def f_statistic(self, treatment: Floats) -> float | None:
        """The first stage's effective F: its sum of squares, over what noise alone would give."""
        fitted = self.fitted(treatment)
        noise = (self._weights * (treatment - fitted)) @ self.own(treatment - fitted)
        explained = (self._weights * treatment) @ fitted * (1 - self.rank / len(fitted))
        return float(explained / noise) if noise > 1e-12 * explained else None

    def agreement(self, outcome: Floats, treatment: Floats) -> float | None:
        """The p-value of the test that one effect fits all the instruments.

        What they predict of outcome - effect·treatment is set against what noise would give them,
        at the effect where that ratio is least.
        """
        from scipy.linalg import LinAlgError, eigvalsh
        from scipy.special import chdtrc

        both = np.array([outcome / outcome.std(), treatment / treatment.std()])
        explained, noise = (
            (both * self._weights) @ np.array([part(values) for values in both]).T
            for part in (self.fitted, self.own)
        )
        try:
            least = eigvalsh(explained + explained.T, noise + noise.T)[0]
        except LinAlgError:
            return None
        return float(chdtrc(self.rank - 1, self.rank * max(least, 0))) if self.rank > 1 else None


def _total(values: Floats, codes: Ints) -> Floats:
    """The sum over the rows that have each row's code."""
    return cluster_sums(values, codes)[codes]


def _connected(one: Ints, other: Ints) -> Ints:
    """Each row's group of levels that share rows, such as a court with its judges."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    first, size = one.max() + 1, one.max() + other.max() + 2
    links = coo_array((np.ones(len(one)), (one, first + other)), shape=(size, size))
    return connected_components(links, directed=False)[1][one].astype(np.intp)
