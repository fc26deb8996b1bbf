"""The headline on some of the rows, from the models that were fitted to all of them."""

from dataclasses import replace

import numpy as np

from effectflow.designs.ate import levels
from effectflow.designs.ate.checks import check_arms
from effectflow.designs.ate.estimators import Target
from effectflow.designs.ate.final import Whole, cross_fit, usable
from effectflow.designs.ate.nuisances import Assignment, Predictions, Response
from effectflow.inference.errors import rescale
from effectflow.learners.index.single_index import IndexModel
from effectflow.schemas.arrays import Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Fit
from effectflow.schemas.sample import Sample


def within(
    rows: Ints,
    sample: Sample,
    target: Target,
    propensities: Predictions,
    outcomes: Predictions,
    assignment: Assignment | None,
    model: IndexModel | None,
    regression: levels.Within | None,
) -> Fit:
    """The other rows get no weight. They still have influence through what was fitted on all."""
    check_arms(sample, rows)
    weights = np.zeros(sample.n)
    weights[rows] = sample.weights[rows]
    if target.estimator == "residual":
        whole = Whole.of(sample, propensities.values[0], assignment, model, regression)
        part = replace(whole, data=replace(whole.data, weights=weights))
        measured = part.measure("residual", sample, target)
    else:
        data = replace(Response.of(sample), weights=weights)
        measured = cross_fit(sample, target, propensities, outcomes, data).measured
    estimate, findings = measured.repaired(sample, target)
    if not usable(sample, [estimate]):
        raise InputError(f"Its {sample.names['outcome']!r} leaves no error to estimate.")
    return Fit(
        (estimate,), rescale(measured.correction.sums, estimate.std_error)[:, None], findings
    )
