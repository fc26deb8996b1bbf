"""The estimate that most papers would report, to show beside ours."""

import math
from dataclasses import dataclass, replace

from effectflow.designs.discontinuity.extras import installed
from effectflow.designs.discontinuity.sides import Sides
from effectflow.designs.discontinuity.trials import Trial, attempt
from effectflow.designs.rd_local import honest, robust
from effectflow.designs.rd_local.final import LocalFit
from effectflow.designs.rd_local.nuisances import Selected, problem_of
from effectflow.designs.rd_local.problem import Method
from effectflow.inference.intervals import analytic_row
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings
from effectflow.schemas.sample import Sample

_MOST_ROWS = 50_000  # rdrobust takes up to a second for these, and far longer than our own fit


@dataclass(frozen=True)
class Textbook:
    """Fits without covariates: the plain one at our bandwidth, and what `rdrobust` prints, which
    is its conventional estimate (`printed`) with the interval of the bias-corrected one."""

    local_linear: Trial
    rdrobust: Trial | None = None
    printed: float = math.nan


def fits(sample: Sample, sides: Sides, fit: LocalFit, bandwidth: float | None) -> Textbook:
    """`rdrobust` chooses its own bandwidth, unless the study gives one."""
    problem = problem_of(sample, sides, Selected())
    method = Method(kernel=fit.local.method.kernel, small_sample=False)
    straight = replace(method, bandwidth=fit.bandwidth, curvature=(0.0,) * len(problem.targets))

    def plain(_: float) -> Estimate:
        found = honest.estimate(problem, straight).headline
        return replace(found, name="local_linear", interval=None)

    found = Textbook(attempt(fit.bandwidth, plain))
    if len(sides) > _MOST_ROWS or not installed("rdrobust"):
        return found
    try:
        used, printed, corrected = robust.as_printed(problem, replace(method, bandwidth=bandwidth))
    except InputError:
        return found
    return replace(found, rdrobust=attempt(used, lambda _: corrected), printed=printed)


def findings(found: Textbook | None, level: float) -> Findings:
    """Their rows, which stay out of the table of estimates so that `estimate` needn't wait."""
    trials = (found.rdrobust, found.local_linear) if found else ()
    made = [(trial.value, trial.estimate) for trial in trials if trial and trial.estimate]
    if not (found and made):
        return Findings()
    rows = [analytic_row(estimate, level).model_dump() for _, estimate in made]
    if rows[0]["estimator"] == "rdrobust":
        rows[0]["estimate"] = found.printed
    return Findings({"textbook": rows, "textbook_bandwidth": made[0][0]})
