"""The setting `by`: the effect at each level of a column, in any design."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from effectflow.analysis.differences import level_differences
from effectflow.analysis.runner import LocalRunner
from effectflow.designs import get_design
from effectflow.designs.protocol import Plan
from effectflow.inference.intervals import analytic_row
from effectflow.inference.multiplicity import holm
from effectflow.inference.subgroups import Subgroup, equality_p_value
from effectflow.schemas.arrays import Ints
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.fits import Findings, Fit, merged
from effectflow.schemas.naming import mention, quoted
from effectflow.schemas.results import Check, Row
from effectflow.schemas.sample import Sample, Subgroups, Validated
from effectflow.schemas.settings import Settings
from effectflow.scores.crossfit import Learning, Predictions
from effectflow.stages import Stage, in_order
from effectflow.validation.subsets import subset

# A level's fit reads none of these, so they are kept out of its cache key.
_UNREAD = {"level": 0.95, "bootstrap": 0, "diagnostics": False, "planned_rows": None, "by": None}
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Level:
    """One level's fit: its rows, its estimate, and the codes of its own warnings."""

    n: int
    subgroup: Subgroup
    doubts: tuple[str, ...]
    course: Mapping[float | None, Subgroup] = field(default_factory=dict)


def adjusted_plan(data: Validated, settings: Settings) -> Plan:
    """The design's plan, in which any cross-fitted models adjust within the levels of `by`."""
    design, sample = get_design(settings.design), data.sample
    plan = design.plan(sample, settings)
    if data.subgroups is None or not plan.confounded:
        return plan
    if _models(plan):
        sets = sample.covariate_sets.items()
        marked = {name: replace(own, subgroups=data.subgroups.codes) for name, own in sets}
        plan = design.plan(replace(sample, covariate_sets=marked), settings)
    # Fixed effects and plain means are the same in every level, so levels can't share them.
    shared = _models(plan) and not any(own.absorbed for own in sample.covariate_sets.values())
    return plan if shared else replace(plan, within=None)


def _models(plan: Plan) -> list[Any]:
    return [stage.output for stage in in_order([plan.final]) if isinstance(stage, Learning)]


def subgroup_stage(data: Validated, settings: Settings, plan: Plan) -> Stage[Findings]:
    """A stage for each level, and one that compares them."""
    assert data.subgroups is not None
    levels, alone = [], settings.model_copy(update=_UNREAD)
    common = data.subgroups.codes < 0
    common &= plan.common() if plan.common and common.any() else False
    for code in range(len(data.subgroups.levels)):
        name, rows = f"level {code + 1}", np.flatnonzero((data.subgroups.codes == code) | common)
        if plan.within is None or len(data.subgroups.levels) < plan.within_from:
            levels.append(Stage("subgroups", name, own_study, data.sample, rows, alone).output)
        else:
            stage = plan.within(rows)
            job: tuple[Any, ...] = (len(rows), stage.function, *stage.arguments)
            levels.append(Stage("subgroups", name, shared_models, *job).output)
    rest = (plan.final.output, settings.level, settings.seed, int(common.sum()))
    return Stage("subgroups", "", compare, data.subgroups, levels, _models(plan), *rest)


def own_study(sample: Sample, rows: Ints, settings: Settings) -> Level | str:
    """The whole estimator on a level's rows, or why it can't run on them."""
    design = get_design(settings.design)
    try:
        part, rows = subset(sample, rows, settings.layout())
        design.check(part, settings)
        plan = design.plan(part, settings)
        [fit] = LocalRunner(1).run([plan.final])
        clusters = np.zeros(len(fit.influence), dtype=np.intp)
        listed = part.independent < len(clusters)
        clusters[part.independent[listed]] = sample.independent[rows][listed]
        level = level_of(fit, part.n, clusters)
        if plan.courses is None:
            return level
        course = {time: own.renumbered(clusters) for time, own in plan.courses(fit).items()}
        return replace(level, subgroup=course.get(None, level.subgroup), course=course)
    except InputError as error:
        return str(error)


def shared_models(rows: int, function: Callable[..., Fit], *arguments: Any) -> Level | str:
    """A level's estimate from the whole sample's models, or why it has none."""
    try:
        fit = function(*arguments)
        return level_of(fit, rows, np.arange(len(fit.influence)))
    except InputError as error:
        return str(error)


def level_of(fit: Fit, rows: int, clusters: Ints) -> Level:
    headline, influence = fit.estimates[0], fit.influence[:, 0]
    analytic_row(headline, 0.95)  # refuses an estimate without an error
    if fit.lone:
        influence = influence / np.linalg.norm(influence)
        influence[list(fit.lone)] = 0
    used = np.flatnonzero(influence)
    doubts = tuple(dict.fromkeys(warning.code for warning in fit.findings.warnings))
    subgroup = Subgroup(headline, used, influence[used], fit.lone).renumbered(clusters)
    return Level(fit.rows_used or rows, subgroup, doubts)


def compare(
    by: Subgroups,
    fits: Sequence[Level | str],
    models: Sequence[Any],
    whole: Fit,
    level: float,
    seed: int,
    common: int,
) -> Findings:
    """The table of levels, the test that their effects are equal, and the forest plot.

    `common` counts the rows without a level that serve all of them.
    """
    named = dict(zip(by.levels, fits, strict=True))
    done = {name: fit for name, fit in named.items() if isinstance(fit, Level)}
    left_out = {name: fit for name, fit in named.items() if isinstance(fit, str)}
    rows = {name: analytic_row(fit.subgroup.estimate, level) for name, fit in done.items()}
    adjusted = holm([row.p_value for row in rows.values()]) if rows else []
    table = [
        {"level": name, "n": fit.n, **rows[name].model_dump(exclude={"estimator"})}
        | {"p_adjusted": p_adjusted, "warnings": list(fit.doubts)}
        for (name, fit), p_adjusted in zip(done.items(), adjusted, strict=True)
    ]
    p_value = equality_p_value([fit.subgroup for fit in done.values()])
    diagnostics = {
        "subgroups": table,
        "subgroup_p_value": p_value,
        "subgroup_verdict": _verdict(mention(by.column), len(done), p_value, level),
        "subgroups_left_out": [{"level": name, "reason": why} for name, why in left_out.items()],
        "rows_in_no_subgroup": int((by.codes < 0).sum()) - common,
    }
    checks = (_left_out_check(by, left_out), *_own_doubts(by.column, done, whole))
    charts = (_forest(by.column, rows, whole.estimates[0].value),) if rows else ()
    remark = (
        f"The {common:,} untreated rows with no {mention(by.column)} are compared with every level."
    )
    found = Findings(diagnostics, checks, charts, remarks=(remark,) * bool(common))
    courses = {name: fit.course for name, fit in done.items() if fit.course}
    headline = _of_headline(by, list(done.values()), models, whole, level)
    return merged(found, headline, level_differences(by.column, courses, level, seed))


def _verdict(column: str, count: int, p_value: float | None, level: float) -> str:
    if p_value is None:
        reason = "fewer than two have an estimate" if count < 2 else "they have too little data"
        return f"The levels of {column} can't be tested for equal effects: {reason}."
    shown = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
    if p_value < 1 - level:
        return f"The effect differs between the {count} levels of {column} ({shown})."
    return f"The effects at the {count} levels of {column} differ by no more than chance ({shown})."


def _left_out_check(by: Subgroups, left_out: dict[str, str]) -> Check:
    count = len(by.levels)
    names = f"; {listing(left_out, len(left_out))} had too little data" if left_out else ""
    first = next(iter(left_out), "")
    return Check.judged(
        code="subgroups_left_out",
        doubt=left_out,
        detail=f"{count - len(left_out)} of the {count} levels of {quoted(by.column)} have an "
        f"estimate{names}.",
        remedy=f"Their rows count in the headline only. Merge small levels. For {first!r}: "
        f"{left_out.get(first)}",
    )


def _of_headline(
    by: Subgroups, levels: Sequence[Level], models: Sequence[Any], whole: Fit, level: float
) -> Findings:
    """Whether the headline adjusts within the levels, and whether it lies among their effects, as
    an average of them must."""
    column, headline = by.column, analytic_row(whole.estimates[0], level)
    apart = any(isinstance(found, Predictions) and found.apart for found in models)
    remarks = (
        f"It also adjusts within the levels of {mention(column)}, which predicts better.",
    ) * apart
    rows = whole.rows_used or len(by.codes)
    if len(levels) < 2 or sum(fit.n for fit in levels) < _NEARLY_ALL * rows:
        return Findings(remarks=remarks)
    low, high = (end(fit.subgroup.estimate.value for fit in levels) for end in (min, max))
    check = Check.judged(
        code="confounded_by_subgroup",
        doubt=headline.conf_low > high or headline.conf_high < low,
        detail=f"The estimates at the levels of {quoted(column)} run from {low:.3g} to {high:.3g}, "
        f"and the headline's interval, which should meet them, from {headline.conf_low:.3g} to "
        f"{headline.conf_high:.3g}.",
        remedy="The levels adjust for something that the headline doesn't (Simpson's paradox). If "
        f"{column!r} was fixed before the treatment, trust the levels, and add it to 'covariates', "
        "with the learner auto or with its products with the others.",
    )
    return Findings(checks=(check,), remarks=remarks)


def _own_doubts(column: str, done: dict[str, Level], whole: Fit) -> list[Check]:
    """The final stage's warnings that a level has, and the whole sample has not."""
    known = {warning.code for warning in whole.findings.warnings}
    own = {name: [c for c in fit.doubts if c not in known] for name, fit in done.items()}
    listed = [f"{name!r} ({', '.join(codes)})" for name, codes in own.items() if codes]
    named = f": {'; '.join(listed[:5])}" if listed else ""
    check = Check.judged(
        code="subgroup_doubts",
        doubt=listed,
        detail=f"{len(listed)} of the {len(done)} levels of {quoted(column)} with an estimate have "
        f"warnings of their own{named}.",
        remedy="The headline is unaffected. Select a level with 'where' to read its warnings.",
    )
    return [check] if done else []


def _forest(column: str, rows: dict[str, Row], overall: float) -> Chart:
    estimates = Layer(
        kind="points",
        label="Estimate and interval",
        x=range(len(rows)),
        y=[row.estimate for row in rows.values()],
        low=[row.conf_low for row in rows.values()],
        high=[row.conf_high for row in rows.values()],
        open_ended=True,
    )
    rules = (
        Layer(kind="y_rule", label="No effect", y=[0]),
        Layer(kind="y_rule", label="All rows", y=[overall]),
    )
    return Chart(
        name="subgroups",
        title=f"The effect by {mention(column)}",
        caption="Each interval holds on its own, so among many levels a few will miss by chance. "
        "Judge differences by the test of equal effects, not by which intervals include zero.",
        y_label="Estimated effect",
        layers=(estimates, *rules),
        categories=tuple(rows),
        horizontal=True,
    )
