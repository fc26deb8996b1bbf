"""Where a study's data comes from, and how to read it: the `data` setting."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    PlainValidator,
    SecretStr,
    TypeAdapter,
    field_validator,
    model_validator,
)

from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.operations import Duration
from effectflow.schemas.settings import Count, Name, Names, Strict
from effectflow.schemas.where import Levels

Format = Literal["csv", "excel", "parquet", "html", "feather", "jsonl", "stata", "spss", "sas", "r"]
DateOrder = Literal["day_first", "month_first", "year_first"]

# The options that say what values mean, and so apply to every kind of source.
VALUE_OPTIONS = frozenset(
    {"decimal", "thousands", "date_order", "missing_values", "not_missing"}
    | {"flags", "amounts", "summary_rows", "wide"}
)
STORE_ADDRESS = re.compile(
    r"(?P<scheme>s3|gs|gcs|abfss?)://(?P<bucket>[^/?]+)(?P<key>(?:/.*?)?)(?P<options>\?[\w-]+=.*)?"
)

_PUBLIC_OPTIONS = re.compile(r"([?&](endpoint_override|region|scheme)=[^&@]*)*")
_MARKS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}
DATABASE_FILE = re.compile(r"((?:sqlite|duckdb)(?:\+\w+)?:///)(?!:memory:|file:|md:)([^?]+)(.*)")


def _list_or_lists(value: Any) -> Any:
    kind = dict[Name, Levels] if isinstance(value, Mapping) else Levels
    return TypeAdapter(kind).validate_python(value)


# Values for every column, or a list for each column's name or pattern.
LevelsByColumn = Annotated[Any, PlainValidator(_list_or_lists)]


class Wide(Strict):
    """How to stack a table that has a column for each period."""

    period: Name = Field(description="A name for the new column of periods.")
    columns: dict[Name, Name] = Field(
        min_length=1, description="Each new column's pattern, in which * stands for the period."
    )
    unit: Name | None = Field(None, description="A name for a new column that numbers the rows.")

    @model_validator(mode="after")
    def _names_and_patterns(self) -> Self:
        if not all("*" in pattern for pattern in self.columns.values()):
            raise ValueError("write * for the period in each pattern, as in {spend: spend_*}")
        if len(set(self.names)) < len(self.names):
            raise ValueError("give each new column a name of its own")
        return self

    @property
    def names(self) -> list[str]:
        """The columns that stacking makes."""
        return [*filter(None, [self.unit, self.period]), *self.columns]


class ReadOptions(Strict):
    """Each option overrides one of the reader's guesses."""

    model_config = ConfigDict(hide_input_in_errors=True)

    format: Format | None = Field(None, description="The kind of file.")
    encoding: str | None = Field(None, description="The text encoding, such as cp1251.")
    delimiter: str | None = Field(
        None, pattern=r"^[\t -!#-~]$", description="The character between fields."
    )
    quote: Literal['"', "'", "none"] | None = Field(None, description="The mark around a field.")
    sheet: Name | None = Field(None, description="Which of a file's sheets or tables to read.")
    header_row: Count | None = Field(None, ge=1, description="The row of column names, from 1.")
    first_row: Count | None = Field(None, ge=2, description="The first row of data.")
    last_row: Count | None = Field(None, ge=2, description="The last row of data.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    thousands: Literal[",", ".", " ", "'", "none"] | None = Field(
        None, description="The mark between thousands."
    )
    date_order: DateOrder | None = Field(None, description="How to read a date like 01/02/2024.")
    missing_values: LevelsByColumn | None = Field(
        None, description="More values that mean missing."
    )
    not_missing: LevelsByColumn | None = Field(
        None, description="Values, such as NA, that are real."
    )
    flags: Names | None = Field(None, description="Marks beside a number to drop, such as p.")
    amounts: Names | None = Field(None, description="Columns whose leading zeros are only padding.")
    summary_rows: Literal["drop", "keep"] | None = Field(
        None, description="What to do with every row that is labelled as a total or an average."
    )
    wide: Wide | None = Field(None, description="How to stack a column for each period.")

    @field_validator("delimiter", "decimal", "thousands", mode="before")
    @classmethod
    def _mark_by_name(cls, value: Any) -> Any:
        return _MARKS.get(value, value) if isinstance(value, str) else value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError("name an encoding such as utf-8, utf-16, cp1252 or gbk") from None
        return encoding

    @model_validator(mode="after")
    def _options_agree(self) -> Self:
        if self.decimal is not None and self.decimal == self.thousands:
            raise ValueError("'decimal' and 'thousands' must differ")
        if self.last_row is not None and self.last_row <= (self.header_row or 0):
            raise ValueError("'last_row' must come after 'header_row'")
        if self.first_row is not None and not (
            (self.header_row or 0) < self.first_row <= (self.last_row or self.first_row)
        ):
            raise ValueError("'first_row' must lie between 'header_row' and 'last_row'")
        return self

    def given(self) -> dict[str, Any]:
        """The reader's options that were set."""
        values = {name: getattr(self, name) for name in ReadOptions.model_fields}
        return {name: value for name, value in values.items() if value is not None}


Example = Literal["senate", "job_training", "castle", "organ_donations", "college", "gapminder"]


class Source(ReadOptions):
    """A file, a query, an example or a simulator. A bare string in a study file is a `path`."""

    path: str | None = Field(
        None,
        min_length=1,
        description="A file, or a folder or pattern of Parquet files; or such on an object store.",
    )
    partitioned: bool | None = Field(
        None, description="Whether the Parquet files are read in partitions, and never held whole."
    )
    query: str | None = Field(None, min_length=1, description="The SQL that returns the data.")
    url: SecretStr | None = Field(None, description="The database's SQLAlchemy address.")
    url_env: str | None = Field(None, description="The environment variable with that address.")
    timeout: Duration | None = Field(None, description="How long the query may take.")
    as_of: str | None = Field(None, description="A fixed value for the query's :as_of.")
    example: Example | None = Field(None, description="A public data set.")
    simulator: str | None = Field(None, description="A scenario to draw the data from.")
    rows: Count | None = Field(None, ge=1, description="How many rows the simulator draws.")
    seed: Count | None = Field(None, ge=0, description="The simulator's seed.")

    @field_validator("as_of", mode="before")
    @classmethod
    def _a_date(cls, given: Any) -> str | None:
        return None if given is None else str(AsOf.of(given))

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if [self.path, self.query, self.example, self.simulator].count(None) != 3:
            raise ValueError("give one of 'path', 'query', 'example' and 'simulator'")
        if self.simulator is None and (self.rows is not None or self.seed is not None):
            raise ValueError("'rows' and 'seed' apply only to a simulator")
        if self.path is None and (unused := sorted(set(self.given()) - VALUE_OPTIONS)):
            raise ValueError(f"only a file can have {listing(unused)}")
        if self.path is None and self.partitioned:
            raise ValueError("'partitioned' applies only to a 'path' of Parquet files")
        if self.path is not None and (problem := _address_problem(self.path)):
            raise ValueError(problem)
        return self

    @model_validator(mode="after")
    def _one_address(self) -> Self:
        if [self.url, self.url_env].count(None) != (2 if self.query is None else 1):
            raise ValueError("'query' goes with one of 'url' and 'url_env'")
        if (self.timeout or self.as_of) and self.query is None:
            raise ValueError(f"{'timeout' if self.timeout else 'as_of'!r} applies only to a query")
        if self.url_env is not None and not self.url_env.isidentifier():
            raise ValueError("'url_env' is only a variable's name, such as WAREHOUSE_URL")
        return self

    @property
    def is_query(self) -> bool:
        return self.query is not None

    def relative_to(self, folder: Path) -> Self:
        """The same source, with a relative path resolved against a folder."""
        if self.path is not None:
            return self.model_copy(update={"path": full_path(self.path, folder)})
        if self.url is not None and (parts := DATABASE_FILE.fullmatch(self.url.get_secret_value())):
            scheme, file, rest = parts.groups()
            return self.model_copy(update={"url": SecretStr(f"{scheme}{folder / file}{rest}")})
        return self

    def at(self, path: str) -> "Source":
        """The source that `--data` names. A file of the same kind is read with the same options."""
        alike = (
            self.path is not None and Path(self.path).suffix.lower() == Path(path).suffix.lower()
        )
        kept = {name: v for name, v in self.given().items() if alike or name in VALUE_OPTIONS}
        return Source.model_construct(path=path, partitioned=self.partitioned, **kept)

    def public(self) -> dict[str, object]:
        """The source as it may be logged and shown, without credentials."""
        shown = self.model_dump(mode="json", exclude_none=True)
        if self.url is not None:
            shown["url"] = public_address(self.url.get_secret_value())
        return shown


def store_address(path: str) -> str | None:
    """An object store's address, also if `Path` has collapsed its double slashes; or None."""
    address = re.sub(r"^s3[an]:", "s3:", path)
    address = re.sub(r"(^\w+|=https?):/(?!/)", r"\1://", address)
    return address if STORE_ADDRESS.fullmatch(address) else None


def full_path(path: str | os.PathLike[str], folder: Path | None = None) -> str:
    """A store's address, or a path resolved against a folder, by default the current one."""
    check_address(text := os.fspath(path))
    return store_address(text) or str((folder or Path.cwd()) / Path(text).expanduser())


def check_address(path: str) -> None:
    """Refuse a URL that is not a store's, and one with credentials."""
    if problem := _address_problem(path):
        raise InputError(f"The data is given as a URL, but {problem}.")


def _address_problem(path: str) -> str | None:
    if parts := STORE_ADDRESS.fullmatch(store_address(path) or ""):
        if ":" not in parts["bucket"] and _PUBLIC_OPTIONS.fullmatch(parts["options"] or ""):
            return None
        return (
            "a store's address is logged, so it may hold no credentials, and no option but "
            "endpoint_override, region and scheme. Keep them in the environment"
        )
    if re.search(r"\w\w://|\w\w:[/\\].*@", path):  # even after its double slash was collapsed
        return (
            "a file's path is expected, or an address that starts with s3://, gs:// or abfs://. "
            "For a database, give 'url' and 'query' under 'data'"
        )
    return None


def public_address(url: str) -> str:
    """A database's address without its user, password and options, however it was mistyped."""
    parts = re.fullmatch(r"([\w+]+://)(?:[^?;]*@)?([^@?;=]*)(?:[?;][^@]*)?", url.strip())
    if parts is None or re.match(r"[^/\[]*:(?!\d+(/|$))", parts[2]):
        return "the database"
    return parts[1] + parts[2]
