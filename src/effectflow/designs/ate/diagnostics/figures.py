"""The charts of the effects, overlap, balance and sensitivity."""

from typing import Any

import numpy as np

from effectflow.designs.ate.estimators import arm_names
from effectflow.schemas.arrays import Floats
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.naming import mention
from effectflow.schemas.sample import Sample

_MOST_SHOWN = 20
_BINS = 40
_NARROWEST = 0.1


def effects_chart(arms: list[dict[str, Any]], control: str) -> Chart:
    """Each arm's effect, with the interval that can be acted on."""
    kind, label, said = "conf", "Estimate and interval", "its interval"
    if "sequential_low" in arms[0]:
        kind, label = "sequential", "Estimate and sequential interval"
        said = "an interval that holds however often the study is run"
    elif len(arms) > 1:
        kind, label = "band", "Estimate and joint interval"
        said = "intervals that hold for all the arms together"
    y, low, high = (
        [arm[key] for arm in arms] for key in ("estimate", f"{kind}_low", f"{kind}_high")
    )
    points = Layer(
        kind="points", label=label, x=range(len(y)), y=y, low=low, high=high, open_ended=True
    )
    return Chart(
        name="arm_effects",
        title=f"The effect against {control}",
        caption=f"The difference from the control, with {said}. One that crosses zero leaves the "
        "effect's sign open.",
        y_label="Estimated effect",
        layers=(points, Layer(kind="y_rule", label="No effect", y=[0])),
        categories=tuple(arm["level"] for arm in arms),
        horizontal=True,
    )


def overlap_chart(sample: Sample, propensity: Floats) -> Chart:
    """Each arm's propensities, over the range that holds them."""
    low, high = np.floor(20 * propensity.min()) / 20, np.ceil(20 * propensity.max()) / 20
    margin = max(_NARROWEST - (high - low), 0) / 2
    edges, layers = np.linspace(max(low - margin, 0), min(high + margin, 1), _BINS + 1), []
    names, bins = arm_names(sample), np.searchsorted(edges[1:-1], propensity, side="right")
    cells = sample.roles["treatment"].astype(np.intp) * _BINS + bins
    totals = np.bincount(cells, sample.weights, len(names) * _BINS).reshape(-1, _BINS)
    for name, heights in zip(names, totals / totals.sum(axis=1, keepdims=True), strict=True):
        layers.append(
            Layer(kind="histogram", label=name[:1].upper() + name[1:], x=edges, y=heights)
        )
    what = "treatment" if len(layers) == 2 else arm_names(sample)[1]
    return Chart(
        name="overlap",
        title="Overlap",
        caption=f"The chance of {what} in each arm. Where only one arm has rows, there is "
        "nothing to compare them with.",
        x_label="Propensity",
        y_label="Share of the arm",
        layers=tuple(layers),
    )


def balance_chart(table: list[dict[str, Any]]) -> Chart:
    """The terms that are past their limits, and then those that differ most."""

    def rank(row: dict[str, Any]) -> tuple[bool, float]:
        return abs(row["after"]) <= row["limit"], -max(abs(row["before"]), abs(row["after"]))

    shown = sorted(table, key=rank)[:_MOST_SHOWN]
    x, limits = range(len(shown)), np.array([row["limit"] for row in shown])
    points = [
        Layer(
            kind="points", label=f"{when.capitalize()} weighting", x=x, y=[r[when] for r in shown]
        )
        for when in ("before", "after")
    ]
    allowed = Layer(kind="band", label="Within the limit", x=x, low=-limits, high=limits)
    some = f" The {len(shown)} least balanced of {len(table):,} are shown."
    return Chart(
        name="balance",
        title="Covariate balance",
        caption="The treated mean less the untreated mean of each covariate. Weighting should "
        "bring it within its limit: 0.1 standard deviations, or what chance would leave if that "
        "is more." + (some if len(table) > len(shown) else ""),
        y_label="Standardised difference",
        layers=(*points, allowed),
        categories=tuple(mention(row["covariate"]) for row in shown),
        horizontal=True,
    )
