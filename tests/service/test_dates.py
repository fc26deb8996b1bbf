"""Runs for a date, back-fills, and the pages and dashboards that show them."""

import json
import re
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import effectflow
from effectflow.readers.study_file import parse_overrides
from effectflow.schemas.as_of import shown
from effectflow.service.backfill import plan
from effectflow.service.outage import connected_to
from effectflow.tracking.store import Store
from effectflow.workspace.paths import Workspace
from tests.browser import browser_page
from tests.commands import invoke
from tests.service.servers import Webhook, eventually, mlflow_client, mlflow_runs

pytestmark = pytest.mark.xdist_group("served")

ATE = {"design": "ate", "outcome": "y", "treatment": "d", "bootstrap": 0, "diagnostics": False}
SO_FAR = {"day": {"at_most": "as_of"}}
MORNINGS = {"cron": "0 6 * * *", "timezone": "Europe/Paris"}


def orders():
    """Forty rows a day, from 27 March 2026. The effect grows by ten each day."""
    day, d = np.repeat(np.arange(5), 40), np.arange(200) % 2
    dates = (pd.Timestamp("2026-03-27") + pd.to_timedelta(day, "D")).strftime("%F")
    y = 10 * day * d + np.random.default_rng(0).normal(size=200)
    return pd.DataFrame({"day": dates, "d": d, "y": y})


def dated_study(folder, name, frame=None, **changes):
    (orders() if frame is None else frame).to_csv(folder / "orders.csv", index=False)
    study = {"name": name, "data": "orders.csv", **ATE, "where": SO_FAR, **changes}
    (folder / "dated.yaml").write_text(yaml.safe_dump(study))
    return folder / "dated.yaml"


def history(name):
    return json.loads(invoke("history", name, "--json").stdout)


@pytest.mark.parametrize(
    ("schedule", "every", "end", "expected"),
    [
        (None, None, "03-30", ["03-28", "03-29", "03-30"]),
        (MORNINGS, None, "03-30", ["03-28 06:00", "03-29 06:00", "03-30 06:00"]),
        ({"interval": "1 week"}, None, "04-06", ["03-30", "04-06"]),
        (MORNINGS, "12h", "03-28", ["03-28", "03-28 12:00"]),
        (None, "month", "05-28", ["03-28", "04-28", "05-28"]),
    ],
)
def test_a_backfill_has_both_its_ends(tmp_path, schedule, every, end, expected):
    study = dated_study(tmp_path, "planned", schedule=schedule)
    dates = plan(study, "2026-03-28", f"2026-{end}", every).dates
    assert [shown(at.moment)[5:] for at in dates] == expected


@pytest.mark.parametrize(
    ("changes", "flags", "said"),
    [
        ({"where": {}}, [], "never uses as_of"),
        ({}, ["--to", "2026-03-01"], "before --from"),
        ({}, ["--every", "0 days"], "--every takes"),
        ({}, ["--from", "2999-01-01", "--to", "2999-01-02"], "in the future"),
        ({}, ["--from", "1900-01-01"], "over 10,000 runs"),
        ({"schedule": "0 6 1 1 *"}, [], "holds no run of the schedule"),
    ],
)
def test_a_pointless_backfill_is_refused(tmp_path, changes, flags, said):
    study = dated_study(tmp_path, "refused", **changes)
    done = invoke("backfill", study, "--from", "2026-03-28", "--to", "2026-03-29", *flags)
    assert (done.exit_code, said in done.stderr) == (2, True), done.stderr


def test_a_backfill_goes_on_skips_what_is_done_and_alerts_no_one(up, tmp_path, monkeypatch):
    alert = {"change": 1, "webhook_env": "HOOK"}
    study = dated_study(tmp_path, "filled", schedule=MORNINGS, alert=alert)
    period = ["backfill", study, "--json", "--from", "2026-03-26", "--to", "2026-03-29"]
    with Webhook() as webhook:
        monkeypatch.setenv("HOOK", webhook.url)
        late = effectflow.run(study, as_of="2026-03-29T06:00")
        done = invoke(*period)
        assert (done.exit_code, webhook.posts) == (1, [])
        found = json.loads(done.stdout)
        assert [run["status"] for run in found["runs"]] == ["failed", *["finished"] * 2, "skipped"]
        assert found["failed"] == ["2026-03-26T06:00:00+01:00"] and "4 of 4" in done.stderr
        again = json.loads(
            invoke(*period, "--from", "2026-03-28", "--to", "2026-03-28", "--redo").stdout
        )
        assert again["runs"] == [
            found["runs"][2] | {"mlflow_run_id": again["runs"][0]["mlflow_run_id"]}
        ]

        # The next run is compared with the latest date, and not with the run that was made last.
        effectflow.run(study, as_of="2026-03-30")
        assert webhook.posts[0]["previous_run_id"] == late.run.mlflow_run_id
    past = history("filled")
    assert [run["as_of"][8:10] for run in past["runs"]] == ["26", "27", "28", "28", "29", "30"]
    assert past["runs"][4]["as_of"] == late.run.as_of == "2026-03-29T06:00:00+02:00"
    assert [run["rows_added"] for run in past["runs"]] == [None, None, 40, 0, 40, 40]
    assert set(past["runs"][4]["changed"]) == {"as_of"} and past["warnings"] == []
    assert not any(run["overridden"] or run["other_study"] for run in past["runs"])
    assert (
        effectflow.estimate(orders(), **ATE, where=SO_FAR, as_of="2026-03-29").estimate
        == late.estimate
    )


def test_a_run_from_before_there_were_dates_takes_its_start(up, tmp_path):
    study = dated_study(tmp_path, "earlier", alert={"change": 1})
    experiment, client = (
        Store(Workspace.current()).experiment("earlier"),
        mlflow_client(up.workspace),
    )
    tags = {
        "effectflow.kind": "study",
        "effectflow.overridden": "false",
        "mlflow.source.name": str(study),
    }
    started = pd.Timestamp("2026-03-28T12:00Z")
    old = client.create_run(experiment, int(started.timestamp() * 1000), tags).info.run_id
    for name, value in {"estimate": 99, "std_error": 1, "n": 80}.items():
        client.log_metric(old, name, value)
    client.set_terminated(old)
    assert effectflow.run(study, as_of="2026-03-27").run.alerts == ()
    assert "from 99" in effectflow.run(study, as_of="2026-03-29").run.alerts[-1]["message"]
    assert [run["as_of"] for run in history("earlier")["runs"]][1] == started.isoformat()


def test_the_tasks_carry_the_date_from_ingest_to_track(up, tmp_path):
    from prefect import flow

    from effectflow.tasks import final_stage, fit_nuisances, infer, ingest, split, track, validate

    @flow
    def own():
        sample = validate(
            ingest(tmp_path / "{as_of:%d}.csv", as_of="2026-03-28"), **ATE, where=SO_FAR
        )
        return track(infer(final_stage(fit_nuisances(split(sample)))), "carried")

    orders().to_csv(tmp_path / "28.csv", index=False)
    with connected_to(f"{up.prefect}/api"):
        result = own()
    assert (result.n, result.run.as_of) == (80, "2026-03-28T00:00:00+00:00")
    assert "as_of" in mlflow_runs(up.workspace, "carried")[0].data.params["where"]


def test_a_page_keeps_text_as_text_and_labels_out_once_asked(up, tmp_path):
    label, name = "<img src=x onerror=alert(1)>", 'it\'s "paged" {{ 7*7 }}'
    frame = orders().assign(shop=np.resize([label, label, "b", "b"], 200))
    study = dated_study(tmp_path, name, frame, where={"shop": [label, "b"]}, by="shop")
    effectflow.run(study)
    effectflow.run(study, where={"shop": label}, by=None)
    page = Path(history(name)["page"])
    assert "&lt;img" in page.read_text() and label not in page.read_text()
    assert "{{ 7*7 }}" in (page.parents[1] / "index.html").read_text()
    effectflow.run(dated_study(tmp_path, name, frame, where={"shop": label}, track_labels=False))
    assert not any("img src" in path.read_text() for path in page.parents[1].rglob("*.*"))


@pytest.mark.parametrize(
    "text", ["level=0.9; by=a", "level=0.9, by=a", "level: 0.9\nby: a", '{"level": 0.9, "by": "a"}']
)
def test_the_box_of_overrides_takes_any_likely_spelling(text):
    assert parse_overrides(text) == {"level": 0.9, "by": "a"}


@pytest.mark.skipif(
    version("mlflow").startswith("3.1."), reason="the lowest versions have other UIs"
)
def test_a_colleague_finds_todays_estimate_and_makes_a_custom_run(up, tmp_path):
    """The run that was due in March begins now, and is still March's."""
    deployment = up.deployment("deployed")["id"]
    state = {"type": "SCHEDULED", "state_details": {"scheduled_time": "2026-03-29T04:00:00Z"}}
    up.post(f"/deployments/{deployment}/create_flow_run", state=state)

    def finished(start):
        runs = (run for run in mlflow_runs(up.workspace, "deployed") if run.info.end_time)
        return next((run for run in runs if run.info.run_name.startswith(start)), None)

    estimate = eventually(lambda: finished("2026-03-29")).data.metrics["estimate"]
    printed = dict(re.findall(r"^(\w+): +(.*)", up.output, re.MULTILINE))
    eventually(lambda: "2026-03-29 04:00, finished" in Path(printed["Studies"]).read_text())
    with browser_page() as page:
        page.goto(printed["MLflow"])
        page.get_by_text(repr(estimate)[:8]).first.wait_for()
        heads = page.get_by_role("columnheader").filter(has_text=re.compile("estimate|conf_"))
        places = sorted(
            (head.bounding_box()["x"], head.inner_text().strip()) for head in heads.all()
        )
        assert list(dict.fromkeys(name for _, name in places)) == [
            "estimate",
            "conf_low",
            "conf_high",
        ]

        page.goto(Path(printed["Studies"]).as_uri())
        page.get_by_role("link", name="deployed").click()
        assert f"{estimate:.3f}" in page.locator(".question").inner_text()
        own = page.url
        page.get_by_role("link", name="Full report").click()
        assert f"is estimated at {estimate:.3f}" in page.locator(".lead").inner_text()
        page.goto(own)
        address = page.get_by_role("link", name="Deployment in Prefect").get_attribute("href")

        page.goto(f"{address}/run")
        for name, text in (("overrides", "level=0.7"), ("as_of", "2026-04-01")):
            label = page.get_by_text(f"{name} (Optional)")
            label.locator("xpath=following::textarea[1]").fill(text)

        def submitted():  # 503 says that Prefect's database is busy
            with page.expect_response(re.compile("/create_flow_run")) as answer:
                page.get_by_role("button", name="Submit").click()
            return answer.value.status != 503

        eventually(submitted)
        assert eventually(lambda: finished("2026-04-01 overridden")).data.params["level"] == "0.7"
        eventually(lambda: page.goto(own) and "0.95 -> 0.7" in page.locator("table").inner_text())
        assert "As of 2026-03-29" in page.locator(".question").inner_text()
