"""Put a run's `as_of` into its study: into `where`, the data's path, and the query's parameter.

Everything after this sees an ordinary study with fixed dates. One that never mentions `as_of` comes
back as it was, and so keeps its cache keys.
"""

import os
import re
from collections.abc import Mapping
from typing import Any

from effectflow.readers.statements import parameter_places
from effectflow.schemas.as_of import EXPRESSION, AsOf
from effectflow.schemas.errors import InputError
from effectflow.schemas.results import Check
from effectflow.schemas.source import Source
from effectflow.schemas.study import SPECIFICATIONS, SUBGROUPS, Study
from effectflow.schemas.where import BOUNDS

_IN_PATH = re.compile(rf"\{{\s*({EXPRESSION})\s*(?::(?P<format>[^{{}}]+))?\}}")
_OFFSETS = "An offset is such as 'as_of - 6 days', in minutes, hours, days, weeks, months or years."
_LOWER_BOUND = re.compile(r"(>=?|\bbetween|[^<!]=)\s*(\w*\(\s*)*:as_of\b", re.IGNORECASE)

ROLLING_WINDOW = Check(
    code="rolling_window",
    detail="The study keeps a rolling window of dates, so rows leave as as_of moves on, but "
    "'planned_rows' assumes that rows are only added.",
    remedy="The sequential interval does not hold across these runs. Start the window at a fixed "
    "date, or remove 'planned_rows'.",
)


def dated_settings(values: Mapping[str, Any], as_of: AsOf) -> dict[str, Any]:
    """Those of a study's keys that mention `as_of`, with dates in its place."""
    changed: dict[str, Any] = {}
    if "where" in values:
        changed["where"] = _conditions(values["where"], as_of)
    if isinstance(sweep := values.get("sweep"), Mapping):
        varied = {k: _conditions(v, as_of) for k, v in sweep.items() if k in ("where", SUBGROUPS)}
        changed["sweep"] = {**sweep, **varied}
    if isinstance(named := values.get(SPECIFICATIONS), Mapping):
        changed[SPECIFICATIONS] = {name: _dated_own(name, named[name], as_of) for name in named}
    return {
        key: value
        for key, value in changed.items()
        if repr(_conditions(value, None)) != repr(_conditions(values[key], None))
    }


def _dated_own(name: str, own: Any, as_of: AsOf) -> Any:
    """One specification. If it is no mapping, that is reported with the study's other faults."""
    if not (isinstance(own, Mapping) and "where" in own):
        return own
    try:
        return {**own, "where": _conditions(own["where"], as_of)}
    except InputError as error:
        raise InputError(f"In the specification {name!r}: {error}") from None


def _conditions(value: Any, as_of: AsOf | None, test: str | None = None) -> Any:
    """A copy, in which an `as_of` replaces each expression. `test` is the key that holds it."""
    if isinstance(value, Mapping):
        return {key: _conditions(item, as_of, key) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_conditions(item, as_of) for item in value]
    if as_of is None or not isinstance(value, str):
        return value
    if re.fullmatch(EXPRESSION, value.strip()):
        return str(as_of.shifted(value))
    if re.match(r"as_of\s*[+-]\s*\d", value) or (test in BOUNDS and "as_of" in value):
        raise InputError(f"The setting 'where' has {value!r:.80}, which is no date. {_OFFSETS}")
    return value


def dated_path(path: str, as_of: AsOf) -> str:
    """A path with each `{as_of:%Y-%m-%d}` filled in. Other braces are part of the name."""

    def filled(found: re.Match[str]) -> str:
        return as_of.shifted(found[1]).moment.strftime(found["format"] or "%Y-%m-%d")

    if re.search(r"\{\s*as_of", dated := _IN_PATH.sub(filled, path)):
        raise InputError(f"In the data's path, write the date as {{as_of:%Y-%m-%d}}. {_OFFSETS}")
    return dated


def dated_source(source: Source, as_of: AsOf) -> Source:
    """The source on one date. A query that states its own `as_of` keeps that."""
    if source.path is not None:
        return source.model_copy(update={"path": dated_path(source.path, as_of)})
    if source.query is None or source.as_of is not None:
        return source
    url = source.url.get_secret_value() if source.url else os.environ.get(str(source.url_env), "")
    dialect = re.split("[+:]", url.strip())[0]
    bound = parameter_places(source.query, "postgresql" if dialect == "postgres" else dialect)
    return source.model_copy(update={"as_of": str(as_of)}) if bound else source


def dated_data(data: Any, as_of: AsOf) -> Any:
    """The same for what `estimate` and `ingest` take, which may be a frame."""
    if isinstance(data, str | os.PathLike):
        return dated_path(os.fspath(data), as_of)
    if isinstance(data, Mapping) and isinstance(path := data.get("path"), str | os.PathLike):
        return {**data, "path": dated_path(os.fspath(path), as_of)}
    if isinstance(data, Mapping) and isinstance(query := data.get("query"), str):
        return {"as_of": str(as_of), **data} if ":as_of" in query else data
    return data


def rolls(study: Study) -> bool:
    """Whether rows leave a study as the date moves on: by its `where`, or it seems by its query."""
    source = study.header.data
    in_query = source.as_of is not None and _LOWER_BOUND.search(str(source.query))
    return bool(in_query) or any(condition.rolls for condition in study.settings.where.values())
