"""The effect as a curve in the score, with a band that holds at all its scores at once."""

import math

import numpy as np

from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.rd_global.final import GlobalFit
from effectflow.designs.rd_global.problem import Problem
from effectflow.inference.intervals import analytic_row, critical_value
from effectflow.schemas.arrays import Floats
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import mention
from effectflow.schemas.sample import Sample


def band_width(at_scores: Floats, covariance: Floats, level: float, freedom: float) -> float:
    """How many errors the band reaches on each side: the tube formula for a curve.

    The standardised estimates trace a path of length L on a sphere. The chance that any passes c
    is at most that of one, plus L/π times exp(-c²/2), or (1 + c²/v)^(-v/2) under Student's t.
    """
    from scipy.optimize import brentq
    from scipy.special import stdtr

    products = at_scores @ covariance @ at_scores.T
    errors = np.sqrt(np.diag(products))
    length = np.arccos(np.clip(np.diag(products, 1) / errors[1:] / errors[:-1], -1, 1)).sum()
    freedom = min(freedom, 1e9)

    def excess(width: float) -> float:
        crossings = length / math.pi * math.exp(-freedom / 2 * math.log1p(width**2 / freedom))
        return 2 * stdtr(freedom, -width) + crossings - (1 - level)

    return float(brentq(excess, 0, 1e3 * critical_value(level, 0, freedom)))


def curve_findings(
    sample: Sample, rule: Rule, problem: Problem, fit: GlobalFit, level: float
) -> Findings:
    """The curve as a table and as a figure."""
    assert problem.curve is not None
    scores, freedom = problem.curve.scores, fit.estimates[0].degrees_of_freedom
    width = band_width(problem.curve.at_scores, fit.covariance, level, freedom)
    values, errors = np.transpose([(one.value, one.std_error) for one in fit.curve])
    low, high = values - width * errors, values + width * errors
    table = [
        {
            "score": rule.stated(float(scores[j])),
            **analytic_row(one, level).model_dump(exclude={"estimator", "p_value"}),
            "band_low": low[j],
            "band_high": high[j],
        }
        for j, one in enumerate(fit.curve)
    ]
    x, score = scores - rule.origin, sample.names["score"]
    chart = Chart(
        name="effect_curve",
        title="The effect at each score",
        caption=f"The effect on {mention(sample.names['outcome'])}, from the cutoff out to the "
        "score that holds 95% of the treated. The band holds at all these scores at once. Away "
        "from the cutoff, the curve rests on the model.",
        x_label=rule.axis(mention(score)),
        y_label="Estimated effect",
        layers=(
            Layer(kind="band", label="Band", x=x, low=low, high=high),
            Layer(kind="line", label="Effect", x=x, y=values),
            Layer(kind="x_rule", label="Cutoff", x=x[:1]),
            Layer(kind="y_rule", label="No effect", y=[0]),
        ),
    )
    return Findings({"effect_curve": table}, charts=(chart,))
