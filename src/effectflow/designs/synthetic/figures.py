"""The treated and synthetic paths, their gap, and the weights."""

import numpy as np

from effectflow.designs.synthetic.final import SyntheticFit
from effectflow.designs.synthetic.tables import mean_gap
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Findings

_MOST_PLACEBOS = 40
_MOST_DONORS = 15


def figures(fit: SyntheticFit, outcome: str, period: str, level: float) -> Findings:
    """With several cohorts, the paths average all treated units, whether or not they have begun."""
    launch, axis = fit.panel.launch, fit.panel.grid.calendar.axis
    shares = launch.members().sum(axis=1) / launch.treated
    treated, gap = shares @ launch.means(fit.panel.observed), shares @ fit.evidence.match.gaps
    starts = Layer(kind="x_rule", label="Start", x=axis[launch.cohorts])
    mixed = " Until the last start, some of the treated units have not begun." * (len(shares) > 1)
    paths = Chart(
        name="paths",
        title="The treated path and its synthetic twin",
        caption="The synthetic path is the weighted controls', moved to the treated units' level. "
        f"The two should run together before the start. After it, their gap is the effect.{mixed}",
        x_label=period,
        y_label=outcome,
        layers=(
            Layer(kind="line", label="Treated", x=axis, y=treated),
            Layer(kind="line", label="Synthetic", x=axis, y=treated - gap),
            starts,
        ),
    )
    chance, meaning = _chance(fit, level)
    gaps = Chart(
        name="gaps",
        title="The gap, and the gaps that chance gives",
        caption=f"The treated path less the synthetic one. {meaning}{mixed}",
        x_label=period,
        y_label=f"Gap in {outcome}",
        layers=(
            chance,
            Layer(kind="line", label="Treated", x=axis, y=gap),
            starts,
            Layer(kind="y_rule", y=[0]),
        ),
    )
    return Findings(charts=(paths, gaps, _unit_weights(fit), _period_weights(fit, period)))


def _chance(fit: SyntheticFit, level: float) -> tuple[Layer, str]:
    """The placebos' gaps or, without any, the jackknife's band. And how to read that."""
    evidence, axis = fit.evidence, fit.panel.grid.calendar.axis
    shares = evidence.launch.members().sum(axis=1) / evidence.launch.treated
    if (placebos := evidence.placebos) is None:
        lines = [mean_gap(evidence, np.outer(shares, axis == time), level) for time in axis]
        low, high = ([line[end] for line in lines] for end in ("conf_low", "conf_high"))
        band = Layer(kind="band", label="Interval", x=axis, low=low, high=high)
        return band, "The band is each period's own interval."
    count = len(placebos.chosen)
    shown = np.linspace(0, count - 1, min(count, _MOST_PLACEBOS)).astype(int)
    stretches = placebos.stretches(evidence.match, shares[:, None])[shown]
    gaps = shares @ placebos.gaps[shown] * stretches[:, None]
    # A missing value after each placebo breaks the line.
    x, y = (
        np.tile(np.r_[axis, np.nan], len(shown)),
        np.c_[gaps, np.full(len(shown), np.nan)].ravel(),
    )
    return Layer(kind="line", label="Placebos", x=x, y=y, faint=True), (
        f"Behind it are the gaps of {len(shown)} of the {count:,} placebos, scaled to fit as well "
        "as it does before the start. An effect stands out from them afterwards."
    )


def _unit_weights(fit: SyntheticFit) -> Chart:
    weights = fit.evidence.donor_weights()
    order = np.argsort(-weights, kind="stable")[:_MOST_DONORS]
    return Chart(
        name="unit_weights",
        title="The controls' weights",
        caption=f"The {len(order)} heaviest of the {len(weights):,} controls, which have "
        f"{weights[order].sum():.0%} of the weight. The plain difference weights all of them.",
        y_label="Weight",
        layers=(
            Layer(kind="points", label="Weight", x=np.arange(len(order)), y=weights[order]),
            Layer(kind="y_rule", label="Equal weights", y=[1 / len(weights)]),
        ),
        categories=tuple(fit.donors[donor] for donor in order),
        horizontal=True,
    )


def _period_weights(fit: SyntheticFit, period: str) -> Chart:
    launch, axis = fit.panel.launch, fit.panel.grid.calendar.axis
    shares, before = launch.exposure().sum(axis=1), slice(launch.starts[-1])
    weights = shares @ fit.evidence.match.period_weights / shares.sum()
    return Chart(
        name="period_weights",
        title="The earlier periods' weights",
        caption="The effect is measured from these periods, in which the controls looked most as "
        "they did after the start.",
        x_label=period,
        y_label="Weight",
        layers=(Layer(kind="points", x=axis[before], y=weights[before]),),
    )
