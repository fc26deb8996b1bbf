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
from effectflow.schemas.naming import quoted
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
    """Regress each covariate's gaps on the treatment, beside the complete covariates.

    Each of several arms is compared with the control, under Bonferroni's rule.
    """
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
    exposures, arms = {"With the treatment": exposure}, sample.levels.get("treatment", ())
    if len(arms) > 2:
        exposures = {f"In the arm {arms[k]!r}": 1.0 * (exposure == k) for k in range(1, len(arms))}
    columns, count = np.column_stack([*exposures.values(), *gaps.values()]), len(exposures)
    rest = regress(columns, covariates.matrix[:, complete], categories, sample.weights)[0]
    found = []
    for at, (where, values) in enumerate(exposures.items()):
        own, others = rest[:, [at, *range(count, rest.shape[1])]], np.delete(rest[:, :count], at, 1)
        moved, *flags = (regress(own, others, (), sample.weights)[0] if count > 1 else own).T
        for name, gap in zip(gaps, flags, strict=True) if moved.any() else ():
            slope = mean_of(moved * gap, sample.weights) / mean_of(moved**2, sample.weights)
            error = correct(slope, sample, small_sample=True)
            chance = p_value(slope.value / (error.std_error or 1e-12), 0, error.degrees_of_freedom)
            found.append((chance, slope.value * np.ptp(values), where, name))
    if not found:
        return Findings()
    chance, shift, where, name = min(found, key=lambda test: (abs(test[1]) < _LEAST_SHIFT, test[0]))
    chance = min(chance * len(found), 1)
    check = Check.judged(
        code="gaps_follow_treatment",
        doubt=chance < _FALSE_ALARMS and abs(shift) >= _LEAST_SHIFT,
        detail=f"{where}, the share of gaps in {quoted(name)} changes by {100 * shift:+.1f} "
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
