import os
import shutil
import time
from importlib import import_module
from pathlib import Path

import pytest

import effectflow
from effectflow.workspace import cache
from tests.cases import get_case
from tests.commands import SCENARIO, answer, invoke, start, write_study
from tests.service.servers import eventually
from tests.tasks.flows import computed, numbers

pytestmark = pytest.mark.xdist_group("served")


@pytest.mark.parametrize("design", ["rd_global", "ate"])
def test_run_equals_estimate_and_inference_settings_refit_nothing(up, tmp_path, design):
    case, study = get_case(design), tmp_path / "study.yaml"
    case.frame().to_parquet(tmp_path / "data.parquet")
    study.write_text(f"name: {design}\ndata: data.parquet\n")
    settings = {**case.settings, "bootstrap": 130}
    first = effectflow.run(study, **settings)
    assert numbers(first) == numbers(effectflow.estimate(tmp_path / "data.parquet", **settings))
    assert {"ingest", "validate", "nuisance", "final", "inference"} <= computed(first)
    assert computed(effectflow.run(study, **settings, workers=1)) == set()
    changed = effectflow.run(study, **settings | {"level": 0.9, "bootstrap": 140})
    assert computed(changed) <= {"inference", "summary", "diagnostics", "figures"}
    assert changed.conf_low > first.conf_low
    if design == "ate":
        assert "nuisance" not in computed(
            effectflow.run(study, **settings, estimand="att", clip=0.1)
        )


def test_one_changed_cell_is_noticed_though_the_size_and_time_are_the_same(up, tmp_path):
    frame = SCENARIO.draw(600, seed=1)
    frame.loc[0, "y"] = 1.25
    study = write_study(tmp_path, "cell", frame)
    before, data = effectflow.run(study), study.with_suffix(".csv")
    status = data.stat()
    data.write_text(data.read_text().replace(",1.25\n", ",9.25\n"))
    os.utime(data, ns=(status.st_atime_ns, status.st_mtime_ns))
    after = effectflow.run(study)
    assert {"ingest", "nuisance", "final"} <= computed(after)
    assert after.estimate != before.estimate


def test_another_process_hits_the_cache_until_the_code_changes(up, tmp_path):
    study = write_study(tmp_path, "code", SCENARIO.draw(600, seed=2))
    before = effectflow.run(study)
    again = answer(start(up.workspace, "run", study, "--json"))
    assert all(stage["cached"] for stage in again["run"]["stages"])
    for part in ("", ".flows", ".tasks", ".schemas"):
        source, copy = import_module(f"effectflow{part}").__path__[0], Path("effectflow", part[1:])
        shutil.copytree(source, tmp_path / "edited" / copy, dirs_exist_ok=True)
    edited = tmp_path / "edited/effectflow/designs/rd_global/rotation.py"
    edited.write_text(edited.read_text().replace("BENDING = 1e-6", "BENDING = 1e-1"))
    variables = {"PYTHONPATH": str(tmp_path / "edited")}
    after = answer(start(up.workspace, "run", study, "--json", variables=variables))
    assert not any(stage["cached"] for stage in after["run"]["stages"])
    assert after["estimate"] != before.estimate


@pytest.mark.parametrize("pattern", ["*.value", "?" * 40])
def test_truncated_cache_files_are_recomputed(up, tmp_path, pattern):
    study = write_study(tmp_path, "truncated", SCENARIO.draw(600, seed=3))
    before = effectflow.run(study)
    for path in (up.workspace / ".effectflow/cache").glob(pattern):
        os.truncate(path, path.stat().st_size // 2)
    after = effectflow.run(study)
    assert not any(stage.cached for stage in after.run.stages)
    assert numbers(after) == numbers(before)
    assert computed(effectflow.run(study)) == set()


def test_a_file_replaced_during_a_run_does_not_poison_the_cache(up, tmp_path):
    from effectflow.execution.progress import watched_by

    old, new = SCENARIO.draw(600, seed=4), SCENARIO.draw(600, seed=5)
    study = write_study(tmp_path, "replaced", old)
    expected = effectflow.load(saved(study)).estimate
    with watched_by(lambda *_: write_study(tmp_path, "replaced", new)):
        assert effectflow.run(study, workers=1).estimate == expected
    assert effectflow.run(study).estimate == effectflow.load(saved(study)).estimate != expected
    write_study(tmp_path, "replaced", old)
    assert effectflow.run(study).estimate == expected


def saved(study):
    path = study.with_name(f"{time.monotonic_ns()}.json")
    invoke("estimate", study, "--save", path)
    return path


def test_the_graph_reads_as_the_method(up, tmp_path):
    study = write_study(tmp_path, "graph", SCENARIO.draw(600, seed=6), bootstrap=100)
    tasks = up.tasks(effectflow.run(study).run.prefect_run_id)
    names = {task["id"]: name for name, task in tasks.items()}
    inputs = {
        name: {names[link["id"]] for links in task["task_inputs"].values() for link in links}
        for name, task in tasks.items()
    }
    steps = ["ingest", "validate", "split", "fit_nuisances", "final_stage", "infer", "track"]
    assert [inputs[step] for step in steps] == [set(), *({step} for step in steps[:-1])]
    assert inputs["check rows"] == {"validate", "read columns"}
    for fold in (1, 2, 3):
        assert inputs[f"nuisance: fold {fold}"] == {"fit_nuisances", "nuisance: standardize"}
    assert inputs["final"] == {"final_stage"}
    assert inputs["inference: draws 1-100"] == {"infer"}
    again = effectflow.run(study).run.prefect_run_id
    assert eventually(lambda: up.tasks(again)["final"]["state_name"]) == "Cached"


def test_pruning_removes_the_oldest_and_spares_what_a_live_run_uses(tmp_path):
    entries = [cache.Entry(tmp_path, f"key{days}") for days in range(4)]
    for days, entry in enumerate(entries):
        entry.save(bytes(1000))
        os.utime(entry.path, (time.time() - 86400 * days,) * 2)
    assert cache.prune(tmp_path, 1, 2.5, time.time()).entries == 1
    assert cache.prune(tmp_path, 0, 30, time.time() - 1.5 * 86400).entries == 1
    assert cache.prune(tmp_path, 1.5e-6, 30, time.time()).entries == 1
    assert [entry.is_intact() for entry in entries] == [True, False, False, False]


def test_the_cache_command_and_the_limit_on_every_run(up, tmp_path, monkeypatch):
    study = write_study(tmp_path, "pruned")
    result = effectflow.run(study)
    assert '"entries": 0' not in invoke("cache", "--json").stdout
    assert invoke("cache", "prune", "--all").exit_code == 0
    assert '"entries": 0' in invoke("cache", "--json").stdout
    assert Path(result.run.report).exists()
    monkeypatch.setenv("EFFECTFLOW_CACHE_GB", "0")
    assert effectflow.run(study).estimate == result.estimate
    assert '"entries": 0' in invoke("cache", "--json").stdout
