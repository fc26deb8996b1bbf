"""From a study file, or from keywords, to checked settings."""

import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from effectflow.analysis.dating import dated_settings, dated_source
from effectflow.designs import get_design
from effectflow.readers.study_file import read_study_file
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import InputError, listing, refuse_all, suggest
from effectflow.schemas.locations import data_folder
from effectflow.schemas.operations import Schedule
from effectflow.schemas.settings import Settings
from effectflow.schemas.source import VALUE_OPTIONS, Source, full_path
from effectflow.schemas.study import MAX_VARIANTS, METRICS, SPECIFICATIONS, SUBGROUPS, Header, Study

M = TypeVar("M", bound=BaseModel)
Lines = Mapping[tuple[str, ...], int]
_INSTRUMENT = re.compile(r"instr|ivs?$", re.IGNORECASE)
FRAME = "(a data frame)"  # stands for a frame in the study that a run records


def parse_settings(values: Mapping[str, Any]) -> Settings:
    """Check a design's settings, and report every problem at once."""
    problems: list[str] = []
    settings = _parse(get_design(values.get("design")).settings, values, {}, problems)
    refuse_all(problems, "The study")
    assert settings is not None
    return settings


def load_study(
    study: str | Path | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    data: Any = None,
    as_of: Any = None,
) -> Study:
    """Read a study file, or a mapping with the same keys. An override's key may be dotted.

    `data` replaces the study's own: a path, a `data` mapping, or a frame, which is only noted.
    `as_of` is the date that the run is for, by default now.
    """
    lines: Lines = {}
    if isinstance(study, Mapping):
        values, path = dict(study), None
        if isinstance(values.get("data"), os.PathLike):
            values["data"] = os.fspath(values["data"])
    elif isinstance(study, str | os.PathLike):
        values, lines = read_study_file(path := Path(study).absolute())
    else:
        raise InputError(
            f"A study is a file's path or a mapping of settings, not {type(study).__name__}. "
            "Give a data frame as 'data'."
        )
    if isinstance(data, Mapping):
        values["data"] = {k: os.fspath(v) if isinstance(v, Path) else v for k, v in data.items()}
    for key, value in (overrides or {}).items():
        where = tuple(key.split("."))
        values = _overridden(values, where, value)
        lines = {at: line for at, line in lines.items() if at[: len(where)] != where}
    if data is not None:
        values = {"data": FRAME if is_frame(data) else str(data), **values}
    if values.get("name") is None:
        values["name"] = path.stem if path else default_name(values)
    moment = AsOf.of(as_of, _zone(values))
    dated = dated_settings(values, moment)
    written, values = {key: values[key] for key in dated}, values | dated
    given = {key: value for key, value in values.items() if key not in Header.model_fields}
    problems: list[str] = []
    header = _parse(Header, {k: v for k, v in values.items() if k not in given}, lines, problems)
    swept, settings = header.sweep if header and header.sweep else {}, None
    if header and header.specifications:
        settings = _specified(header.specifications, given, swept, lines, problems)
    elif header or values.get(SPECIFICATIONS) is None:  # or else they may have what `given` lacks
        settings = _settings(given, swept, lines, problems)
    refuse_all(problems, path.name if path else "The study")
    assert header is not None and settings is not None
    path = path or Path.cwd() / header.name
    source = _source(header.data, data, path.parent)
    header = header.model_copy(update={"data": dated_source(source, moment)})
    return Study(
        path, header, settings, given, moment, bool(dated) or header.data != source, written
    )


def _settings(
    given: Mapping[str, Any], swept: Mapping[str, list[Any]], lines: Lines, problems: list[str]
) -> Settings | None:
    """A study's settings, where a sweep may supply those that are required."""
    try:
        model = get_design(given.get("design")).settings
    except InputError as error:
        problems.append(f"{_place(('design',), lines)}{error}")
        return None
    problems += _sweep_problems(swept, model) + _metric_problems(swept, model)
    required = [key for key, about in model.model_fields.items() if about.is_required()]
    first = {key: swept[key][0] for key in required if key in swept}
    if METRICS in swept:
        first = {"outcome": metric_settings(swept[METRICS][0]).get("outcome", "?")} | first
    return _parse(model, {**first, **given}, lines, problems)


def with_changes(given: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """The study's settings under a specification, each of whose values replaces one whole.

    Null removes a setting, which then has its default.
    """
    return {key: value for key, value in {**given, **own}.items() if own.get(key, 0) is not None}


def _specified(
    named: Mapping[str, Mapping[str, Any]],
    given: Mapping[str, Any],
    swept: Mapping[str, list[Any]],
    lines: Lines,
    problems: list[str],
) -> Settings | None:
    """Check every specification, and return the first one's settings."""
    if (count := len(named) * math.prod(map(len, swept.values()))) > MAX_VARIANTS:
        problems.append(f"The study has {count:,} variants, and the limit is {MAX_VARIANTS:,}.")
        return None
    varied = {*swept, *(key for item in swept.get(METRICS, ()) for key in metric_settings(item))}
    parsed, faults = [], dict[str, list[str]]()
    for name, own in named.items():
        inner = {at[2:]: line for at, line in lines.items() if at[:2] == (SPECIFICATIONS, name)}
        places = {at: line for at, line in lines.items() if at[0] not in own} | inner
        found = [
            f"{_place((key,), inner)}{key!r} is the same for the whole study. Set it at the top."
            if key in Header.model_fields
            else f"{_place((key,), inner)}'sweep' sets {key!r} too. Keep one."
            for key in own
            if key in Header.model_fields or key in varied
        ]
        changes = {key: value for key, value in own.items() if key not in Header.model_fields}
        values = with_changes(given, changes)
        with suppress(InputError):  # an unknown design is reported below
            known = get_design(values.get("design")).settings.model_fields
            if "design" in given and values["design"] != given["design"]:
                for key in [key for key in given if key not in known and key not in own]:
                    found.append(f"Its design has no {key!r}. Remove that with '{key}: null'.")
                    del values[key]
            # A null is passed on if it removes nothing, so that a misspelt name is refused.
            values |= {k: None for k in changes if k not in {*known, *given, *values}}
        parsed.append(_settings(values, swept, places, found))
        for fault in found:
            faults.setdefault(fault, []).append(name)
    for fault, names in faults.items():
        which = f"the specification{'s' * (len(names) > 1)} {listing(names)}"
        problems.append(f"In {which}: {fault}")
    return parsed[0]


def _zone(values: Mapping[str, Any]) -> str | None:
    """The schedule's time zone. A schedule that is not valid is reported with the other keys."""
    with suppress(ValidationError):
        return Schedule.model_validate(values.get("schedule")).timezone
    return None


def is_frame(data: Any) -> bool:
    """Whether data is in memory. Reading a study file must not have to load pandas."""
    if data is None or isinstance(data, str | os.PathLike | Mapping):
        return False
    from effectflow.readers import frames

    return frames.is_frame(data)


def default_name(settings: Mapping[str, Any]) -> str:
    """The name of a study that was given none, and has no file to take it from."""
    words = f"{settings.get('design')} {settings.get('outcome')}"
    return re.sub(r"[^\w.-]+", " ", words)[:100].strip()


def checked_header(**values: Any) -> Header:
    """A name, tags and the like, as a study file could have them."""
    problems: list[str] = []
    header = _parse(Header, {**values, "data": FRAME}, {}, problems)
    refuse_all(problems, "The study")
    assert header is not None
    return header


def _source(own: Source, data: Any, folder: Path) -> Source:
    if data is None:
        return own.relative_to(data_folder(own, folder))
    if isinstance(data, Mapping):
        return own.relative_to(Path.cwd())
    if is_frame(data):
        options = {name: value for name, value in own.given().items() if name in VALUE_OPTIONS}
        return Source.model_construct(path=FRAME, **options)
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"The data must be a pandas or Polars data frame or a path, not {type(data).__name__}."
        )
    return own.at(full_path(data))


def metric_settings(metric: Any) -> dict[str, Any]:
    """The settings of one item of a sweep's `metrics`, which may be just an outcome's name."""
    if not isinstance(metric, Mapping):
        return {"outcome": metric}
    return {key: value for key, value in metric.items() if key != "name"}


def _metric_problems(swept: Mapping[str, list[Any]], model: type[Settings]) -> list[str]:
    metrics = [metric_settings(metric) for metric in swept.get(METRICS, ())]
    keys = dict.fromkeys(key for metric in metrics for key in metric)
    known = [key for key in model.model_fields if key != "design"]
    problems = [
        f"'sweep.{METRICS}' has the unknown setting {key!r}.{suggest(str(key), known)}"
        for key in keys
        if key not in known
    ]
    problems += [
        f"Both 'sweep' and its {METRICS!r} set {k!r}. Keep one." for k in keys if k in swept
    ]
    if not all("outcome" in metric for metric in metrics):
        problems.append(f"Give each of 'sweep.{METRICS}' an 'outcome'.")
    return problems


def _sweep_problems(swept: Mapping[str, list[Any]], model: type[Settings]) -> list[str]:
    known = [SUBGROUPS, METRICS, *(key for key in model.model_fields if key != "design")]
    problems = [
        f"'sweep' can't vary {key!r}: it takes the design's settings, subgroups and metrics."
        + suggest(key, known)
        for key in swept
        if key not in known
    ]
    if not all(group is None or isinstance(group, Mapping) for group in swept.get(SUBGROUPS, ())):
        problems.append(f"Write each of 'sweep.{SUBGROUPS}' as a condition, such as {{male: 1}}.")
    problems += [
        f"'sweep.{key}' lists a value twice. Remove one."
        for key, values in swept.items()
        if len(set(map(repr, values))) < len(values)
    ]
    if (count := math.prod(map(len, swept.values()))) > MAX_VARIANTS:
        problems.append(f"'sweep' has {count:,} variants, and the limit is {MAX_VARIANTS:,}.")
    return problems


def _overridden(values: Any, where: tuple[str, ...], value: Any) -> Any:
    if not where:
        return value
    if isinstance(values, str):
        values = {"path": values}
    values = dict(values) if isinstance(values, Mapping) else {}
    return values | {where[0]: _overridden(values.get(where[0]), where[1:], value)}


def _parse(
    model: type[M], values: Mapping[str, Any], lines: Lines, problems: list[str]
) -> M | None:
    try:
        return model.model_validate(dict(values))
    except ValidationError as failure:
        for error in failure.errors():
            where = tuple(str(part) for part in error["loc"])
            problems.append(_place(where, lines) + _explain(model, where, error))
        return None


def _place(where: tuple[str, ...], lines: Lines) -> str:
    """The line of a key, or else of the nearest mapping that holds it."""
    holders = (where[:length] for length in range(len(where), 0, -1))
    return next((f"Line {lines[at]}: " for at in holders if at in lines), "")


def _keys_beside(model: type[BaseModel], where: tuple[str, ...]) -> list[str]:
    """The valid keys of the mapping that holds a given key."""
    for part in where[:-1]:
        kind = model.model_fields[part].annotation if part in model.model_fields else None
        nested = [k for k in (kind, *get_args(kind)) if isinstance(k, type)]
        model = next((k for k in nested if issubclass(k, BaseModel)), model)
    return list(model.model_fields)


def _explain(model: type[BaseModel], where: tuple[str, ...], error: Mapping[str, Any]) -> str:
    setting = ".".join(where)
    if error["type"] == "missing":
        return f"The setting {setting!r} is missing. Add it."
    if error["type"] == "extra_forbidden":
        known = _keys_beside(model, where)
        hint = suggest(where[-1], known + (list(Header.model_fields) if len(where) == 1 else []))
        if not hint or where[-1] in Header.model_fields:
            hint = f" The settings here are {listing(known, len(known))}."
        if len(where) == 1 and "instruments" not in known and _INSTRUMENT.match(setting):
            hint = " This design takes no instrument. Use design: iv, and list it in 'instruments'."
        return f"Unknown setting {setting!r}.{hint}"
    if where and (error["input"] is None or repr(error["input"]) == "()"):
        return f"The setting {setting!r} is blank. Fill it in."
    reason = error["msg"].removeprefix("Value error, ").rstrip(".")
    reason += "" if reason.endswith("?") else "."
    if not where:
        return reason
    # A mapping, or anything under `data`, may hold a password.
    hidden = isinstance(error["input"], Mapping) or where[0] == "data"
    value = "" if hidden else f" is {error['input']!r:.80}"
    choices = error.get("ctx", {}).get("expected", "").split("'")[1::2]
    hint = suggest(str(error["input"]), choices)
    reason = reason.replace("Input should", "it should")
    return f"The setting {setting!r}{value}: {reason}{hint}"
