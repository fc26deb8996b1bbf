"""The final stage of `rd_local`: the fit at the cutoff, on the selected terms."""

from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.discontinuity.sides import Sides
from effectflow.designs.discontinuity.window import Window
from effectflow.designs.rd_local import honest, robust
from effectflow.designs.rd_local.findings import final_findings
from effectflow.designs.rd_local.first_stage import set_findings
from effectflow.designs.rd_local.nuisances import Choice, Selected, pilot_and_selection, problem_of
from effectflow.designs.rd_local.problem import Local, Method, Problem
from effectflow.designs.rd_local.rare import with_rare_events
from effectflow.inference.errors import cluster_sums
from effectflow.schemas.fits import Findings, Fit, merged
from effectflow.schemas.rd_local import Selection
from effectflow.schemas.sample import Sample


@dataclass(frozen=True)
class LocalFit(Fit):
    """The fit, with what its diagnostics need to repeat it."""

    local: Local
    selected: Selected
    pilot: float | None
    rule: Rule

    @property
    def bandwidth(self) -> float:
        assert self.local.method.bandwidth is not None
        return self.local.method.bandwidth


def estimate(problem: Problem, method: Method, pilot: float | None = None) -> Local:
    """A local estimate, under the method's kind of inference."""
    return (robust if method.robust else honest).estimate(problem, method, pilot)


def final(
    sample: Sample,
    sides: Sides,
    pilot: float | None,
    selected: Selected,
    method: Method,
    rule: Selection,
) -> LocalFit:
    """Choose the bandwidth again for the adjusted outcome, and fit the post-Lasso regression."""
    problem = problem_of(sample, sides, selected)
    local, events = with_rare_events(sample, sides, estimate(problem, method, pilot))
    influence, weights = np.zeros((2, sample.n))
    influence[local.rows], weights[local.rows] = local.influence, local.weights
    findings = final_findings(sample, problem, local, rule, method.curvature is None)
    if pilot is not None:
        extra = {"pilot_bandwidth": pilot, "candidates": selected.candidates}
        if selected.learned is not None:
            extra["learner_gain"] = _learner_gain(sample, sides, selected, local)
        findings = replace(findings, diagnostics={**findings.diagnostics, **extra})
    checks = list(selected.nested.checks())
    if selected.absorbed is not None:
        findings = merged(findings, Findings({"absorbed": selected.absorbed.names}))
        checks = [max([selected.absorbed.check(), *checks], key=lambda c: c.verdict == "doubt")]
    return LocalFit(
        local.estimates,
        cluster_sums(influence, sample.clusters)[:, None],
        merged(findings, events, Findings(checks=tuple(checks))),
        local,
        selected,
        pilot,
        sides.rule,
        rows={"influence": influence, "weight": weights},
    )


def _learner_gain(sample: Sample, sides: Sides, selected: Selected, local: Local) -> float:
    """The share of the outcome's variance in the window that is left by the linear terms, and
    that the learner's predictions remove."""
    assert local.method.bandwidth is not None
    window = Window(sides, local.method.bandwidth, local.method.kernel, local.method.degree)
    left, linear = (
        window.project(problem_of(sample, sides, terms).adjustment(window)[1][0])
        for terms in (selected, replace(selected, learned=None))
    )
    return 1 - float(left @ left / (linear @ linear))


def read_set(fit: LocalFit, level: float) -> Findings:
    """The pieces of a fuzzy design's set, at the confidence level."""
    assert fit.local.ratio is not None
    return set_findings(fit.local.ratio, level)


def default_fit(sample: Sample, sides: Sides, small_sample: bool = True) -> LocalFit:
    """All the stages in one call, with default settings."""
    method, choice = Method(small_sample=small_sample), Choice()
    bandwidth, selected = pilot_and_selection(sample, sides, method, choice)
    return final(sample, sides, bandwidth, selected, method, choice.rule)
