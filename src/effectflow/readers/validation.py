"""The validation stage: from a table to a sample that any design can trust."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from effectflow.numerics.ordering import canonical_order, oriented, ranked_columns
from effectflow.readers.columns import resolve_columns
from effectflow.readers.covariates import build_covariates, reordered
from effectflow.readers.sources import Table
from effectflow.readers.values import as_binary, as_codes, as_numbers
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError, listing, refuse_all
from effectflow.schemas.layout import Layout
from effectflow.schemas.results import ColumnSummary, DataSummary, StudyWarning
from effectflow.schemas.sample import Covariates, Kind, Sample, Validated
from effectflow.schemas.tables import table_problems

MIN_ROWS = 10
FEW_CLUSTERS = 30
MANY_DROPPED = 0.1


def validate(table: Table, layout: Layout) -> Validated:
    """Check the table, drop incomplete rows, and put the rest in canonical order."""
    frame = table.frame.set_axis([str(name) for name in table.frame.columns], axis=1)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    layout = resolve_columns(layout, list(frame.columns))
    frame = frame[list(layout.wanted())]
    kinds = _covariate_kinds(frame, layout)
    refuse_all(table_problems(frame, _rules(frame, layout, kinds)), "The data")
    kept, rows_dropped = _complete_rows(frame, layout)
    sample, order, columns_dropped = _sample(frame if kept.all() else frame[kept], layout, kinds)
    columns = [(role.column, setting, role.kind) for setting, role in layout.roles.items()]
    summary = DataSummary(
        detected=table.detected,
        rows_read=len(frame),
        rows_used=sample.n,
        rows_dropped=rows_dropped,
        columns=tuple(
            ColumnSummary(name=name, role=role, type=kind)
            for name, role, kind in [*columns, *((c, "covariate", k) for c, k in kinds.items())]
        ),
        columns_dropped=columns_dropped,
        clusters=int(sample.clusters.max()) + 1 if sample.clustered else None,
    )
    return Validated(sample, np.flatnonzero(kept)[order], summary, (*_warnings(sample, summary),))


def _covariate_kinds(frame: pd.DataFrame, layout: Layout) -> dict[str, Kind]:
    dtypes = dict(zip(frame.columns, frame.dtypes, strict=True))

    def kind(name: str) -> Kind:
        if name in layout.ordered:
            return "ordered"
        numeric = pd.api.types.is_numeric_dtype(dtypes[name])
        return "continuous" if numeric and name not in layout.categorical else "categorical"

    return {name: kind(name) for names in layout.covariate_sets.values() for name in names}


def _rules(frame: pd.DataFrame, layout: Layout, kinds: Mapping[str, Kind]) -> dict[str, list[str]]:
    """The rules for each column. pandera costs milliseconds a column, so covariates that one
    array operation shows to be finite numbers are not handed to it."""
    numeric = frame[list(kinds)].select_dtypes("number")
    clean = set(numeric.columns[np.isfinite(numeric.to_numpy(float, na_value=np.nan)).all(axis=0)])
    by_kind = {"number": ["number", "finite"], "weight": ["number", "finite", "weight"]}
    rules = {
        name: [] if kind == "categorical" else by_kind["number"]
        for name, kind in kinds.items()
        if name not in clean
    }
    for role in layout.roles.values():
        rules.setdefault(role.column, by_kind.get(role.kind, []))
    present = ["present"] if layout.missing == "error" else []
    return {name: present + names for name, names in rules.items() if present + names}


def _complete_rows(frame: pd.DataFrame, layout: Layout) -> tuple[Bools, dict[str, int]]:
    """One mask for every array. A dropped row is counted once, under its first reason."""
    gaps = frame.isna().to_numpy()
    reasons = {f"missing {frame.columns[j]}": gaps[:, j] for j in np.flatnonzero(gaps.any(axis=0))}
    if "weights" in layout.roles:
        weights = pd.to_numeric(frame[layout.roles["weights"].column])
        reasons["zero weight"] = weights.to_numpy(float, na_value=np.nan) == 0
    kept, counts = np.ones(len(frame), dtype=bool), {}
    for reason, rows in reasons.items():
        if count := int((kept & rows).sum()):
            counts[reason] = count
            kept &= ~rows
    if kept.sum() < MIN_ROWS:
        lost = "".join(f"; {count:,} dropped for {reason}" for reason, count in counts.items())
        raise InputError(
            f"Only {kept.sum()} of {len(frame):,} rows are usable{lost}. No design can work "
            f"with fewer than {MIN_ROWS}. Add data, or leave out columns with many gaps."
        )
    return kept, counts


def _sample(
    frame: pd.DataFrame, layout: Layout, kinds: Mapping[str, Kind]
) -> tuple[Sample, Ints, dict[str, str]]:
    roles: dict[str, np.ndarray] = {}
    levels: dict[str, tuple[str, str]] = {}
    for setting, role in layout.roles.items():
        if role.kind == "identifier":
            roles[setting] = as_codes(frame[role.column])[0]
        elif role.kind in ("binary", "period"):
            roles[setting], levels[setting] = as_binary(frame[role.column], setting, role)
        else:
            roles[setting] = as_numbers(frame[role.column])
    if roles["outcome"].min() == roles["outcome"].max():
        raise InputError(
            f"The outcome {layout.roles['outcome'].column!r} is {roles['outcome'][0]:g} in all "
            f"{len(frame):,} rows, so there is no effect to estimate. Check the column."
        )
    weights = roles.pop("weights", np.ones(len(frame)))
    sets: dict[str, Covariates] = {}
    dropped: dict[str, str] = {}
    for setting, names in layout.covariate_sets.items():
        sets[setting], lost = build_covariates(frame, names, kinds)
        dropped |= lost
    order = canonical_order(_sort_keys(layout, roles, sets, weights), len(frame))
    roles = {
        setting: pd.factorize(values[order])[0] if values.dtype.kind == "i" else values[order]
        for setting, values in roles.items()
    }
    weights = weights[order]
    sample = Sample(
        outcome=roles.pop("outcome"),
        clusters=roles.pop("cluster", np.arange(len(frame))),
        roles=roles,
        covariate_sets={setting: reordered(sets[setting], order) for setting in sets},
        weights=weights / weights.mean(),
        names={setting: role.column for setting, role in layout.roles.items()},
        levels=levels,
    )
    return sample, order, dropped


def _sort_keys(
    layout: Layout, roles: Mapping[str, np.ndarray], sets: Mapping[str, Covariates], weights: Floats
) -> Iterator[np.ndarray]:
    """The outcome comes late, so that studies of different outcomes get the same folds."""

    def of_kind(*kinds: str) -> list[np.ndarray]:
        return [v for s, v in roles.items() if layout.roles[s].kind in kinds and s != "outcome"]

    yield from (oriented(values, weights) for values in of_kind("number"))
    for covariates in sets.values():
        yield from ranked_columns(covariates.matrix, weights)
    yield from (oriented(values, weights) for values in of_kind("binary", "period"))
    yield oriented(roles["outcome"], weights)
    yield weights
    yield from of_kind("identifier")


def _warnings(sample: Sample, summary: DataSummary) -> Iterator[StudyWarning]:
    if summary.columns_dropped:
        yield StudyWarning(
            code="covariates_dropped",
            message=f"Dropped {listing(summary.columns_dropped)}: constant, or a linear function "
            "of other covariates. The result is unaffected. Remove them to silence this.",
        )
    lost = summary.rows_read - summary.rows_used
    if lost > MANY_DROPPED * summary.rows_read:
        yield StudyWarning(
            code="many_rows_dropped",
            message=f"{lost:,} of {summary.rows_read:,} rows were dropped, so the result describes "
            "the complete rows only. Check that the gaps are unrelated to the treatment, or "
            "leave out the columns with most gaps.",
        )
    if summary.clusters is not None:
        sizes = np.bincount(sample.clusters, weights=sample.weights)
        effective = sizes.sum() ** 2 / (sizes @ sizes)
        if summary.clusters < 2:
            raise InputError(
                f"The cluster {sample.names['cluster']!r} has one value, so no error can be "
                "estimated. Cluster at a finer level, or remove 'cluster'."
            )
        if summary.clusters < FEW_CLUSTERS or effective < FEW_CLUSTERS / 2:
            yield StudyWarning(
                code="few_clusters",
                message=f"{sample.names['cluster']!r} has {summary.clusters:,} clusters, worth "
                f"about {effective:.0f} of equal size. With so few, intervals are too short. "
                "Read them as a lower bound on the uncertainty, or add clusters.",
            )
