"""A study's schedule as Prefect reads it, so that we accept what it accepts, and agree on when."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from effectflow.schemas.errors import InputError
from effectflow.schemas.operations import CRON_HINT, Schedule
from effectflow.tracking import load


def for_prefect(schedule: Schedule) -> Any:
    """The schedule as a deployment takes it."""
    load("prefect")
    from prefect import schedules

    if schedule.interval is None:
        return schedules.Cron(str(schedule.cron), timezone=schedule.timezone)
    # Counting from a fixed Monday's midnight keeps a restart from moving the times.
    anchor = datetime(2024, 1, 1, tzinfo=ZoneInfo(schedule.timezone))
    interval = timedelta(seconds=schedule.interval)
    return schedules.Interval(interval, anchor_date=anchor, timezone=schedule.timezone)


def times(schedule: Schedule, start: datetime, count: int) -> list[datetime]:
    """The next times at which Prefect's server would start a run, from `start` on."""
    given = for_prefect(schedule)
    from prefect.server.schemas.schedules import CronSchedule, IntervalSchedule

    kind: Any = CronSchedule if schedule.cron else IntervalSchedule
    names = ("cron",) if schedule.cron else ("interval", "anchor_date")
    engine = kind(timezone=schedule.timezone, **{name: getattr(given, name) for name in names})
    with ThreadPoolExecutor(1) as thread:  # this one may be running an event loop already
        found = thread.submit(asyncio.run, engine.get_dates(n=count, start=start)).result()
    return [datetime.fromtimestamp(at.timestamp(), ZoneInfo(schedule.timezone)) for at in found]


def check(schedule: Schedule | None) -> None:
    """Refuse a cron expression that Prefect would refuse, or that names no day that exists."""
    if schedule is None or schedule.cron is None:
        return
    try:
        if times(schedule, datetime.now(UTC), 1):
            return
    except ValueError:
        pass
    raise InputError(
        f"The setting 'schedule.cron' is {schedule.cron!r}: Prefect finds no time to run it at. "
        f"{CRON_HINT}."
    )
