"""Validation in partitions: refuse what can't be honoured, and then read the data twice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from effectflow.designs import NAMES, get_design
from effectflow.partitions.census import Selection, census, selectable, selection_of
from effectflow.partitions.files import Files, Partition, summed
from effectflow.partitions.pilot import Pilot, pilot_of, survey
from effectflow.partitions.reading import Meaning, Reader, content_of, jobs_of, reader_of
from effectflow.readers.row_numbers import row_numbers
from effectflow.readers.sources import Snapshot, check_parquet, reading, require_columns
from effectflow.schemas.errors import InputError, listing, refuse_all
from effectflow.schemas.layout import INSTRUMENTS, Layout
from effectflow.schemas.results import Check, DataSummary
from effectflow.schemas.sample import Covariates, Sample, Validated, Variable
from effectflow.schemas.settings import Settings
from effectflow.stages import Runner, Stage
from effectflow.tables.cells import Column
from effectflow.tables.columns import is_pattern, resolve_columns, wanted_positions
from effectflow.tables.table import Notation, Table
from effectflow.validation import findings
from effectflow.validation.assembly import require_variation
from effectflow.validation.checks import Readings
from effectflow.validation.doubts import code_doubts
from effectflow.validation.subgroups import require_levels
from effectflow.validation.validate import column_summaries

_MOST_IN_ONE_CLUSTER = 0.05
# A setting that is listed neither here nor by its design is refused, so none is ever ignored.
_HONOURED = (
    *("design", "outcome", "treatment", "treated_level", "covariates", "categorical", "cluster"),
    *("weights", "where", "missing", "by", "folds", "seed", "small_sample", "level", "bootstrap"),
    *("diagnostics", "planned_rows", "labels"),
)


@dataclass(frozen=True)
class Passes:
    """What the later passes need: the partitions, and the outputs of validation's stages."""

    partitions: Sequence[Partition]
    reader: Reader
    pilot: Pilot


@dataclass(frozen=True)
class Surveyed(Validated):
    """Data in partitions. Its `sample` is only the pilot, and its `summary` counts all the rows.

    `tally` has the exact counts, `clusters` the number of clusters' codes, and `levels` those of
    `by`.
    """

    tally: dict[str, Any] = field(kw_only=True)
    clusters: int = field(kw_only=True)
    levels: tuple[str, ...] = field(kw_only=True)
    passes: Passes | None = field(default=None, compare=False, kw_only=True)


def require_rows(data: Validated, what: str) -> None:
    """Refuse what only data in memory can give."""
    if isinstance(data, Surveyed):
        raise InputError(
            f"With partitioned: true no process holds the rows, so there is no {what}."
        )


def refuse_settings(snapshot: Snapshot, settings: Settings) -> None:
    """Refuse by name whatever a study asks that can't be done in partitions."""
    options = snapshot.read_options
    refuse_unsupported(
        settings, [f"'data.{o}'" for o in ("wide", "summary_rows") if getattr(options, o)]
    )


def refuse_unsupported(settings: Settings, others: Sequence[str] = ()) -> None:
    if (way := get_design(settings.design).partitions) is None:
        able = [name for name in NAMES if get_design(name).partitions]
        raise InputError(
            f"design: {settings.design} can't run with partitioned: true, which is for "
            f"{', '.join(able)} and your own designs. Remove it, and select rows with 'where'."
        )
    fields = type(settings).model_fields
    found = [
        f"this value of {name!r}"
        for name in sorted(settings.model_fields_set - {*_HONOURED, *way.honoured})
        if (value := getattr(settings, name)) != fields[name].get_default(call_default_factory=True)
        and (name, value) != ("repeats", 1)
    ]
    found += ["two columns in 'cluster'"] * isinstance(settings.cluster, tuple)
    found += [*others, *way.refused(settings)]
    advice = "Remove one or the other."
    refuse_all(
        [f"With partitioned: true, a study can't have {name}. {advice}" for name in found],
        "The study",
    )


def adjusts_by(settings: Settings) -> bool:
    """Whether the models take `by` as a covariate, so that they hold within its levels."""
    known = getattr(settings, "known_propensity", None) is not None
    return bool(settings.by and settings.covariates and not known)


def surveyed(runner: Runner, snapshot: Snapshot, settings: Settings) -> Surveyed:
    """Check every row, and draw the pilot."""
    refuse_settings(snapshot, settings)
    layout, notation = (
        replace(settings.layout(), absorb_above=None),
        Notation(snapshot.read_options),
    )
    with reading(snapshot):
        check_parquet(snapshot)
        files = Files(snapshot.content)
        patterns = list(filter(is_pattern, layout.wanted()))
        matched = [files.header[j] for j in wanted_positions(files.header, patterns)]
        counters = row_numbers(files.first_rows(matched)) if matched else frozenset()
    require_columns(notation.options, files.header)
    outline = Table(pd.DataFrame(), {}, files.header, notation, row_numbers=counters)
    layout, left_out = resolve_columns(layout, outline)
    if len(instruments := layout.covariate_sets.get(INSTRUMENTS, ())) > 1:
        raise InputError(
            f"With partitioned: true, list one of the 'instruments' {listing(instruments)}."
        )
    with reading(snapshot):
        partitions = files.partitions(layout.wanted())
    selection = Selection(notation)
    if where := layout.where:
        seen = summed("validate", "where", selectable, partitions, tuple(where))
        selection = Stage("validate", "where", selection_of, where, notation, seen).output
    content = content_of(layout, adjusts_by(settings))
    names = tuple(sorted({*content, *jobs_of(layout).values()}))
    values = summed("validate", "values", census, partitions, selection, names, content)
    job = (layout, selection, content, files.categories(), values)
    reader = Stage("validate", "meanings", reader_of, *job).output
    counts = summed("validate", "rows", survey, partitions, reader)
    pilot = Stage("validate", "pilot", pilot_of, reader, counts).output
    [data] = runner.run([Stage("validate", "", _described, layout, left_out, reader, pilot)])
    detected = {"format": "parquet", "files": files.count, "partitioned": True}
    told = {"name": snapshot.name, "digest": snapshot.digest, "detected": detected}
    summary = data.summary.model_copy(update=told)
    return replace(
        data, summary=summary, header=files.header, passes=Passes(partitions, reader, pilot)
    )


def _variables(meanings: Sequence[Meaning], x: np.ndarray) -> Covariates:
    """A column for each covariate. A category's is its code, since nothing is fitted to these."""
    variables = [
        Variable(own.column, "categorical", (j,), np.nan_to_num(x[j]).astype(np.intp), levels)
        if (levels := own.reading.levels)
        else Variable(own.column, "continuous", (j,))
        for j, own in enumerate(meanings)
    ]
    return Covariates(np.nan_to_num(x).T, tuple(own.column for own in meanings), tuple(variables))


def _sample(reader: Reader, pilot: Pilot, instrumented: bool) -> Sample:
    rows, jobs = pilot.rows, reader.jobs
    roles, sets = (
        dict(rows.roles),
        {"covariates": _variables(reader.covariates, rows.x[: len(reader.covariates)])},
    )
    clustered, weights = "cluster" in jobs, rows.weights / rows.weights.mean()
    if instrumented:
        if len(jobs["instrument"].reading.levels or ()) > 2:
            raise InputError(
                f"The instrument {jobs['instrument'].column!r} is a category with several levels, "
                "which partitioned: true can't take in 'instruments'. Use a number, or two levels."
            )
        sets[INSTRUMENTS] = _variables([jobs["instrument"]], roles["instrument"][None])
    return Sample(
        outcome=roles.pop("outcome"),
        roles=roles,
        covariate_sets=sets,
        weights=weights,
        clusters=pd.factorize(rows.clusters)[0] if clustered else np.arange(len(rows)),
        names={job: own.column for job, own in jobs.items() if job != "by"},
        levels={
            job: own.reading.levels
            for job, own in jobs.items()
            if job in roles and own.reading.levels
        },
    )


def _refuse_nested(reader: Reader, pilot: Pilot) -> None:
    """A fold's models would know nothing of the levels that lie within its clusters."""
    rows = pilot.rows
    for meaning, values in zip(reader.covariates, rows.x, strict=False):
        if "cluster" in reader.jobs and meaning.reading.levels:
            alone = pd.Series(rows.clusters).groupby(values).transform("nunique") == 1
            if alone.mean() > _MOST_IN_ONE_CLUSTER:
                raise InputError(
                    f"Levels of {meaning.column!r} lie within single clusters, so it would be a "
                    "fixed effect, which partitioned: true can't absorb. Remove it from the "
                    "covariates."
                )


def _readings(reader: Reader, pilot: Pilot) -> Readings:
    """Columns with too many values to list are searched for codes for missing in the pilot."""

    def doubted(meaning: Meaning, values: np.ndarray | None) -> Any:
        if meaning.values is not None or values is None:
            return meaning.reading
        column = Column(meaning.column, pd.Series(values), {}, reader.selection.notation)
        return replace(meaning.reading, warnings=code_doubts(column, values))

    roles = {job: doubted(own, pilot.rows.roles.get(job)) for job, own in reader.jobs.items()}
    pairs = zip(reader.covariates, pilot.rows.x, strict=False)
    return Readings(roles, {own.column: doubted(own, values) for own, values in pairs}, {})


def _checks(
    reader: Reader, readings: Readings, summary: DataSummary, left_out: Any
) -> Iterator[Check]:
    yield from findings.value_checks(readings, reader.selection.doubts)
    yield from findings.column_checks(0, (), left_out)
    yield findings.row_check(summary, reader.selected)


def _described(layout: Layout, left_out: tuple[str, ...], reader: Reader, pilot: Pilot) -> Surveyed:
    sample = _sample(reader, pilot, INSTRUMENTS in layout.covariate_sets)
    tally, readings = pilot.tally, _readings(reader, pilot)
    roles = {role: values for role, values in pilot.rows.roles.items() if role in layout.roles}
    require_variation(roles, {r: v for r, v in sample.levels.items() if r in roles}, layout)
    _refuse_nested(reader, pilot)
    levels: tuple[str, ...] = ()
    if layout.by is not None:
        levels = readings.roles.pop("by").levels or ()
        require_levels(layout.by, int(np.count_nonzero(tally["by"])))
    if INSTRUMENTS in sample.covariate_sets:
        readings.covariates[sample.names["instrument"]] = readings.roles.pop("instrument")
    cluster = reader.jobs.get("cluster")
    counted = cluster is not None and cluster.values is not None
    gaps = zip(reader.covariates, tally["gaps"].tolist(), strict=False)
    summary = DataSummary(
        rows_read=reader.selected + sum(reader.excluded.values()),
        rows_used=pilot.n,
        rows_dropped={**reader.excluded, **dict(sorted(tally["dropped"].items()))},
        columns=tuple(column_summaries(readings, layout, sample)),
        columns_dropped=dict.fromkeys(left_out, "row numbers"),
        gaps_flagged={own.column: count for own, count in gaps if count},
        clusters=np.count_nonzero(tally["cluster"]) if counted else None,
    )
    checks = tuple(_checks(reader, readings, summary, left_out))
    counts: dict[str, Any] = {
        "tally": tally,
        "clusters": cluster.size if cluster else 0,
        "levels": levels,
    }
    return Surveyed(sample, np.empty(0, dtype=np.intp), summary, checks, **counts)
