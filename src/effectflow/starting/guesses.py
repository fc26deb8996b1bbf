"""The likely job of each column, from its name and its values."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from effectflow.starting.profiles import Profile

_OUTCOMES = "outcome y response result target dependent"
_TREATMENTS = (
    "treatment treated treat d exposed exposure intervention program programme assigned arm"
)
_DOSES = "dose dosage treatment d exposure price tax educ schooling"
_INSTRUMENTS = "instrument z iv offer offered assigned lottery encouraged judge examiner"
_GROUPS = "group offer offered enrolled participation participant eligible policy reform variant"
_STARTS = "firsttreated firsttreat cohort start adoption adopted effyear gvar treatyear"
_PERIODS = "post after period time year wave date quarter month week t"
_SCORES = "score running margin forcing x"
_WEIGHTS = "weights wt wgt pweight perwt sampleweight samplingweight surveyweight popwt"
_CLUSTERS = "cluster psu state school site village county clinic hospital district"
_UNITS = "unit person firm household individual respondent state county country"
_MOST_COVARIATES = 30
_MOST_LEVELS = 50

Test = Callable[[Profile], object]


class _Picker:
    def __init__(self, columns: Sequence[Profile]) -> None:
        self.free = [column for column in columns if column.kind not in ("constant", "unreadable")]

    def take(self, *tests: Test) -> Profile | None:
        """The first free column that passes the earliest test that any passes."""
        found = next((column for test in tests for column in self.free if test(column)), None)
        self.free = [column for column in self.free if column is not found]
        return found


def _two(words: str) -> Test:
    return lambda column: column.kind == "two values" and column.named(words)


def _amount(column: Profile) -> bool:
    return column.kind == "number" and column.distinct > 10


def _is_weight(column: Profile) -> object:
    """A column that is only called "weight" is as likely to be a body's."""
    return column.kind == "number" and column.named(_WEIGHTS) and np.nanmin(column.values) >= 0


def _links(column: Profile, period: Profile | None) -> bool:
    """Whether a column's values recur, and each at most once in a period."""
    if period is None or 1.5 * column.distinct > len(column.values):
        return False
    pairs = column.values + 1j * period.values
    pairs = pairs[~np.isnan(pairs)]
    return len(np.unique(pairs)) == len(pairs)


def _rule(score: Profile, treatment: Profile | None) -> dict[str, Any] | None:
    """The cutoff at which a score decides a 0/1 treatment exactly, if it does."""
    if treatment is None or treatment.levels is not None:
        return None
    on, off = (score.values[treatment.values == arm] for arm in (1, 0))
    on, off = on[~np.isnan(on)], off[~np.isnan(off)]
    if not (len(on) and len(off)) or (on.min() <= off.max() and off.min() <= on.max()):
        return None
    above = on.min() > off.max()
    low, high = (off.max(), on.min()) if above else (on.max(), off.min())
    rounded = (np.floor(high * 10.0**digits) / 10.0**digits for digits in range(-6, 12))
    cutoff = float(next((value for value in rounded if low < value <= high), high))
    shown = int(cutoff) if cutoff.is_integer() else cutoff
    return {"cutoff": shown, "treated": "at_or_above" if above else "below"}


def guess(
    columns: Sequence[Profile], wanted: Sequence[str], amount: bool = False
) -> dict[str, Any]:
    """A value for those of the `wanted` settings that have a likely one. The treatment may be an
    `amount`."""
    pick, found, values = _Picker(columns), dict[str, Profile | None](), dict[str, Any]()
    found["weights"] = pick.take(_is_weight)
    found["outcome"] = pick.take(lambda c: c.levels is None and c.named(_OUTCOMES))
    if "first_treated" in wanted:
        found["first_treated"] = pick.take(lambda c: c.distinct > 1 and c.named(_STARTS))
    if "period" in wanted:
        many = "first_treated" in wanted
        found["period"] = pick.take(
            lambda c: c.named(_PERIODS) and (c.distinct > 2) == many,
            lambda c: c.named(_PERIODS) or c.kind == "date",
        )
    instrument = pick.take(lambda c: "instruments" in wanted and c.named(_INSTRUMENTS))
    values |= {"instruments": [instrument.name]} if instrument else {}
    arm = pick.take(
        lambda c: amount and c.kind == "number" and c.named(_DOSES),
        _two(_TREATMENTS),
        _two(_GROUPS),
    )
    if "score" in wanted:
        score = pick.take(
            lambda c: _amount(c) and _rule(c, arm), lambda c: _amount(c) and c.named(_SCORES)
        )
        if score is not None:
            straddles = np.nanmin(score.values) < 0 < np.nanmax(score.values)
            values = _rule(score, arm) or ({"cutoff": 0} if straddles else {})
        found["score"] = score
    elif not found.get("first_treated"):
        found["treatment"] = found["group"] = arm or pick.take(lambda c: c.kind == "two values")
    if "unit" in wanted:
        linking = [c for c in pick.free if c.kind != "number" or c.named(_UNITS)]
        found["unit"] = pick.take(
            lambda c: any(c is other for other in linking) and _links(c, found.get("period"))
        )
    found["cluster"] = pick.take(
        lambda c: c.named(_CLUSTERS) and 10 <= c.distinct <= len(c.values) / 2
    )
    if found["outcome"] is None:  # exports tend to end with the outcome
        last = next((column for column in reversed(pick.free) if column.kind == "number"), None)
        found["outcome"] = pick.take(lambda c: c is last)
    values |= {setting: column.name for setting, column in found.items() if column is not None}
    if covariates := [column.name for column in pick.free if _could_adjust(column)]:
        values["covariates"] = covariates[:_MOST_COVARIATES]
    return {setting: value for setting, value in values.items() if setting in wanted}


def _could_adjust(column: Profile) -> bool:
    few = column.kind == "category" and column.distinct <= _MOST_LEVELS
    complete = column.missing <= len(column.values) / 10
    return complete and (few or column.kind in ("number", "two values"))
