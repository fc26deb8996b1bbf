"""An experiment's stated chances, and whether the arms' sizes bear them out."""

from collections.abc import Mapping

import numpy as np

from effectflow.inference.intervals import p_value
from effectflow.schemas.arrays import Floats
from effectflow.schemas.ate import ATESettings
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.scores.crossfit import Predictions

_ROUNDING = 0.005  # for each arm, so that three shares of 0.33 will do
_MISMATCH = 0.001
_MOSTLY = 0.9
_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def _meaning(label: str) -> str | float:
    """What two spellings of one arm share. YAML may have turned a key such as `no` into False."""
    word = " ".join(label.casefold().split())
    try:
        return float(word)
    except ValueError:
        return _TRUTHS.get(word, {"on": 1.0, "off": 0.0}.get(word, word))


def _keys(sample: Sample, settings: ATESettings) -> list[str]:
    """Each arm's key in the mapping. Only `where` may have left out an arm that it lists."""
    arms, given = sample.levels["treatment"], list(settings.known_propensity)
    by_meaning = {_meaning(key): key for key in given}
    keys = [arm if arm in given else by_meaning.get(_meaning(arm), "") for arm in arms]
    absent = len(given) > len(arms) and settings.treatment not in settings.where
    if "" in keys or len(set(keys)) < len(arms) or absent:
        raise InputError(
            f"'known_propensity' gives shares for {listing(given, len(given))}, but the arms of "
            f"{sample.names['treatment']!r} are {listing(arms, len(arms))}. Give one for each arm."
        )
    return keys


def stated_chances(sample: Sample, settings: ATESettings) -> Floats:
    """Each arm's chance, in a row for each sample row or in one row for them all."""
    count, stated = len(sample.levels["treatment"]), {}
    for role, chance in settings.known_chances().items():
        values = stated[role] = np.atleast_1d(sample.roles.get(role, chance))
        if outside := int(((values <= 0) | (values >= 1)).sum()):
            raise InputError(
                f"The 'known_propensity' column {sample.names[role]!r} runs from "
                f"{values.min():g} to {values.max():g}, and {outside:,} rows are not strictly "
                "between 0 and 1. Give each row's chance of treatment as a share, and leave out "
                "with 'where' any rows that could be in only one arm."
            )
    if not isinstance(settings.known_propensity, Mapping):
        if count == 2:
            return np.column_stack([1 - values, values])
        if len(values) == 1 and abs(values[0] - 1 / count) < _ROUNDING:
            return np.full((1, count), 1 / count)
        example = ", ".join(f"{arm}: {1 / count:.3g}" for arm in sample.levels["treatment"])
        raise InputError(
            f"{sample.names['treatment']!r} has {count} arms, so 'known_propensity' needs each "
            f"one's share or column, such as {{{example}}}."
        )
    totals = np.sum(np.broadcast_arrays(*stated.values()), axis=0)
    if np.abs(totals - 1).max() > _ROUNDING * len(stated):
        raise InputError(
            "The arms' shares in 'known_propensity' must sum to 1, and they sum to "
            f"{totals[np.abs(totals - 1).argmax()]:.4g}. Give every arm's, the control's too."
        )
    columns = (stated[f"known_propensity.{key}"] for key in _keys(sample, settings))
    chances = np.column_stack(np.broadcast_arrays(*columns))
    return chances / chances.sum(axis=1, keepdims=True)


def _counts(sample: Sample) -> tuple[str, Floats]:
    """What was assigned, and how much of one each row is.

    Where whole clusters were assigned, each counts once: its number of rows may be an effect.
    """
    if sample.clustered:
        sizes, arms = np.bincount(sample.clusters), sample.roles["treatment"]
        one = np.empty(len(sizes))
        one[sample.clusters] = arms
        mixed = np.bincount(sample.clusters, arms != one[sample.clusters]) > 0
        if mixed.sum() <= (1 - _MOSTLY) * (sizes > 1).sum():
            return f"clusters of {quoted(sample.names['cluster'])}", 1 / sizes[sample.clusters]
    return "rows", np.ones(sample.n)


def sample_ratio(sample: Sample, known: Predictions) -> Findings:
    """Whether each arm is as large as the stated chances imply: overall and, where those vary,
    among the rows with a chance above the mean and among the others."""
    (unit, counts), names = _counts(sample), sample.levels["treatment"]
    arms, tests, table = range(len(names)), [], []
    for arm in arms:
        inside, chance = sample.roles["treatment"] == arm, known.values[0, :, arm]
        table.append(
            {"arm": names[arm], "count": round(counts @ inside), "expected": counts @ chance}
        )
        if arm == 0 and len(names) == 2:  # one arm's surplus is the other's lack
            continue
        groups, high = {f"all {unit}": counts}, chance > chance.mean() + 1e-9
        if high.any():
            groups[f"the {unit} with higher chances"] = counts * high
            groups[f"the {unit} with lower chances"] = counts * ~high
        for name, weights in groups.items():
            sums = (inside - chance) * weights
            sums = np.bincount(sample.clusters, sums) if sample.clustered else sums
            variance = max(sums @ sums, weights**2 @ (chance * (1 - chance)))
            shares = (weights @ inside / weights.sum(), weights @ chance / weights.sum())
            tests.append((abs(sums.sum()) / np.sqrt(variance), name, arm, *shares))
    found = mismatch(names, tests)
    return Findings({"sample_ratio": table, **found.diagnostics}, found.checks)


def mismatch(names: tuple[str, ...], tests: list[tuple[float, str, int, float, float]]) -> Findings:
    """The worst of some tests: each a statistic, its rows, an arm, its share and its due."""
    statistic, group, arm, seen, expected = max(tests, key=lambda test: test[0])
    # With several arms, Bonferroni's rule keeps the rate of false alarms.
    tail = float(f"{min(p_value(statistic) * (len(names) if len(names) > 2 else 1), 1):.2g}")
    where = "treated" if len(names) == 2 else f"in the arm {names[arm]!r}"
    check = Check.judged(
        code="propensity_mismatch",
        doubt=tail < _MISMATCH,
        detail=f"Of {group}, {seen:.1%} were {where} where 'known_propensity' implies "
        f"{expected:.1%}, with p = {tail:.2g} against a limit of {_MISMATCH}.",
        remedy="The stated chances are wrong, or rows were lost from one arm, which biases an "
        "experiment. Check how the rows were assigned and recorded, or remove 'known_propensity'.",
    )
    return Findings({"sample_ratio_p_value": tail}, (check,))
