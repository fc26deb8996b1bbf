import json
import shutil
import sqlite3
from contextlib import closing
from hashlib import sha256
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from effectflow.analysis.studies import load_study
from effectflow.replication import package
from tests.commands import invoke

SETTINGS = {"design": "ate", "outcome": "y", "treatment": "d", "known_propensity": 0.5}
SETTINGS |= {"bootstrap": 0, "diagnostics": False}


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    d, days = rng.integers(2, size=300), pd.date_range("2024-01-01", periods=300).astype(str)
    return pd.DataFrame({"y": d + rng.normal(size=300), "d": d, "day": days, "half": [0, 1] * 150})


@pytest.fixture
def home(tmp_path, frame):
    (tmp_path / "home").mkdir()
    frame.to_csv(tmp_path / "home/rows.csv", index=False)
    return tmp_path / "home"


@pytest.fixture
def undrawn(monkeypatch):
    """Tables and figures take most of the time, and a few tests are enough for them."""
    monkeypatch.setattr(package, "_stems", lambda names: {})


def study_in(home, data="rows.csv", **changes):
    (home / "study.yaml").write_text(yaml.safe_dump({"data": data, **SETTINGS, **changes}))
    return home / "study.yaml"


def exported(study, *flags, secrets=()):
    """A package that was moved after it was written, and what `export` printed."""
    root = study.parent.parent
    done = invoke("export", study, root / "new/package", "--json", *flags)
    assert done.exit_code == 0, done.stderr
    folder, printed = (root / "new/package").rename(root / "moved"), json.loads(done.stdout)
    assert list((root / "new").iterdir()) == []
    for name in printed["files"]:
        content = (folder / name).read_bytes()
        assert [text for text in (str(root), *secrets) if text.encode() in content] == [], name
    return folder, printed


def estimate_of(study, *flags):
    return json.loads(invoke("estimate", study, "--json", *flags).stdout)["estimate"]


def test_a_package_reruns_alone_on_its_own_date_and_notices_changes(home, monkeypatch):
    monkeypatch.setenv("HOOK", "https://hooks.example/hush")
    more = {"alert": {"webhook_env": "HOOK"}, "tags": {"key": "hush"}, "schedule": "0 6 * * 1"}
    study = study_in(home, str(home / "rows.csv"), where={"day": {"below": "as_of"}}, **more)
    flags = ("--as-of", "2024-07-01", "--set", "level=0.9")
    folder, printed = exported(study, *flags, secrets=["hush", "HOOK"])
    result = printed["result"]
    assert (result["estimate"], result["level"]) == (estimate_of(study, *flags), 0.9)
    assert result["n"] == 182
    assert printed["data_digest"] == sha256((home / "rows.csv").read_bytes()).hexdigest()
    assert {"outputs/report.html", "outputs/tables/estimates.tex"} <= set(printed["files"])
    assert f"numpy=={np.__version__}\n" in (folder / "requirements.txt").read_text()
    shutil.rmtree(home)
    monkeypatch.chdir(folder)
    assert "    effectflow replicate\n" in (folder / "README.md").read_text()
    assert invoke("replicate").stdout.startswith("Replicated.")

    result["conf_low"] *= 1.0001
    (folder / "outputs/result.json").write_text(json.dumps(result))
    done = invoke("replicate", "--json")
    assert done.exit_code == 1 and "conf_low: recorded" in done.stderr
    assert [item["where"] for item in json.loads(done.stdout)["differences"]] == ["conf_low"]
    (folder / "data/rows.csv").write_text("a,b\n1,2\n")
    done = invoke("replicate")
    assert done.exit_code == 1 and "The data differs" in done.stderr


def test_confidential_data_leaves_only_its_digest(home, frame, undrawn):
    folder, _ = exported(study_in(home), "--no-data", secrets=[f"{frame.y[7]:.9f}"[:-1]])
    assert not (folder / "data").exists()
    done = invoke("replicate", folder)
    assert done.exit_code == 2 and "leaves its data out" in done.stderr
    assert invoke("replicate", folder, "--data", home / "rows.csv").exit_code == 0
    frame.assign(half=2).to_csv(home / "rows.csv", index=False)
    done = invoke("replicate", folder, "--data", home / "rows.csv")
    assert done.exit_code == 1 and "data differs" in done.stderr and "agree" in done.stderr


@pytest.mark.parametrize("flags", [(), ("--no-data",)])
def test_a_query_leaves_no_address(home, frame, flags, monkeypatch, undrawn):
    def store(rows):
        with closing(sqlite3.connect(home / "hush.db")) as database:
            rows.to_sql("t", database, index=False, if_exists="replace")

    store(frame)
    query = "select *, iif(d, 1, 'no') as mixed from t -- password=hush"
    study = study_in(home, {"url": f"sqlite:///{home}/hush.db", "query": query})
    folder, printed = exported(study, *flags, secrets=["hush"])
    assert printed["result"]["estimate"] == estimate_of(study)
    if flags:
        assert "DATABASE_URL is not set" in invoke("replicate", folder).stderr
        monkeypatch.setenv("DATABASE_URL", f"sqlite:///{home}/hush.db")
    store(frame[::-1] if flags else frame[:9])
    assert invoke("replicate", folder).exit_code == 0


@pytest.mark.parametrize("kind", ["folder", "pattern", "partitioned", "delta", "simulator"])
def test_every_kind_of_source_is_copied(home, frame, kind, undrawn):
    data = {"path": "lake/*/*.parquet" if kind == "pattern" else "lake"}
    more = {"where": {"half": 1}}
    if kind == "delta":
        write = pytest.importorskip("deltalake").write_deltalake
        write(home / "lake", frame.assign(y=0.0), partition_by=["half"])
        write(home / "lake", frame[:200], partition_by=["half"], mode="overwrite")
        write(home / "lake", frame[200:].assign(late=1), mode="append", schema_mode="merge")
    elif kind == "simulator":
        data, more = {"simulator": "ate.curved", "rows": 300}, {}
    else:
        frame.to_parquet(home / "lake", partition_cols=["half"])
    study = study_in(home, data | ({kind: True} if kind == "partitioned" else {}), **more)
    folder, printed = exported(study)
    assert printed["result"]["estimate"] == estimate_of(study)
    shutil.rmtree(home)
    assert invoke("replicate", shutil.copytree(folder, folder.parent / "copy")).exit_code == 0


EARLY = {"day": {"below": "as_of"}}


@pytest.mark.parametrize(
    "variants",
    [
        {"sweep": {"subgroups": [{"half": 0}, EARLY]}},
        {"specifications": {"All": {}, "Early": {"where": EARLY}}},
    ],
)
def test_every_variant_is_compared(home, variants):
    folder, printed = exported(study_in(home, **variants), "--as-of", "2024-05-30")
    assert {".pdf", ".svg", ".docx", ".tex"} <= {Path(name).suffix for name in printed["files"]}
    assert "as_of" not in (folder / "study.yaml").read_text()
    assert invoke("replicate", folder).exit_code == 0
    printed["result"]["variants"][1]["result"]["n"] += 1
    (folder / "outputs/result.json").write_text(json.dumps(printed["result"]))
    assert "variants[1].result.n: recorded 151, now 150" in invoke("replicate", folder).stderr


def test_nothing_is_overwritten_or_left_half_written(home, undrawn):
    study = study_in(home)
    before = sorted(home.rglob("*"))
    for target in (home, study, study / "under"):
        assert invoke("export", study, target).exit_code == 2
    for fault in ("outcome=absent", "sweep={outcome: [y, absent]}"):
        done = invoke("export", study, home / "a/b", "--set", fault)
        assert done.exit_code == 2 and "absent" in done.stderr
    assert "not a whole package" in invoke("replicate", home).stderr
    assert sorted(home.rglob("*")) == before
    (home / "empty").mkdir()
    assert invoke("export", study, home / "empty").exit_code == 0
    assert not list((home / "empty").glob(".*")) and (home / "empty/README.md").exists()


@pytest.mark.parametrize("path", ["rows.csv", "../home/rows.csv", "{home}/rows.csv", "{home}/r*"])
def test_a_recorded_study_finds_its_data_beside_it_or_where_it_was(home, tmp_path, path):
    place = home if path == "rows.csv" else tmp_path / "studies"
    for folder in (place, tmp_path / "run"):
        folder.mkdir(exist_ok=True)
    study = load_study(study_in(place, path.format(home=home)))
    for name, text in study.files().items():
        (tmp_path / "run" / name).write_text(text)
    assert str(tmp_path) not in study.resolved()
    found = load_study(tmp_path / "run/study.yaml").header.data.path
    assert Path(found).resolve() == Path(study.header.data.path).resolve()
    shutil.copy(home / "rows.csv", tmp_path / "run")
    found = load_study(tmp_path / "run/study.yaml").header.data.path
    assert Path(found).resolve().parent == (home if ".." in path else tmp_path / "run")
