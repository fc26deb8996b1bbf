"""The dose-response curve, its band, and the test of a straight line.

The dose's effect is taken to be a natural cubic spline. Each of its columns has the covariates and
fixed effects taken out, as the dose itself has, and the outcome's residual is regressed on all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.inference.intervals import analytic_row
from effectflow.inference.simultaneous import joint_p_value, pointwise_level
from effectflow.numerics.linear import independent_columns
from effectflow.schemas.arrays import Floats
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.dose import DoseSettings
from effectflow.schemas.fits import Estimate, Findings, Fit
from effectflow.schemas.naming import mention, quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions
from effectflow.scores.effect import Effect
from effectflow.scores.models import fit_models
from effectflow.scores.nuisance import Nuisance
from effectflow.scores.slopes import Controls
from effectflow.stages import Stage

_POINTS = 21
_SHOWN = (0.02, 0.98)  # the quantiles of the dose between which the curve is drawn
_ROWS_FOR_FIVE_KNOTS = 200
_FALSE_ALARMS = 0.01


@dataclass(frozen=True)
class Spline:
    """The spline's columns at each row's dose, and at the `doses` that are shown.

    Both are less the rows' means. The first column is the dose. The others are uncorrelated with
    it and with each other, so that a learner's error in one is not magnified.
    """

    doses: Floats
    rows: Floats
    shown: Floats

    @classmethod
    def of(cls, sample: Sample) -> "Spline":
        dose, weights = sample.roles["treatment"], sample.weights / sample.weights.sum()
        distinct = np.unique(dose)
        ranks = np.linspace(0.05, 0.95, 5 if sample.n >= _ROWS_FOR_FIVE_KNOTS else 3)
        knots, ends = np.unique(np.quantile(dose, ranks)), np.quantile(dose, _SHOWN)
        if len(knots) < min(len(ranks), len(distinct)):  # many rows share a dose, such as zero
            knots = np.quantile(distinct, ranks)
            ends = np.array([min(ends[0], knots[0]), max(ends[1], knots[-1])])
        doses = distinct if len(distinct) <= _POINTS else np.linspace(ends[0], ends[1], _POINTS)
        knots = knots if len(distinct) > len(ranks) else distinct
        columns = _natural(np.r_[dose, doses], knots)
        columns -= weights @ columns[: sample.n]
        own = columns[: sample.n]
        for j in range(1, columns.shape[1]):
            for k in range(j):
                along = weights * own[:, k]
                columns[:, j] -= columns[:, k] * (along @ own[:, j] / (along @ own[:, k] or 1.0))
            columns[:, j] /= np.sqrt(weights @ own[:, j] ** 2) or 1.0
        return cls(doses, own, columns[sample.n :])


def _natural(values: Floats, knots: Floats) -> Floats:
    """The values, and a column for each inner knot that is linear beyond the outer knots."""
    span = knots[-1] - knots[0]

    def bend(knot: float) -> Floats:
        past, beyond = (np.maximum(values - start, 0) / span for start in (knot, knots[-1]))
        return (past**3 - beyond**3) * span / (knots[-1] - knot)

    last = bend(knots[-2])
    return np.array([values, *(bend(knot) - last for knot in knots[:-2])]).T


def stage(sample: Sample, settings: DoseSettings, fit: Fit, supplied: bool) -> Stage[Findings]:
    """The curve's stage, after a model for each of the spline's bends."""
    if supplied:
        return Stage("diagnostics", "curve", _without_models)
    found: list[Predictions] = []
    if settings.learns(sample):
        bends = {f"bend {j}": column for j, column in enumerate(Spline.of(sample).rows.T) if j}
        nuisances = {name: Nuisance(name) for name in bends}
        once = settings.model_copy(update={"repeats": 1})
        found = fit_models(replace(sample, roles=bends), nuisances, once, settings.nuisance)[0]
    asked = (settings.small_sample, settings.level, settings.seed)
    return Stage("diagnostics", "curve", curve, sample, fit, found, *asked)


def _without_models() -> Findings:
    reason = "The curve needs further models, which supplied predictions don't include."
    return Findings(checks=(Check.not_run(code="curved_response", reason=reason),))


def curve(
    sample: Sample,
    fit: Fit,
    found: Sequence[Predictions],
    small_sample: bool,
    level: float,
    seed: int,
) -> Findings:
    """How the mean outcome would change if every row had each dose."""
    spline, controls, weights = Spline.of(sample), Controls(sample), sample.weights
    columns = controls.residuals(spline.rows)
    kept = independent_columns((columns.T * weights) @ columns)
    columns[:, 0] = fit.rows["treatment_residual"]
    for j, predictions in enumerate(found, 1):
        columns[:, j] = spline.rows[:, j] - predictions.values[0, :, 0]
    columns = columns[:, kept]
    # In this basis each bend has a coefficient of its own, whatever the later ones are.
    root = np.linalg.inv(np.linalg.cholesky((columns.T * weights) @ columns)).T
    basis, outcome = columns @ root, fit.rows["outcome_residual"]
    coefficients = (weights * outcome) @ basis
    noise = weights * (outcome - basis @ coefficients)

    def estimates(contrasts: Floats) -> tuple[list[Estimate], Floats]:
        """Sums of the coefficients, and their correlations."""
        values, sums = [], []
        for contrast in contrasts:
            along, value = basis @ contrast, float(contrast @ coefficients)
            leverage = controls.leverage(along, small_sample, linear=not found)
            correction = leverage.correct(Effect(value, along * noise))
            values.append(correction.estimate("curve", value))
            sums.append(correction.sums / (correction.std_error or 1.0))
        return values, np.array(sums) @ np.array(sums).T

    contrasts = spline.shown[:, kept] @ root
    moved = np.linalg.norm(contrasts, axis=1) > 1e-9 * np.abs(contrasts).max()
    points, correlations = estimates(contrasts[moved])
    if min(point.std_error for point in points) <= 1e-9 * abs(points[0].value):
        reason = "A curve in the dose fits the outcome exactly, so it has no band."
        return Findings(checks=(Check.not_run(code="curved_response", reason=reason),))
    each = pointwise_level(correlations, level, seed)
    table = np.zeros((3, len(moved)))
    for k, point in zip(np.flatnonzero(moved), points, strict=True):
        row = analytic_row(point, each)
        table[:, k] = row.estimate, row.conf_low, row.conf_high
    p_value = None
    if kept.sum() > 1:
        bends, correlations = estimates(np.eye(kept.sum())[1:])
        least = min(analytic_row(bend, level).p_value for bend in bends)
        p_value = joint_p_value(correlations, least, seed)
    keys = ("dose", "estimate", "band_low", "band_high")
    listed = [dict(zip(keys, row, strict=True)) for row in zip(spline.doses, *table, strict=True)]
    line = fit.estimates[0].value * spline.shown[:, 0]
    return Findings(
        {"curve": listed, "straight_line_p_value": p_value},
        (_check(sample.names["treatment"], p_value),),
        (_chart(sample, spline.doses, table, line),),
    )


def _check(column: str, p_value: float | None) -> Check:
    if p_value is None:
        reason = f"{quoted(column)} takes too few values to show a bend."
        return Check.not_run(code="curved_response", reason=reason)
    shown = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
    return Check.judged(
        code="curved_response",
        doubt=round(p_value, 3) < _FALSE_ALARMS,
        detail=f"The test that the effect of {quoted(column)} is a straight line gives {shown}, "
        f"against a limit of {_FALSE_ALARMS}.",
        remedy="The headline is then an average of slopes that differ, and doesn't hold at every "
        "dose. Read the dose-response curve, or transform the dose, as with a logarithm.",
    )


def _chart(sample: Sample, doses: Floats, table: Floats, line: Floats) -> Chart:
    return Chart(
        name="curve",
        title="Dose-response curve",
        caption="How the mean outcome would differ from what it is, if every row had this dose. "
        "The band holds at all doses together. A line that leaves it is a poor summary.",
        x_label=mention(sample.names["treatment"]),
        y_label=f"Change in {mention(sample.names['outcome'])}",
        layers=(
            Layer(kind="band", label="Band", x=doses, low=table[1], high=table[2]),
            Layer(kind="line", label="Curve", x=doses, y=table[0]),
            Layer(kind="line", label="The headline's line", x=doses, y=line),
        ),
    )
