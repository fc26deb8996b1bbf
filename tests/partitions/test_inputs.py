import json

import numpy as np
import pytest
import yaml

import effectflow
from effectflow import InputError
from effectflow.partitions import census, files, reading
from effectflow.schemas import limits
from effectflow.schemas.errors import ServiceError
from tests.commands import invoke
from tests.partitions.lakes import ATE, codes, lake, numbers, partitioned, people

FRAME = people(3000)
PLAIN = ATE | {"covariates": []}
IV = {"design": "iv", "instruments": "z"}


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"design": "did", "group": "d", "period": "year", "treatment": None}, "design: did"),
        ({"quantile": 0.5}, "'quantile'"),
        ({"learner": "forest"}, "'learner'"),
        ({"propensity": "single_index"}, "'propensity'"),
        ({"estimator": "residual"}, "'estimator'"),
        ({"repeats": 2}, "'repeats'"),
        ({"targeting": True}, "'targeting'"),
        ({"frequency": "visits"}, "'frequency'"),
        ({"cluster": ["town", "year"]}, "'cluster'"),
        ({"design": "dose", "fixed_effects": "town"}, "'fixed_effects'"),
        (IV | {"instruments": ["z", "w"]}, "'instruments'"),
        (IV | {"nuisance": "parametric"}, "'nuisance'"),
    ],
)
def test_what_it_cannot_do_is_refused_before_anything_is_read(tmp_path, changes, named):
    (tmp_path / "part.parquet").write_text("never opened")
    study = {key: value for key, value in (ATE | changes).items() if value is not None}
    with pytest.raises(InputError, match="partitioned: true") as refusal:
        partitioned(tmp_path, **study)
    assert named in str(refusal.value)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-100])


def scrambled(path):
    content = path.read_bytes()
    path.write_bytes(content[:4] + bytes(len(content) // 2) + content[4 + len(content) // 2 :])


@pytest.mark.parametrize(
    "spoil",
    [
        cut_short,
        scrambled,
        lambda path: FRAME.drop(columns="x1").to_parquet(path),
        lambda path: FRAME.astype({"x1": str}).to_parquet(path),
        lambda path: FRAME.assign(y=np.inf).to_parquet(path),
    ],
)
def test_a_bad_file_is_refused_by_its_name(tmp_path, spoil):
    spoil(lake(tmp_path, FRAME) / "part-0.parquet")
    with pytest.raises(InputError, match=r"part-0\.parquet"):
        partitioned(tmp_path, **ATE)


def test_empty_files_and_narrower_types_change_nothing(tmp_path):
    before = partitioned(lake(tmp_path, FRAME), **ATE)
    FRAME[:0].drop(columns="y").to_parquet(tmp_path / "no rows.parquet")
    (tmp_path / "no bytes.parquet").touch()
    FRAME[:1000].astype({"d": "int8", "kind": "category"}).to_parquet(tmp_path / "part-0.parquet")
    assert numbers(partitioned(tmp_path, **ATE)) == pytest.approx(numbers(before))


@pytest.mark.parametrize("missing", ["drop", "indicate"])
@pytest.mark.parametrize("most", [2**14, 100])
def test_cells_are_read_as_in_memory_though_each_file_has_one_arm(
    tmp_path, monkeypatch, missing, most
):
    for module in (census, reading):
        monkeypatch.setattr(module, "MOST_VALUES", most)
    monkeypatch.setattr(census, "_MOST_SELECTED", most)
    frame = FRAME.assign(
        d=np.where(FRAME.d, "Treated", "control"),
        kind=FRAME.kind.where(FRAME.town > 9, " " + FRAME.kind.str.upper()).mask(FRAME.town == 20),
        x2=FRAME.x2.mask(FRAME.town == 1, -999).mask(FRAME.town == 2),
        y=FRAME.y.mask(FRAME.town == 3),
        w=FRAME.w.mask(FRAME.town == 4, 0),
    ).sort_values("d")
    study = ATE | {"weights": "w", "missing": missing, "where": {"x1": {"above": -2}}}
    options, folder = {"missing_values": [-999]}, lake(tmp_path, frame, files=6)
    found = partitioned(folder, options, **study)
    whole = effectflow.estimate({"path": str(folder), **options}, **study, repeats=1)
    mine, theirs = (result._complete().data for result in (found, whole))
    assert set(mine.columns) == set(theirs.columns)
    for key in ("rows_used", "rows_dropped", "gaps_flagged", "groups"):
        assert getattr(mine, key) == getattr(theirs, key)
    assert abs(found.estimate - whole.estimate) < 0.5 * whole.std_error


@pytest.mark.parametrize(
    ("columns", "changes", "said"),
    [
        (
            {"y": FRAME.y.mask(FRAME.index == 2500)},
            {"missing": "error"},
            "missing values in part-2",
        ),
        ({"w": FRAME.w - 1}, {"weights": "w"}, "negative weights"),
        ({"y": FRAME.visits.astype(str).mask(FRAME.index == 5, "lots")}, {}, "such as 'lots'"),
        ({"d": FRAME.year}, {}, "must have exactly two values"),
        ({"y": 1.0}, {}, "no effect to estimate"),
        ({}, {"where": {"year": 1999}}, "no row of 'year' has it"),
        ({}, {"where": {"year": 2020, "town": 1}}, "No row meets"),
        ({}, {"outcome": "yy"}, "no column 'yy'"),
        ({}, {"cluster": "d"}, "cluster"),
        ({}, {"by": "town"}, "the limit is 50"),
        ({}, {"cluster": "town", "covariates": "town"}, "within single clusters"),
        ({}, IV | {"instruments": "kind"}, "several levels"),
    ],
)
def test_bad_values_are_refused(tmp_path, columns, changes, said):
    with pytest.raises(InputError, match=said):
        partitioned(lake(tmp_path, FRAME.assign(**columns)), **PLAIN | changes)


def test_a_folder_that_where_excludes_is_not_read(tmp_path):
    FRAME.to_parquet(tmp_path, partition_cols=["year"], index=False)
    scrambled(next(tmp_path.glob("year=2021/*")))
    found, kept = partitioned(tmp_path, **PLAIN, where={"year": 2020}), FRAME.year == 2020
    assert found.estimate == pytest.approx(effectflow.estimate(FRAME[kept], **PLAIN).estimate)
    assert sum(found._complete().data.rows_dropped.values()) == (~kept).sum()


def test_doubts_are_raised(tmp_path):
    frame = FRAME.assign(y=1 * (FRAME.y > 6), d=np.where(FRAME.x1 > 1, 1, FRAME.d))
    frame = frame.assign(x2=FRAME.x2.mask(FRAME.town == 1, -999), z=1 * (FRAME.x1 > 0))
    assert {"few_events", "ambiguous_missing"} <= codes(partitioned(lake(tmp_path, frame), **ATE))
    assert "poor_overlap" in codes(partitioned(tmp_path, **ATE | {"treatment": "z"}))


def test_a_file_that_changes_during_the_run_is_noticed(tmp_path, monkeypatch):
    read, calls = files.read_batches, []

    def rewriting(part, *rest):
        calls.append(part)
        if len(calls) == 8:
            FRAME[:10].to_parquet(tmp_path / "part-0.parquet")
        return read(part, *rest)

    monkeypatch.setattr(files, "read_batches", rewriting)
    with pytest.raises(ServiceError, match=r"part-0\.parquet changed while"):
        partitioned(lake(tmp_path, FRAME), **ATE, workers=1)


def test_data_too_large_for_memory_is_pointed_here(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_FITS", 0)
    monkeypatch.setattr(limits, "free_memory", lambda: 1000)
    with pytest.raises(InputError, match="partitioned: true"):
        effectflow.estimate(lake(tmp_path, FRAME), **PLAIN)
    assert partitioned(tmp_path, **PLAIN).n == len(FRAME)


def test_the_commands_take_it_from_a_study_file(tmp_path):
    lake(tmp_path / "lake", FRAME)
    data, study = {"path": "lake", "partitioned": True}, tmp_path / "study.yaml"
    study.write_text(yaml.safe_dump({"data": data, **PLAIN}))
    assert json.loads(invoke("check", study, "--json").stdout)["n"] == len(FRAME)
    assert "ready to run" in invoke("check", study).stdout
    done = invoke("estimate", study, "--rows", tmp_path / "rows.csv")
    assert done.exit_code == 2 and "no process holds the rows" in done.stderr
    other = invoke("estimate", study, "--json", "--data", tmp_path / "lake" / "part-0.parquet")
    assert json.loads(other.stdout)["data"]["detected"]["partitioned"]
    study.write_text(yaml.safe_dump({"data": data, **PLAIN, "sweep": {"outcome": ["y", "sales"]}}))
    swept = json.loads(invoke("estimate", study, "--json").stdout)["variants"]
    assert swept[0]["result"]["estimate"] == partitioned(tmp_path / "lake", **PLAIN).estimate
