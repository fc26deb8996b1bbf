"""`as_of` in `where`, in a path and in a query, with no servers."""

import json
import sqlite3
from contextlib import closing
from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import sqlalchemy

import effectflow
from effectflow.analysis.snapshots import take_snapshot
from effectflow.analysis.studies import load_study
from effectflow.schemas.as_of import AsOf
from tests.commands import invoke, write_study

ATE = {"design": "ate", "outcome": "y", "treatment": "d", "bootstrap": 0, "diagnostics": False}
WEEK = {"day": {"at_least": "as_of - 6 days", "at_most": "as_of"}}
TOKYO = ZoneInfo("Asia/Tokyo")


def hourly():
    """Twenty days, from 1 March 2026, with a row for each hour."""
    time = pd.date_range("2026-03-01", periods=480, freq="h")
    noise = np.random.default_rng(0).normal(size=480)
    day = time.strftime("%Y-%m-%d")
    return pd.DataFrame({"time": time, "day": day, "d": np.arange(480) % 2, "y": noise})


@pytest.mark.parametrize(
    ("start", "expression", "expected"),
    [
        ("2026-03-31", "as_of - 1 month", "2026-02-28[Europe/Paris]"),
        ("2024-02-29", "as_of + 1 year - 2 weeks", "2025-02-14[Europe/Paris]"),
        ("2026-03-29T06:00", "as_of-1day", "2026-03-28T06:00:00+01:00[Europe/Paris]"),
        ("2026-03-29T06:00", "as_of - 24 hours", "2026-03-28T05:00:00+01:00[Europe/Paris]"),
        ("2026-03-08T23:30Z", "as_of", "2026-03-09T00:30:00+01:00[Europe/Paris]"),
    ],
)
def test_offsets_follow_the_calendar_and_the_clock_of_the_zone(start, expression, expected):
    shifted = AsOf.of(start, "Europe/Paris").shifted(expression)
    assert (str(shifted), AsOf.read(expected)) == (expected, shifted)


@pytest.mark.parametrize("kind", [str, pd.to_datetime, lambda day: date.fromisoformat(day)])
def test_a_week_of_dates_is_the_same_at_any_hour_of_its_last_day(kind):
    frame = hourly().assign(day=lambda rows: rows.day.map(kind))
    typed = {"day": {"at_least": "2026-03-04", "at_most": "2026-03-10"}}
    expected = effectflow.estimate(frame, **ATE, where=typed)
    for as_of in ("2026-03-10", date(2026, 3, 10), datetime(2026, 3, 10, 6, tzinfo=TOKYO)):
        found = effectflow.estimate(frame, **ATE, where=WEEK, as_of=as_of)
        assert (found.n, found.estimate, found.warnings) == (168, expected.estimate, ())
    yesterday = {"day": "as_of - 1 day"}
    assert effectflow.estimate(frame, **ATE, where=yesterday, as_of="2026-03-10T06:00").n == 24


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_times_are_compared_on_the_clock_of_the_run(tmp_path, suffix):
    def rows(frame, as_of, test):
        path = tmp_path / f"rows{suffix}"
        if suffix == ".csv":
            frame.to_csv(path, index=False)
        else:
            frame.to_parquet(path, row_group_size=24)
        return effectflow.estimate(path, **ATE, where={"time": {test: "as_of"}}, as_of=as_of).n

    naive = hourly()
    in_utc = naive.assign(time=naive.time.dt.tz_localize("UTC"))
    morning = datetime(2026, 3, 10, 6, tzinfo=TOKYO)
    assert rows(naive, morning, "below") == 9 * 24 + 6
    assert rows(in_utc, morning, "below") == 9 * 24 + 6 - 9
    assert rows(naive, "2026-03-10", "at_most") == 10 * 24


def test_a_path_takes_the_date_in_the_zone_of_the_schedule(tmp_path):
    hourly()[:100].to_csv(tmp_path / "{x} 20260309.csv", index=False)
    schedule = {"interval": "1 day", "timezone": "Asia/Tokyo"}
    study = write_study(tmp_path, data="{x} {as_of - 1 day:%Y%m%d}.csv", schedule=schedule)
    loaded = load_study(study, as_of="2026-03-09T22:00Z")
    assert (loaded.dated, loaded.header.data.path) == (True, str(tmp_path / "{x} 20260309.csv"))
    assert (
        effectflow.estimate(tmp_path / "{x} {as_of:%Y%m%d}.csv", **ATE, as_of="2026-03-09").n == 100
    )


def test_a_study_without_as_of_is_the_same_on_every_date(tmp_path):
    data = {"url": "sqlite:///a.db", "query": "SELECT ':as_of', as_of FROM a -- :as_of"}
    study = write_study(tmp_path, data=data, where={"as_of": "as_of_today"})
    first, second = (load_study(study, as_of=day) for day in ("2026-03-01", "2026-03-02"))
    assert (first.dated, first.header, first.settings) == (False, second.header, second.settings)


def test_a_query_gets_as_of_as_a_parameter_and_keeps_its_other_signs(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.db")) as database:
        hourly().to_sql("hours", database, index=False)
    query = (
        "SELECT *, ':as_of 5% a:b' AS note FROM hours "
        "WHERE day BETWEEN date(:as_of, '-6 days') AND :as_of"
    )
    data, sent = {"url": f"sqlite:///{tmp_path}/a.db", "query": query}, []

    def note(connection, cursor, statement, parameters, *_):
        sent.append((statement, parameters))

    sqlalchemy.event.listen(sqlalchemy.Engine, "before_cursor_execute", note)
    try:
        where = {"note": ":as_of 5% a:b"}
        for as_of in (datetime(2026, 3, 10, 6, tzinfo=TOKYO), "2026-03-10"):
            assert effectflow.estimate(data, **ATE, where=where, as_of=as_of).n == 168
    finally:
        sqlalchemy.event.remove(sqlalchemy.Engine, "before_cursor_execute", note)
    assert "2026" not in sent[-1][0] and sent[-1][1] == ("2026-03-10", "2026-03-10")


@pytest.mark.parametrize("database", ["duckdb", "postgres"])
def test_a_database_with_zones_reads_as_of_in_the_zone_of_the_run(database, request):
    url = request.getfixturevalue("postgres") if database == "postgres" else "duckdb:///:memory:"
    query = (
        "SELECT :as_of::date::text AS day, '5%' AS share, "
        "(:as_of - interval '1 day' = timestamptz '2026-03-08 21:00:00+00')::int AS same"
    )
    study = {**ATE, "data": {"url": url, "query": query}}
    source = load_study(study, as_of=datetime(2026, 3, 10, 6, tzinfo=TOKYO)).header.data
    assert take_snapshot(source).content.iloc[0].tolist() == ["2026-03-10", "5%", 1]


def test_a_rolling_window_is_said_to_break_planned_rows(tmp_path):
    def codes(where):
        result = effectflow.estimate(
            hourly(), **ATE, where=where, planned_rows=480, as_of="2026-03-10"
        )
        return [warning.code for warning in result.warnings]

    assert (codes(WEEK), codes({"day": {"at_most": "as_of"}})) == (["rolling_window"], [])
    with closing(sqlite3.connect(tmp_path / "a.db")) as database:
        hourly().to_sql("hours", database, index=False)
    data = {
        "url": "sqlite:///a.db",
        "query": "SELECT * FROM hours WHERE day > date(:as_of, '-7 days')",
    }
    (tmp_path / "a.yaml").write_text(json.dumps({**ATE, "data": data, "planned_rows": 480}))
    assert "rolling window" in invoke("check", tmp_path / "a.yaml", "--as-of", "2026-03-10").stdout


@pytest.mark.parametrize(
    ("changes", "as_of", "said"),
    [
        ({}, "8/3/2026", "no date for 'as_of'"),
        ({"where": {"x1": {"above": "as_of - 6 dayz"}}}, "2026-03-08", "An offset is such as"),
        ({"where": {"x1": {"above": "as_of - 99999 years"}}}, "2026-03-08", "outside the calendar"),
        ({"data": "{as_of - 1}.csv"}, "2026-03-08", "{as_of:%Y-%m-%d}"),
        ({"where": {"x1": {"above": "as_of"}}}, "2026-03-08", "not all of its values are dates"),
    ],
)
def test_a_mistaken_date_is_explained(tmp_path, changes, as_of, said):
    done = invoke("estimate", write_study(tmp_path, **changes), "--as-of", as_of)
    assert (done.exit_code, said in done.stderr) == (2, True), done.stderr
