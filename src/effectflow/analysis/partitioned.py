"""What a study in partitions has in the place of the pipeline's steps that read the rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from effectflow.analysis.subgroups import Level, compare, level_of
from effectflow.designs import get_design
from effectflow.designs.protocol import Plan
from effectflow.partitions import plan as planning
from effectflow.partitions.intake import Surveyed, adjusts_by
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample, Subgroups
from effectflow.scores import wording
from effectflow.stages import Stage


def groups_of(data: Surveyed, settings: Any, in_pilot: dict[str, int]) -> dict[str, int]:
    """The sizes of the design's groups among all the rows."""
    recipe = planning.recipe_of(data, settings)
    sizes = planning.arm_sizes(data, recipe) if len(recipe.arms) > 1 else []
    return dict(zip(in_pilot, sizes, strict=True)) if len(sizes) == len(in_pilot) else {}


def plan(data: Surveyed, settings: Any) -> Plan:
    """The design's plan in partitions, with its subgroups."""
    found = planning.plan(data, settings)
    if settings.by is None:
        return found.plan
    used = np.flatnonzero(data.tally["by"]).tolist()
    by = Subgroups(settings.by, np.empty(0, np.intp), tuple(data.levels[code] for code in used))
    outside = data.summary.rows_used - int(data.tally["by"].sum())
    asked = (by, used, outside, found.plan.final.output, settings.level)
    stage = Stage("subgroups", "", _subgroups, *asked, *found.levels)
    return replace(found.plan, summaries=(*found.plan.summaries, stage))


def _subgroups(
    by: Subgroups, codes: Sequence[int], outside: int, whole: Fit, level: float, *job: Any
) -> Findings:
    def attempt(code: int) -> Level | str:
        try:
            fit, clusters = planning.level_fit(*job, code)  # type: ignore[call-arg]
            return level_of(fit, 0, clusters)
        except InputError as error:
            return str(error)

    found = compare(by, [attempt(code) for code in codes], [], whole, level, 0, 0)
    return replace(found, diagnostics={**found.diagnostics, "rows_in_no_subgroup": outside})


def describe(data: Surveyed, sample: Sample, settings: Any) -> Narrative:
    """The design's own effect and assumptions, with the method that partitions have."""
    recipe = planning.recipe_of(data, settings)
    learns = bool(recipe.nuisances and sample.covariates().names)
    sentences = [recipe.method, "The data was read in partitions, whose sums were added up."]
    if learns:
        sentences.append(
            "Each model was a ridge regression on curves and screened pairs of the covariates"
            f"{f' and of {settings.by}' * adjusts_by(settings)}, fitted to all the rows, with "
            f"boosted trees from {sample.n:,} of them, cross-fitted over {settings.folds} folds "
            "(Chernozhukov et al. 2018)."
        )
    if data.clusters and data.summary.clusters is None:
        sentences.append(
            f"The clusters of {sample.names['cluster']} were joined at random into "
            f"{data.clusters:,} groups, by which the errors are clustered."
        )
    told = get_design(settings.design).describe(sample, settings)
    method = " ".join(sentences + wording.errors(sample, settings))
    return told.model_copy(
        update={"method": method, "citations": (wording.CROSS_FITTING,) * learns}
    )
