"""The date that a run is for, and the arithmetic of `as_of - 6 days`."""

import re
from calendar import monthrange
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any, Self
from zoneinfo import ZoneInfo

from effectflow.schemas.errors import InputError

_OFFSET = r"\s*([+-])\s*(\d{1,6})\s*(minute|hour|day|week|month|year)s?"
EXPRESSION = rf"as_of(?:{_OFFSET})*"
_WRITTEN = re.compile(r"(\d{4}-\d\d-\d\d(?:T[\d:.+-]+)?)\[([\w/+:-]+)\]")


@dataclass(frozen=True)
class AsOf:
    """A moment in a time zone. One that was given as a date is that `whole_day`, from midnight."""

    moment: datetime
    whole_day: bool = False

    @classmethod
    def of(cls, given: Any = None, zone: str | None = None) -> "AsOf":
        """A date or a time, as an object or as text, or else now. Without a `zone`, a time keeps
        its own, and is in UTC if it has none."""
        given = cls.read(given) or given
        if isinstance(given, AsOf):
            zone = zone or given.zone_name
            given = given.moment.date() if given.whole_day else given.moment
        value = datetime.now(UTC) if given is None else _parsed(given)
        if not isinstance(value, datetime):
            return cls(datetime.combine(value, time(), ZoneInfo(zone or "UTC")), whole_day=True)
        clock = ZoneInfo(zone) if zone else value.tzinfo or UTC
        return cls(value.astimezone(clock) if value.tzinfo else value.replace(tzinfo=clock))

    @classmethod
    def read(cls, text: Any) -> Self | None:
        """What `str` has written, or None for any other value."""
        if not (parts := isinstance(text, str) and _WRITTEN.fullmatch(text)):
            return None
        try:
            fixed = parts[2][0] in "+-"
            zone = datetime.strptime(parts[2], "%z").tzinfo if fixed else ZoneInfo(parts[2])
            moment = datetime.fromisoformat(parts[1])
        except (ValueError, KeyError, OSError):
            return None
        moment = moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)
        return cls(moment, "T" not in parts[1])

    def __str__(self) -> str:
        """The form that stands for `as_of` in a study that is ready to run, which names the zone:
        2026-03-08[Europe/Paris], or 2026-03-08T06:00:00+01:00[Europe/Paris]."""
        shown = self.moment.date() if self.whole_day else self.moment
        return f"{shown.isoformat()}[{self.zone_name or self.moment.isoformat()[-6:]}]"

    @property
    def zone_name(self) -> str | None:
        """The zone's name, unless it is only an offset."""
        zone: tzinfo | None = self.moment.tzinfo
        return "UTC" if zone is UTC else getattr(zone, "key", None) or getattr(zone, "zone", None)

    def shifted(self, expression: str) -> "AsOf":
        """The value of an `EXPRESSION`. Days and longer units keep the time on the clock, and a
        month that is too short ends at its last day."""
        moment, whole_day = self.moment, self.whole_day
        try:
            for sign, digits, unit in re.findall(_OFFSET, expression):
                count = int(sign + digits)
                if unit in ("month", "year"):
                    months = moment.month - 1 + count * (12 if unit == "year" else 1)
                    year, month = moment.year + months // 12, months % 12 + 1
                    moment = moment.replace(
                        year, month, min(moment.day, monthrange(year, month)[1])
                    )
                elif unit in ("day", "week"):
                    moment += timedelta(**{f"{unit}s": count})
                else:
                    later = moment.astimezone(UTC) + timedelta(**{f"{unit}s": count})
                    moment, whole_day = later.astimezone(moment.tzinfo), False
        except (ValueError, OverflowError):
            raise InputError(
                f"{expression!r} is outside the calendar. Use a smaller offset."
            ) from None
        return AsOf(moment, whole_day)


def _parsed(given: Any) -> date:
    value = given
    try:
        if isinstance(given, str) or type(given).__name__ == "datetime64":
            text = str(given).strip()
            value = (date if len(text) <= len("2026-03-08") else datetime).fromisoformat(text)
        elif isinstance(given, datetime):  # pandas and Prefect have kinds of their own
            value = datetime.combine(given.date(), given.timetz())
        if isinstance(value, date) and 1000 <= value.year < 9999:
            return value
    except ValueError:
        pass
    raise InputError(
        f"{given!r:.80} is no date for 'as_of'. Write it as 2026-03-08, or 2026-03-08T06:00."
    )


def shown(moment: datetime) -> str:
    """A run's date for people, on its own clock, with no more of the time than it has."""
    return f"{moment:%Y-%m-%d %H:%M:%S}".removesuffix(":00").removesuffix(" 00:00")
