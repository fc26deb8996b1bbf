"""What the values alone say of a table: its panel, who is treated when, and any cutoff."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from effectflow.schemas.arrays import Floats
from effectflow.starting.profiles import Profile

_PERIODS = "period time year yr wave date quarter qtr month week day round t"
_UNITS = "unit id person firm household individual respondent user state county country region"
_STARTS = (
    "firsttreated firsttreat treat treated treatment cohort start adoption adopted adopt effyear "
    "gvar g treatyear launch rollout reform policy"
)
_PERSONAL = "birth born dob yob founded death"
_MOST_TRIED = 20
_FIRST_LOOK = 500


@dataclass(frozen=True)
class Panel:
    """A period, with the unit that identifies a row in it, the columns that could be each unit's
    first treated period, and the 0/1 columns that switch on and stay on."""

    period: Profile
    unit: Profile | None
    starts: Sequence[Profile]
    switches: Sequence[Profile]


@dataclass(frozen=True)
class Rule:
    """A score at whose `cutoff` a 0/1 column jumps. The cutoff is None if it can't be placed."""

    score: Profile
    flag: Profile
    cutoff: float | None
    above: bool


class Structure:
    """The findings about one table, each made when it is first needed."""

    def __init__(self, columns: Sequence[Profile]) -> None:
        self._all = columns  # one start and blanks for never look like a constant
        self.columns = [c for c in columns if c.kind not in ("constant", "unreadable")]
        self.flags = [c for c in self.columns if c.is_flag]
        self.scores = [c for c in self.columns if c.kind == "number" and c.distinct > 10]
        self._keys = [c for c in self.columns if c.discrete and c.missing <= len(c.values) / 20]

    @cached_property
    def panel(self) -> Panel | None:
        """The one reading of the table as periods that has the most evidence."""
        times = [c for c in self._keys if not c.is_flag and 2 * c.distinct <= len(c.values)]
        times = [c for c in times if c.times is not None]
        evident = [c for c in times if c.on_calendar or c.named(_PERIODS)]
        found = [
            self._panel(period, self.unit_of(period)) for period in (evident or times)[:_MOST_TRIED]
        ]
        if not evident:
            found = [p for p in found if p.unit and (p.starts or p.switches)]

        def evidence(panel: Panel) -> tuple[bool, ...]:
            period, treated = panel.period, bool(panel.starts or panel.switches)
            return bool(panel.unit), treated, period.called(_PERIODS), period.on_calendar

        best = [p for p in found if evidence(p) == max(map(evidence, found))]
        same = all(p.period.follows(best[0].period) for p in best)
        return best[0] if best and same and any(evidence(best[0])) else None

    def unit_of(self, period: Profile) -> Profile | None:
        """The column whose values recur, and each at most once in a period."""
        rows = len(period.values)
        linking = [
            column
            for column in self._keys
            if 1.5 * column.distinct <= rows <= column.distinct * period.distinct * 1.05
            and (column.named(_UNITS) or 5 * rows >= column.distinct * period.distinct)
            and column is not period
            and not pd.Index(_pairs(column, period)).dropna().has_duplicates
        ]
        return min(
            linking,
            key=lambda c: (c.distinct, not c.named(_UNITS), c.kind == "number"),
            default=None,
        )

    def _panel(self, period: Profile, unit: Profile | None) -> Panel:
        others = [c for c in self._all if c is not period and c is not unit]
        starts = [c for c in others if _is_start(c, period, unit)]
        starts = [c for c in starts if c.named(_STARTS)] or starts
        return Panel(period, unit, starts, self.switches(period, unit) if unit else [])

    def switches(self, period: Profile, owner: Profile) -> list[Profile]:
        """The 0/1 columns that come on for some owners before others, and never go off. One that
        is on in a single period is a dummy for it, unless there is no other."""
        assert period.times is not None
        order, found = np.lexsort((period.times, owner.values)), []
        for flag in self.flags:
            rows = order[~np.isnan(flag.values + period.times + owner.values)[order]]
            same = np.diff(owner.values[rows]) == 0
            steps, later = np.diff(flag.values[rows])[same], np.diff(period.times[rows])[same] > 0
            if steps.any() and (steps[later] >= 0).all() and not steps[~later].any():
                found += [] if flag.follows(period) else [flag]
        return [f for f in found if len(np.unique(period.times[f.values == 1])) > 1] or found

    @cached_property
    def rules(self) -> list[Rule]:
        """Each score that decides a 0/1 column exactly."""
        found = (_sharp(score, flag) for flag in self.flags for score in self.scores)
        return [rule for rule in found if rule is not None]


def _pairs(first: Profile, second: Profile) -> Floats:
    """A number for each combination of two columns' values, or NaN."""
    return first.codes * second.distinct + second.codes


def _is_start(column: Profile, period: Profile, unit: Profile | None) -> bool:
    """Whether a column holds periods, one to a unit, other than those of its entry or exit."""
    named, times = column.named(_STARTS), period.times
    assert times is not None
    if column.is_flag or column.named(_PERSONAL) or not (column.discrete or named):
        return False
    if (starts := column.starts(times)) is None or (starts == times).mean() > 0.9:
        return False
    never, first, last = np.isinf(starts), np.nanmin(times), np.nanmax(times)
    if not never.any() and len(np.unique(starts[starts > last])) == 1:  # a code, such as 9999
        never = starts > last
    dates = np.unique(starts[~never])
    within = (dates > first) & (dates <= last)
    if not within.any() or (not named and within.mean() < 0.7):
        return False
    if unit is None:  # surveys of different people in each period
        distinctive = period.on_calendar and never.any()
        return bool(within.mean() >= 0.5 and (named or distinctive) and not column.follows(period))
    rows = pd.DataFrame({"start": starts, "time": times}).groupby(unit.values)
    own = rows["start"].first()
    if (rows["start"].nunique() > 1).any():
        return False
    ends = rows["time"].agg(["min", "max"])[np.isfinite(own)]
    if (ends.eq(own[np.isfinite(own)], axis=0).mean() > 0.9).any() and not (named and never.any()):
        return False
    if named:
        return bool(within.mean() >= 0.3)
    # Among periods such as 1 to 10, any small count would pass. A start skips the first ones.
    return bool(period.on_calendar or (never.any() and dates[0] > first + 1))


def _sharp(score: Profile, flag: Profile) -> Rule | None:
    for rows in (slice(_FIRST_LOOK), slice(None)):
        on, off = (score.values[rows][flag.values[rows] == arm] for arm in (1, 0))
        on, off = on[~np.isnan(on)], off[~np.isnan(off)]
        if len(on) and len(off) and on.min() <= off.max() and off.min() <= on.max():
            return None
    if min(len(np.unique(on)), len(np.unique(off))) < 3:  # the flag only says "not zero"
        return None
    above = bool(on.min() > off.max())
    low, high = (off.max(), on.min()) if above else (on.max(), off.min())
    return Rule(score, flag, _roundest(low, high)[0], above)


def fuzzy_rule(score: Profile, flag: Profile) -> Rule | None:
    """Where the share treated jumps, if most of its change comes at one value of the score."""
    rows = np.flatnonzero(~np.isnan(score.values + flag.values))
    rows = rows[np.argsort(score.values[rows], kind="stable")]
    x, on, near = score.values[rows], flag.values[rows], max(40, len(rows) // 25)
    splits = np.flatnonzero(np.diff(x) > 0) + 1
    if not len(splits := splits[(splits >= 3 * near) & (splits <= len(x) - 3 * near)]):
        return None
    sums = np.r_[0, np.cumsum(on)]

    def jumps(width: int) -> Floats:
        return (sums[splits + width] - 2 * sums[splits] + sums[splits - width]) / width

    close, wide = jumps(near), jumps(3 * near)
    best = np.argmax(np.abs(close + wide))
    jump, at = close[best], splits[best]
    if abs(jump) < max(0.2, 4 * np.sqrt(2 * on.var() / near), 0.75 * abs(wide[best])):
        return None
    slack = int(6 / jump**2)  # how many rows the best split may be from the true one
    low, high = x[max(at - 1 - slack, 0)], x[min(at + slack, len(x) - 1)]
    cutoff, step = _roundest(low, high)
    placed = step >= 5 * (high - low) or (low, high) == (x[at - 1], x[at])
    return Rule(score, flag, cutoff if placed else None, bool(jump > 0))


def _roundest(low: float, high: float) -> tuple[float, float]:
    """The roundest number above `low` and up to `high`, and the step that it is a multiple of."""
    for digits in range(-12, 12):
        value = round(float(np.floor(high * 10.0**digits) / 10.0**digits), max(digits, 0))
        if low < value <= high:
            return value, 10.0**-digits
    return float(high), 0
