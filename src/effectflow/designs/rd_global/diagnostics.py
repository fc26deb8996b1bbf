"""The checks that `rd_global` shares with `rd_local`, and the local estimate beside its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from effectflow.designs.discontinuity.balance import Balance
from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.discontinuity.figures import Binned
from effectflow.designs.discontinuity.sides import split_sides
from effectflow.designs.discontinuity.trials import Trial, attempt, sensitivity_findings
from effectflow.designs.discontinuity.wording import SIGNIFICANCE, chance_against
from effectflow.designs.rd_global.final import final
from effectflow.designs.rd_global.noise import Serial
from effectflow.designs.rd_global.nuisances import nuisance
from effectflow.designs.rd_global.problem import Problem
from effectflow.designs.rd_global.rotation import FirstStage, Tuning
from effectflow.designs.rd_local import refits, textbook
from effectflow.designs.rd_local.diagnostics import binned_means
from effectflow.designs.rd_local.final import LocalFit, default_fit
from effectflow.inference.intervals import p_value
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate, Findings, Fit
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.scores.folds import Folds

TRIMS = (0.9, 0.95, 1.0)


def local_fit(sample: Sample, rule: Rule, small_sample: bool) -> LocalFit | str:
    """What `rd_local` gives for the same study, or why it refuses."""
    try:
        return default_fit(sample, split_sides(sample, rule), small_sample)
    except InputError as error:
        return str(error)


def compare(fit: Fit, local: LocalFit | str) -> Findings:
    """The local estimate's row, and a test of its difference that allows for its worst bias."""
    if isinstance(local, str):
        skipped = Check.not_run(code="local_disagrees", reason=f"No local estimate. {local}")
        return Findings({"local_estimate": {"not_run": local}}, (skipped,))
    own, near = fit.estimates[0], replace(local.estimates[0], name="rd_local")
    error = float(np.linalg.norm(fit.influence[:, 0] - local.influence[:, 0]))
    freedom = min(own.degrees_of_freedom, near.degrees_of_freedom)
    chance = p_value((own.value - near.value) / error, near.max_bias / error, freedom)
    tuning = ("bandwidth", "curvature", "max_bias", "selected")
    found = {
        "local_estimate": {key: local.findings.diagnostics[key] for key in tuning},
        "local_difference_p_value": chance,
    }
    check = Check.judged(
        code="local_disagrees",
        doubt=chance < SIGNIFICANCE,
        detail=f"The estimate is {own.value:.4g} and the local estimate is {near.value:.4g}; a "
        f"test that they agree gives {chance_against(chance)}.",
        remedy="The model may not hold. Follow any doubt that its own checks raise, or report "
        "design: rd_local, which assumes less.",
    )
    return Findings(found, (check,), estimates=(near,))


def local_chart(sample: Sample, rule: Rule, local: LocalFit | str) -> list[Binned]:
    """The outcome near the cutoff, with the local fit."""
    if isinstance(local, str):
        return []
    return binned_means(sample, split_sides(sample, rule), local)


def textbook_fits(sample: Sample, rule: Rule, local: LocalFit | str) -> textbook.Textbook | None:
    """What most papers would report, if there are rows enough near the cutoff."""
    if isinstance(local, str):
        return None
    return textbook.fits(sample, split_sides(sample, rule), local, None)


def balance(sample: Sample, rule: Rule, local: LocalFit | str) -> Balance:
    """Each covariate's jump, at the local estimate's bandwidth."""
    if isinstance(local, str):
        return Balance(not_run=local)
    return refits.balance(sample, split_sides(sample, rule), local)


def over_setting(
    setting: str,
    sample: Sample,
    problem: Problem,
    folds: Folds,
    tuning: Tuning,
    earlier: Sequence[Sequence[FirstStage]],
    fit: Fit,
    serial: Serial,
    small_sample: bool,
) -> list[Trial]:
    """The estimate at other values of "knots" or of "trim", on the same splits."""
    if setting == "knots":
        counts = {-(-tuning.intervals // 2), tuning.intervals, 2 * tuning.intervals}
        tunings: dict[float, Tuning] = {n: replace(tuning, intervals=n) for n in counts}
    else:
        tunings = {trim: replace(tuning, trim=trim) for trim in {tuning.trim, *TRIMS}}

    def at(value: float) -> Estimate:
        if tunings[value] == tuning:
            return fit.estimates[0]
        nuisances = [nuisance(problem, folds, k, tunings[value], earlier[k]) for k in range(3)]
        return final(sample, problem, folds, nuisances, serial, small_sample).estimates[0]

    return [attempt(value, at) for value in sorted(tunings)]


def read_setting(setting: str, trials: Sequence[Trial], used: float, level: float) -> Findings:
    """The result across one setting's values."""
    advice = "An estimate that moves by more than its error leans on the spline's shape."
    return sensitivity_findings(setting, trials, used, level, advice)
