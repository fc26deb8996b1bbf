"""The two-way fixed effects regression, and the chart that sets the estimators side by side."""

import numpy as np

from effectflow.designs.did.parts import independent_units
from effectflow.inference.errors import std_error
from effectflow.numerics.linear import REDUNDANT, gram_inverse, standardize
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Estimate, Findings, Fit
from effectflow.schemas.sample import Sample


def two_way_fixed_effects(sample: Sample) -> Findings:
    """The coefficient on group times period, beside both and the covariates, with its HC0 or
    cluster-robust error. There is no row if the covariates determine that product or the outcome.
    """
    group, period, weights = sample.roles["group"], sample.roles["period"], sample.weights
    controls = standardize(np.column_stack([group, period, sample.covariates().matrix]), weights)
    weighted = controls.T * weights
    centred = np.column_stack([group * period, sample.outcome])
    centred -= np.average(centred, axis=0, weights=weights)
    slopes = gram_inverse(weighted @ controls) @ (weighted @ centred)
    exposure, outcome = (centred - controls @ slopes).T
    totals, variation = weights @ centred**2, weights @ exposure**2
    if variation <= REDUNDANT * totals[0]:
        return Findings()
    value = float(weights @ (exposure * outcome) / variation)
    residuals = outcome - value * exposure
    if weights @ residuals**2 <= REDUNDANT**2 * totals[1]:
        return Findings()
    error = std_error(weights * exposure * residuals / variation, independent_units(sample))
    return Findings(estimates=(Estimate("twfe", value, error),))


def side_by_side(fit: Fit, comparison: Findings) -> Findings:
    """Every estimator with two standard errors either way, which no confidence level changes."""
    estimates = (*fit.estimates, *comparison.estimates)
    values, errors = np.array([(item.value, item.std_error) for item in estimates]).T
    points = Layer(
        kind="points",
        x=range(len(values)),
        y=values,
        low=values - 2 * errors,
        high=values + 2 * errors,
    )
    chart = Chart(
        name="estimators",
        title="The estimators side by side",
        caption="Each estimate, give or take two standard errors. Only the first allows the "
        f"groups' composition to change. {fit.findings.diagnostics['hausman_verdict']}",
        y_label="Estimated effect",
        layers=(points, Layer(kind="y_rule", y=[0])),
        categories=tuple(item.name for item in estimates),
        horizontal=True,
    )
    return Findings(charts=(chart,))
