"""The stages of a `synthetic` study, and what each waits for."""

from effectflow.designs.protocol import Plan
from effectflow.designs.synthetic import diagnostics
from effectflow.designs.synthetic.figures import figures
from effectflow.designs.synthetic.final import final
from effectflow.designs.synthetic.jackknife import bootstrap_draws
from effectflow.designs.synthetic.matching import ESTIMATORS, HEADLINE, Launch, match
from effectflow.designs.synthetic.panel import Panel, grid_of, outline_of, panel_of
from effectflow.designs.synthetic.placebos import Placebos, fit_placebos, possible
from effectflow.designs.synthetic.tables import tables
from effectflow.inference.bootstrap import chunks
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import mention
from effectflow.schemas.sample import Sample
from effectflow.schemas.synthetic import SyntheticSettings
from effectflow.stages import Stage, Step


def _launch(panel: Panel) -> Launch:
    return panel.launch


def plan(sample: Sample, settings: SyntheticSettings) -> Plan:
    """Fit the weights and each chunk of placebos side by side, and then put them together."""
    grid, small_sample = grid_of(sample), settings.small_sample
    outline, has_placebos = outline_of(sample, grid), grid.has_placebos(settings.inference)
    calendar = grid.calendar

    def placebos(
        step: Step, label: str, launch: Launch, count: int, estimators: tuple[str, ...]
    ) -> list[list[Placebos]]:
        job = (launch, estimators, settings.placebos, settings.seed)
        bounds = chunks(min(count, settings.placebos)) if has_placebos else []
        return [
            Stage(step, f"{label} {a + 1}-{b}", fit_placebos, *job, a, b).output for a, b in bounds
        ]

    panel = Stage("nuisance", "panel", panel_of, sample).output
    launch = Stage("nuisance", "paths", _launch, panel).output
    matches = Stage("nuisance", "weights", match, launch, ESTIMATORS).output
    fitted = placebos("nuisance", "placebos", launch, possible(outline), ESTIMATORS)
    stage = Stage("final", "", final, sample, panel, matches, fitted, small_sample)
    fit, names = stage.output, (mention(sample.names["outcome"]), mention(sample.names["period"]))

    early: Stage[Findings] = Stage("diagnostics", "false start", diagnostics.no_false_start)
    if start := diagnostics.false_start_of(int(grid.starts[0]), len(calendar)):
        moved = Stage("diagnostics", "backdating", diagnostics.backdated, launch, start).output
        count = possible(diagnostics.backdated(outline, start))
        false = placebos("diagnostics", "backdated placebos", moved, count, HEADLINE)
        test = (moved, false, calendar, small_sample)
        early = Stage("diagnostics", "false start", diagnostics.false_start, *test)
    return Plan(
        stage,
        diagnostics=[
            Stage("diagnostics", "fit", diagnostics.fit_before, fit),
            early,
            Stage("diagnostics", "heavy donors", diagnostics.heavy_donors, fit),
            Stage("diagnostics", "range", diagnostics.donors_range, launch, calendar),
            Stage("diagnostics", "paths", figures, fit, *names, settings.level),
        ],
        resample=None if has_placebos else (bootstrap_draws, (launch,)),
        summaries=[Stage("inference", "tables", tables, fit, settings.level)],
        skippable=diagnostics.CODES,
    )
