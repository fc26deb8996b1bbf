"""Do effects vary, and what would targeting gain? Judged on rows that the model had not seen.

Each fold is scored by a model that was trained on the folds before it (Wager's sequential
validation). The first fold only trains.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from effectflow.designs.ate.checks import check_arms
from effectflow.designs.ate.estimators import Target, population, response
from effectflow.designs.ate.final import usable
from effectflow.designs.ate.pairs import Metric
from effectflow.designs.ate.targeting.model import FOLDS, Targeted, importance
from effectflow.inference.intervals import analytic_row, p_value
from effectflow.schemas.arrays import Bools, Floats
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import quoted_list
from effectflow.schemas.plain import plain
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import correct
from effectflow.scores.crossfit import Predictions
from effectflow.scores.effect import mean_of

GROUPS = ("lowest quarter", "second quarter", "third quarter", "highest quarter")
_STEPS = 10
_MATTERS = 0.1  # the share of the model's variation from which a covariate is named
_MOST_LISTED = 20


def variation_p_value(sample: Sample, found: Targeted, small_sample: bool) -> float:
    """The one-sided test that rows with higher predictions have higher effects.

    Predictions are standardised in each fold. Later folds have better models, and count for more.
    """
    scores, precision = np.zeros(sample.n), found.weights * found.treatment**2
    for fold in range(1, FOLDS):
        rows = np.flatnonzero((found.folds == fold) & (precision > 0))
        if len(rows) and np.ptp(own := found.learned.ahead[rows]):
            own = own - np.average(own, weights=precision[rows])
            scores[rows] = own * np.sqrt(fold / np.average(own**2, weights=precision[rows]))
    if not scores.any():
        return 1.0
    average = found.weights @ (found.outcome * found.treatment) / precision.sum()
    pull, left = scores * found.treatment, found.outcome - average * found.treatment
    slope = mean_of(pull * left, found.weights) / mean_of(pull**2, found.weights)
    error = correct(slope, sample, small_sample)
    tail = p_value(slope.value / (error.std_error or np.inf), 0, error.degrees_of_freedom) / 2
    return tail if slope.value > 0 else 1 - tail


def ranks_of(found: Targeted, weights: Floats) -> Floats:
    """The share of its fold that each row's prediction is above. Tied rows share their middle."""
    ranks = np.full(len(weights), np.nan)
    for fold in range(1, FOLDS):
        rows = np.flatnonzero(found.folds == fold)
        places = np.unique(found.learned.ahead[rows], return_inverse=True)[1]
        masses = np.bincount(places, weights[rows])
        ranks[rows] = ((np.cumsum(masses) - masses / 2) / (masses.sum() or 1))[places]
    return np.clip(ranks.round(9), 1e-9, 1)


def findings(
    sample: Sample,
    target: Target,
    propensities: Predictions,
    outcomes: Predictions,
    found: Targeted,
    level: float,
) -> Findings:
    """The test, the effect in each predicted group, the gain from the best share, and the
    covariates that matter. Groups and shares are of the estimand's population."""
    propensities, outcomes = (
        replace(own, values=own.values.mean(axis=0, keepdims=True))
        for own in (propensities, outcomes)
    )
    data = response(sample)
    chances = target.clipped(propensities.values[0])
    weights = sample.weights * population(data.arms, chances, target.estimand)
    ranks = ranks_of(found, weights)

    def effect_in(rows: Bools) -> dict[str, Any] | None:
        try:
            check_arms(sample, np.flatnonzero(rows))
            part = replace(data, weights=sample.weights * rows)
            own = Metric(sample, target, part, propensities, outcomes).concluded("").estimate
        except InputError:
            return None
        if not usable(sample, [own]):
            return None
        size = {"share": weights @ rows / (weights @ (ranks > 0)), "n": int(rows.sum())}
        predicted = {"predicted": np.average(found.learned.ahead[rows], weights=weights[rows])}
        return size | predicted | analytic_row(own, level).model_dump(exclude={"estimator"})

    quarters = np.ceil(ranks * len(GROUPS)) - 1
    groups = [
        {"group": name, **own} for k, name in enumerate(GROUPS) if (own := effect_in(quarters == k))
    ]
    best = [effect_in(ranks > 1 - step / _STEPS) for step in range(1, _STEPS + 1)]
    keys = ("estimate", "std_error", "conf_low", "conf_high")
    gains = {
        own["n"]: {"share": own["share"], **{key: own["share"] * own[key] for key in keys}}
        for own in best
        if own
    }
    chance, matter = (
        variation_p_value(sample, found, target.small_sample),
        importance(sample, found.learned),
    )
    targeting = {
        "p_value": chance,
        "groups": groups,
        "gain": list(gains.values()),
        "covariates": [{"covariate": k, "importance": v} for k, v in matter.items()][:_MOST_LISTED],
        "members": [{"member": k, "weight": v} for k, v in found.learned.weights.items()],
    }
    named = [name for name, share in matter.items() if share >= _MATTERS] or list(matter)[:3]
    verdict = _verdict(sample, chance, named if chance < 1 - level else [])
    charts = (_groups_chart(groups), _gain_chart(list(gains.values()))) if groups and gains else ()
    return Findings({"targeting": plain(targeting), "targeting_verdict": verdict}, charts=charts)


def _verdict(sample: Sample, chance: float, named: list[str]) -> str:
    shown = "p < 0.001" if chance < 0.001 else f"p = {chance:.3f}"
    said = (
        f"The effect varies with the covariates ({shown}), most of all with {quoted_list(named)}."
        if named
        else f"The data don't show that the effect varies with the covariates ({shown}), so the "
        "differences between rows' predicted effects may be noise."
    )
    if fixed := [variable.name for variable in sample.covariates("targeting").absorbed]:
        said += f" This leaves out the fixed effects of {quoted_list(fixed)}."
    return said


def _series(rows: list[dict[str, Any]], *keys: str) -> list[list[float]]:
    return [[row[key] for row in rows] for key in keys]


def _groups_chart(groups: list[dict[str, Any]]) -> Chart:
    y, low, high, predicted = _series(groups, "estimate", "conf_low", "conf_high", "predicted")
    x = range(len(groups))
    return Chart(
        name="targeting_groups",
        title="The effect in each predicted group",
        caption="Rows are grouped by a model that had not seen them. If it ranks them well, the "
        "estimates rise from the lowest group to the highest.",
        y_label="Effect",
        layers=(
            Layer(
                kind="points",
                label="Estimate and interval",
                x=x,
                y=y,
                low=low,
                high=high,
                open_ended=True,
            ),
            Layer(kind="points", label="Predicted", x=x, y=predicted),
            Layer(kind="y_rule", label="No effect", y=[0]),
        ),
        categories=tuple(group["group"] for group in groups),
        horizontal=True,
    )


def _gain_chart(gains: list[dict[str, Any]]) -> Chart:
    series = _series(gains, "share", "estimate", "conf_low", "conf_high")
    shares, y, low, high = ([0.0, *values] for values in series)
    x = 100 * np.array(shares)
    return Chart(
        name="targeting_gain",
        title="The gain from treating the best share",
        caption="The rise in the mean outcome of all rows, if only those with the highest "
        "predicted effects were treated (a Qini curve). Targeting pays where it lies above the "
        "straight line.",
        x_label="Share treated, %",
        y_label="Gain in the mean outcome",
        layers=(
            Layer(kind="line", label="The best first", x=x, y=y),
            Layer(kind="band", label="Interval", x=x, low=low, high=high),
            Layer(kind="line", label="At random", x=[0, x[-1]], y=[0, y[-1]]),
        ),
    )
