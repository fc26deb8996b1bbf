"""Running a study for each date of a period, as it was written."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import count, islice, takewhile
from pathlib import Path
from typing import Any

from effectflow.analysis.studies import load_study
from effectflow.execution.caller import Request, handing_over
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import InputError
from effectflow.schemas.operations import Schedule, as_seconds
from effectflow.schemas.study import Study
from effectflow.service.launch import flow_parameters
from effectflow.service.session import Session
from effectflow.tracking import schedules
from effectflow.tracking.history import finished_dates

MOST_DATES = 10_000
_BATCH = 500


@dataclass(frozen=True)
class Plan:
    """A study's dates, in order. Those that are `ahead` of now are left out."""

    study: Study
    dates: list[AsOf]
    ahead: int


def plan(file: Path, start: str, end: str, every: str | None) -> Plan:
    """The dates from `start` to `end`, both included."""
    study = load_study(file)
    if not study.dated:
        raise InputError(
            f"{file.name} never uses as_of, so every date would give the same result. Use it in "
            "'where', as in {day: {at_most: as_of}}, or as :as_of in a query, or as "
            "{as_of:%Y-%m-%d} in a path."
        )
    schedule = study.header.schedule
    schedules.check(schedule)
    first = AsOf.of(start, schedule.timezone if schedule else None)
    last = AsOf.of(end, first.zone_name)
    if last.whole_day:
        last = AsOf(last.moment + timedelta(days=1, microseconds=-1))
    if last.moment < first.moment:
        raise InputError("--to is before --from. Swap them.")
    steps = _scheduled(schedule, first) if schedule and not every else _spaced(first, every)
    dates = list(islice(takewhile(lambda at: at.moment <= last.moment, steps), MOST_DATES + 1))
    if len(dates) > MOST_DATES:
        raise InputError(f"That is over {MOST_DATES:,} runs. Shorten the period, or give --every.")
    if not (past := [at for at in dates if at.moment <= datetime.now(UTC)]):
        reason = "lies in the future" if dates else f"holds no run of the schedule, {schedule}"
        raise InputError(f"The period {reason}. Change --from and --to, or give --every.")
    return Plan(study, past, len(dates) - len(past))


def _scheduled(schedule: Schedule, first: AsOf) -> Iterator[AsOf]:
    start = first.moment
    while batch := schedules.times(schedule, start, _BATCH):
        yield from map(AsOf, batch)
        start = batch[-1].astimezone(UTC) + timedelta(seconds=1)


def _spaced(first: AsOf, every: str | None) -> Iterator[AsOf]:
    size, unit = _step(every or "1 day")
    return (first.shifted(f"as_of + {size * number} {unit}") for number in count())


def _step(every: str) -> tuple[int, str]:
    if calendar := re.fullmatch(r"([1-9]\d{0,3})?\s*(month|year)s?", every.strip().lower()):
        return int(calendar[1] or 1), calendar[2]
    try:
        seconds = as_seconds(f"1 {every}" if every.isalpha() else every)
    except ValueError:
        seconds = 0
    for unit, size in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if 0 < seconds < 1e9 and seconds % size == 0:
            return int(seconds // size), unit
    raise InputError("--every takes whole minutes or more, such as 6h, '1 week' or '1 month'.")


def done(session: Session, planned: Plan) -> set[AsOf]:
    """The dates for which the study, as written, has a finished run."""
    ends = (planned.dates[at].moment for at in (0, -1))
    found = finished_dates(session.workspace, planned.study.name, planned.study.path, *ends)
    return {at for at in planned.dates if at.moment.timestamp() in found}


def run_date(session: Session, file: Path, at: AsOf, workers: int | None, dask: str | None) -> Any:
    """One date's run, which alerts no one. Bad input fails inside the flow, and so is recorded."""
    request = replace(Request.of(file, None, None, at), alerts=False)
    parameters = flow_parameters({}, workers, dask) | {"as_of": str(at)}
    with handing_over(request):
        flow = "effectflow.flows.study", "study_flow"
        return session.call(*flow, study=str(request.study.path), **parameters)
