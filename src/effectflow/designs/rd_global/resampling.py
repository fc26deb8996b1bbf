"""Efron's bootstrap for `rd_global`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.rd_global import equations, rotation
from effectflow.designs.rd_global.equations import Rows
from effectflow.designs.rd_global.final import GlobalFit
from effectflow.designs.rd_global.problem import Problem
from effectflow.designs.rd_global.rotation import FirstStage, Tuning, UnidentifiedError
from effectflow.inference.bootstrap import resampling_counts
from effectflow.schemas.arrays import Floats
from effectflow.scores.folds import Folds


@dataclass(frozen=True)
class _Fold:
    rows: Rows
    clusters: np.ndarray

    def resampled(self, counts: Floats) -> Rows:
        return replace(self.rows, weights=self.rows.weights * counts[self.clusters])


def resample(
    problem: Problem,
    folds: Folds,
    nuisances: Sequence[Sequence[FirstStage]],
    fit: GlobalFit,
    tuning: Tuning,
    seed: int,
    start: int,
    stop: int,
) -> Floats:
    """Efron's bootstrap, as resampling weights on fixed folds. A draw refits all three steps.

    The draws take the splits in turn, so they carry the spread over splits as well. A draw that
    doesn't identify the effect is NaN. Deviations are widened as the headline's error is.
    """
    effects = np.full(stop - start, np.nan)
    clusters = int(problem.clusters.max()) + 1
    for repeat, assigned in enumerate(folds):
        draws = range(start + (repeat - start) % len(folds), stop, len(folds))
        if not draws:
            continue
        indices = [np.flatnonzero(assigned == fold) for fold in range(3)]
        parts = [_Fold(problem.rows.take(index), problem.clusters[index]) for index in indices]
        bounds = [fitted[repeat].bound for fitted in nuisances]
        for draw in draws:
            counts = resampling_counts(clusters, seed, draw)
            effects[draw - start] = _refit([p.resampled(counts) for p in parts], bounds, tuning)
    return fit.inflation * (effects * problem.scale - fit.estimates[0].value)[:, None]


def _refit(parts: Sequence[Rows], bounds: Sequence[float], tuning: Tuning) -> float:
    from effectflow.designs.rd_global import kernels

    cross_products = (equations if parts[0].levels else kernels).cross_products
    grams = [part.scoring_gram() for part in parts]
    total = 0.0
    for first in range(3):
        second, third = (first + 1) % 3, (first + 2) % 3
        try:
            fitted = rotation.fit_nuisance(
                grams[first], parts[second], tuning, bounds[first], cross_products
            )
            total += rotation.solve_stacked(
                parts[third], grams[third], fitted, cross_products
            ).effect
        except UnidentifiedError:
            return np.nan
    return total / 3
