"""The keys of a study file that say when it runs and when it should raise an alert."""

import re
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, field_validator, model_validator

from effectflow.schemas.settings import Number, Strict

CRON_HINT = "Give minute, hour, day, month and weekday, such as '0 6 * * 1'"
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_ABBREVIATIONS = {"sec": "second", "min": "minute", "hr": "hour"} | {u[0]: u for u in _SECONDS}


def as_seconds(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([a-z]*?)", value.strip().lower())
    unit = match[2] or "s" if match else ""
    unit = unit.removesuffix("s") if len(unit) > 2 else unit
    if not match or (seconds := _SECONDS.get(_ABBREVIATIONS.get(unit, unit))) is None:
        raise ValueError("give seconds, or a number and a unit, such as 30m, 6h or 1 day")
    return float(match[1]) * seconds


Duration = Annotated[Number, Field(ge=1, le=10 * 365 * 86400), BeforeValidator(as_seconds)]


def in_words(seconds: float) -> str:
    """A duration in its largest whole unit."""
    unit = next((u for u in reversed(_SECONDS) if seconds % _SECONDS[u] == 0), "second")
    count = seconds / _SECONDS[unit]
    return f"1 {unit}" if count == 1 else f"{count:g} {unit}s"


class Schedule(Strict):
    """A cron expression or an interval in seconds, read in a time zone."""

    cron: str | None = None
    interval: Duration | None = None
    timezone: str = "UTC"

    @model_validator(mode="before")
    @classmethod
    def _bare_cron(cls, value: Any) -> Any:
        return {"cron": value} if isinstance(value, str) else value

    @field_validator("cron")
    @classmethod
    def _valid_cron(cls, cron: str | None) -> str | None:
        """Only its form. Whether it can run is for Prefect to say, in `tracking/schedules.py`."""
        if cron is not None and len(cron.split()) < 5 and not cron.startswith("@"):
            raise ValueError(f"it has too few fields. {CRON_HINT}")
        return cron

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, zone: str) -> str:
        try:
            ZoneInfo(zone)
        except (KeyError, ValueError, OSError):
            raise ValueError("no such time zone. Give a name such as Europe/Paris") from None
        return zone

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.cron is None) == (self.interval is None):
            raise ValueError("give either 'cron' or 'interval'")
        return self

    def __str__(self) -> str:
        if self.interval is None:
            return f"cron {self.cron} ({self.timezone})"
        return f"every {in_words(self.interval).removeprefix('1 ')}"


class Alert(Strict):
    """How far the estimate may move between runs, in the outcome's units or in standard errors,
    and the environment variable that holds the address to which every alert is posted."""

    change: Number | None = Field(None, ge=0)
    std_errors: Number | None = Field(None, ge=0)
    webhook_env: str | None = None

    @field_validator("webhook_env")
    @classmethod
    def _only_a_name(cls, name: str | None) -> str | None:
        if name is not None and not name.isidentifier():
            raise ValueError("give only the name of a variable that holds the address")
        return name

    @property
    def watches_estimate(self) -> bool:
        return self.change is not None or self.std_errors is not None

    @model_validator(mode="after")
    def _some_limit(self) -> Self:
        if not self.watches_estimate and self.webhook_env is None:
            raise ValueError("give 'change', 'std_errors' or 'webhook_env'")
        return self

    def exceeded(self, moved: float, std_error: float) -> bool:
        """Whether a move is beyond either limit."""
        return (self.change is not None and abs(moved) > self.change) or (
            self.std_errors is not None and abs(moved) > self.std_errors * std_error
        )
