"""One instrument's effect on data in partitions, with its set of effects."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from effectflow.designs.iv import findings, scores
from effectflow.designs.iv.checks import arm_names
from effectflow.designs.iv.narrative import ANDERSON_RUBIN, method
from effectflow.designs.iv.plan import headline_name
from effectflow.inference.ratios import Ratio
from effectflow.numerics.linear import two_values
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.iv import IVSettings
from effectflow.schemas.sample import Sample
from effectflow.scores.effect import Effect
from effectflow.scores.slopes import variation_check
from effectflow.scores.sums import ARM, Averager, Columns, InPartitions, Recipe, Totals, covariance
from effectflow.stages import Stage


def _as_offer(high: float, rows: Columns) -> Columns:
    offered = 1.0 * (rows["instrument"] == high)
    return {**rows, "instrument": offered, ARM: offered}


def _compliers(
    fixed: Mapping[str, float], rows: Columns, fitted: Columns, mean: Averager
) -> Mapping[str, Effect]:
    """The weights are normalised, so that constant models hold in a subgroup too."""
    offered, chance = rows["instrument"], fitted["propensity"]
    fitted = {**fitted, **{name: np.full(len(chance), value) for name, value in fixed.items()}}
    weights = (1 - offered) / (1 - chance), offered / chance
    found = {f"weights {arm}": mean(own) for arm, own in enumerate(weights)}
    for label, role in (("reduced_form", "outcome"), ("first_stage", "treatment")):
        models = [fitted[f"{role}_mean_{arm}"] for arm in (0, 1)]
        rest = [
            mean(weights[arm] * (rows[role] - models[arm])) / found[f"weights {arm}"]
            for arm in (0, 1)
        ]
        found[label] = mean(models[1] - models[0]) + rest[1] - rest[0]
    return found


def _partially_linear(
    centre: float, rows: Columns, fitted: Columns, mean: Averager
) -> Mapping[str, Effect]:
    outcome, treatment, instrument = (
        rows[role] - fitted[f"{role}_mean"] for role in ("outcome", "treatment", "instrument")
    )
    left, whole = covariance(instrument, instrument, mean), rows["instrument"] - centre
    return {
        "reduced_form": covariance(instrument, outcome, mean) / left,
        "first_stage": covariance(instrument, treatment, mean) / left,
        "weights": mean(instrument**2),
        "left": left / covariance(whole, whole, mean),
    }


def _report(name: str, totals: Totals) -> Fit:
    effects, labels = totals.effects, ("reduced_form", "first_stage")
    weights = [effect for key, effect in effects.items() if key.startswith("weights")]
    both = [totals.weighted(effects[label], *weights) for label in labels]
    found = totals.concluded(name, totals.weighted(both[0] / both[1], *weights))
    above, below = map(totals.correction, both)
    stages = above.estimate(labels[0], both[0].value), below.estimate(labels[1], both[1].value)
    ratio = Ratio(*stages, float(above.sums @ below.sums))
    estimate = replace(found.estimate, interval=findings.Held(ratio, found.estimate.value))
    if "left" in effects:
        left = min(effects["left"].value, 1.0)
        told = Findings(checks=(variation_check(totals.sample.names["instrument"], left),))
    else:
        told = Findings({"complier_share": min(abs(both[1].value), 1.0)})
    return totals.fit(replace(found, estimate=estimate), findings.both_stages(ratio), told)


def _recipe(sample: Sample, settings: IVSettings) -> Recipe:
    values, sample = two_values(sample.roles["instrument"]), scores.with_roles(sample)
    name = headline_name(sample, settings, False)
    recipe = Recipe(
        scores.nuisances_of(sample),
        partial(_compliers, scores.fixed_take_up(sample))
        if name == "compliers"
        else partial(_partially_linear, float(sample.roles["instrument"].mean())),
        partial(_report, name),
        " ".join([*method(sample, name), ANDERSON_RUBIN]),
        summaries=lambda fit: [Stage("summary", "set", findings.set_findings, fit, settings.level)],
    )
    if values:
        recipe = replace(
            recipe, derive=partial(_as_offer, values[1]), arms=tuple(arm_names(sample))
        )
    return recipe.clipped(sample)


def _refused(settings: IVSettings) -> list[str]:
    return ["several 'instruments'"] * (len(settings.instruments) > 1)


PARTITIONS = InPartitions(_recipe, ("instruments",), _refused)
