"""Run a study's query through SQLAlchemy, and keep its password out of every message.

A driver's exception can quote the address, so ours are raised outside the `except` block that
caught it, and have no chain.
"""

import os
import re
import threading
from concurrent.futures import Future, wait
from contextlib import suppress
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import sqlalchemy
from sqlalchemy import exc

from effectflow.readers.database_errors import explain, missing_driver
from effectflow.readers.statements import MYSQL_KINDS, parameter_places, reading_statement
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.errors import InputError, TimeLimitError
from effectflow.schemas.limits import require_memory
from effectflow.schemas.operations import in_words
from effectflow.schemas.source import Source, public_address

Answer = tuple[str, list[str], list[list[Any]]]

CONNECT_SECONDS = 20
DEFAULT_SECONDS = 3600
_BATCH_ROWS = 10_000
_READ_ONLY = {
    "sqlite": "PRAGMA query_only = ON",
    "postgresql": "SET TRANSACTION READ ONLY",
    "mysql": "SET TRANSACTION READ ONLY",
    "mariadb": "SET TRANSACTION READ ONLY",
    "oracle": "SET TRANSACTION READ ONLY",
}
# The server ends a query whose client was killed. A stricter limit of its own stays.
_POSTGRES_LIMIT = (
    "SELECT set_config('statement_timeout', '{}', true) "
    "WHERE current_setting('statement_timeout') = '0'"
)
_MYSQL_LIMIT = "SET SESSION {0} = IF(@@{0} > 0, @@{0}, {1})"
_MYSQL_BITS = 16  # the protocol's number for the type BIT


def run_query(source: Source) -> Answer:
    """The database's public address, and the names and values of the columns returned."""
    address = _address(source)
    name, url = public_address(address), _parse(address)
    dialect = url.get_backend_name()
    statement = reading_statement(str(source.query), dialect, guarded=dialect in _READ_ONLY)
    query = _Query(name, url, statement, getattr(source, "timeout", None) or DEFAULT_SECONDS)
    query.as_of = AsOf.read(source.as_of)
    try:
        return query.answer()
    except (InputError, TimeLimitError):
        raise
    except (exc.NoSuchModuleError, ImportError) as error:
        failure: Exception = missing_driver(error, url)
    except MemoryError:
        raise
    except Exception as error:  # drivers raise more than SQLAlchemy wraps
        failure = explain(error, name, url, query.connected)
    raise failure


def _address(source: Source) -> str:
    if source.url is not None:
        return source.url.get_secret_value().strip()
    if address := os.environ.get(str(source.url_env), "").strip():
        return address
    raise InputError(
        f"The environment variable {source.url_env} is not set. Set it to the database's address."
    )


def _parse(address: str) -> sqlalchemy.URL:
    url = None
    with suppress(exc.ArgumentError, ValueError):
        url = sqlalchemy.make_url(address)
    # An unescaped @ in a password would send the rest of it out as a host's name.
    if url is None or (url.password and address.count("@") > 1 + (url.username or "").count("@")):
        raise InputError(
            "The database's address is not valid. Write it as postgresql://user:password@host/name "
            "or sqlite:///file.db, with %40 for any other @."
        )
    if url.drivername in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.drivername in MYSQL_KINDS and find_spec("MySQLdb") is None:
        return url.set(drivername=f"{url.drivername}+pymysql")
    return url


def _engine(url: sqlalchemy.URL) -> sqlalchemy.Engine:
    backend, file = url.get_backend_name(), url.database or ""
    in_file = backend in ("sqlite", "duckdb") and not re.match(":memory:|file:|md:|$", file)
    if in_file and not Path(file).is_file():
        raise InputError(f"The database's file {file} does not exist. Check the address.")
    options = {"read_only": True} if in_file and backend == "duckdb" else {}
    if url.drivername.startswith("postgresql+psycopg") and "connect_timeout" not in url.query:
        url = url.update_query_dict({"connect_timeout": str(CONNECT_SECONDS)})
    return sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool, connect_args=options)


class _Query:
    """A query on a thread of its own, so that the time limit holds even if the network hangs."""

    def __init__(self, name: str, url: sqlalchemy.URL, statement: str, seconds: float) -> None:
        self._name, self._url, self._statement, self._seconds = name, url, statement, seconds
        self._outcome: Future[Answer] = Future()
        self.as_of: AsOf | None = None
        self._abandoned = False
        self._driver: Any = None
        self._session: int | None = None  # MySQL's number for the connection

    @property
    def connected(self) -> bool:
        return self._driver is not None

    def answer(self) -> Answer:
        threading.Thread(target=self._work, daemon=True).start()
        try:
            finished = wait([self._outcome], self._seconds).done
        finally:
            if not self._outcome.done():
                self._abandon()
        if not finished:
            raise TimeLimitError(
                f"The query of {self._name} was stopped at its time limit of "
                f"{in_words(self._seconds)}. Make it quicker, or raise 'data.timeout'."
            )
        return self._outcome.result()

    def _abandon(self) -> None:
        """Tell the database to stop, without waiting long for one that doesn't answer."""
        self._abandoned = True

        def cancel() -> None:
            if self._session is not None:  # MySQL is told through another connection
                with suppress(Exception), _engine(self._url).connect() as other:
                    other.exec_driver_sql(f"KILL {self._session}")
            for method in ("interrupt", "cancel_safe", "cancel"):
                with suppress(Exception):
                    getattr(self._driver, method)()
                    break

        canceller = threading.Thread(target=cancel, daemon=True)
        canceller.start()
        canceller.join(2)

    def _work(self) -> None:
        try:
            with _engine(self._url).connect() as connection:
                self._driver = connection.connection.driver_connection
                answer = self._name, *self._fetch(connection)
        except BaseException as error:
            self._outcome.set_exception(error)
        else:
            self._outcome.set_result(answer)

    def _fetch(self, connection: sqlalchemy.Connection) -> tuple[list[str], list[list[Any]]]:
        """Nothing is committed."""
        if connection.dialect.name in MYSQL_KINDS:
            self._limit_mysql(connection)
        if guard := _READ_ONLY.get(connection.dialect.name):
            connection.exec_driver_sql(guard)
        if connection.dialect.name == "postgresql":
            connection.exec_driver_sql(_POSTGRES_LIMIT.format(self._milliseconds()))
        with self._execute(connection.execution_options(yield_per=_BATCH_ROWS)) as result:
            if not result.returns_rows:
                raise InputError("The query returns no table. Write one SELECT statement.")
            names = [str(name) for name in result.keys()]  # noqa: SIM118
            columns: list[list[Any]] = [[] for _ in names]
            mysql = connection.dialect.name in MYSQL_KINDS
            bits = [mysql and about[1] == _MYSQL_BITS for about in result.cursor.description]
            while not self._abandoned and (batch := result.fetchmany(_BATCH_ROWS)):
                for column, values in zip(columns, zip(*batch, strict=True), strict=True):
                    column.extend(values)
                size = 16 * sum(map(len, columns))
                require_memory(size, "Holding the query's result", "Select fewer rows or columns.")
        return names, list(map(_portable, columns, bits))

    def _execute(self, connection: sqlalchemy.Connection) -> sqlalchemy.CursorResult[Any]:
        """The query goes to the driver as typed, with its % and : signs, but for any :as_of."""
        dialect, typed = connection.dialect.name, self._statement
        if self.as_of is None or not (places := parameter_places(typed, dialect)):
            return connection.execution_options(no_parameters=True).exec_driver_sql(typed)
        # The value is on the clock of its zone, so times that have a zone must be read there too.
        if (zone := self.as_of.zone_name) and dialect == "postgresql":
            connection.execute(
                sqlalchemy.select(sqlalchemy.func.set_config("TimeZone", zone, True))
            )
        elif zone and dialect == "duckdb":
            connection.exec_driver_sql("SET TimeZone = ?", (zone,))
        escaped = re.sub(":", lambda mark: ":" if mark.start() in places else r"\:", typed)
        return connection.execute(sqlalchemy.text(escaped), {"as_of": _bound(self.as_of, dialect)})

    def _limit_mysql(self, connection: sqlalchemy.Connection) -> None:
        self._session = connection.exec_driver_sql("SELECT CONNECTION_ID()").scalar()
        limit: tuple[str, float] = "max_execution_time", self._milliseconds()
        if getattr(connection.dialect, "is_mariadb", False):
            limit = "max_statement_time", self._milliseconds() / 1000
        with suppress(exc.DBAPIError):  # other servers speak MySQL's protocol, and have neither
            connection.exec_driver_sql(_MYSQL_LIMIT.format(*limit))

    def _milliseconds(self) -> int:
        return min(round(1000 * (self._seconds + 5)), 2**31 - 1)


def _bound(as_of: AsOf, dialect: str) -> Any:
    """A date, or a time without a zone. SQLite compares text, so midnight is the bare date."""
    clock = as_of.moment.replace(tzinfo=None)
    if dialect == "sqlite":
        return str(clock).removesuffix(" 00:00:00")
    if as_of.zone_name is None and dialect in ("postgresql", "duckdb"):
        return as_of.moment  # it has only an offset, which the session was not given
    return clock.date() if as_of.whole_day else clock


def _portable(values: list[Any], bits: bool) -> list[Any]:
    """A column that doesn't depend on the driver, or on the connection's time zone."""

    def convert(value: Any) -> Any:
        if isinstance(value, bytes | bytearray | memoryview):
            return int.from_bytes(value) if bits else bytes(value)
        if isinstance(value, datetime) and value.tzinfo:
            with suppress(OverflowError):  # at the very end of the year 9999
                return value.astimezone(UTC)
        return value

    plain = {bytes, bytearray, memoryview, datetime}.isdisjoint(map(type, values))
    return values if plain else list(map(convert, values))
