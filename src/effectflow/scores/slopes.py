"""Slopes on what the covariates and fixed effects leave of a column, and their leverage.

A slope is mean(z·y)/mean(z·d) for residuals y and d and an instrument z, which in a plain
regression is d itself (Frisch, Waugh and Lovell).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.inference.small_sample import Correction
from effectflow.numerics.absorb import Levels
from effectflow.numerics.linear import REDUNDANT, cross_products, inverse_root, squares
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import Conclusion, conclude, correct
from effectflow.scores.effect import Effect, mean_of

Averager = Callable[[Floats], Effect]
_LEAST_KEPT = 0.02  # of a cluster's noise; what is left below this is mostly approximation
_SLIGHT = 2e-4  # a smaller mean leverage of the covariates moves the error by under 0.01%
_LEAST_LEFT = 0.01
_ROWS_TO_GLANCE_AT = 20_000


def slope(outcome: Floats, treatment: Floats, instrument: Floats, mean: Averager) -> Effect:
    return mean(instrument * outcome) / mean(instrument * treatment)


class Controls:
    """Least squares on a sample's covariates and fixed effects, and on any `further` categories."""

    def __init__(self, sample: Sample, further: Sequence[Ints] = ()) -> None:
        covariates, self.sample = sample.covariates(), sample
        self.categories = [*covariates.absorbed_codes, *further]
        self._levels = Levels(self.categories, sample.weights)
        self._within = self._levels.residuals(covariates.matrix)
        self._root = inverse_root(cross_products(self._within, self._within, sample.weights))

    def mean(self, values: Floats) -> Effect:
        return mean_of(values, self.sample.weights)

    def residuals(self, values: Floats) -> Floats:
        """Of a vector, or of each column. What is explained entirely comes back as zeros."""
        weights, rest = self.sample.weights, self._levels.residuals(values)
        whole = squares(rest, weights)
        rest -= self._within @ (
            self._root @ self._root.T @ cross_products(self._within, rest, weights)
        )
        rest *= squares(rest, weights) > REDUNDANT * whole
        return rest

    def _on_levels(self, weighted: Floats, codes: Ints) -> Floats:
        """Each cluster's sum of squares that a category's intercepts would fit."""
        from scipy.sparse import csr_array

        totals = np.bincount(codes, self.sample.weights)
        inverse = 1 / np.where(totals > 0, totals, np.inf)
        if not self.sample.clustered:
            return weighted**2 * inverse.take(codes)
        return csr_array((weighted, (self.sample.clusters, codes))).power(2) @ inverse

    def _crossing(self) -> Iterator[Ints]:
        """The categories that cost leverage. An intercept within a cluster takes nothing from that
        cluster's sum, and without fixed effects there is one intercept for all."""
        clusters = self.sample.clusters
        for codes in self.categories or [np.zeros(len(clusters), dtype=np.intp)]:
            home = np.zeros(codes.max() + 1, dtype=np.intp)
            home[codes] = clusters
            if (home.take(codes) != clusters).any():
                yield codes

    def leverage(
        self, instrument: Floats, small_sample: bool, linear: bool = True, arms: Ints | None = None
    ) -> "Leverage":
        """How the fit shrinks each cluster's noise, along the instrument.

        Covariates count only if they were fitted by least squares on the same rows, as `linear`
        says. Two `arms` have intercepts of their own, whose difference keeps part of that noise.
        """
        sample = self.sample
        weighted = sample.weights * instrument
        shares = weighted * instrument
        sizes = np.bincount(sample.clusters, shares)
        shares /= sizes.sum()
        if not small_sample:
            return Leverage(sample, small_sample, shares)
        own = sizes / sizes.sum()
        inverse, kept = 1 / np.where(sizes > 0, sizes, np.inf), np.ones(len(sizes))
        if linear or self.categories or not sample.covariates().names:
            for codes in self._crossing():
                taken = self._on_levels(weighted, codes)
                if arms is not None:
                    taken = self._on_levels(weighted, 2 * codes + arms) - taken
                kept *= 1 - inverse * taken
        if linear and self._root.shape[1] * (own @ own) > _SLIGHT:
            sums = np.array([np.bincount(sample.clusters, weighted * x) for x in self._within.T])
            kept -= inverse * ((self._root.T @ sums) ** 2).sum(axis=0)
        left = np.maximum(1 - own, 1e-12)
        factors = np.clip((kept - own) / left, _LEAST_KEPT, 1) ** -0.5
        freedom = float(own @ np.maximum(kept, _LEAST_KEPT))
        return Leverage(sample, small_sample, shares, factors[sample.clusters], freedom)


@dataclass(frozen=True)
class Leverage:
    """What a slope's small-sample correction needs.

    The slope is a weighted mean, in which each row has its share of the instrument's sum of
    squares, so the usual correction allows for those `shares`. `factors` restore what the fit of
    the covariates and fixed effects took from each row's influence, and `freedom` is the share of
    the degrees of freedom that this fit leaves.
    """

    sample: Sample
    small_sample: bool
    shares: Floats
    factors: Floats | float = 1.0
    freedom: float = 1.0
    cells: Ints | None = None

    def applied(self, effect: Effect) -> Effect:
        influence, shares = effect.influence * self.factors, self.shares
        if self.cells is not None:
            return Effect(effect.value, influence, shares, self.cells)
        return Effect(effect.value, influence, shares, np.zeros(len(shares), np.intp), None, shares)

    def correct(self, effect: Effect) -> Correction:
        found = correct(self.applied(effect), self.sample, self.small_sample)
        return replace(found, degrees_of_freedom=max(found.degrees_of_freedom * self.freedom, 1.0))


def conclude_slopes(name: str, splits: Sequence[tuple[Effect, Leverage]]) -> Conclusion:
    """One estimate from each split's slope. It is refused if nothing is left to chance."""
    sample, small_sample = splits[0][1].sample, splits[0][1].small_sample
    effects = [leverage.applied(effect) for effect, leverage in splits]
    corrections = [leverage.correct(effect) for effect, leverage in splits]
    found = conclude(name, effects, sample, small_sample, corrections=corrections)
    if not found.estimate.std_error > 1e-10 * abs(found.estimate.value):
        raise InputError(
            f"No error can be estimated for the effect on {sample.names['outcome']!r}: the other "
            "columns determine it exactly, or the treatment varies in only one cluster. Remove any "
            "covariate that is computed from the outcome, or cluster at a finer level."
        )
    return found


def refuse_determined(sample: Sample, columns: Mapping[str, Floats]) -> None:
    """Refuse a column of which nothing is left to use. The keys name them, as in "The dose 'x'".

    What varies in some of the rows varies in all, so most large samples need only a glance.
    """
    for subject, values in columns.items():
        if not np.ptp(values):
            raise InputError(
                f"{subject} is {values[0]:g} in all {sample.n:,} complete rows, so there is no "
                "effect to estimate. Check the column, and the gaps in the others."
            )
    if (step := sample.n // _ROWS_TO_GLANCE_AT) > 1:
        # Whole levels are taken, since a level with one row shows no variation.
        codes = max(sample.covariates().absorbed_codes or [np.arange(sample.n)], key=np.max)
        rows = np.flatnonzero(codes <= codes.max() // step)
        controls = Controls(sample.take(rows))
        if all(controls.residuals(values[rows]).any() for values in columns.values()):
            return
    controls = Controls(sample)
    for subject, values in columns.items():
        if not controls.residuals(values).any():
            raise InputError(_determined(sample, subject, values))


def _determined(sample: Sample, subject: str, values: Floats) -> str:
    covariates = sample.covariates()
    alone = [[item] for item in covariates.absorbed]
    for group in (*alone, covariates.absorbed):
        codes = [item.codes for item in group if item.codes is not None]
        if codes and not Levels(codes, sample.weights).residuals(values).any():
            return (
                f"{subject} is absorbed by the fixed effects of "
                f"{listing(item.name for item in group)}, so none of its variation is left to "
                "use. Remove such a fixed effect, or use a coarser one."
            )
    names = listing(item.name for item in (*covariates.variables, *covariates.absorbed))
    return (
        f"{subject} is determined by the covariates ({names}), so none of its variation is left "
        "to use. Remove any covariate that it is computed from, or list fewer."
    )


def variation_left(values: Floats, residuals: Floats, weights: Floats) -> float:
    """The share of a column's variance that is in its residuals."""
    centred = values - np.average(values, weights=weights)
    return min(float(squares(residuals, weights) / squares(centred, weights)), 1.0)


def variation_check(column: str, left: float) -> Check:
    return Check.judged(
        code="little_variation",
        doubt=round(left, 4) < _LEAST_LEFT,
        detail=f"The covariates and fixed effects leave {left:.2%} of the variance of "
        f"{quoted(column)}, and the least is {_LEAST_LEFT:.0%}.",
        remedy="So little may be mostly measurement error, or what the models missed, and the "
        "interval allows for neither. Remove any covariate that the column is computed from, or "
        "use coarser fixed effects.",
    )
