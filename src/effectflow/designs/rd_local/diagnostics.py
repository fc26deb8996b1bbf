"""The diagnostics of `rd_local`: their stages, and what their estimates mean."""

from collections.abc import Callable, Sequence
from typing import Any

from effectflow.designs.discontinuity.balance import balance_findings
from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.discontinuity.density import density_test
from effectflow.designs.discontinuity.figures import Binned, binned_findings
from effectflow.designs.discontinuity.placebos import placebo_findings
from effectflow.designs.discontinuity.sides import Sides
from effectflow.designs.discontinuity.trials import Trial, sensitivity_findings
from effectflow.designs.discontinuity.window import Window
from effectflow.designs.discontinuity.wording import SIGNIFICANCE, chance_against, rounded_up
from effectflow.designs.rd_local import heaps, refits, shocks, textbook
from effectflow.designs.rd_local.covariates.terms import has_covariates
from effectflow.designs.rd_local.final import LocalFit
from effectflow.designs.rd_local.nuisances import problem_of
from effectflow.designs.rd_local.problem import Method
from effectflow.inference.intervals import analytic_row
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import mention
from effectflow.schemas.rd_local import RDLocalSettings
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.stages import Stage


def diagnostic_stages(
    sample: Sample,
    settings: RDLocalSettings,
    sides: Sides,
    pilot: float | None,
    final: LocalFit,
) -> list[Stage[Findings]]:
    """Each check is a stage that fits, then a light one that reads it at the study's level."""
    method, level, fitted = Method.of(settings), settings.level, (sample, sides, final)
    rule = Rule.of(settings)

    def check(
        name: str, read: Callable[..., Findings], refit: Callable[..., Any], *arguments: Any
    ) -> Stage[Findings]:
        trials = Stage("diagnostics", name, refit, *arguments).output
        return Stage("diagnostics", f"read {name}", read, trials, final, level)

    plots = Stage("diagnostics", "binned means", binned_means, *fitted).output
    stages = [
        Stage("diagnostics", "read binned means", binned_findings, plots, level),
        Stage("diagnostics", "density", density_test, sample.without_outcome(), rule),
        Stage("diagnostics", "heaps", heaps.heap_findings, *fitted, _conditions(settings)),
    ]
    if rule.dated:
        stages.append(Stage("diagnostics", "shared shocks", shocks.shock_findings, *fitted))
    if pilot is not None:
        changes = Stage("diagnostics", "balance", refits.balance, *fitted).output
        unadjusted = (refits.without_covariates, sample, sides, method, pilot)
        stages.append(Stage("diagnostics", "read balance", balance_findings, changes, level))
        stages.append(check("no covariates", read_unadjusted, *unadjusted))
    if not method.robust:
        stages.append(check("curvatures", read_curvatures, refits.over_curvatures, *fitted, method))
        usual = Stage("diagnostics", "textbook", textbook.fits, *fitted, method.bandwidth).output
        stages.append(Stage("diagnostics", "read textbook", textbook.findings, usual, level))
    return [
        *stages,
        check("bandwidths", read_bandwidths, refits.over_bandwidths, *fitted),
        check("placebo cutoffs", read_placebos, refits.placebos, *fitted, method),
        check("doughnut", read_doughnut, refits.doughnut, *fitted),
    ]


def _conditions(settings: RDLocalSettings) -> dict[str, dict[str, Any]]:
    return {
        column: condition.model_dump(mode="json", exclude_none=True)
        for column, condition in settings.where.items()
    }


def skippable(sample: Sample, settings: RDLocalSettings) -> tuple[str, ...]:
    """The codes of the checks that those stages make."""
    return (
        "density_jump",
        "heaps",
        *(["shared_shocks"] if Rule.of(settings).dated else []),
        *(["covariate_jump"] if has_covariates(sample) else []),
        "placebo_effect",
        "doughnut_shift",
    )


def binned_means(sample: Sample, sides: Sides, fit: LocalFit) -> list[Binned]:
    """The outcome, and any treatment, less the covariates' part, around the cutoff."""
    problem, method = problem_of(sample, sides, fit.selected), fit.local.method
    window = Window(sides, fit.bandwidth, method.kernel, method.degree)
    targets, suffix = problem.targets, ""
    if len(problem.terms):
        part = problem.terms.combine(fit.local.adjustment.coefficients)
        targets = targets - part + part[:, window.rows].mean(axis=1, keepdims=True)
        suffix = ", adjusted for covariates"
    score = mention(sample.names["score"])
    return [
        Binned.of(role, window, values, score, mention(sample.names[role]) + suffix)
        for role, values in zip(("outcome", "treatment"), targets, strict=False)
    ]


def read_unadjusted(trial: Trial, fit: LocalFit, level: float) -> Findings:
    """The estimate without covariates, and the share of its interval that they remove."""
    found = {"without_covariates": trial.entry("bandwidth", level)}
    if trial.estimate is None:
        return Findings(found)
    before, after = (analytic_row(one, level) for one in (trial.estimate, fit.local.headline))
    ratio = (after.conf_high - after.conf_low) / (before.conf_high - before.conf_low)
    return Findings({**found, "interval_shortening": 1 - ratio})


def read_bandwidths(trials: Sequence[Trial], fit: LocalFit, level: float) -> Findings:
    """The result across bandwidths."""
    advice = "An estimate that drifts out of the narrower windows' intervals is biased."
    return sensitivity_findings("bandwidth", trials, fit.bandwidth, level, advice)


def read_curvatures(trials: Sequence[Trial], fit: LocalFit, level: float) -> Findings:
    """The result across curvature bounds."""
    assert fit.local.method.curvature is not None
    advice = "The data cannot confirm a bound, so trust a conclusion that holds at larger ones."
    return sensitivity_findings("curvature", trials, fit.local.method.curvature[0], level, advice)


def read_placebos(trials: Sequence[Trial], fit: LocalFit, level: float) -> Findings:
    """The changes at false cutoffs."""
    change = "a smaller 'bandwidth'" if fit.local.method.robust else "a larger 'curvature'"
    remedy = (
        "No treatment starts there, so the outcome's mean may be less smooth than the interval "
        f"assumes. Check for another rule at that score, and try {change}."
    )
    return placebo_findings(trials, fit.rule, level, remedy)


def read_doughnut(doughnut: refits.Doughnut, fit: LocalFit, level: float) -> Findings:
    """The estimate without the rows nearest the cutoff, and whether they drive the result."""
    entry, chance = doughnut.trial.entry("radius", level), doughnut.difference_p_value
    if chance is None:
        check = Check.not_run(code="doughnut_shift", reason=entry["not_run"])
        return Findings({"doughnut": entry}, (check,))
    check = Check.judged(
        code="doughnut_shift",
        doubt=chance < SIGNIFICANCE,
        detail=f"Without the rows within {fit.rule.length(entry['radius'], 4)} of the cutoff, the "
        f"estimate moves from {fit.local.headline.value:.4g} to {entry['estimate']:.4g} "
        f"({chance_against(chance)}).",
        remedy="Those rows drive the result. Check them for heaping or sorting, and if they are "
        f"suspect, leave them out with `doughnut: {rounded_up(entry['radius'])}`.",
    )
    return Findings({"doughnut": {**entry, "difference_p_value": chance}}, (check,))
