"""The augmented estimator on data in partitions: any arms, each estimand, and ratios."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from effectflow.designs.ate import estimators, known, readout
from effectflow.designs.ate.checks import needs_no_model
from effectflow.designs.ate.diagnostics import overlap
from effectflow.designs.ate.estimators import Target, arm_names, both, usual_floors
from effectflow.designs.ate.narrative import method_in_sums
from effectflow.designs.ate.pairs import ArmsFit, Pair
from effectflow.learners.training import TINY
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings
from effectflow.schemas.sample import Sample
from effectflow.scores.conclusion import Conclusion
from effectflow.scores.effect import Effect
from effectflow.scores.nuisance import Nuisance
from effectflow.scores.sums import ARM, Averager, Columns, InPartitions, Recipe, Totals
from effectflow.scores.support import unsupported
from effectflow.stages import Stage


@dataclass(frozen=True)
class _Setup:
    """`blank` has the study's names and no rows. `stated` are the settings of a known propensity,
    and `usual` the floors below which a row has no counterpart. `centres` are about the means of
    the outcome and of any denominator, and stand in for their models if they have none."""

    blank: Sample
    target: Target
    usual: tuple[float, ...]
    stated: ATESettings | None
    centres: Mapping[str, float]

    def chances(self, rows: Columns, fitted: Columns) -> Floats:
        """Several arms' chances come from a model for each, and are scaled to sum to 1."""
        shape = len(rows[ARM]), len(self.usual)
        if self.stated is not None:
            found = known.stated_chances(replace(self.blank, roles=rows), self.stated)
            return np.broadcast_to(found, shape)
        if shape[1] == 2:
            return both(fitted["propensity 1"])
        found = np.column_stack([fitted[f"propensity {arm}"] for arm in range(shape[1])]) + TINY
        return found / found.sum(axis=1, keepdims=True)


def _with_arms(count: int, rows: Columns) -> Columns:
    arms = rows["treatment"]
    return {**rows, ARM: arms, **{f"arm {arm}": 1.0 * (arms == arm) for arm in range(count)}}


def _score(setup: _Setup, rows: Columns, fitted: Columns, mean: Averager) -> Mapping[str, Effect]:
    """For each arm's comparison, the level and the weights of the control and of that arm."""
    arms, estimand, raw = (
        rows[ARM].astype(np.intp),
        setup.target.estimand,
        setup.chances(rows, fitted),
    )
    chances, found = setup.target.clipped(raw), dict[str, Effect]()
    for arm in range(1, raw.shape[1]):
        balancing = estimators.balancing_weights(arms, chances, estimand, arm)
        population = estimators.population(arms, chances, estimand, arm)
        size = mean(population)
        for side, own in enumerate((0, arm)):
            weights, levels = balancing * rows[f"arm {own}"], []
            total = found[f"weights {arm} {side}"] = mean(weights)
            found[f"squares {arm} {side}"] = mean(weights**2)
            for role, centre in setup.centres.items():
                model = fitted.get(f"{role} {own}", centre)
                rest = mean(weights * (rows[role] - model)) / total
                levels.append(centre + mean(population * (model - centre)) / size + rest)
            if len(levels) > 1 and not levels[1].value > 0:
                raise InputError(
                    f"The adjusted mean of the denominator {setup.blank.names['denominator']!r} "
                    "is not above zero in every arm, so it has no ratio. Check the column."
                )
            found[f"level {arm} {side}"] = levels[0] / levels[1] if levels[1:] else levels[0]
    counted = 1.0 * (arms > 0) if estimand == "att" else np.ones(len(arms))
    lacking = unsupported(raw, np.array(setup.usual)).any(axis=1)
    found["unmatched"] = mean(counted * lacking) / mean(counted)
    if estimand == "overlap":
        pair, chance = 1.0 * (arms < 2), estimators.within_pair(raw + TINY, 1)
        rate = mean(rows["arm 1"]) / (size := mean(pair))
        found["explained"] = 1 - mean(pair * chance * (1 - chance)) / size / (rate * (1 - rate))
    for arm in range(raw.shape[1] == 2, raw.shape[1]) if setup.stated else ():
        found[f"expected {arm}"] = expected = mean(raw[:, arm])
        found[f"surplus {arm}"] = mean(rows[f"arm {arm}"]) - expected
    return found


def _pair(totals: Totals, arm: int) -> tuple[Pair, Conclusion]:
    levels, weights, squares = (
        [totals.effects[f"{what} {arm} {side}"] for side in (0, 1)]
        for what in ("level", "weights", "squares")
    )
    found = totals.concluded("augmented", totals.weighted(levels[1] - levels[0], *weights))
    low, high = (
        totals.correction(totals.weighted(*own)) for own in zip(levels, weights, strict=True)
    )
    log_ratio, whole = None, totals.counts.sum() * (totals.effective / totals.counts).min()
    if min(level.value for level in levels) > 0:
        log = totals.weighted(levels[1].log() - levels[0].log(), *weights)
        log_ratio = totals.correction(log).estimate("", log.value)
    sizes = [whole * w.value**2 / s.value for w, s in zip(weights, squares, strict=True)]
    sums = found.correction.sums
    return Pair(
        found.estimate,
        (low.estimate("", levels[0].value), high.estimate("", levels[1].value)),
        (sizes[0], sizes[1]),
        log_ratio,
        float(sums @ low.sums / (np.linalg.norm(sums) * low.std_error or np.inf)),
        tuple(warning.code for warning in found.findings.warnings),
    ), found


def _sample_ratio(setup: _Setup, totals: Totals) -> Findings:
    tests = []
    for arm in range(len(totals.names) == 2, len(totals.names)):
        surplus, expected = (totals.effects[f"{key} {arm}"] for key in ("surplus", "expected"))
        statistic = abs(surplus.value) / (totals.correction(surplus).std_error or np.inf)
        tests.append((statistic, "all rows", arm, surplus.value + expected.value, expected.value))
    return known.mismatch(setup.blank.levels["treatment"], tests)


def _report(setup: _Setup, totals: Totals) -> ArmsFit:
    pairs, found = zip(*(_pair(totals, arm) for arm in range(1, len(totals.names))), strict=True)
    blank, target, unmatched = setup.blank, setup.target, totals.effects["unmatched"].value
    if target.estimand == "overlap":
        poor = overlap.explained_check(blank, totals.effects["explained"].value)
    else:
        poor = overlap.unmatched_check(blank, unmatched, setup.usual, target)
    sizes = [pairs[0].sizes[0], *(pair.sizes[1] for pair in pairs)]
    diagnostics = {
        "clip_bounds": [round(bound, 11) for bound in target.bounds],
        "unmatched_share": round(unmatched, 12),
        "effective_sample_size": dict(zip(totals.names, sizes, strict=True)),
    }
    thin = overlap.thin_check(
        totals.names, sizes, [overlap.FEW_EFFECTIVE] * len(sizes), "rows", target
    )
    told = [Findings(diagnostics, (poor, thin))]
    fit = totals.fit(found[0], *told, *([_sample_ratio(setup, totals)] if setup.stated else []))
    units = np.array([own.correction.sums / own.correction.std_error for own in found])
    return ArmsFit(**vars(fit), pairs=pairs, correlations=units @ units.T, chances=np.empty(0))


def _recipe(sample: Sample, settings: ATESettings) -> Recipe:
    names, target = arm_names(sample), Target.of(sample, settings)
    arms, plain = range(len(names)), needs_no_model(sample, settings)
    modelled = {"outcome": sample.outcome, "denominator": sample.roles.get("denominator")}
    centres = {role: float(own.mean()) for role, own in modelled.items() if own is not None}
    nuisances = {
        f"{role} {arm}": Nuisance(role, within={"treatment": arm})
        for role in (() if plain else centres)
        for arm in arms
    }
    for arm in () if target.known else arms[len(names) == 2 :]:
        nuisances[f"propensity {arm}"] = Nuisance(f"arm {arm}", "probability")
    stated = None
    if target.known:
        given = {key: getattr(settings, key) for key in ("known_propensity", "treatment", "where")}
        stated = ATESettings.model_construct(design="ate", outcome="", **given)
    blank = sample.take(np.arange(0))
    setup = _Setup(blank, target, usual_floors(sample, settings.estimand), stated, centres)
    asked = (target, settings.level, settings.planned_rows, settings.seed, target.known or plain)
    seen = replace(sample, covariate_sets={})
    return Recipe(
        nuisances,
        partial(_score, setup),
        partial(_report, setup),
        method_in_sums(sample, settings),
        partial(_with_arms, len(names)),
        names,
        confounded=not target.known,
        skipped=("imbalance",) * (not plain),
        summaries=lambda fit: [Stage("summary", "arms", readout.summarise, seen, fit, *asked)],
    )


PARTITIONS = InPartitions(
    _recipe, ("control_level", "denominator", "estimand", "known_propensity", "clip")
)
