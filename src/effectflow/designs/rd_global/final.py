"""The final stage: each split's stacked regressions, and the median over the splits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.discontinuity.serial import serial_findings
from effectflow.designs.rd_global import rotation
from effectflow.designs.rd_global.figures import spread_chart
from effectflow.designs.rd_global.noise import (
    Regression,
    Serial,
    cluster_factor,
    estimate_weights,
    widening,
)
from effectflow.designs.rd_global.nuisances import UNIDENTIFIED
from effectflow.designs.rd_global.problem import Problem
from effectflow.designs.rd_global.rotation import FirstStage, UnidentifiedError
from effectflow.inference.errors import cluster_sums, rescale
from effectflow.inference.few_clusters import cluster_findings
from effectflow.inference.rare_events import rare_events
from effectflow.inference.small_sample import Correction
from effectflow.inference.splits import combine_splits, split_findings
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings, Fit, merged
from effectflow.schemas.sample import Sample
from effectflow.scores.folds import Folds


@dataclass(frozen=True)
class GlobalFit(Fit):
    """The fit, with the factor by which its errors exceed the sandwich's.

    If the effect varies, `curve` has it at each of the problem's scores, and `covariance` is that
    of its coefficients.
    """

    inflation: float
    curve: tuple[Estimate, ...]
    covariance: Floats


def one_split(
    problem: Problem, assigned: Folds, nuisances: Sequence[FirstStage]
) -> tuple[Floats, Floats, list[Regression]]:
    """The mean of the three rotations' coefficients of the effect, each row's influence on
    those, and the regressions."""
    effects, regressions = problem.effects, []
    values, influence = np.zeros(effects), np.empty((effects, len(assigned)))
    for fold, fitted in enumerate(nuisances):
        index = np.flatnonzero(assigned == (fold + 2) % 3)
        third, gram = problem.rows.take(index), nuisances[(fold + 2) % 3].first_gram
        try:
            solution = rotation.solve_stacked(third, gram, fitted, effects=effects)
        except UnidentifiedError:
            raise InputError(UNIDENTIFIED) from None
        found = rotation.influence(third, fitted, solution)
        values += solution.coefficients[:effects]
        influence[:, index] = cluster_factor(problem.clusters[index]) * found.terms
        regressions.append(Regression(index, fitted.equation, found))
    return values * (problem.scale / 3), influence * (problem.scale / 3), regressions


class _Splits:
    """Some statistics in every split: the effect at each score, and then any average of it."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.values: list[Floats] = []
        self.errors: list[Floats] = []
        self._influence = np.zeros((problem.effects + bool(problem.curve), len(problem.clusters)))

    def add(self, coefficients: Floats, influence: Floats) -> None:
        problem, curve, contrasts = self._problem, self._problem.curve, np.eye(1)
        if curve is not None:
            # The average also varies with which scores the treated happen to have.
            effect = coefficients @ problem.rows.linear[1 : 1 + problem.effects]
            shares = problem.rows.weights * problem.treated
            shares /= shares.sum()
            average = curve.average @ influence + shares * (effect - shares @ effect)
            influence, coefficients = (
                np.vstack([influence, average]),
                np.r_[coefficients, curve.average @ coefficients],
            )
            contrasts = np.zeros((len(curve.scores) + 1, len(coefficients)))
            contrasts[:-1, :-1], contrasts[-1, -1] = curve.at_scores, 1
        sums = self._sums(influence)
        self.values.append(contrasts @ coefficients)
        self.errors.append(np.sqrt(np.einsum("ij,ij->i", contrasts @ (sums @ sums.T), contrasts)))
        self._influence += influence

    def _sums(self, influence: Floats) -> Floats:
        return np.array([cluster_sums(one, self._problem.clusters) for one in influence])

    def influence(self) -> tuple[Floats, Floats]:
        """The splits' mean, by row and by cluster: on each coefficient, then any average."""
        mean = self._influence / len(self.values)
        return mean, self._sums(mean)

    def column(self, column: int, correction: Correction) -> tuple[list[float], list[float]]:
        """One statistic's values and corrected errors."""
        errors = [float(split[column]) * correction.inflation for split in self.errors]
        return [float(split[column]) for split in self.values], errors

    def estimate(self, name: str, column: int, correction: Correction) -> Estimate:
        freedom = correction.degrees_of_freedom
        return combine_splits(
            name, *self.column(column, correction), freedom, self._problem.repeats
        )


def final(
    sample: Sample,
    problem: Problem,
    folds: Folds,
    nuisances: Sequence[Sequence[FirstStage]],
    serial: Serial,
    small_sample: bool,
) -> GlobalFit:
    """Solve every split's stacked regressions, and combine the splits.

    Leverage is much the same in every split, so the first one gives the correction for all.
    """
    splits, first = _Splits(problem), None
    for assigned, *fitted in zip(folds, *nuisances, strict=True):
        coefficients, influence, regressions = one_split(problem, assigned, fitted)
        splits.add(coefficients, influence)
        first = first or regressions
    assert first is not None
    if sample.clusters.max() < 3 and min(e[0] for e in splits.errors) < 1e-9 * problem.scale:
        raise InputError(
            f"With {sample.clusters.max() + 1} clusters, each of the three folds holds one, and "
            "no error can be estimated. Cluster at a finer level, or use design: rd_local."
        )
    weights = estimate_weights(problem, first)
    correction = widening(problem, first, weights, serial, small_sample)
    fit = _combined(problem, splits, correction)
    signed, cells = np.where(problem.treated, weights, -weights), problem.treated.astype(np.intp)
    headline, events = rare_events(
        sample, fit.estimates[0], signed, cells, (-1, 1), small_sample=small_sample
    )
    values, errors = splits.column(0, correction)
    chart = spread_chart(values, fit.estimates[0].value)
    findings = merged(
        problem.findings,
        Findings({"knots": nuisances[0][0].intervals}, charts=(chart,)),
        split_findings(values, errors),
        cluster_findings(sample, correction),
        events,
        serial_findings(serial.dependence, small_sample) if serial.series else Findings(),
    )
    return replace(fit, estimates=(headline, *fit.estimates[1:]), findings=findings)


def _combined(problem: Problem, splits: _Splits, correction: Correction) -> GlobalFit:
    rows, sums = splits.influence()
    estimates, curve = [splits.estimate("rd_global", 0, correction)], []
    if problem.curve is not None:
        estimates.append(splits.estimate("average_on_treated", -1, correction))
        curve = [splits.estimate("effect", j, correction) for j in range(len(problem.curve.scores))]
    columns = [rescale(sums[j], one.std_error) for j, one in zip((0, -1), estimates, strict=False)]
    own = sums[: problem.effects]
    return GlobalFit(
        tuple(estimates),
        np.column_stack(columns),
        Findings(),
        correction.inflation,
        tuple(curve),
        own @ own.T,
        rows={"influence": rows[0] * correction.inflation},
    )
