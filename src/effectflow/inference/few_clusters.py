"""Whether there are enough clusters for the interval to be trusted."""

import math

from effectflow.inference.errors import cluster_sums
from effectflow.inference.small_sample import Correction
from effectflow.numerics.linear import effective_size
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample

FEW_UNCORRECTED = 30
FEW = 10
FEW_IN_A_CELL = 3.0


def cluster_findings(sample: Sample, correction: Correction) -> Findings:
    """The headline's degrees of freedom and effective clusters, with the check on clusters.

    A panel's units are its clusters, unless the study names others.
    """
    if (column := sample.names.get("cluster", sample.names.get("unit"))) is None:
        return Findings(correction.diagnostics)
    sizes = cluster_sums(sample.weights, sample.independent)
    found = f"{quoted(column)} has {len(sizes):,} clusters"
    if math.isfinite(correction.degrees_of_freedom):
        check = _corrected(found, len(sizes), correction.effective_clusters)
    else:
        check = _uncorrected(
            found, len(sizes), effective_size(sizes), correction.effective_clusters
        )
    return Findings(correction.diagnostics, (check,))


def _corrected(found: str, count: int, effective: float) -> Check:
    effective = round(effective, 1)
    return Check.judged(
        code="few_clusters",
        doubt=count < FEW or effective <= FEW_IN_A_CELL,
        detail=f"{found}, worth {effective:,.1f} of equal size in the thinnest group; the "
        f"correction wants at least {FEW} in all, and more than {FEW_IN_A_CELL:.0f} in each group.",
        remedy="The interval is widened for this, but with so few it holds only if the clusters' "
        "shocks are roughly normal and alike in size. Add clusters if you can.",
    )


def _uncorrected(found: str, count: int, effective: float, thinnest: float) -> Check:
    effective, thinnest = round(effective, 1), round(thinnest, 1)
    return Check.judged(
        code="few_clusters",
        doubt=count < FEW_UNCORRECTED or effective < FEW_UNCORRECTED / 2 or thinnest < FEW,
        detail=f"{found}, worth {effective:,.1f} of equal size, and {thinnest:,.1f} in the "
        f"thinnest group; an uncorrected interval wants at least {FEW_UNCORRECTED}, worth "
        f"{FEW_UNCORRECTED // 2}, and {FEW} in each group.",
        remedy="With so few, intervals are too short. Set small_sample: true, or read them as a "
        "lower bound on the uncertainty.",
    )
