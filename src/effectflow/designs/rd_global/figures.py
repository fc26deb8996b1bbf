"""The figures that only `rd_global` has."""

from collections.abc import Sequence

import numpy as np

from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.rd_global.problem import Problem
from effectflow.designs.rd_global.rotation import Tuning, fit_nuisance
from effectflow.designs.rd_global.spline import Basis
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import mention
from effectflow.schemas.sample import Sample


def spline(sample: Sample, rule: Rule, problem: Problem, tuning: Tuning) -> Findings:
    """The spline, fitted once on all rows, over binned means of what it should explain."""
    rows = problem.rows
    fitted = fit_nuisance(rows.scoring_gram(), rows, tuning)
    residual = rows.residual(fitted.gamma)
    rest = rows.linear[0] - fitted.linear @ rows.linear[1:] - fitted.level_part(rows)
    inside = np.flatnonzero(np.abs(residual) <= fitted.bound)
    bins = np.array_split(inside[np.argsort(residual[inside])], min(30, len(inside) // 10))
    x, y = np.array(
        [[np.average(v[b], weights=rows.weights[b]) for b in bins] for v in (residual, rest)]
    )
    grid = np.linspace(x[0], x[-1], 100)
    curve = Basis(grid, fitted.bound, tuning.intervals).value(fitted.spline)
    score, outcome = mention(sample.names["score"]), mention(sample.names["outcome"])
    unit = problem.score_scale
    chart = Chart(
        name="spline",
        title="The fitted spline",
        caption=f"How {outcome} moves with the part of {score} that the covariates don't "
        "explain. The spline absorbs this confounding. If it misses the points, raise 'knots'.",
        x_label=f"{score}, less its prediction" + ", in days" * rule.dated,
        y_label=f"{outcome}, less covariates and effect",
        layers=(
            Layer(kind="points", label="Binned means", x=x * unit, y=y * problem.scale),
            Layer(kind="line", label="Spline", x=grid * unit, y=curve * problem.scale),
        ),
    )
    return Findings(charts=(chart,))


def spread_chart(values: Sequence[float], median: float) -> Chart:
    """Each split's estimate."""
    return Chart(
        name="splits",
        title="Spread over splits",
        caption="The estimate from each random split into three folds, in order of size. The "
        "result is their median, and its error counts their spread.",
        x_label="Split",
        y_label="Estimated effect",
        layers=(
            Layer(kind="points", label="One split", x=range(1, len(values) + 1), y=sorted(values)),
            Layer(kind="y_rule", label="Median", y=[median]),
        ),
    )
