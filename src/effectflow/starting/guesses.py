"""The likely job of each column, from the table's structure and its names.

A wrong guess is worse than none, so a job that two columns fit equally well goes to neither.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from effectflow.starting.profiles import Profile
from effectflow.starting.structure import Rule, Structure, fuzzy_rule

_OUTCOMES = "outcome y response result target dependent"
_METRICS = "sales revenue conversion converted churn churned retained"
_EARLIER = "pre prior before baseline lag lagged previous past last"
_BACKGROUND = "age sex gender male female race ethnicity educ education married x z"
_TREATMENTS = "treatment treated treat d exposed exposure intervention"
_PROGRAMMES = (
    "program programme assigned arm variant group enrolled participation participant policy reform"
)
_DOSES = "dose dosage treatment d exposure"
_INSTRUMENTS = "instrument z iv offer offered assigned lottery encouraged judge examiner"
_LATER = "post after period time wave t"
_SCORES = "score running margin forcing centered centred x"
_WEIGHTS = "weights wgt pweight perwt popwt sampleweight samplingweight surveyweight"
_CLUSTERS = "cluster psu state school site village county clinic hospital district"
_NO_OUTCOMES = f"{_BACKGROUND} {_TREATMENTS} {_CLUSTERS} year period wave"
_MOST_COVARIATES = 30
_MOST_LEVELS = 50
_MOST_ARMS = 8

Test = Callable[[Profile], object]


class _Picker:
    """Gives each column one job at most. `values` has the settings found so far."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.free = structure, list(structure.columns)
        self.values: dict[str, Any] = {}

    def find(self, *tests: Test) -> Profile | None:
        """The free column that passes the earliest test that any passes, unless several do."""
        for test in tests:
            if passing := [column for column in self.free if test(column)]:
                return passing[0] if len(passing) == 1 else None
        return None

    def give(self, setting: str, column: Profile | None) -> Profile | None:
        if column is not None:
            self.values[setting] = [column.name] if setting == "instruments" else column.name
            self.drop([column])
        return column

    def take(self, setting: str, *tests: Test) -> Profile | None:
        return self.give(setting, self.find(*tests))

    def drop(self, columns: Iterable[Profile | None]) -> None:
        gone = set(columns)
        self.free = [column for column in self.free if column not in gone]


def _named(test: Test, *lists: str) -> list[Test]:
    """For each list of words in turn: a test for the whole name, then for a word in it."""

    def tests(words: str) -> tuple[Test, Test]:
        return (lambda c: c.called(words) and test(c)), (lambda c: c.named(words) and test(c))

    return [each for words in lists for each in tests(words)]


def _two(column: Profile) -> bool:
    return column.kind == "two values"


def _could_be_outcome(column: Profile) -> bool:
    return (column.kind == "number" or column.is_flag) and not column.named(_EARLIER)


def _arms(pick: _Picker) -> None:
    pick.take(
        "treatment",
        *_named(_two, _TREATMENTS, _PROGRAMMES),
        lambda c: c.called("treatment d arm variant") and c.distinct <= _MOST_ARMS,
        lambda c: "outcome" in pick.values and c.is_flag and not c.named(_BACKGROUND),
    )


def _dose(pick: _Picker) -> None:
    pick.take("treatment", *_named(lambda c: c.kind == "number", _DOSES))


def _instrumented(pick: _Picker) -> None:
    offer = pick.take("instruments", *_named(bool, _INSTRUMENTS))
    taken = pick.take(
        "treatment",
        *_named(lambda c: _two(c) or c.kind == "number", _DOSES),
        *_named(_two, _TREATMENTS, _PROGRAMMES),
        lambda c: offer and _only_with(c, offer),
    )
    if offer is None and taken is not None:
        pick.take("instruments", lambda c: _only_with(taken, c))


def _only_with(taken: Profile, offer: Profile) -> bool:
    """Whether one 0/1 column is on only where another is, as take-up is with an offer."""
    if not (taken.is_flag and offer.is_flag) or (taken.values > offer.values).any():
        return False
    by_chance = np.sum(taken.values == 1) * np.mean(offer.values == 0)
    return bool(by_chance >= 10 and (taken.values < offer.values).any())


def _two_periods(pick: _Picker) -> None:
    panel = pick.structure.panel
    unit = panel.unit if panel else None
    period = pick.take(
        "period",
        lambda c: unit and panel and c is panel.period and _two(c),
        *_named(lambda c: _two(c) and not (unit and panel and not c.follows(panel.period)), _LATER),
        lambda c: _two(c) and c.on_calendar,
    )
    if period is not None and (panel is None or panel.period.distinct == 2):
        unit = pick.give("unit", pick.structure.unit_of(period))

    def crossed(column: Profile) -> bool:
        """Both groups are seen in both periods, and no unit changes its group."""
        if not _two(column) or (unit is not None and not column.follows(unit)):
            return False
        return period is None or len(set(column.codes * 2 + period.codes) & {0, 1, 2, 3}) == 4

    def times_period(column: Profile) -> list[Profile]:
        if period is None or not column.is_flag:
            return []
        product = column.values * period.codes
        return [c for c in pick.structure.flags if np.array_equal(c.values, product, True)]

    def interacted(column: Profile) -> bool:
        return crossed(column) and any(c.named(f"{_TREATMENTS} did") for c in times_period(column))

    group = pick.take("group", *_named(crossed, _TREATMENTS, _PROGRAMMES), interacted)
    pick.drop([unit, panel.period if panel else None, *(times_period(group) if group else ())])


def _many_periods(pick: _Picker) -> None:
    if (panel := pick.structure.panel) is None:
        return
    pick.give("period", panel.period)
    unit = pick.give("unit", panel.unit)
    switches, owner = panel.switches, unit or pick.find(_is_cluster)
    if unit is None and owner is not None:
        switches = pick.structure.switches(panel.period, owner)
    pick.free += [column for column in panel.starts if column not in pick.free]
    start = pick.take(
        "first_treated", *_named(panel.starts.__contains__, _TREATMENTS), panel.starts.__contains__
    )
    if start is None:
        pick.take(
            "treatment",
            *_named(switches.__contains__, _TREATMENTS, f"{_PROGRAMMES} post after"),
            switches.__contains__,
        )
    pick.drop([*panel.starts, *switches])
    pick.drop(c for c in pick.free if c.follows(panel.period) or (start and c.follows(start)))
    pick.drop(c for c in pick.free if c.named(_TREATMENTS))


def _discontinuity(pick: _Picker, fuzzy: bool) -> None:
    rules = [rule for rule in pick.structure.rules if rule.score in pick.free]
    arm = pick.find(*_named(lambda c: c.is_flag, _TREATMENTS, _PROGRAMMES))
    jumps: list[Rule] = []
    if arm is not None and not any(rule.flag is arm for rule in rules):
        found = (fuzzy_rule(score, arm) for score in pick.structure.scores if score in pick.free)
        jumps = [rule for rule in found if rule is not None]
        both = [rule for rule in rules if any(rule.score is jump.score for jump in jumps)]
        rules = both or jumps or rules
    rules = [rule for rule in rules if rule.flag is arm] or rules
    if len({rule.score for rule in rules}) > 1:
        rules = [rule for rule in rules if not rule.score.named(_EARLIER)]
    if not rules:
        around_zero = _named(lambda c: c in pick.structure.scores and c.straddles_zero, _SCORES)
        pick.values |= {"cutoff": 0} if pick.take("score", *around_zero) else {}
    elif len({rule.score for rule in rules}) == 1:
        rule = rules[0]
        pick.give("score", rule.score)
        pick.drop(other.flag for other in rules)
        cutoffs, sides = {r.cutoff for r in rules}, {r.above for r in rules}
        if len(cutoffs) == 1 and rule.cutoff is not None:
            pick.values["cutoff"] = int(rule.cutoff) if rule.cutoff.is_integer() else rule.cutoff
        if len(sides) == 1:
            pick.values["treated"] = "at_or_above" if rule.above else "below"
        if fuzzy and any(jump.score is rule.score for jump in jumps):
            pick.give("treatment", arm)
    pick.drop([arm])


def _is_cluster(column: Profile) -> bool:
    many = 10 <= column.distinct <= len(column.values) / 2
    return many and column.discrete and column.named(_CLUSTERS)


def guess(structure: Structure, wanted: Sequence[str], design: str) -> dict[str, Any]:
    """A value for those of a design's `wanted` settings that have a likely one."""
    pick = _Picker(structure)
    # A column that is only called "weight" is as likely to be a body's.
    pick.take(
        "weights", *_named(lambda c: c.kind == "number" and np.nanmin(c.values) >= 0, _WEIGHTS)
    )
    pick.take("outcome", *_named(_could_be_outcome, _OUTCOMES))
    if "score" in wanted:
        _discontinuity(pick, "treatment" in wanted)
    elif "period" in wanted:
        (_two_periods if "group" in wanted else _many_periods)(pick)
    else:
        {"iv": _instrumented, "dose": _dose}.get(design, _arms)(pick)
    if "cluster" in wanted:
        pick.take("cluster", *_named(_is_cluster, "cluster psu", _CLUSTERS))
    unit = structure.panel.unit if "unit" in pick.values and structure.panel else None
    fixed = {column for column in pick.free if unit and column.follows(unit)}
    if "outcome" not in pick.values:
        measures = [c for c in pick.free if _could_be_outcome(c) and c not in fixed]
        scores = [rule.score for rule in structure.rules if rule.flag.named(_TREATMENTS)]
        measures = [c for c in measures if not (c.named(_NO_OUTCOMES) or c in scores)]
        metrics = [c for c in measures if c.named(_METRICS) and len(measures) <= 2]
        pick.take("outcome", metrics.__contains__, measures.__contains__)
    if unit is not None:  # a synthetic control adjusts for what changes, and others for the rest
        pick.drop(c for c in pick.free if (c in fixed) == (design == "synthetic"))
    if covariates := [column.name for column in pick.free if _could_adjust(column)]:
        pick.values["covariates"] = covariates[:_MOST_COVARIATES]
    return {setting: value for setting, value in pick.values.items() if setting in wanted}


def _could_adjust(column: Profile) -> bool:
    few = column.kind == "category" and column.distinct <= _MOST_LEVELS
    complete = column.missing <= len(column.values) / 10
    return complete and (few or column.kind in ("number", "two values"))
