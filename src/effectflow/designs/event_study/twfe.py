"""The two-way fixed effects regression, which many studies of staggered adoption report."""

from typing import NamedTuple

import numpy as np

from effectflow.designs.event_study.comparisons.panel import Panel
from effectflow.designs.event_study.comparisons.schedule import Schedule
from effectflow.designs.event_study.comparisons.timeline import LEFT_OUT, Timeline
from effectflow.inference.errors import cluster_sums
from effectflow.inference.small_sample import correct_means
from effectflow.numerics.absorb import absorb, regress
from effectflow.numerics.linear import REDUNDANT
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.fits import Findings
from effectflow.schemas.sample import Sample


class _Regression(NamedTuple):
    """The coefficient, and for each unit or row its influence, its weight and its cluster."""

    value: float
    influence: Floats
    weights: Floats
    starts: Ints
    clusters: Ints


def two_way_fixed_effects(sample: Sample, schedule: Schedule, small_sample: bool) -> Findings:
    """The coefficient on being treated, beside the covariates and effects for the period and the
    unit, or in cross-sections the cohort. There is no row if those determine it or the outcome."""
    timeline, source = schedule.timeline, schedule.source
    found: _Regression | None
    if isinstance(source, Panel) and source.steady:
        found = _by_cohort(source, source.arranged(sample.outcome))
    else:
        found = _by_row(sample, timeline)
    if found is None:
        return Findings()
    cells, least = (found.starts < timeline.last) * 1, REDUNDANT * np.ptp(sample.outcome)
    correction = correct_means(
        found.influence, found.weights, cells, found.clusters, small_sample=small_sample
    )
    estimate = correction.estimate("twfe", found.value)
    return Findings(estimates=(estimate,) if estimate.std_error > least else ())


def _by_cohort(panel: Panel, outcomes: Floats) -> _Regression:
    """In a balanced panel, a cohort's units share their treatment's residual from both effects."""
    used = slice(panel.starting_from(0))
    weights, starts, outcomes = panel.weights[0, used], panel.starts[used], outcomes[:, used]
    firsts = np.flatnonzero(np.diff(starts, prepend=-1))
    sizes, counts = np.add.reduceat(weights, firsts), np.diff(firsts, append=len(starts))
    exposure = (np.arange(len(outcomes)) >= starts[firsts, None]) * 1.0
    exposure -= exposure.mean(axis=1, keepdims=True)
    exposure -= sizes @ exposure / sizes.sum()
    trend, squares = outcomes @ weights / weights.sum(), (exposure**2).sum(axis=1)
    runs = zip(exposure, np.split(outcomes, firsts[1:], axis=1), strict=True)
    products = np.concatenate([own @ run - own @ trend for own, run in runs])
    weights = weights / (sizes @ squares)
    value = float(weights @ products)
    influence = weights * (products - value * np.repeat(squares, counts))
    pulls = weights * np.repeat(np.abs(exposure).sum(axis=1), counts)
    return _Regression(value, influence, pulls, starts, panel.clusters[used])


def _by_row(sample: Sample, timeline: Timeline) -> _Regression | None:
    starts, panel = timeline.starts, timeline.shape == "panel"
    weights = sample.weights * (starts != LEFT_OUT) if starts.min() == LEFT_OUT else sample.weights
    levels = sample.roles["unit"] if panel else starts - LEFT_OUT
    covariates = sample.covariates()
    categories = [levels, timeline.periods, *covariates.absorbed_codes]
    both = absorb(
        np.column_stack([timeline.periods >= starts, sample.outcome]), categories, weights
    )
    if not both.any(axis=0).all():
        return None
    total = weights @ both[:, 0] ** 2
    if covariates.names:
        both = regress(both, covariates.matrix, categories, weights)[0]
    exposure, outcome = both.T
    pulls = weights * exposure
    if (variation := pulls @ exposure) <= REDUNDANT * total:
        return None
    value = float(pulls @ outcome / variation)
    influence, pulls = pulls * (outcome - value * exposure) / variation, np.abs(pulls)
    if not panel:
        return _Regression(value, influence, pulls, starts, sample.independent)
    some_row = np.zeros(int(levels.max()) + 1, dtype=np.intp)
    some_row[levels] = np.arange(sample.n)
    influence, pulls = cluster_sums(influence, levels), cluster_sums(pulls, levels)
    return _Regression(value, influence, pulls, starts[some_row], sample.independent[some_row])
