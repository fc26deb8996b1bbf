"""Assemble the sample from the complete rows, in canonical order."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from effectflow.numerics.ordering import canonical_order, oriented, ranked_columns
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.layout import IDENTIFIERS, INSTRUMENTS, SECOND_CLUSTER, Layout
from effectflow.schemas.sample import Covariates, Sample
from effectflow.validation.checks import Readings
from effectflow.validation.covariates import build_covariates, reordered
from effectflow.validation.fixed_effects import absorbed_categories
from effectflow.validation.gaps import GAP_LEVEL, indicated
from effectflow.validation.values import Reading

_MOST_INSTRUMENT_DUMMIES = 10  # each has a model of its own


def assemble(
    readings: Readings, kept: Bools, layout: Layout
) -> tuple[Sample, Ints, dict[str, str]]:
    """The sample, the order of the kept rows in it, and each dropped column with its reason."""
    rows = int(kept.sum())
    used = slice(None) if rows == len(kept) else kept
    roles: dict[str, np.ndarray] = {s: r.values[used] for s, r in readings.roles.items()}
    labels = {s: r.labels for s, r in readings.roles.items() if r.labels is not None}
    levels = {s: r.levels for s, r in readings.roles.items() if r.levels}
    require_variation(roles, levels, layout)
    weights, names = roles.pop("weights", None), {s: r.column for s, r in layout.roles.items()}
    if SECOND_CLUSTER in roles:
        ways = ("cluster", SECOND_CLUSTER)
        fewer, more = sorted(ways, key=lambda way: len(pd.unique(roles[way])))
        roles["cluster"], roles[SECOND_CLUSTER] = roles[fewer], roles[more]
        names["cluster"], names[SECOND_CLUSTER] = names[fewer], names[more]
    sets, dropped = _covariate_sets(readings, kept, layout, roles)
    order = canonical_order(
        _sort_keys(layout, roles | _by_label(roles, levels), sets, weights), rows
    )
    moved = bool((order[1:] < order[:-1]).any())
    for setting, values in roles.items():
        roles[setting] = values.take(order) if moved else values.copy()
        if layout.roles[setting].kind in IDENTIFIERS:
            roles[setting], firsts = _by_first_appearance(roles[setting])
            if setting in labels:
                labels[setting] = labels[setting].take(firsts.astype(np.intp))
    sample = Sample(
        outcome=roles.pop("outcome"),
        clusters=roles.pop("cluster") if "cluster" in roles else np.arange(rows),
        roles=roles,
        covariate_sets={s: reordered(sets[s], order) for s in sets} if moved else sets,
        weights=np.ones(rows) if weights is None else _with_mean_one(weights[order]),
        names=names,
        levels=levels,
        labels=labels,
    )
    return sample, order, dropped


def _by_label(
    roles: Mapping[str, Floats], levels: Mapping[str, tuple[str, ...]]
) -> dict[str, Floats]:
    """Several arms' codes in the order of their labels, so that choosing one moves no row."""
    return {
        setting: np.argsort(np.argsort(names)).astype(float)[roles[setting].astype(np.intp)]
        for setting, names in levels.items()
        if len(names) > 2
    }


def _with_mean_one(weights: Floats) -> Floats:
    return weights / weights.mean()


def _by_first_appearance(values: Floats) -> tuple[Ints, Floats]:
    """Codes from 0, and the value of each. Values that are in order need no hash table."""
    if (values[1:] < values[:-1]).any():
        return pd.factorize(values)
    fresh = np.r_[True, values[1:] != values[:-1]]
    return np.cumsum(fresh, dtype=np.intp) - 1, values[fresh]


def require_variation(
    roles: Mapping[str, Floats], levels: Mapping[str, tuple[str, ...]], layout: Layout
) -> None:
    for setting in ("outcome", *levels):
        values = roles[setting]
        if values.min() == values.max():
            value = repr(levels[setting][int(values[0])]) if setting in levels else f"{values[0]:g}"
            raise InputError(
                f"The {setting} {layout.roles[setting].column!r} is {value} in all "
                f"{len(values):,} complete rows, so there is no effect to estimate. Check the "
                "column, and the gaps in the others."
            )


def _require_instruments(instruments: Mapping[str, Reading]) -> None:
    for name, reading in instruments.items():
        if np.ptp(reading.values) <= 1e-13 * np.abs(reading.values).max():
            raise InputError(
                f"The instrument {name!r} is constant in all {len(reading.values):,} complete "
                "rows, so it moves nothing. Check the column, and the gaps in the others."
            )


def _covariate_sets(
    readings: Readings, kept: Bools, layout: Layout, roles: Mapping[str, Floats]
) -> tuple[dict[str, Covariates], dict[str, str]]:
    covariates = readings.covariates
    if not kept.all():
        covariates = {name: replace(r, values=r.values[kept]) for name, r in covariates.items()}
    groups = roles.get("cluster", roles.get("unit"))
    within = [roles[setting] for setting in layout.absorb_within]
    sets: dict[str, Covariates] = {}
    dropped: dict[str, str] = {}
    for setting, names in layout.covariate_sets.items():
        complete, flags = covariates, list[str]()
        if layout.missing == "indicate":
            complete, flags = indicated(covariates, names)
        if setting == INSTRUMENTS:
            _require_instruments({name: complete[name] for name in names})
            found = absorbed_categories(complete, names, _MOST_INSTRUMENT_DUMMIES, None)
        else:
            rules = (layout.absorb_above, groups, within, layout.fixed_effects)
            found = absorbed_categories(complete, names, *rules)
        absorbed, dense, copies = found
        built, lost = build_covariates(complete, [*dense, *flags], layout, int(kept.sum()))
        sets[setting] = replace(built, absorbed=absorbed)
        dropped |= copies
        dropped |= {name: reason for name, reason in lost.items() if not name.endswith(GAP_LEVEL)}
    return sets, dropped


def _sort_keys(
    layout: Layout,
    roles: Mapping[str, np.ndarray],
    sets: Mapping[str, Covariates],
    weights: Floats | None,
) -> Iterator[np.ndarray]:
    """The outcome comes late, so that studies of different outcomes get the same folds."""

    def of_kind(*kinds: str) -> list[np.ndarray]:
        return [v for s, v in roles.items() if layout.roles[s].kind in kinds and s != "outcome"]

    if "unit" in roles and (times := of_kind("time")):  # in a panel, this alone tells rows apart
        yield roles["unit"] * (times[0].max() + 1) + times[0]
    yield from (oriented(values, weights) for values in of_kind("number", "date"))
    for covariates in sets.values():
        yield from ranked_columns(covariates.matrix, weights)
    for values in of_kind("binary", "period", "amount", "start", "time"):
        yield oriented(values, weights)
    yield oriented(roles["outcome"], weights)
    if weights is not None:
        yield weights
    yield from of_kind(*IDENTIFIERS)
    for covariates in sets.values():
        yield from covariates.absorbed_codes
