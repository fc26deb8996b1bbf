"""Whether the gaps that `missing: indicate` keeps follow the treatment.

If the treatment causes a gap, its flag is a consequence of the treatment, and adjusting for it
biases the estimate. No data can say which causes which, so any clear link is a doubt.
"""

from collections.abc import Iterator

import numpy as np

from effectflow.designs import get_design
from effectflow.inference.intervals import p_value
from effectflow.numerics.absorb import regress
from effectflow.schemas.arrays import Bools
from effectflow.schemas.fits import Findings
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.schemas.settings import Settings
from effectflow.scores.conclusion import correct
from effectflow.scores.effect import mean_of
from effectflow.validation.gaps import GAP_LEVEL

_FALSE_ALARMS = 0.01
_LEAST_SHIFT = 0.01  # in the share of gaps, over the exposure's range


def applies(sample: Sample) -> bool:
    """At a cutoff the flags are tested with the other covariates. A panel's come from before."""
    panel = "unit" in sample.roles and "period" in sample.roles
    return "score" not in sample.roles and not panel


def gaps_follow_treatment(sample: Sample, settings: Settings, gappy: tuple[str, ...]) -> Findings:
    """Regress each covariate's gaps on the treatment, beside the complete covariates."""
    covariates, gaps = sample.covariates(), dict(_gaps(sample))
    exposure = sample.roles.get("treatment")
    if exposure is None and (plant := get_design(settings.design).plant):
        exposure = plant(sample, settings)[1]
    if exposure is None or not gaps:
        return Findings()
    complete = [
        column
        for item in covariates.variables
        if item.name not in gappy and not item.name.rstrip("'").endswith(GAP_LEVEL)
        for column in item.columns
    ]
    timing = [r for r in ("group", "period", "first_treated") if r in sample.roles]
    categories = [np.unique(sample.roles[role], return_inverse=True)[1] for role in timing]
    categories += [
        v.codes for v in covariates.absorbed if v.codes is not None and v.name not in gappy
    ]
    columns = np.column_stack([exposure, *gaps.values()])
    rest = regress(columns, covariates.matrix[:, complete], categories, sample.weights)[0].T
    if not rest[0].any():
        return Findings()
    found = {}
    for name, gap in zip(gaps, rest[1:], strict=True):
        slope = mean_of(rest[0] * gap, sample.weights) / mean_of(rest[0] ** 2, sample.weights)
        error = correct(slope, sample, small_sample=True)
        chance = p_value(slope.value / (error.std_error or 1e-12), 0, error.degrees_of_freedom)
        found[name] = min(chance * len(gaps), 1), slope.value * np.ptp(exposure)
    name = min(found, key=lambda name: (abs(found[name][1]) < _LEAST_SHIFT, found[name][0]))
    chance, shift = found[name]
    check = Check.judged(
        code="gaps_follow_treatment",
        doubt=chance < _FALSE_ALARMS and abs(shift) >= _LEAST_SHIFT,
        detail=f"With the treatment, the share of gaps in {name!r} changes by {100 * shift:+.1f} "
        f"points, with p = {chance:.2g} against a limit of {_FALSE_ALARMS}.",
        remedy="If the treatment causes the gaps, adjusting for them biases the estimate, and so "
        "does dropping those rows. Compare with a study without that covariate, or use a version "
        "of it that was recorded before the treatment.",
    )
    return Findings(checks=(check,))


def _gaps(sample: Sample) -> Iterator[tuple[str, Bools]]:
    for covariates in sample.covariate_sets.values():
        for item in (*covariates.variables, *covariates.absorbed):
            if item.codes is not None and GAP_LEVEL in item.levels:
                yield item.name, item.codes == item.levels.index(GAP_LEVEL)
            elif (name := item.name.rstrip("'")).endswith(f" {GAP_LEVEL}"):
                yield name.removesuffix(f" {GAP_LEVEL}"), covariates.matrix[:, item.columns[0]] > 0
