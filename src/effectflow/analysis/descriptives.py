"""Means and standard deviations by arm, side or group. No value of any one row is kept."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.panels.starts import adoption_of
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.discontinuity import DiscontinuitySettings
from effectflow.schemas.layout import GAP_LEVEL
from effectflow.schemas.panels import PanelSettings
from effectflow.schemas.results import DataSummary, Descriptive
from effectflow.schemas.sample import Covariates, Sample
from effectflow.schemas.settings import Settings

_FEWEST_ROWS = 5  # the moments of fewer would nearly give their values away
_MOST_LEVELS = 20


def descriptives(sample: Sample, settings: Settings, data: DataSummary) -> tuple[Descriptive, ...]:
    """The outcome, any score or amount of treatment, and the covariates, in each group."""
    groups: dict[str, Ints | slice] = {"All": slice(None)}
    groups |= {name: np.flatnonzero(rows) for name, rows in _groups(sample, settings, data)}
    weights = {name: sample.weights[rows] for name, rows in groups.items()}
    found: dict[tuple[str, str], Descriptive] = {}
    for variable, values, seen in _variables(sample, settings, data):
        for group, rows in groups.items():
            own, weight = values[rows], weights[group]
            if seen is not None:
                own, weight = own[seen[rows]], weight[seen[rows]]
            mean, spread = _moments(own, weight)
            found[variable, group] = Descriptive(
                variable=variable, group=group, rows=len(own), mean=mean, std_dev=spread
            )
    return tuple(found.values())


def _moments(values: Floats, weights: Floats) -> tuple[float | None, float | None]:
    """`einsum` makes no copies and uses no threads, so the sums never depend on the workers."""
    if (count := len(values)) < _FEWEST_ROWS:
        return None, None
    total = weights.sum()
    mean = np.einsum("i,i", weights, values) / total
    gaps = values - mean
    spread = np.sqrt(np.einsum("i,i,i", weights, gaps, gaps) / total * count / (count - 1))
    return (float(mean), float(spread)) if np.isfinite(spread) else (None, None)


def _groups(sample: Sample, settings: Settings, data: DataSummary) -> Iterator[tuple[str, Bools]]:
    if isinstance(settings, DiscontinuitySettings):
        rule, score = Rule.of(settings), data.label(sample.names["score"])
        assigned = rule.assigned(sample.roles["score"])
        yield from ((f"{score} {rule.side(side)}", assigned == side) for side in (False, True))
    elif isinstance(settings, PanelSettings):
        calendar, _, starts = adoption_of(sample)
        yield "Never treated", starts >= len(calendar)
        yield "Ever treated", starts < len(calendar)
    elif roles := [role for role in sample.levels if role in sample.roles][:2]:
        for codes in product(*(range(len(sample.levels[role])) for role in roles)):
            cell = list(zip(roles, codes, strict=True))
            names = (f"{data.label(sample.names[r])} = {sample.levels[r][c]}" for r, c in cell)
            yield ", ".join(names), np.logical_and.reduce([sample.roles[r] == c for r, c in cell])


def _variables(
    sample: Sample, settings: Settings, data: DataSummary
) -> Iterator[tuple[str, Floats, Bools | None]]:
    """Each variable's name and values, and the rows in which it was seen if it has gaps."""
    yield sample.names["outcome"], sample.outcome, None
    for role, about in settings.design_roles().items():
        # A fuzzy design's treatment differs within a side, even if it has two values.
        varies = role not in sample.levels or isinstance(settings, DiscontinuitySettings)
        if about.kind in ("number", "amount", "binary") and varies:
            level = f"={sample.levels[role][1]}" if role in sample.levels else ""
            yield sample.names[role] + level, sample.roles[role], None
    done = set()
    for own in sample.covariate_sets.values():
        for variable in (*own.variables, *own.absorbed):
            if (name := variable.name) in done:
                continue
            done.add(name)
            if variable.codes is not None:
                for code, level in enumerate(variable.levels):
                    if len(variable.levels) <= _MOST_LEVELS:
                        yield f"{name}={level}", (variable.codes == code).astype(float), None
                continue
            [column] = variable.columns
            values = own.matrix[:, column]
            if name not in data.gaps_flagged:
                yield own.names[column], values, None
            elif (gaps := _gaps(own, name, values, data.gaps_flagged[name])) is not None:
                yield own.names[column], values, ~gaps


def _gaps(covariates: Covariates, name: str, values: Floats, count: int) -> Bools | None:
    """The rows that `missing: indicate` filled in. Columns with the same gaps share one flag."""
    flags = [own for own in covariates.variables if own.name.rstrip("'").endswith(GAP_LEVEL)]
    for flag in sorted(flags, key=lambda own: own.name != f"{name} {GAP_LEVEL}"):
        gaps = covariates.matrix[:, flag.columns[0]] > 0
        if gaps.sum() == count and np.ptp(values[gaps]) == 0:
            return gaps
    return None
