"""A Monte Carlo study as stages: a named scenario's, or that of a user's own study."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from effectflow.analysis.pipeline import checked, prepare
from effectflow.analysis.studies import load_study, parse_settings
from effectflow.designs.scenarios import get_scenario
from effectflow.inference.bootstrap import chunks
from effectflow.readers.sources import Snapshot
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.layout import IDENTIFIERS
from effectflow.schemas.plain import plain
from effectflow.schemas.results import StudyWarning
from effectflow.schemas.settings import Settings
from effectflow.schemas.simulation import SimulationRecord, SimulationSummary
from effectflow.schemas.study import Study
from effectflow.simulation import montecarlo, rehearsal
from effectflow.stages import Runner, Stage

MAX_REPLICATIONS = 100_000
_CHUNK, _MOST_CHUNKS = 25, 100
_DEFINE_THE_EFFECT = {
    "design",
    "outcome",
    "estimand",
    "where",
    "weights",
    "score",
    "cutoff",
    "frequency",
}
_DEFINE_THE_EFFECT |= {"treated", "kink", "treatment", "treated_level", "group", "period", "after"}
_QUICK = {"bootstrap": 0, "diagnostics": False}


@dataclass(frozen=True)
class Request:
    """What to simulate. `study` is None for a named scenario."""

    name: str
    settings: Settings
    replications: int
    rows: int | None = None
    effect: float | None = None
    study: Study | None = None


def is_study(target: str) -> bool:
    """Whether a target is a study file rather than a scenario's name."""
    return target.lower().endswith((".yaml", ".yml")) or Path(target).is_file()


def request(
    target: str,
    overrides: Mapping[str, Any],
    replications: int,
    rows: int | None,
    effect: float | None,
) -> Request:
    """Check a request. The bootstrap and the diagnostics are off unless overrides turn them on."""
    if not 2 <= replications <= MAX_REPLICATIONS:
        raise InputError(f"The replications must number from 2 to {MAX_REPLICATIONS:,}.")
    if not is_study(target):
        scenario = get_scenario(target)
        if effect is not None:
            raise InputError(f"The scenario {target!r} has its own effect. Leave out --effect.")
        settings = parse_settings({**scenario.settings, **_QUICK, **overrides})
        roles = settings.design_roles().items()
        fixed = _DEFINE_THE_EFFECT | {name for name, role in roles if role.kind not in IDENTIFIERS}
        if moved := [key for key in overrides if key.partition(".")[0] in fixed]:
            raise InputError(
                f"Changing {listing(moved)} would change the true effect of {target!r}. Leave "
                "that out, or choose another scenario."
            )
        return Request(target, settings, replications, rows or scenario.rows)
    if rows is not None:
        raise InputError("A study is simulated on its own rows. Leave out --rows.")
    if effect is not None and not math.isfinite(effect):
        raise InputError("--effect must be a finite number.")
    study = load_study(target, {**_QUICK, **overrides})
    if study.header.sweep:
        raise InputError("A sweep has many variants. Simulate one: add --set sweep=null.")
    if study.header.specifications:
        raise InputError(
            "Simulate one specification: add --set specifications=null, and its changes."
        )
    return Request(study.name, study.settings, replications, effect=effect, study=study)


def _replicate(
    runner: Runner, count: int, function: Callable[..., Any], *arguments: Any
) -> list[montecarlo.Replication]:
    bounds = chunks(count, _CHUNK, _MOST_CHUNKS)
    stages = [Stage("simulate", f"{a + 1}-{b}", function, *arguments, a, b) for a, b in bounds]
    return [item for chunk in runner.run(stages) for item in chunk]


def of_scenario(runner: Runner, asked: Request) -> SimulationRecord:
    """Simulate a named scenario."""
    scenario, arguments = get_scenario(asked.name), (asked.name, asked.rows, asked.settings)
    done = _replicate(runner, asked.replications, montecarlo.replicate_scenario, *arguments)
    summary = montecarlo.summarize(done, scenario.truth, asked.settings.level)
    return _record(asked, summary, description=scenario.description, n=asked.rows)


def of_study(runner: Runner, asked: Request, snapshot: Snapshot) -> SimulationRecord:
    """Simulate a user's study."""
    settings = asked.settings
    if snapshot.partitioned:
        raise InputError(
            "A simulation can't run with partitioned: true. Remove that, and select rows that fit "
            "in memory with 'where'."
        )
    data = prepare(runner, snapshot, settings)
    data, settings = checked(data, settings.unlabelled()), settings.unlabelled()
    world = Stage("nuisance", "outcome model", rehearsal.fit_world, data, settings, asked.effect)
    effect = runner.run([world])[0].effect
    done = _replicate(runner, asked.replications, rehearsal.rehearse, data, world, settings)
    return _record(
        asked,
        montecarlo.summarize(done, effect, settings.level),
        description=rehearsal.description(settings),
        n=data.sample.n,
        detectable_effect=rehearsal.detectable_effect(done, effect),
    )


def _record(asked: Request, summary: SimulationSummary, **more: Any) -> SimulationRecord:
    described = {"name": asked.name, "settings": plain(asked.settings)}
    return SimulationRecord(**dict(summary), **described, **more, warnings=_warnings(summary))


def _warnings(summary: SimulationSummary) -> tuple[StudyWarning, ...]:
    found = []
    level, coverage = summary.level, summary.estimators[0].coverage.value
    chance = math.sqrt(level * (1 - level) / (summary.replications - summary.refused))
    if coverage < level - max(2.5 * chance, 0.02):
        message = (
            f"The interval covers {coverage:.1%} of the time, and claims {level:.0%}. Don't "
            "report it as it is. Act on the replications' warnings, or use fewer covariates or "
            "more rows or clusters, and simulate again."
        )
        found.append(StudyWarning(code="low_coverage", message=message))
    if summary.refused:
        message = (
            f"{summary.refused:,} of {summary.replications:,} replications were refused, and are "
            "in no figure. The design is near its limits at this size: use more rows."
        )
        found.append(StudyWarning(code="replications_refused", message=message))
    return tuple(found)
