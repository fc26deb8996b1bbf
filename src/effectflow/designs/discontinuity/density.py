"""Whether the score's density jumps at the cutoff, as it would if people sorted around it.

Cattaneo, Jansson and Ma (2020), "Simple local polynomial density estimators", through `rddensity`.
"""

import math
from typing import Any

import numpy as np

from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.discontinuity.extras import INSTALL, call, installed
from effectflow.designs.discontinuity.figures import density_chart
from effectflow.designs.discontinuity.wording import SIGNIFICANCE, chance_against
from effectflow.inference.intervals import p_value
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample

# The library's own floor of 23 distinct scores a side stretches its cubic over the whole range of
# a coarse score, and a smooth histogram is then rejected. Without ties the floor never binds.
_FEWEST_SCORES = 7
_FEWEST_ROWS = 23  # the library's floor on the rows in each side's window


def density_test(sample: Sample, rule: Rule) -> Findings:
    """The test, or why it was not run, and the score's histogram."""
    score, name = _independent_scores(sample), sample.names["score"]
    found = _test(score, rule)
    chart = density_chart(sample.roles["score"], rule, name)
    return Findings({"density_test": found}, (_check(found, name),), (chart,))


def _check(found: dict[str, Any], name: str) -> Check:
    if "not_run" in found:
        return Check.not_run(code="density_jump", reason=found["not_run"])
    return Check.judged(
        code="density_jump",
        doubt=found["p_value"] < SIGNIFICANCE,
        detail=f"The test for a jump in the density of {quoted(name)} at the cutoff gives "
        f"{chance_against(found['p_value'])}.",
        remedy=f"The density is {'higher' if found['statistic'] > 0 else 'lower'} just above the "
        "cutoff than just below it. If people can place themselves on one side, the sides are not "
        "comparable. Look at the histogram, and check how the score was recorded and which rows "
        "are missing.",
    )


def _independent_scores(sample: Sample) -> Floats:
    """Each row's score, or each cluster's if the score belongs to the cluster."""
    score = sample.roles["score"]
    if not sample.clustered:
        return score
    own = score[np.unique(sample.clusters, return_index=True)[1]]
    # Clusters that are just the values of a gridded score would hide its histogram.
    gaps = np.diff(np.sort(own))
    gridded = gaps.min() > 0.5 * np.median(gaps)
    return own if np.array_equal(own[sample.clusters], score) and not gridded else score


def _test(score: Floats, rule: Rule) -> dict[str, Any]:
    if not installed("rddensity"):
        return {"not_run": f"It needs the rddensity package. {INSTALL}"}
    treated = int(rule.assigned(score).sum())
    if min(treated, len(score) - treated) < _FEWEST_ROWS:
        counts = f"{treated:,} treated and {len(score) - treated:,} untreated"
        return {"not_run": f"It needs {_FEWEST_ROWS} scores on each side, and has {counts}."}
    # The library counts a score at the cutoff as above it. Where the rule doesn't, turn the axis.
    turn = -1 if rule.treated in ("above", "at_or_below") and rule.cutoff in score else 1
    try:
        scaled = turn * (score - rule.cutoff) / score.std()
        output = call("rddensity", "rddensity", scaled, nUniqueMin=_FEWEST_SCORES, bino_flag=False)
    except Exception as error:  # the library raises the base class
        return {"not_run": f"rddensity could not fit these scores: {error}"}
    statistic = turn * float(output.test["t_jk"])
    if not math.isfinite(statistic):
        return {"not_run": "There are too few distinct scores near the cutoff."}
    return {"statistic": statistic, "p_value": p_value(statistic)}
