"""Parquet on a disk and on an object store: what is read, table formats, and changed files."""

import json
import os
import pickle
import socket
import sys
import threading
from contextlib import suppress
from datetime import date
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import effectflow
from effectflow import InputError
from effectflow.analysis.pipeline import prepare
from effectflow.analysis.runner import LocalRunner
from effectflow.analysis.snapshots import snapshot_of
from effectflow.readers import files
from effectflow.readers.parts import list_parts, read_part
from effectflow.readers.sources import read_table
from effectflow.readers.stores import without_secrets
from effectflow.schemas.errors import ServiceError
from tests.commands import invoke
from tests.object_store import KEY, SECRET
from tests.readers.tables import Study, assert_is_survey, load, save, survey

ROWS = 1200
ATE = {"design": "ate", "outcome": "y", "treatment": "d", "bootstrap": 0, "diagnostics": False}


def visits():
    random, row = np.random.default_rng(0), np.arange(ROWS)
    return pd.DataFrame(
        {
            "y": random.normal(size=ROWS),
            "d": row % 2,
            "x": np.where(row % 50 == 0, np.nan, random.normal(size=ROWS)),
            "serial": random.permutation(ROWS),
            "age": 20 + row % 300 // 5,
            "at": pd.date_range("2024-03-01", periods=ROWS, freq="h", tz="Asia/Tokyo"),
            "city": np.where(row >= 1190, "Oslo", np.array(["Bern", "Köln", "Lima"])[row % 3]),
            "day": (row // 300 + 1).astype(str),
        }
    )


@pytest.fixture
def lake(tmp_path):
    for day, rows in visits().groupby("day"):
        (folder := tmp_path / "lake" / f"day={day}").mkdir(parents=True)
        rows.drop(columns="day").to_parquet(folder / "a.parquet", index=False, row_group_size=100)
    return tmp_path / "lake"


def selected(data, monkeypatch, **settings):
    monkeypatch.setattr("effectflow.analysis.pipeline.checked", lambda data, _: data)
    return prepare(LocalRunner(1), snapshot_of(data), Study(**settings))


@pytest.mark.parametrize(
    "where",
    [
        {"day": 2},
        {"DAY": {"none_of": [1, 4]}, "city": "bern"},
        {"day": {"at_least": 3}, "age": {"above": 60}},
        {"day": 1, "city": {"none_of": "Oslo"}},
        {"age": {"at_least": 40, "below": 45}},
        {"at": {"at_least": "2024-03-20", "at_most": "2024-03-25T00:00:00+00:00"}},
        {"x": {"below": 0}},
    ],
    ids=str,
)
def test_selecting_while_reading_gives_the_same_sample_and_counts(lake, monkeypatch, where):
    settings = {"covariates": ["x", "s*"], "treatment": "d", "where": where}
    found, expected = selected(lake, monkeypatch, **settings), load(visits(), **settings)
    np.testing.assert_array_equal(found.positions, expected.positions)
    np.testing.assert_array_equal(found.sample.outcome, expected.sample.outcome)
    for field in ("rows_read", "rows_dropped", "columns_dropped", "columns"):
        assert getattr(found.summary, field) == getattr(expected.summary, field)
    assert found.checks == expected.checks


@pytest.mark.parametrize(
    "where",
    [
        {"day": 9},
        {"day": 1, "city": "Olso"},
        {"age": {"above": 200}},
        {"dya": 1},
        {"at": {"above": 3}},
    ],
    ids=str,
)
def test_a_faulty_condition_gets_the_same_refusal(lake, monkeypatch, where):
    with pytest.raises(InputError) as expected:
        load(visits(), where=where)
    with pytest.raises(InputError) as found:
        selected(lake, monkeypatch, where=where)
    assert str(found.value) == str(expected.value)


def spoil(path, is_needed):
    """Overwrite the pages of each column of each row group that is not needed."""
    content, footer = bytearray(path.read_bytes()), pq.read_metadata(path)
    for group in range(footer.num_row_groups):
        for chunk in map(footer.row_group(group).column, range(footer.num_columns)):
            if not is_needed(group, chunk.path_in_schema):
                start = chunk.dictionary_page_offset or chunk.data_page_offset
                size = chunk.total_compressed_size
                content[start : start + size] = b"\xff" * size
    path.write_bytes(content)


def test_other_columns_partitions_and_row_groups_are_never_decoded(lake):
    for path in lake.rglob("*.parquet"):
        day = path.parent.name
        spoil(path, lambda g, name, day=day: (day, g) == ("day=2", 1) and name in ("y", "d", "age"))
    where = {"day": 2, "age": {"at_least": 42, "below": 58}}
    found, expected = (effectflow.estimate(data, **ATE, where=where) for data in (lake, visits()))
    assert (found.estimate, found.n) == (expected.estimate, 80)
    assert found.rows().equals(expected.rows())
    with pytest.raises(InputError, match=r"day=1/a\.parquet is not one"):
        effectflow.estimate(lake, **ATE)


def test_a_large_source_is_known_by_its_versions_and_never_read_stale(lake, monkeypatch):
    monkeypatch.setattr(files, "_HELD_BYTES", 0)
    before, path = snapshot_of(lake), lake / "day=1" / "a.parquet"
    assert snapshot_of(lake) == before and len(pickle.dumps(before)) < 2000
    times = path.stat()
    while path.stat().st_ctime_ns == times.st_ctime_ns:
        path.write_bytes(path.read_bytes())
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert snapshot_of(lake) != before
    with pytest.raises(ServiceError, match="changed while the study was running"):
        read_table(before, ("y",))


def test_empty_files_are_skipped(lake):
    (lake / "nothing.parquet").touch()
    pd.DataFrame({"other": []}).to_parquet(lake / "no rows.parquet")
    assert load(lake).summary.rows_read == ROWS


def test_sparks_far_dates_do_not_wrap_round(tmp_path):
    ends = np.where(np.arange(60) < 20, "9999-12-31", "2015-01-01").astype("datetime64[us]")
    table = pa.table(survey()).append_column("ends", pa.array(ends))
    pq.write_table(table, path := tmp_path / "a.parquet", use_deprecated_int96_timestamps=True)
    assert load(path, where={"ends": {"at_least": "2020-01-01"}}).sample.n == 20


@pytest.fixture
def delta(tmp_path):
    table = tmp_path / "tables" / "survey"
    write_deltalake(table, survey().assign(y=0.0), partition_by=["city"])
    write_deltalake(table, survey(), partition_by=["city"], mode="overwrite")
    return table


def test_a_delta_table_is_read_through_its_log(delta):
    for path in (delta, delta.parent, delta / "**" / "*.parquet"):
        assert_is_survey(path)
    assert load(next(delta.glob("city=New*"))).sample.n == 20
    before = snapshot_of(delta)
    DeltaTable(delta).delete("city = 'Köln'")
    assert snapshot_of(delta) != before and load(delta).sample.n == 40
    more = survey().assign(seen=date(2020, 1, 1), extra=np.arange(60.0) ** 2)
    write_deltalake(delta, more, partition_by=["city"], mode="append", schema_mode="merge")
    assert load(delta, covariates="extra").summary.rows_dropped == {"missing extra": 40}


def test_a_delta_table_that_cannot_be_read_whole_is_refused(delta, monkeypatch):
    os.remove(DeltaTable(delta).file_uris()[0])  # noqa: PTH107
    with pytest.raises(InputError, match="which is not in its folder"):
        load(delta)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"Delta Lake table.*extra 'lake'"):
        load(delta)


def test_rows_that_a_deletion_vector_removes_are_never_used(tmp_path):
    write_deltalake(tmp_path, survey(), configuration={"delta.enableDeletionVectors": "true"})
    assert_is_survey(tmp_path)
    [log] = (tmp_path / "_delta_log").glob("*.json")
    [file] = [json.loads(line)["add"] for line in log.read_text().split("\n") if '{"add"' in line]
    fourth_row = "^Bg9^0rr910000000000iXQKl0rr91000005c8Xg0@@r3"  # a Roaring bitmap, in Z85
    vector = {"storageType": "i", "pathOrInlineDv": fourth_row, "sizeInBytes": 34, "cardinality": 1}
    actions = (
        {"remove": {"path": file["path"], "dataChange": True}},
        {"add": file | {"deletionVector": vector}},
    )
    log.with_stem(f"{1:020}").write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(InputError, match="uses deletion vectors"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("kind", "log"),
    [("Iceberg", "metadata/00001-a.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")],
)
def test_other_tables_with_a_log_are_refused_from_above_and_below(tmp_path, kind, log):
    table = tmp_path / "table"
    (table / "data").mkdir(parents=True)
    survey().to_parquet(table / "data" / "a.parquet")
    assert_is_survey(table)
    (table / log).parent.mkdir()
    save(table, "{}", log)
    for path in (tmp_path, table, table / "data", table / "data" / "*.parquet"):
        with pytest.raises(InputError, match=f"table of {kind}"):
            load(path)


def test_an_object_store_gives_the_disks_result(lake, s3):
    address, where = s3.upload(lake), {"day": [2, 3]}
    expected = effectflow.estimate(lake, **ATE, where=where).estimate
    for path in (address, f"{address}/", f"{address}/day=[1-3]/*.parq?et", f"{address}/**/a.*"):
        assert effectflow.estimate(path, **ATE, where=where).estimate == expected
    seen = len(s3.requests())
    effectflow.estimate(address, **ATE, where={"day": 2})
    fetched = [path for method, path in s3.requests()[seen:] if method == "GET"]
    assert sum("day%3D1/a" in path or "day=1/a" in path for path in fetched) == 1  # its footer
    part = pickle.loads(pickle.dumps(list_parts(address)[0]))
    assert read_part(part, ["day"]).to_pydict() == {"day": ["1"] * 300}


def test_any_single_file_and_a_delta_table_are_read_from_a_store(delta, s3):
    survey().to_csv(delta.parent / "a.csv.gz", index=False)
    address = s3.upload(delta.parent)
    assert_is_survey(f"{address}/a.csv.gz")
    assert_is_survey(f"{address}/survey")


def test_an_object_rewritten_at_once_with_the_same_size_is_noticed(s3):
    path = f"{s3.bucket()}/a.parquet"
    pq.write_table(pa.table({"y": [1.0, 2.0, 3.0, 5.0]}), path, filesystem=s3.files)
    before = snapshot_of(f"s3://{path}")
    pq.write_table(pa.table({"y": [1.0, 2.0, 4.0, 5.0]}), path, filesystem=s3.files)
    assert snapshot_of(f"s3://{path}") != before
    with pytest.raises(ServiceError, match="changed while"):
        read_table(before, ("y",))


def test_commands_take_an_address_and_no_credential_is_recorded(lake, s3, up, tmp_path):
    address = s3.upload(lake)
    (study := tmp_path / "lake.yaml").write_text(
        f"data: {address}\ndesign: ate\noutcome: y\ntreatment: d\nwhere: {{day: 2}}\nbootstrap: 0\n"
    )
    assert "900" in invoke("check", study, "--data", address).output
    assert invoke("init", tmp_path / "new", "--data", address).exit_code == 0
    assert address in (tmp_path / "new" / "study.yaml").read_text()
    assert effectflow.run(study, data=address).n == 300
    for file in filter(os.path.isfile, up.workspace.rglob("*")):
        with suppress(FileNotFoundError):
            content = file.read_bytes()
            assert SECRET.encode() not in content and KEY.encode() not in content, file


@pytest.mark.parametrize("address", ["s3://{key}:{secret}@b/a", "s3://b/a?secret_key={secret}"])
def test_an_address_with_credentials_is_refused_and_not_repeated(s3, address):
    address = address.format(key=KEY, secret=SECRET)
    for data in (address, {"path": address}):
        with pytest.raises(InputError, match="may hold no credentials") as refusal:
            snapshot_of(data)
        assert SECRET not in str(refusal.value)


def test_a_wrong_address_is_bad_input_and_a_store_that_is_down_is_an_outage(s3):
    for address in ("s3://no-such-bucket/a", f"s3://{s3.bucket()}/a", f"s3://{s3.bucket()}/*"):
        with pytest.raises(InputError, match=r"does not exist|No data file"):
            snapshot_of(address)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        endpoint = f"127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(ServiceError, match="Try again"):
            snapshot_of(f"s3://bucket/a?endpoint_override={endpoint}&scheme=http")


def test_a_refused_login_is_bad_input_and_its_message_holds_no_key(s3):
    class Refusing(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_error(403)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"s3://bucket/a?endpoint_override=http://127.0.0.1:{server.server_port}"
        try:
            with pytest.raises(InputError, match=r"refused.*credentials"):
                snapshot_of(address)
        finally:
            server.shutdown()
    assert without_secrets(OSError(f"No key {KEY} with {SECRET}")) == "No key *** with ***"
