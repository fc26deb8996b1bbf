import asyncio
import json
import re
from pathlib import Path

import numpy as np
import pytest

import effectflow
from tests.browser import browser_page
from tests.commands import SCENARIO, invoke, write_study
from tests.real_data import PROBATION
from tests.service.servers import eventually, mlflow_client, mlflow_runs

pytestmark = pytest.mark.xdist_group("served")


def test_a_run_is_recorded_whole_and_holds_no_row(up, tmp_path):
    frame = SCENARIO.draw(600).rename(columns={"x1": "a b (c)%"}).assign(copy=lambda f: f.x2)
    names = ["a b (c)%", "x2", "x3", "copy"]
    study = write_study(tmp_path, "recorded", frame, covariates=names, diagnostics=True)
    result = effectflow.run(study)
    [run] = mlflow_runs(up.workspace, "recorded")
    metrics, tags = run.data.metrics, run.data.tags
    assert (run.info.run_id, run.info.status) == (result.run.mlflow_run_id, "FINISHED")
    assert run.info.end_time >= run.info.start_time
    assert (metrics["estimate"], metrics["conf_low"]) == (result.estimate, result.conf_low)
    assert metrics["diagnostics.score_r_squared"] == result.diagnostics["score_r_squared"]
    assert (run.data.params["level"], json.loads(run.data.params["covariates"])) == ("0.95", names)
    assert "copy" in tags["warning.covariates_dropped"]
    assert tags["version.numpy"] == np.__version__
    assert tags["prefect.flow_run_url"].endswith(result.run.prefect_run_id)
    dataset = run.inputs.dataset_inputs[0].dataset
    assert dataset.name == "recorded.csv"
    assert result.to_dict()["data"]["digest"].startswith(dataset.digest)

    folder = Path(mlflow_client(up.workspace).download_artifacts(run.info.run_id, "", tmp_path))
    assert effectflow.load(folder / "result.json").summary() == result.summary()
    assert (folder / "report.html").read_text() == Path(result.run.report).read_text()
    assert (folder / "figures/spline.svg").exists()
    assert effectflow.run(folder / "study.yaml").estimate == result.estimate
    assert str(tmp_path) not in (folder / "study.yaml").read_text()
    assert effectflow.run(Path(result.run.report).with_name("study.yaml")).n == result.n
    logged = (folder / "result.json").read_text()
    assert not any(f"{value:.12f}"[:-1] in logged for value in frame.y)
    assert up.flow_run(result.run.prefect_run_id)["name"].startswith("recorded 20")


def test_run_works_under_a_notebooks_event_loop(up, tmp_path):
    async def cell():
        result = effectflow.run(write_study(tmp_path, "notebook"))
        await asyncio.sleep(0)
        return result

    assert up.tasks(asyncio.run(cell()).run.prefect_run_id)["track"]["state_type"] == "COMPLETED"


def test_probation_as_a_tracked_flow(up, shared, tmp_path):
    (tmp_path / "probation.yaml").write_text("bootstrap: 0\ndiagnostics: false\n")
    data = shared / "data/probation.csv"
    result = effectflow.run(tmp_path / "probation.yaml", data=data, **PROBATION)
    [run] = mlflow_runs(up.workspace, "probation")
    assert 0.265 < run.data.metrics["estimate"] == result.estimate < 0.290


def test_history_says_what_changed_and_a_move_raises_an_alert(up, tmp_path):
    frame = SCENARIO.draw(600)
    study = write_study(tmp_path, "watched", frame, alert={"std_errors": 2})
    first = effectflow.run(study)
    effectflow.run(study, level=0.9)
    frame["y"] += 5 * (frame.score >= 0)
    frame.loc[:200, "x1"] = np.nan
    write_study(tmp_path, "watched", frame, alert={"std_errors": 2})
    last = effectflow.run(study)

    runs = json.loads(invoke("history", "watched", "--json").stdout)["runs"]
    assert [set(run["changed"]) for run in runs] == [set(), {"settings"}, {"data"}]
    assert runs[1]["changed"]["settings"] == {"level": ["0.95", "0.9"]}
    assert runs[2]["moved"] == last.estimate - first.estimate
    assert [set(run["alerts"]) for run in runs] == [set(), set(), {"moved", "new_warnings"}]
    assert "level: 0.95 -> 0.9" in invoke("history", study).stdout
    assert "Did you mean 'watched'" in invoke("history", "watchd").stderr

    def events():
        found = up.events("watched")
        return len(found) == 2 and {event["event"]: event["payload"] for event in found}

    payloads = eventually(events)
    assert payloads["effectflow.estimate.moved"]["mlflow_run_id"] == last.run.mlflow_run_id
    assert "many_rows_dropped" in payloads["effectflow.warning.gained"]["warnings"]


def test_a_sweep_shares_stages_nests_runs_and_survives_a_failed_variant(up, tmp_path):
    frame = SCENARIO.draw(600, seed=7).assign(words=["private"] + [1.5, 2.5, 3] * 199 + [1, 2])
    sweep = {"outcome": ["y", "words"], "level": [0.9, 0.95]}
    result = effectflow.run(write_study(tmp_path, "swept", frame, sweep=sweep))
    names = [stage.name for stage in result.run.stages]
    assert [names.count(name) for name in ("ingest", "split", "final")] == [1, 1, 1]
    assert (len(result.results), len(result.failures)) == (2, 2)
    parent, *children = mlflow_runs(up.workspace, "swept")
    assert {child.data.tags["mlflow.parentRunId"] for child in children} == {parent.info.run_id}
    assert [child.info.status for child in children] == ["FINISHED"] * 2 + ["FAILED"] * 2
    assert children[0].data.metrics["p_adjusted"] == result.tidy().p_adjusted[0]
    assert (parent.info.status, parent.data.metrics["failed"]) == ("FAILED", 2)
    assert up.flow_run(result.run.prefect_run_id)["state_type"] == "FAILED"
    assert "private" in result.failures["outcome=words, level=0.9"]
    logged = Path(result.run.report).parent.glob("*.*")
    assert not any("private" in path.read_text() for path in logged)


def test_specifications_are_nested_runs_under_their_names(up, tmp_path):
    named = {"Usual": {}, "Wide": {"level": 0.99}}
    result = effectflow.run(write_study(tmp_path, "named"), specifications=named)
    parent, *children = mlflow_runs(up.workspace, "named")
    assert [child.info.run_name for child in children] == list(result.results) == list(named)
    assert json.loads(parent.data.params["specifications"]) == named
    assert effectflow.load(result.run.result).to_latex() == result.to_latex()


def test_a_simulation_is_tracked_and_extends_its_cached_chunks(up):
    def simulate(count):
        arguments = ["--replications", count, "--rows", 400, "--set", "repeats=1", "--json"]
        return json.loads(invoke("simulate", "rd_global.linear", *arguments).stdout)

    simulate(25)
    found = simulate(50)
    assert [stage["cached"] for stage in found["run"]["stages"]] == [True, False]
    metrics = mlflow_runs(up.workspace, "rd_global.linear (simulation)")[-1].data.metrics
    assert metrics["coverage"] == found["estimators"][0]["coverage"]["value"]
    assert metrics["rmse_mc_error"] > 0


def test_a_study_is_simulated_outside_its_own_history(up, tmp_path):
    done = invoke("simulate", write_study(tmp_path, "rehearsed"), "--replications", 10)
    assert "smallest effect" in " ".join(done.stdout.split())
    assert mlflow_runs(up.workspace, "rehearsed") == []
    [run] = mlflow_runs(up.workspace, "rehearsed (simulation)")
    assert run.data.metrics["detectable_effect"] > 0


def test_several_studies_run_though_one_is_bad(up, tmp_path):
    studies = [write_study(tmp_path, "bad", cutoff=99), write_study(tmp_path, "good")]
    done = invoke("run", *studies, "--json")
    bad, good = json.loads(done.stdout)["results"]
    assert done.exit_code == 2
    assert "cutoff" in bad["error"]
    assert good["n"] == 600


def test_prefects_ui_shows_the_run_its_graph_and_its_estimate(up, tmp_path):
    result = effectflow.run(write_study(tmp_path, "shown"))
    up.tasks(result.run.prefect_run_id)
    [run] = mlflow_runs(up.workspace, "shown")
    with browser_page(width=2000) as page:
        # Prefect 3.4 opens with an invitation to its community.
        page.add_locator_handler(page.get_by_role("button", name="Skip"), lambda skip: skip.click())
        with page.expect_response(re.compile("/api/flow_runs/.*/graph")) as graph:
            page.goto(run.data.tags["prefect.flow_run_url"])
        assert "nuisance: fold 1" in graph.value.text()
        page.get_by_text("shown 20").first.wait_for()
        page.locator("canvas").first.wait_for()
        page.get_by_text("Artifacts", exact=True).locator("visible=true").last.click()
        page.get_by_text(f"is estimated at {result.estimate:.3f}").first.wait_for()
