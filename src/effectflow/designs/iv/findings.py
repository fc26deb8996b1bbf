"""What a study with instruments says of their strength, their agreement, and its compliers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from effectflow.designs.iv.checks import arm_names, instrument_names
from effectflow.designs.iv.scores import is_offer
from effectflow.designs.iv.several import Projection
from effectflow.inference.errors import std_error
from effectflow.inference.rare_events import events_check
from effectflow.inference.ratios import WEAK_F, Ratio
from effectflow.schemas.arrays import Floats
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.fits import Estimate, Findings, Fit
from effectflow.schemas.naming import mention
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.scores.slopes import variation_check, variation_left

_FALSE_ALARMS = 0.01
_MOST_BIAS = 0.5  # standard errors; a 95% interval with this much bias covers 92%
_BINS = 20
_ROWS_PER_BIN = 10


@dataclass(frozen=True)
class Held:
    """A set of effects as one interval, stretched to hold the estimate if that lies outside."""

    ratio: Ratio
    value: float

    def limits(self, level: float) -> tuple[float, float]:
        low, high = self.ratio.limits(level)
        return min(low, self.value), max(high, self.value)

    def p_value(self) -> float:
        return self.ratio.p_value() if self.value * self.ratio.value > 0 else 1.0


def both_stages(ratio: Ratio) -> Findings:
    """Their estimates, and whether the first is strong."""
    statistic = ratio.f_statistic
    diagnostics: dict[str, Any] = {
        part.name: {"estimate": part.value, "std_error": part.std_error}
        for part in (ratio.first_stage, ratio.reduced_form)
    }
    diagnostics["first_stage_f"] = statistic if math.isfinite(statistic) else None
    shown = f"{math.floor(10 * statistic) / 10:,.1f}" if math.isfinite(statistic) else "infinite"
    checks = [
        Check.judged(
            code="weak_instrument",
            doubt=statistic < WEAK_F,
            detail=f"The first stage's F statistic is {shown}, and a strong instrument has at "
            f"least {WEAK_F}.",
            remedy="The headline's interval allows for this. Its estimate and standard error "
            "don't, and nor do the other rows. Report the interval, or find a stronger instrument.",
        )
    ]
    return Findings(diagnostics, tuple(checks))


def strength(
    sample: Sample, ratio: Ratio, instrument: Floats, projection: Projection | None
) -> Findings:
    """The first stage and the reduced form. `instrument` is the residual they are slopes on."""
    found = both_stages(ratio)
    diagnostics, checks = dict(found.diagnostics), list(found.checks)
    cells, names = (instrument > 0) * 1, ["lower instrument", "higher instrument"]
    if projection is None:
        left = variation_left(sample.roles["instrument"], instrument, sample.weights)
        checks.append(variation_check(instrument_names(sample)[0], left))
    if is_offer(sample):
        cells, names = sample.roles["instrument"].astype(np.intp), arm_names(sample)
        diagnostics["instrument_contrast"] = f"{names[1]} against {names[0]}"
        if "treatment" in sample.levels:
            diagnostics["complier_share"] = min(abs(ratio.first_stage.value), 1.0)
    return Findings(diagnostics, (*checks, *events_check(sample, cells, names, sample.weights)))


def several(projection: Projection, outcome: Floats, treatment: Floats) -> Findings:
    """How many instruments there are, their joint strength, and whether they agree."""
    p_value = projection.agreement(outcome, treatment)
    diagnostics = {
        "instrument_count": projection.rank,
        "effective_f": projection.f_statistic(treatment),
        "agreement_p_value": p_value,
    }
    if p_value is None:
        reason = "The instruments leave too little independent variation to be compared."
        return Findings(diagnostics, (Check.not_run(code="instruments_disagree", reason=reason),))
    shown = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
    check = Check.judged(
        code="instruments_disagree",
        doubt=round(p_value, 3) < _FALSE_ALARMS,
        detail=f"The test that all {projection.rank:,} instruments give the same effect has "
        f"{shown}, against a limit of {_FALSE_ALARMS}.",
        remedy="Either one of them reaches the outcome by another path, or they move different "
        "people, whose effects differ. Estimate with each alone, and keep those you can defend.",
    )
    return Findings(diagnostics, (check,))


def many(textbook: Estimate, unbiased: Estimate) -> Findings:
    """Whether two-stage least squares, as the headline, is biased by its many instruments."""
    gap = round(abs(textbook.value - unbiased.value) / textbook.std_error, 1)
    check = Check.judged(
        code="many_instruments",
        doubt=gap > _MOST_BIAS,
        detail=f"Two-stage least squares lies {gap:.1f} of its standard errors from the jackknife "
        f"estimate of {unbiased.value:.4g}, against a limit of {_MOST_BIAS}.",
        remedy="It predicts each row's treatment partly from itself, and is pulled towards least "
        "squares. The headline's interval allows for this, and its estimate doesn't. Use "
        "nuisance: auto.",
    )
    return Findings(checks=(check,))


def set_findings(fit: Fit, level: float) -> Findings:
    """Say so if the effects that can't be ruled out have no bounds."""
    interval = fit.estimates[0].interval
    assert isinstance(interval, Held)
    pieces = interval.ratio.pieces(level)
    diagnostics = {"effect_set": [{"low": low, "high": high} for low, high in pieces]}
    bounded = bool(np.isfinite(pieces).all())
    ruled_out = "no effect of any size can be ruled out"
    if len(pieces) > 1:
        ruled_out = f"only effects from {pieces[0][1]:.4g} to {pieces[1][0]:.4g} can be ruled out"
    check = Check.judged(
        code="unbounded_interval",
        doubt=not bounded,
        detail=f"At the {100 * level:g}% level the first stage "
        + ("differs from zero." if bounded else f"may be zero, so {ruled_out}."),
        remedy="The interval is unbounded, and the estimate says next to nothing. Add data, or "
        "find a stronger instrument.",
    )
    remark = (
        f"The interval is unbounded: the instrument may not move the treatment, so {ruled_out}."
    )
    return Findings(diagnostics, (check,), remarks=() if bounded else (remark,))


def compliers_and_charts(sample: Sample, fit: Fit) -> Findings:
    """The compliers' mean covariates beside everyone's, and the figures of both stages."""
    covariates, shares = sample.covariates(), sample.weights / sample.weights.sum()
    table, compliance = [], shares * fit.rows["compliance"]
    for name, column in zip(covariates.names, covariates.matrix.T, strict=True):
        mean = float(compliance @ column)
        error = std_error(compliance * (column - mean), sample.clusters)
        table.append(
            {"covariate": name, "all_rows": shares @ column, "compliers": mean, "std_error": error}
        )
    charts = tuple(_chart(sample, fit, role) for role in ("treatment", "outcome"))
    shown = table and "treatment" in sample.levels
    return Findings({"complier_means": table} if shown else {}, charts=charts)


def _chart(sample: Sample, fit: Fit, role: str) -> Chart:
    x, y, weights = fit.rows["instrument_residual"], fit.rows[f"{role}_residual"], sample.weights
    count = int(np.clip(sample.n // _ROWS_PER_BIN, 2, _BINS))
    edges = np.quantile(x, np.arange(1, count) / count)
    bins = np.unique(np.searchsorted(edges, x, "right"), return_inverse=True)[1]
    if is_offer(sample) and not bins.any():
        bins = sample.roles["instrument"].astype(np.intp)
    across, up = (np.bincount(bins, weights * v) / np.bincount(bins, weights) for v in (x, y))
    line = across * (weights @ (x * y) / (weights @ x**2))
    title = "First stage" if role == "treatment" else "Reduced form"
    single = "instrument" in sample.roles
    return Chart(
        name=title.lower().replace(" ", "_"),
        title=title,
        caption=f"Means of the {role} in bins of the instrument, both less what the covariates and "
        "fixed effects predict. The effect is about the reduced form's slope over the first "
        "stage's.",
        x_label=mention(sample.names["instrument"])
        if single
        else "The treatment that the instruments predict",
        y_label=mention(sample.names[role]),
        layers=(
            Layer(kind="points", label="Bins", x=across, y=up),
            Layer(kind="line", label="Slope", x=across, y=line),
        ),
    )
