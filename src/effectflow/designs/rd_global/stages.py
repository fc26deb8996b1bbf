"""The stages of `rd_global`. Rotation k gives fold k the score regression, the next fold the
spline, and the last the stacked regression."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.rd_global import rotation
from effectflow.designs.rd_global.figures import spread_chart
from effectflow.designs.rd_global.identification import score_findings
from effectflow.designs.rd_global.problem import Problem
from effectflow.designs.rd_global.rotation import Nuisance, Rows, Tuning, UnidentifiedError
from effectflow.inference.bootstrap import resampling_counts
from effectflow.inference.errors import cluster_sums, combine_splits, rescale, std_error
from effectflow.inference.folds import Folds, assign_folds
from effectflow.inference.splits import split_findings
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings, Fit, merged
from effectflow.schemas.sample import Sample

_UNIDENTIFIED = (
    "In one of the three folds, the treatment can't be told apart from the covariates and the "
    "score's residual, or they explain the outcome exactly. This happens when few rows or "
    "clusters lie on one side of the cutoff. Use fewer covariates or 'knots', add data, or use "
    "design: rd_local."
)


def split(sample: Sample, repeats: int, seed: int) -> Folds:
    """Three folds for each repeat."""
    return assign_folds(sample.clusters, 3, repeats, seed)


def nuisance(problem: Problem, folds: Folds, fold: int, tuning: Tuning) -> list[Nuisance]:
    """One rotation's score regression and spline, for each repeat."""
    fitted = []
    for assigned in folds:
        first = problem.rows.take(np.flatnonzero(assigned == fold)).scoring_gram()
        second = problem.rows.take(np.flatnonzero(assigned == (fold + 1) % 3))
        try:
            fitted.append(rotation.fit_nuisance(first, second, tuning))
        except UnidentifiedError:
            raise InputError(_UNIDENTIFIED) from None
    return fitted


def one_split(
    problem: Problem, assigned: Folds, nuisances: Sequence[Nuisance]
) -> tuple[float, Floats]:
    """The mean of the three rotations' effects, and each row's influence on it."""
    effects, influence = [], np.empty(len(assigned))
    for fold, fitted in enumerate(nuisances):
        index = np.flatnonzero(assigned == (fold + 2) % 3)
        third = problem.rows.take(index)
        try:
            solution = rotation.solve_stacked(third, third.scoring_gram(), fitted)
        except UnidentifiedError:
            raise InputError(_UNIDENTIFIED) from None
        effects.append(solution.effect)
        # A fold's influence values sum to zero, which costs it one cluster's worth of variance.
        clusters = int(np.count_nonzero(np.bincount(problem.clusters[index])))
        factor = np.sqrt(clusters / max(clusters - 1, 1)) / 3
        influence[index] = factor * rotation.influence(third, fitted, solution)
    return float(np.mean(effects)) * problem.scale, influence * problem.scale


def final(
    sample: Sample, problem: Problem, folds: Folds, nuisances: Sequence[Sequence[Nuisance]]
) -> Fit:
    """Solve every split's stacked regressions, and combine the splits."""
    values, errors, influence = [], [], np.zeros(sample.n)
    for assigned, *fitted in zip(folds, *nuisances, strict=True):
        value, terms = one_split(problem, assigned, fitted)
        values.append(value)
        errors.append(std_error(terms, sample.clusters))
        influence += terms / len(folds)
    if min(errors) < 1e-9 * problem.scale:
        raise InputError(
            f"With {sample.clusters.max() + 1} clusters, each of the three folds holds one, and "
            "no error can be estimated. Cluster at a finer level, or use design: rd_local."
        )
    estimate = combine_splits("rd_global", values, errors)
    sums = rescale(cluster_sums(influence, sample.clusters), estimate.std_error)
    own = Findings(
        {"knots": nuisances[0][0].intervals}, charts=(spread_chart(values, estimate.value),)
    )
    findings = merged(score_findings(sample), own, split_findings(values, errors))
    return Fit((estimate,), sums[:, None], findings, rows={"influence": influence})


@dataclass(frozen=True)
class _Fold:
    rows: Rows
    clusters: np.ndarray

    def resampled(self, counts: Floats) -> Rows:
        return replace(self.rows, weights=self.rows.weights * counts[self.clusters])


def resample(
    problem: Problem,
    folds: Folds,
    nuisances: Sequence[Sequence[Nuisance]],
    fit: Fit,
    tuning: Tuning,
    seed: int,
    start: int,
    stop: int,
) -> Floats:
    """Efron's bootstrap, as resampling weights on fixed folds. A draw refits all three steps.

    The draws take the splits in turn, so they carry the spread over splits as well. A draw that
    doesn't identify the effect is NaN.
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
    return (effects * problem.scale - fit.estimates[0].value)[:, None]


def _refit(parts: Sequence[Rows], bounds: Sequence[float], tuning: Tuning) -> float:
    from effectflow.designs.rd_global.kernels import cross_products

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
