import json
import shutil

import numpy as np
import pytest

import effectflow
from effectflow.service.outage import connected_to
from effectflow.tracking import webhooks
from tests.commands import SCENARIO, invoke, write_study
from tests.service.servers import Webhook, eventually, mlflow_client, mlflow_runs

pytestmark = pytest.mark.xdist_group("served")

HOOKED = {"webhook_env": "HOOK"}


@pytest.fixture
def webhook(monkeypatch):
    monkeypatch.setattr(webhooks, "DELAYS", (0, 0))
    with Webhook() as server:
        monkeypatch.setenv("HOOK", server.url)
        yield server


def history(name, *flags):
    return json.loads(invoke("history", name, "--json", *flags).stdout)


def shifted(by, rows=600):
    frame = SCENARIO.draw(600)[:rows]
    return frame.assign(y=frame.y + by * (frame.score >= 0))


def test_moves_and_failures_are_printed_posted_and_listed(up, tmp_path, webhook):
    def run(frame, *flags):
        return invoke(
            "run", write_study(tmp_path, "told", frame, alert=HOOKED | {"change": 1}), *flags
        )

    assert "ALERT" not in run(shifted(0)).output
    webhook.statuses.append(503)
    moved = run(shifted(5))
    assert "ALERT told: The estimate moved from" in moved.stdout
    assert webhook.posts[0]["moved"] == pytest.approx(5)
    assert webhook.posts[0]["text"].startswith("told: The estimate moved")

    private = shifted(5).astype({"y": object})
    private.loc[3, "y"] = "private"
    assert run(private, "--set", "level=0.9").exit_code == 2
    assert "ALERT told: The run failed" in run(private).stdout
    (tmp_path / "told.yaml").write_text("name: [")
    assert invoke("run", tmp_path / "told.yaml").exit_code == 2
    assert webhook.events() == ["estimate.moved", "run.failed", "run.failed"]
    assert "private" not in str(webhook.posts)

    runs = history(tmp_path / "told.yaml")["runs"]
    assert [run["status"] for run in runs] == ["FINISHED"] * 2 + ["FAILED"] * 3
    assert [list(run["alerts"]) for run in runs] == [[], ["moved"], [], ["failed"], ["failed"]]
    assert (runs[-1]["error"], runs[-1]["changed"]) == ("InputError", {})

    webhook.statuses.append(404)
    back = run(shifted(0), "--json")
    assert back.exit_code == 0
    assert json.loads(back.stdout)["run"]["alerts"][0]["event"] == "effectflow.estimate.moved"
    assert "did not reach the webhook in HOOK (status 404)" in back.stderr
    assert "hunter2" not in back.output


def test_a_chat_service_that_refuses_unknown_fields_gets_the_text_alone(monkeypatch):
    with Webhook(strict=True) as chat:
        monkeypatch.setenv("HOOK", chat.url)
        assert webhooks.post("HOOK", "told", "an.event", "It moved.", {"moved": 1}) is None
    assert chat.posts == [{"text": "told: It moved."}]


def test_track_takes_tags_and_alerts_and_says_where_its_run_is(up, webhook):
    from mlflow import MlflowClient
    from prefect import flow

    from effectflow.tasks import track

    @flow
    def own(by, **options):
        result = effectflow.estimate(shifted(by), **SCENARIO.settings, repeats=1, bootstrap=0)
        return track(result, "own flow", alert=HOOKED | {"change": 1}, **options)

    with connected_to(f"{up.prefect}/api"):
        own(0)
        run = own(5, tags={"team": "pricing", "wave": 2}).run
        with pytest.raises(effectflow.InputError, match="sets the tag"):
            own(0, tags={"effectflow.kind": "mine"})
    tags = MlflowClient(run.tracking_uri).get_run(run.mlflow_run_id).data.tags
    assert (tags["team"], tags["wave"]) == ("pricing", "2")
    assert run.alerts[0]["event"] == webhook.posts[0]["event"] == "effectflow.estimate.moved"


def test_a_webhook_that_is_not_set_is_named_before_it_is_needed(up, tmp_path, monkeypatch):
    monkeypatch.delenv("HOOK", raising=False)
    done = invoke("run", write_study(tmp_path, "unhooked", alert=HOOKED))
    assert (done.exit_code, "HOOK is not set" in done.stderr) == (0, True)


def test_the_sequential_interval_alerts_once_and_history_draws_it(up, tmp_path, webhook):
    effect = effectflow.estimate(shifted(0), **SCENARIO.settings, repeats=1, bootstrap=0).estimate

    def look(frame, **changes):
        return effectflow.run(
            write_study(tmp_path, "looks", frame, planned_rows=600, alert=HOOKED, **changes)
        )

    def exclusions():
        return [post for post in webhook.posts if post["event"].endswith("excludes_zero")]

    look(shifted(-effect, 450))
    assert exclusions() == []
    row = look(shifted(5, 550)).tidy().set_index("estimator").loc["sequential"]
    look(shifted(5))
    [post] = exclusions()
    assert (post["conf_low"], post["n"]) == (row.conf_low, 550)
    eventually(lambda: any(e["event"] == post["event"] for e in up.events("looks")))
    found = history("looks")
    assert found["runs"][1]["sequential"] == {"conf_low": row.conf_low, "conf_high": row.conf_high}
    assert found["warnings"] == []

    look(shifted(5, 550), level=0.9)
    look(shifted(5), level=0.9)
    rows, settings = history("looks", "--limit", 1)["warnings"]
    assert rows["code"] == "rows_fell" and "600 to 550" in rows["message"]
    assert settings["code"] == "settings_changed" and "(level)" in settings["message"]
    shown = invoke("history", "looks", "--plot", tmp_path / "looks.svg").stdout
    assert shown.count("-=") == 5 and "Warning [rows_fell]" in shown
    assert "Sequential interval" in (tmp_path / "looks.svg").read_text()


def test_two_studies_with_one_name_are_told_apart_but_a_moved_one_is_not(up, tmp_path):
    north, south = (
        write_study(tmp_path / region, "twins", shifted(by), alert={"change": 1})
        for region, by in (("north", 0), ("south", 5))
    )
    effectflow.run(north)
    second = invoke("run", south)
    assert "ALERT" not in second.output
    assert str(north) in second.stderr and "another 'name'" in second.stderr
    assert effectflow.run(north).run.alerts == ()
    found = history("twins")
    assert [run["moved"] for run in found["runs"]] == [None, None, 0]
    assert [warning["code"] for warning in found["warnings"]] == ["name_shared"]
    assert len(history(south)["runs"]) == 1

    shutil.rmtree(north.parent)
    moved = invoke("run", write_study(tmp_path, "twins", shifted(5), alert={"change": 1}))
    assert "ALERT" in moved.stdout and "Rename" not in moved.stderr


@pytest.mark.parametrize("sweep", [None, {"subgroups": [{}, {"twin": {"none_of": ["Ottoline"]}}]}])
def test_labels_can_be_kept_out_of_mlflow(up, tmp_path, sweep):
    tutors = np.resize(["Ottoline", "Ptolemy", "Quillon"], 600)
    frame, name = SCENARIO.draw(600).assign(tutor=tutors, twin=tutors), f"unnamed{bool(sweep)}"
    settings = {
        "covariates": ["x1", "tutor", "twin"],
        "where": {"tutor": sorted(set(tutors.tolist()))},
    }
    study = write_study(tmp_path, name, frame, track_labels=False, sweep=sweep, **settings)
    result = effectflow.run(study)
    assert "Ptolemy" in result.to_html()
    runs = mlflow_runs(up.workspace, name)
    assert runs[-1].info.status == "FINISHED" and "estimate" in runs[-1].data.metrics
    for run in runs:
        assert not any(tutor in str(run.to_dictionary()) for tutor in set(tutors))
        assert mlflow_client(up.workspace).list_artifacts(run.info.run_id) == []
