"""Whether any covariate changes at the cutoff: Section 2.3 of Kreiß and Rothe."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from effectflow.designs.discontinuity.figures import balance_chart
from effectflow.designs.discontinuity.serial import series_of
from effectflow.designs.discontinuity.sides import Sides
from effectflow.designs.discontinuity.tuning import (
    Tradeoff,
    best_of,
    rule_of_thumb,
    smallest_bandwidth,
)
from effectflow.designs.discontinuity.window import Window
from effectflow.designs.discontinuity.wording import SIGNIFICANCE, chance_against
from effectflow.inference.intervals import analytic_row, p_value
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.naming import quoted_list
from effectflow.schemas.rd_local import Kernel
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample

_BLOCK = 1 << 22  # values handled at once
_BANDWIDTHS = 32
_ROUNDING = 1e-9  # in standard deviations of the covariate


@dataclass(frozen=True)
class Change:
    """One covariate's change at the cutoff.

    `scale` is the size of a standard deviation, and `freedom` is the degrees of freedom of the
    estimate's error.
    """

    estimate: Estimate
    bandwidth: float
    scale: float
    freedom: float


@dataclass(frozen=True)
class Balance:
    """The changes, or why there are none. A covariate that is constant near the cutoff has none."""

    changes: tuple[Change, ...] = ()
    not_run: str | None = None


def measure_balance(
    sample: Sample, sides: Sides, bandwidth: float, kernel: Kernel, kink: bool = False
) -> Balance:
    """Make each covariate the outcome.

    A jump gets an honest interval with the covariate's own curvature and bandwidth: at the
    outcome's, the bias bound can swamp a real jump. A change in slope comes from a local cubic at
    the given bandwidth, which is the bias-corrected local quadratic.
    """
    try:
        window = Window(sides, bandwidth, kernel, 3 if kink else 1)
        found = _kinks(sample, window) if kink else _jumps(sample, window, kernel)
        changes = tuple(found)
    except InputError as refusal:
        return Balance(not_run=str(refusal))
    return Balance(changes) if changes else Balance(not_run="No covariate varies near the cutoff.")


def _kinks(sample: Sample, window: Window) -> Iterator[Change]:
    for names, block in _blocks(sample):
        yield from _changes(window, names, block, np.zeros(len(block)))


def _jumps(sample: Sample, pilot: Window, kernel: Kernel) -> Iterator[Change]:
    """Bandwidths come from one coarse grid, so that many covariates share each window."""
    sides = pilot.sides
    smallest = smallest_bandwidth(sides)
    grid = np.geomspace(smallest, max(smallest, sides.reach), _BANDWIDTHS)
    bias, squares = Tradeoff(sides, kernel).at(grid)
    for names, block in _blocks(sample):
        bounds = rule_of_thumb(sides, block)
        residuals = pilot.residuals(block[:, pilot.rows])
        variances = np.array([np.mean(residuals[:, part] ** 2, axis=1) for part in pilot.parts])
        variances += (_ROUNDING * block.std(axis=1)) ** 2
        errors = np.sqrt(variances.T @ squares)
        best = np.array([best_of(b * bias, e) for b, e in zip(bounds, errors, strict=True)])
        for step in np.unique(best):
            own = best == step
            window = Window(sides, float(grid[step]), kernel)
            yield from _changes(window, list(compress(names, own)), block[own], bounds[own])


def _changes(window: Window, names: list[str], block: Floats, bounds: Floats) -> Iterator[Change]:
    weights, scales = window.jump_weights(), block.std(axis=1)
    if window.degree > 1:
        weights = window.sides.rule.direction * window.slope_weights()
        scales /= window.bandwidth
    near = block[:, window.rows] - block[:, window.rows[:1]]
    values, errors = near @ weights, window.std_errors(weights, near)
    if (series := series_of(window.sides)) is not None:
        for j, dependence in enumerate(map(series.dependence, block)):
            if dependence is not None and dependence.found:
                errors[j] = max(errors[j], dependence.variance(window.rows, weights) ** 0.5)
    biases = bounds * window.bias_per_curvature(weights)
    shares = window.cluster_sums(weights**2) / (weights @ weights)
    freedom = max(1.0, 1 / float(shares @ shares) - 1)  # Satterthwaite's
    for name, value, error, bias, scale in zip(names, values, errors, biases, scales, strict=True):
        if max(abs(value), error) > _ROUNDING * scale:
            # A covariate that copies the side has a jump and no error.
            estimate = Estimate(name, value, max(error, _ROUNDING * scale / 10), bias)
            yield Change(estimate, window.bandwidth, scale, freedom)


def _blocks(sample: Sample) -> Iterator[tuple[list[str], Floats]]:
    """Every covariate once, whichever settings list it, a few at a time."""
    columns = {
        name: values
        for covariates in sample.covariate_sets.values()
        for name, values in zip(covariates.names, covariates.matrix.T, strict=True)
    }
    names, size = list(columns), max(1, _BLOCK // sample.n)
    for start in range(0, len(names), size):
        chosen = names[start : start + size]
        yield chosen, np.array([columns[name] for name in chosen])


def balance_findings(balance: Balance, level: float) -> Findings:
    """The tests, least balanced first, with a doubt if any survives the adjustment."""
    if balance.not_run:
        check = Check.not_run(code="covariate_jump", reason=balance.not_run)
        return Findings({"balance": {"not_run": balance.not_run}}, (check,))
    rows = [analytic_row(change.estimate, level) for change in balance.changes]
    adjusted = _adjusted(balance.changes)
    order = np.argsort([row.p_value for row in rows], kind="stable")
    table = [
        {
            "covariate": rows[j].estimator,
            "bandwidth": balance.changes[j].bandwidth,
            **rows[j].model_dump(exclude={"estimator"}),
            "adjusted_p_value": adjusted[j],
        }
        for j in order
    ]
    chart = balance_chart([rows[j] for j in order], [balance.changes[j].scale for j in order])
    check = _check([rows[j].estimator for j in order], adjusted[order])
    return Findings({"balance": table}, (check,), (chart,))


def _check(names: Sequence[str], adjusted: Floats) -> Check:
    failed = list(compress(names, adjusted < SIGNIFICANCE))
    return Check.judged(
        code="covariate_jump",
        doubt=failed,
        detail=f"Among the covariates ({len(names):,} tested), the clearest change at the cutoff "
        f"is in {quoted_list(failed or [names[int(adjusted.argmin())]])}, with "
        f"{chance_against(float(adjusted.min()), name='adjusted p')}.",
        remedy="Remove any that the treatment can affect. If they were fixed before it, the two "
        "sides are not comparable.",
    )


def _adjusted(changes: Sequence[Change]) -> Floats:
    """Benjamini and Hochberg's p-values. With many covariates they read far into the tail, where
    the normal curve is too thin for a small window, so they start from Student's t."""
    chances = np.array(
        [
            p_value(one.value / one.std_error, one.max_bias / one.std_error, freedom)
            for one, freedom in ((change.estimate, change.freedom) for change in changes)
        ]
    )
    order, count = np.argsort(-chances, kind="stable"), len(chances)
    adjusted = np.empty(count)
    adjusted[order] = np.minimum.accumulate(chances[order] * count / np.arange(count, 0, -1))
    return adjusted
