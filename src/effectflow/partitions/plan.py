"""The stages of a study in partitions, from the folds to the final stage, for any design."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from effectflow.designs import get_design
from effectflow.designs.protocol import Plan
from effectflow.partitions import training
from effectflow.partitions.files import summed
from effectflow.partitions.intake import Passes, Surveyed, refuse_unsupported
from effectflow.partitions.models import Models, finished, gathered
from effectflow.partitions.pilot import Pilot
from effectflow.partitions.scoring import Probe, Replay, Shape, probe, sums
from effectflow.partitions.training import Dealing, Derive
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.results import Check
from effectflow.schemas.scores import CrossFitSettings
from effectflow.scores.folds import assign_folds
from effectflow.scores.learning import FEWEST_ROWS, judged
from effectflow.scores.sums import ARM, Recipe, Totals
from effectflow.stages import Stage

Report = Callable[[Totals], Fit]
Sums = Mapping[str, Floats]

_TRIAL = 0.25
_EVEN_ENTRIES = 64
_ONLY_IN_MEMORY = ("summary_rows", "forgotten_cluster")


def recipe_of(data: Surveyed, settings: CrossFitSettings) -> Recipe:
    refuse_unsupported(settings)  # a flow's later steps may bring further settings
    way = get_design(settings.design).partitions
    assert way is not None
    return way.recipe(data.sample, settings)


def arm_sizes(data: Surveyed, recipe: Recipe) -> list[int]:
    """The exact rows in each arm, from the counts of the role whose values make the arms."""
    roles = {"outcome": data.sample.outcome, **data.sample.roles}
    arms = recipe.derive(roles)[ARM].astype(np.intp)
    for role, counts in data.tally["values"].items():
        values, first, codes = np.unique(roles[role], return_index=True, return_inverse=True)
        if np.array_equal(arms[first][codes], arms):
            sizes = [counts[value] for value in values.tolist()]
            return np.bincount(arms[first], sizes).astype(int).tolist()
    return []


def _dealt(pilot: Pilot, derive: Derive, clusters: int, folds: int, seed: int) -> Dealing:
    """Clusters are dealt as in memory, evenly by the arms that the pilot shows in them."""
    if not clusters or folds == 1:
        return Dealing(folds, seed)
    rows, used = pilot.rows, np.flatnonzero(pilot.tally["cluster"])
    arms = derive(rows.roles).get(ARM, np.zeros(len(rows))).astype(np.intp)
    codes = np.r_[np.arange(len(used)), np.searchsorted(used, rows.clusters)]
    dealt = assign_folds(codes, folds, 1, seed, np.r_[np.full(len(used), -1), arms])[0]
    of_cluster = np.zeros(clusters, dtype=np.intp)
    of_cluster[used] = dealt[: len(used)]
    if not all(np.ptp(of_cluster[rows.clusters[arms == arm]]) for arm in np.unique(arms)):
        raise InputError(
            "All the rows of one arm fell in one fold, because they lie in so few clusters, so no "
            "model for them can be fitted on the other folds. Cluster at a finer level."
        )
    return Dealing(folds, seed, of_cluster)


def _trained(
    passes: Passes, recipe: Recipe, dealing: Dealing, parts: Sequence[float]
) -> list[Models]:
    """The models for each part of the rows. All of them share the passes."""
    reader, pilot, nuisances = passes.reader, passes.pilot, recipe.nuisances
    courses, jobs = [], []
    for part in parts:
        tag = ", fewer rows" * (part < 1)
        asked = (reader, pilot, tuple(nuisances.values()), recipe.derive, part)
        courses.append(Stage("nuisance", f"basis{tag}", training.course_of, *asked).output)
        jobs += [(f"{name}{tag}", courses[-1], item) for name, item in nuisances.items()]
    ridges = [
        Stage("nuisance", f"{label}, start", training.start, course, item, pilot, dealing).output
        for label, course, item in jobs
    ]
    for number in range(1, 1 + training.PASSES * bool(jobs)):
        shared = (passes.partitions, reader, dealing, courses, ridges)
        found = summed("nuisance", f"pass {number}", training.gradients, *shared)
        ridges = [
            Stage(
                "nuisance",
                f"{label}, step {number}",
                training.step,
                course,
                ridges[k],
                pilot,
                dealing,
                found,
                k,
            ).output
            for k, (label, course, _) in enumerate(jobs)
        ]
    models = [
        Stage("nuisance", f"{label}, trees", finished, course, ridge, pilot, dealing).output
        for (label, course, _), ridge in zip(jobs, ridges, strict=True)
    ]
    names, count = tuple(nuisances), len(nuisances)
    return [
        Stage(
            "nuisance", "models", gathered, own, dealing, names, models[k * count :][:count]
        ).output
        for k, own in enumerate(courses)
    ]


def _final(replay: Replay, report: Report, found: Probe, out: Sums) -> Fit:
    fit = report(replay.totals(found, out)[0])
    if replay.shape.clusters:
        return fit
    # The multiplier bootstrap of a sum over rows is normal, with this variance.
    even = np.full((_EVEN_ENTRIES, 1), np.linalg.norm(fit.influence[:, 0]) / _EVEN_ENTRIES**0.5)
    return replace(fit, influence=even)


def _learning(replay: Replay, report: Report, found: Probe, out: Sums) -> Findings:
    fit, trial = (report(replay.totals(found, out, 0, course)[0]) for course in (0, 1))
    return judged(fit, ["fewer_rows"], [trial])


def level_fit(
    replay: Replay, report: Report, found: Probe, out: Sums, level: int
) -> tuple[Fit, Ints]:
    """A subgroup's fit, from the models of all the rows; and the cluster of each influence."""
    totals, clusters = replay.totals(found, out, 1 + level)
    return report(totals), clusters


def _not_run(reasons: Mapping[str, str]) -> Findings:
    return Findings(checks=tuple(Check.not_run(code=c, reason=why) for c, why in reasons.items()))


@dataclass(frozen=True)
class PartitionedPlan:
    """A plan, and the first arguments of `level_fit`."""

    plan: Plan
    levels: tuple[Any, ...]


def plan(data: Surveyed, settings: CrossFitSettings) -> PartitionedPlan:
    """Train, score, and add up."""
    recipe, passes = recipe_of(data, settings), data.passes
    assert passes is not None
    learns = bool(recipe.nuisances and data.sample.covariates().names)
    asked = (passes.pilot, recipe.derive, data.clusters, settings.folds if learns else 1)
    dealing = Stage("split", "", _dealt, *asked, settings.seed).output
    checked = learns and recipe.confounded
    tried = checked and settings.diagnostics and data.summary.rows_used >= FEWEST_ROWS
    models = _trained(passes, recipe, dealing, (1.0, _TRIAL)[: 1 + tried])
    found = Stage("final", "probe", probe, recipe.score, models[0], passes.pilot).output
    shape = Shape(len(recipe.arms), data.clusters, len(data.levels))
    shared = (passes.partitions, passes.reader, recipe.score, found, shape, models)
    replay = Replay(recipe.score, shape, recipe.arms, data.sample.names, settings.small_sample)
    job = (replay, recipe.report, found, summed("final", "scores", sums, *shared))
    fit = Stage("final", "", _final, *job)
    skipped = (*_ONLY_IN_MEMORY, *recipe.skipped, *["influential_rows"] * (not data.clusters))
    skipped += ("gaps_follow_treatment",) * bool(data.summary.gaps_flagged)
    reasons = dict.fromkeys(skipped, "With partitioned: true, this is not checked.")
    if checked and settings.diagnostics and not tried:
        reasons["still_learning"] = f"It takes {FEWEST_ROWS:,} rows to try the models on a part."
    summaries = [*recipe.summaries(fit.output), Stage("summary", "skipped", _not_run, reasons)]
    diagnostics = [Stage("diagnostics", "still learning", _learning, *job)] * tried
    whole = Plan(fit, diagnostics, summaries=summaries, skippable=("still_learning",) * checked)
    return PartitionedPlan(whole, job)
