"""The study in words."""

from effectflow.designs.synthetic.jackknife import has_few_controls
from effectflow.designs.synthetic.panel import grid_of, names_of, outline_of
from effectflow.designs.synthetic.placebos import possible
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample
from effectflow.schemas.synthetic import SyntheticSettings

_ARKHANGELSKY = (
    "Arkhangelsky, D., Athey, S., Hirshberg, D. A., Imbens, G. W. and Wager, S. (2021). Synthetic "
    "difference-in-differences. American Economic Review 111(12)."
)


def _intervals(placebos: int, small_sample: bool, few_controls: bool) -> str:
    if not placebos:
        student = ", and Student's t with Satterthwaite's degrees of freedom" * small_sample
        held = "fitted anew without each control" if small_sample and few_controls else "held fixed"
        return f"The interval uses the jackknife over units, with the weights {held}{student}."
    source = f"{placebos:,} placebos, in which controls took the treated units' place"
    if not small_sample:
        return f"Intervals are normal, with the standard deviation of {source}."
    return (
        f"Intervals come from the ranks of {source}, each scaled by the standard deviation of its "
        "own gap before the start."
    )


def describe(sample: Sample, settings: SyntheticSettings) -> Narrative:
    """What was estimated, what it assumes, and how."""
    grid, outcome = grid_of(sample), sample.names["outcome"]
    outline, adjusted = outline_of(sample, grid), bool(sample.covariates().names)
    placebos = min(possible(outline), settings.placebos) * grid.has_placebos(settings.inference)
    who = f"the {grid.treated:,} treated units"
    if grid.treated == 1:
        who = f"{sample.names['unit']} {names_of(sample, grid.units[:1])[0]}"
    staggered = len(outline.cohorts) > 1
    since = "their starts" if staggered else grid.calendar.word(grid.starts[0])
    assumptions = [
        f"Without the treatment, {outcome} in {who} would have kept following the weighted "
        "controls. Nothing else happened to only one side after the start.",
        "The treatment had no effect before it began, and none on the controls.",
        "Relative to their fit before the start, the treated units are as predictable as controls."
        if placebos
        else "The units' shocks are independent, beyond those that the weights balance.",
        *["The treatment did not change the covariates."] * adjusted,
    ]
    method = [
        "Following Arkhangelsky and others (2021), we used synthetic difference-in-differences: "
        f"{grid.controls:,} never-treated units were weighted to match the treated path before the "
        "start, up to a constant, and the earlier periods to match the later ones.",
        *["Each cohort was matched on its own, and counts by its treated cells."] * staggered,
        *["Rows of the same unit and period were averaged."] * bool(grid.extra_rows),
        *[
            "The covariates were first taken out by a regression on the untreated cells, with "
            "fixed effects for units and periods."
        ]
        * adjusted,
        _intervals(placebos, settings.small_sample, has_few_controls(outline)),
    ]
    return Narrative(
        effect=f"The average effect on {outcome} in {who} from {since} on",
        assumptions=tuple(assumptions),
        method=" ".join(method),
        citations=(_ARKHANGELSKY,),
    )
