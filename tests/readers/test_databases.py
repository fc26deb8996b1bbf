"""Queries, against SQLite, DuckDB, and the PostgreSQL and MariaDB that .ci/ starts."""

import logging
import socket
import sqlite3
import sys
import threading
import traceback
import uuid
from contextlib import closing

import duckdb
import pytest
import sqlalchemy

from effectflow import InputError
from effectflow.analysis.snapshots import snapshot_of, take_snapshot
from effectflow.analysis.studies import load_study
from effectflow.readers import databases
from effectflow.readers.statements import reading_statement
from effectflow.schemas.errors import ServiceError, TimeLimitError
from effectflow.schemas.source import Source
from tests.readers.tables import assert_is_survey, covariate, load, role, survey
from tests.service.servers import eventually

SECRET = "hunter2"


@pytest.fixture(params=["sqlite", "postgres"])
def database(request, tmp_path):
    """An address, the name of a table that holds the survey, and an engine that can change it."""
    local = request.param == "sqlite"
    url = f"sqlite:///{tmp_path}/a.db" if local else request.getfixturevalue("postgres")
    driver = url.replace("postgresql:", "postgresql+psycopg:")
    engine = sqlalchemy.create_engine(driver, poolclass=sqlalchemy.NullPool)
    table = f"survey_{uuid.uuid4().hex}"
    survey().to_sql(table, engine, index=False)
    yield url, table, engine
    with engine.begin() as connection:
        connection.exec_driver_sql(f"DROP TABLE {table}")


@pytest.fixture
def closed_port():
    """A port of our own that accepts nothing."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def failure_of(kind, work):
    """The error's text, once it is clear that no link of its chain holds the password."""
    with pytest.raises(kind) as failure:
        work()
    error = failure.value
    assert SECRET not in "".join(traceback.format_exception(error))
    assert error.__cause__ is None and error.__context__ is None
    return str(error)


def test_a_query_gives_the_same_sample_as_a_file(database, monkeypatch):
    url, table, _ = database
    monkeypatch.setenv("WAREHOUSE", url)
    query = f"SELECT * FROM {table} WHERE city LIKE '%' AND city <> ' :name';"
    assert_is_survey({"url_env": "WAREHOUSE", "query": query})


def test_the_key_follows_the_content_and_not_the_query(database):
    url, table, engine = database
    source = {"url": url, "query": f"SELECT * FROM {table} ORDER BY y"}
    before = snapshot_of(source)
    assert snapshot_of(source | {"query": source["query"] + " ASC"}) == before
    with engine.begin() as connection:
        connection.exec_driver_sql(f"UPDATE {table} SET income = 1 WHERE y = 0.5")
    assert snapshot_of(source) != before


@pytest.mark.parametrize("query", ["SELECT nothing FROM {}", "SELEC 1", "DROP TABLE {}"])
def test_a_bad_query_is_bad_input_and_changes_nothing(database, query):
    url, table, _ = database
    source = {"url": url, "query": query.format(table)}
    assert "data.query" in failure_of(InputError, lambda: snapshot_of(source))
    assert_is_survey({"url": url, "query": f"SELECT * FROM {table}"})


@pytest.mark.parametrize(
    "query",
    [
        "COMMIT; DELETE FROM {0}; COMMIT; SELECT 1",
        "SELECT 1; COMMIT; DELETE FROM {0}; COMMIT",
        "SELECT '\\'; COMMIT; DELETE FROM {0}; COMMIT; --'",
        "SELECT 1 /* ' */; COMMIT; DELETE FROM {0}; COMMIT; /* ' */",
        "PRAGMA query_only = OFF",
        "DELETE FROM {0} RETURNING *",
        "WITH gone AS (DELETE FROM {0} RETURNING *) SELECT * FROM gone",
        "WITH one AS (SELECT 1) DELETE FROM {0} RETURNING *",
        "SELECT * INTO copied FROM {0}",
        "-- nothing",
    ],
)
def test_a_query_is_one_statement_that_cannot_write(database, query):
    url, table, engine = database
    source = {"url": url, "query": query.format(table)}
    assert "data.query" in failure_of(InputError, lambda: snapshot_of(source))
    with engine.connect() as connection:
        assert connection.exec_driver_sql(f"SELECT count(*) FROM {table}").scalar() == len(survey())


def test_postgres_refuses_by_itself_what_the_check_would_miss(postgres, monkeypatch):
    monkeypatch.setattr(databases, "reading_statement", lambda query, *_, **__: query)
    source = {"url": postgres, "query": "SELECT 1; COMMIT; CREATE TABLE written (y int); COMMIT"}
    assert "multiple commands" in failure_of(InputError, lambda: snapshot_of(source))
    source["query"] = "SELECT lo_create(0), set_config('transaction_read_only', 'off', true)"
    assert "data.query" in failure_of(InputError, lambda: snapshot_of(source))


@pytest.mark.parametrize(
    ("dialect", "query"),
    [
        ("sqlite", "/* a; */ SELECT ';', 'it''s;' AS [a;b], 1 AS `into` -- c; d"),
        ("postgresql", "(SELECT $a$;'$a$, $$;$$, E'\\';' AS \";\") /* /* ; */ ; */"),
        ("mysql", "SELECT 'a\\';' # b;\n"),
        ("mssql", "SELECT [update], created_at FROM t"),
        ("mysql", "# who's in; who isn't\nSELECT 1 --\n, ';'"),
        ("bigquery", "# don't update; ever\nSELECT '''it's;'''"),
        ("snowflake", "// don't update; ever\nSELECT 'http://a' // drop;"),
    ],
)
def test_a_semicolon_in_quotes_or_a_comment_ends_nothing(dialect, query):
    assert reading_statement(f"{query}\n; ; -- done", dialect, guarded=False) == f"{query}\n"


@pytest.mark.parametrize(
    ("dialect", "query"),
    [("mssql", "SELECT 1 DELETE FROM t"), ("mysql", "SELECT 1 /*! INTO OUTFILE 'a' */")],
)
def test_writing_words_are_refused_where_no_transaction_would(dialect, query):
    with pytest.raises(InputError, match="may only read"):
        reading_statement(query, dialect, guarded=dialect == "mysql")


def test_rows_are_streamed_so_that_a_vast_result_is_refused_early(postgres, monkeypatch):
    def refuse(size, *_):
        raise InputError(f"stopped at {size // 16} rows")

    monkeypatch.setattr(databases, "require_memory", refuse)
    with pytest.raises(InputError, match="stopped at 10000 rows"):
        snapshot_of({"url": postgres, "query": "SELECT 1 / (50000 - generate_series(1, 50000))"})


def test_a_query_is_stopped_at_its_time_limit(database):
    url = database[0]
    endless = "WITH RECURSIVE c(i) AS (SELECT 1 UNION ALL SELECT i FROM c) SELECT count(*) FROM c"
    query = endless if url.startswith("sqlite") else "SELECT pg_sleep(600)"
    source, before = {"url": url, "query": query, "timeout": "1s"}, set(threading.enumerate())
    assert "1 second. Make" in failure_of(TimeLimitError, lambda: snapshot_of(source))
    eventually(lambda: set(threading.enumerate()) <= before, seconds=30)


def test_the_time_limit_holds_when_the_server_never_answers():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgresql://me:{SECRET}@127.0.0.1:{silent.getsockname()[1]}/db"
        source = {"url": url, "query": "SELECT 1", "timeout": 1}
        assert "data.timeout" in failure_of(TimeLimitError, lambda: snapshot_of(source))


def test_no_rows_and_repeated_names_are_refused(database):
    url, table, _ = database
    with pytest.raises(InputError, match="0 rows"):
        load({"url": url, "query": f"SELECT * FROM {table} WHERE y < 0"})
    with pytest.raises(InputError, match="2 columns are named 'y'"):
        load({"url": url, "query": f"SELECT y, d AS y FROM {table}"})


def test_postgres_types_are_understood(postgres):
    query = """SELECT (i / 4.0)::numeric AS y, i % 2 = 0 AS d, DATE '2019-12-31' + i % 2 AS t,
        NULLIF(9007199254740992 + i, 9007199254740993) AS id FROM generate_series(1, 40) i"""
    data = load({"url": postgres, "query": query}, treatment="d", period="t", cluster="id")
    assert data.summary.clusters == 39 and role(data, "outcome")[:2] == [0.5, 0.75]
    assert (role(data, "treatment")[:2], role(data, "period")[:2]) == ([1, 0], [0, 1])


def test_a_wrong_password_is_bad_input_and_is_not_logged(postgres, caplog):
    caplog.set_level(logging.DEBUG)
    url = sqlalchemy.make_url(postgres).set(password=SECRET).render_as_string(False)
    message = failure_of(InputError, lambda: snapshot_of({"url": url, "query": "SELECT 1"}))
    assert "authentication failed" in message and SECRET not in caplog.text
    assert sqlalchemy.make_url(postgres).username not in message


def test_a_lost_connection_is_an_outage(postgres):
    source = {"url": postgres, "query": "SELECT pg_terminate_backend(pg_backend_pid())"}
    assert "Try again" in failure_of(ServiceError, lambda: snapshot_of(source))


def test_a_server_that_is_down_is_an_outage(closed_port):
    source = {"url": f"postgres://me:{SECRET}@127.0.0.1:{closed_port}/db", "query": "SELECT 1"}
    assert f"127.0.0.1:{closed_port}/db" in failure_of(ServiceError, lambda: snapshot_of(source))


def test_a_locked_file_is_an_outage(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.db")) as writer:
        writer.executescript("CREATE TABLE t (y); BEGIN EXCLUSIVE")
        source = {"url": f"sqlite:///{tmp_path}/a.db?timeout=0", "query": "SELECT * FROM t"}
        assert "locked" in failure_of(ServiceError, lambda: snapshot_of(source))


@pytest.mark.parametrize(
    "address",
    [
        "nosuch://me:{secret}@{host}/db",
        "nosuch://{host}/db?password={secret}",
        "nosuch://{host}/db?password=a@{secret}",
        "nosuch://me:a@{secret}@{host}/db",
        "nosuch://me:{secret}/db",
        "nosuch://me:12/{secret}@{host}/db",
        "host={host} password={secret}",
    ],
)
def test_a_mistyped_address_never_shows_its_password(address, closed_port):
    url = address.format(secret=SECRET, host=f"127.0.0.1:{closed_port}")
    source = Source(url=url, query="SELECT 1")
    assert SECRET not in f"{source!r} {source} {source.public()} {source.model_dump_json()}"
    assert "address" in failure_of(InputError, lambda: take_snapshot(source))


@pytest.mark.parametrize(
    "data",
    [
        *("{url}", "{{url: '{url}'}}", "{{url_env: '{url}', query: q}}", "{{url: '{url}"),
        *("[{url}]", "{{url:{url}, query: q}}", "{{{url}: q}}", "{{'{url}': 1, '{url}': 2}}"),
        *("{{'url={url}': q}}", "{{password:hunter2}}", "{{url:nosuch://me:a,hunter2@host}}"),
    ],
)
def test_a_faulty_study_never_shows_its_password(tmp_path, data):
    data = data.format(url=f"nosuch://me:{SECRET}@127.0.0.1/db")
    (tmp_path / "a.yaml").write_text(f"data: {data}\ndesign: ate\noutcome: y\ntreatment: d\n")
    assert "Line 1" in failure_of(InputError, lambda: load_study(tmp_path / "a.yaml"))


def test_a_sqlite_file_is_beside_the_study_and_is_never_created(tmp_path):
    source = Source(url="sqlite:///a.db", query="SELECT 1").relative_to(tmp_path)
    with pytest.raises(InputError, match=f"{tmp_path}/a.db does not exist"):
        take_snapshot(source)
    assert not list(tmp_path.iterdir())


def test_an_unset_variable_is_named(monkeypatch):
    monkeypatch.delenv("WAREHOUSE", raising=False)
    with pytest.raises(InputError, match="WAREHOUSE is not set"):
        snapshot_of({"url_env": "WAREHOUSE", "query": "SELECT 1"})


def test_a_semicolon_may_lead_a_query(database):
    url, table, _ = database
    assert_is_survey({"url": url, "query": f";WITH s AS (SELECT * FROM {table}) SELECT * FROM s"})
    for query in (f";DELETE FROM {table}", ";SELECT 1; SELECT 2", ";"):
        assert "data.query" in failure_of(
            InputError, lambda q=query: snapshot_of({"url": url, "query": q})
        )


@pytest.mark.parametrize("query", ["SELECT 1 # 2; DELETE FROM t", "SELECT 1 // 2; DELETE FROM t"])
def test_an_operator_is_not_taken_for_another_dialects_comment(query):
    with pytest.raises(InputError, match="several statements"):
        reading_statement(query, "duckdb", guarded=False)


@pytest.mark.parametrize(
    ("scheme", "module", "package"),
    [
        ("snowflake", "snowflake", "snowflake-sqlalchemy"),
        ("mysql", "pymysql", "pymysql"),
        ("mysql+mysqldb", "MySQLdb", "mysqlclient"),
        ("postgresql", "psycopg", "'.[postgres]'"),
    ],
)
def test_a_missing_driver_is_named(scheme, module, package, closed_port, monkeypatch):
    for name in (module, "MySQLdb"):
        monkeypatch.setitem(sys.modules, name, None)
    source = {"url": f"{scheme}://127.0.0.1:{closed_port}/db", "query": "SELECT 1"}
    assert f"pip install {package}" in failure_of(InputError, lambda: snapshot_of(source))


def test_a_duckdb_file_is_only_read_and_never_created(tmp_path):
    source = {"url": f"duckdb:///{tmp_path}/a.db", "query": "FROM t"}
    assert "does not exist" in failure_of(InputError, lambda: snapshot_of(source))
    with closing(duckdb.connect(tmp_path / "a.db")) as connection:
        connection.from_df(survey()).create("t")
    assert_is_survey(source)
    (tmp_path / "a.db").write_text("no database " * 2000)
    assert "Check the address" in failure_of(InputError, lambda: snapshot_of(source))


def test_postgres_errors_are_classed_by_whether_trying_again_could_help(postgres):
    source = {"url": f"{postgres}?options=-c statement_timeout=100", "query": "SELECT pg_sleep(9)"}
    assert "limit of its own" in failure_of(TimeLimitError, lambda: snapshot_of(source))
    for query in (
        "SELECT $1::int",
        "SELECT pg_read_file('none')",
        "SELECT 'database is locked'::int",
    ):
        source = {"url": postgres, "query": query}
        assert "data.query" in failure_of(InputError, lambda s=source: snapshot_of(s))


def test_times_with_a_zone_do_not_follow_the_connections(postgres):
    query = """SELECT i AS y, TIMESTAMPTZ '2024-03-01 00:00+00' + i * INTERVAL '1 hour' AS t
        FROM generate_series(0, 59) i"""
    digests = set()
    for zone in ("UTC", "Asia/Tokyo"):
        source = {"url": f"{postgres}?options=-c timezone={zone}", "query": query}
        digests.add(snapshot_of(source).digest)
        assert load(source, where={"t": "2024-03-01"}).sample.n == 24
        found = load(source, where={"t": {"at_least": "2024-03-02T05:00:00+09:00"}})
        assert (found.sample.n, found.warnings) == (40, ())
    assert len(digests) == 1


def run_in(mysql, *statements):
    engine = sqlalchemy.create_engine(mysql, poolclass=sqlalchemy.NullPool)
    with engine.begin() as connection:
        return [connection.exec_driver_sql(statement) for statement in statements][-1].rowcount


def test_mysqls_bits_and_binary_identifiers_lose_no_rows(mysql):
    table = f"t{uuid.uuid4().hex}"
    rows = ", ".join(f"({i}.5, {i % 2}, {7 * i}, x'00{i // 2:02x}')" for i in range(80))
    create = f"CREATE TABLE {table} (y DOUBLE, d BIT(1), x BIT(12), id BINARY(2))"
    run_in(mysql, create, f"INSERT INTO {table} VALUES {rows}")
    source = {"url": mysql, "query": f"# who's there; all\nSELECT * FROM {table}"}
    data = load(source, treatment="d", covariates="x", cluster="id")
    assert (data.sample.n, data.summary.clusters, role(data, "treatment")[:2]) == (80, 40, [0, 1])
    assert covariate(data) == list(range(0, 560, 7))


def test_mysql_stops_a_query_at_its_time_limit(mysql):
    name = f"c{uuid.uuid4().hex}"
    source = {"url": mysql, "query": f"SELECT SLEEP(600) AS {name}", "timeout": 1}
    assert "data.timeout" in failure_of(TimeLimitError, lambda: snapshot_of(source))
    running = f"SELECT 1 FROM information_schema.processlist WHERE RIGHT(info, 33) = '{name}'"
    eventually(lambda: not run_in(mysql, running), seconds=4)  # before the server's own limit


def test_mysqls_errors_are_classed_by_their_numbers(mysql, closed_port):
    url, table = sqlalchemy.make_url(mysql), f"t{uuid.uuid4().hex}"

    def failure(kind, url, query="SELECT 1"):
        source = {"url": url.render_as_string(False), "query": query}
        return failure_of(kind, lambda: snapshot_of(source))

    assert "Check the address" in failure(InputError, url.set(password=SECRET))
    assert "data.query" in failure(InputError, url, "SELECT nothing")
    assert "Try again" in failure(ServiceError, url.set(port=closed_port))
    run_in(mysql, f"CREATE TABLE {table} (y INT)")
    with sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).connect() as writer:
        writer.exec_driver_sql(f"LOCK TABLES {table} WRITE")
        hasty = url.update_query_dict({"init_command": "SET lock_wait_timeout = 1"})
        assert "Try again" in failure(ServiceError, hasty, f"SELECT * FROM {table}")
