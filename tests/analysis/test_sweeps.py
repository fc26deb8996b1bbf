import json
from pathlib import Path

import numpy as np
import pytest
import yaml

import effectflow
from effectflow.designs.scenarios import get_scenario
from effectflow.inference.multiplicity import holm
from tests.commands import SCENARIO, invoke, write_study

QUICK = {"repeats": 1, "bootstrap": 0, "diagnostics": False}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    return SCENARIO.draw(1200).assign(
        noise=rng.normal(size=1200), region=rng.choice(["north", "south"], 1200), flat=1.0
    )


def swept(folder, frame, status=0, **sweep):
    path = write_study(folder, frame=frame, sweep=sweep)
    assert invoke("estimate", path, "--save", folder / "sweep.json").exit_code == status
    return effectflow.load(folder / "sweep.json")


def test_a_variant_equals_its_own_study_and_p_values_are_adjusted_by_family(tmp_path, frame):
    groups = [{}, {"region": "north"}]
    result = swept(tmp_path, frame, outcome=["y", "noise"], subgroups=groups, knots=[3, 5])
    table = result.tidy()
    settings = {**SCENARIO.settings, **QUICK, "outcome": "noise", "knots": 5}
    alone = effectflow.estimate(frame[frame.region == "north"], **settings)
    assert len(table) == 8
    assert table.variant.iloc[-1] == "outcome=noise, region=north, knots=5"
    assert table.estimate.iloc[-1] == pytest.approx(alone.estimate)
    for _, family in table.groupby("knots"):
        assert list(family.p_adjusted) == pytest.approx(holm(list(family.p_value)))
    assert len(result.plot()) == 2
    assert "Adjusted p" in result.to_html()


def test_a_failed_variant_is_reported_and_loses_no_other(tmp_path, frame):
    result = swept(tmp_path, frame, status=1, outcome=["flat", "y", "absent"])
    assert list(result.results) == ["outcome=y"]
    assert "'absent'" in result.failures["outcome=absent"]
    table = result.tidy()
    assert table.p_adjusted[1] == pytest.approx(3 * table.p_value[1])
    checked = invoke("check", tmp_path / "study.yaml")
    assert checked.exit_code == 2
    assert "outcome=flat" in checked.stderr


def test_a_sweep_with_no_result_still_reports(tmp_path, frame):
    result = swept(tmp_path, frame, status=1, cutoff=[50, 60])
    assert "0 of 2 variants ran" in result.to_html()
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ({"knot": [1, 2]}, "Did you mean 'knots'?"),
        ({"knots": [3, 3]}, "twice"),
        ({"knots": []}, "sweep.knots"),
        ({"seed": list(range(100)), "knots": list(range(1, 100))}, "9,900 variants"),
        ({"subgroups": ["north"]}, "condition"),
    ],
)
def test_a_bad_sweep_is_refused(tmp_path, sweep, words):
    done = invoke("check", write_study(tmp_path, sweep=sweep))
    assert done.exit_code == 2
    assert words in done.stderr


def readout(folder, frame, **changes):
    study = yaml.safe_load((Path(__file__).parents[2] / "configs/experiment.yaml").read_text())
    frame.to_parquet(folder / "users.parquet")
    study |= {"data": "users.parquet", "learner": "linear", **QUICK, **changes}
    (folder / "study.yaml").write_text(yaml.safe_dump(study))
    found = invoke("estimate", folder / "study.yaml", "--save", folder / "sweep.json")
    return effectflow.load(folder / "sweep.json") if found.exit_code == 0 else found.stderr


@pytest.fixture(scope="module")
def users():
    return get_scenario("ate.slow_pages").draw()


def test_a_readout_has_every_metric_by_every_arm_and_adjusts_for_them_all(tmp_path, users):
    result = readout(tmp_path, users)
    table = result.tidy().set_index(["variant", "arm"])
    assert len(table) == 8 and list(table.p_adjusted) == pytest.approx(holm(list(table.p_value)))
    arm = result.results["slow page loads"].diagnostics["arms"][1]
    line = table.loc["slow page loads", "express"]
    assert line.estimate == arm["estimate"] and line.lift_percent == 100 * arm["lift"]["estimate"]
    assert line.lift_percent_low < -20 < line.lift_percent_high
    assert result.summary().startswith("Sample ratio: fine.") and list(result.plot()) == ["readout"]
    assert f"{line.lift_percent:+.1f}%" in result.to_markdown()


def test_a_readout_leads_with_a_mismatch_and_judges_by_the_sequential_interval(tmp_path, users):
    lost = users[(users.arm != "banner") | (users.index % 5 > 0)]
    result = readout(tmp_path, lost, planned_rows=2_000_000)
    page, table = result.to_html(), result.tidy()
    assert page.index("Sample ratio: mismatch") < page.index("every result is in doubt")
    found = (table.sequential_p_adjusted < 0.05).sum()
    assert found < (table.p_adjusted < 0.05).sum() and f"in {found} of 8" in repr(result)
    assert "95% sequential interval" in result.summary()


@pytest.mark.parametrize(
    ("metrics", "words"),
    [([{"quantile": 0.5}], "an 'outcome'"), ([{"outcome": "revenue", "quantil": 0.5}], "quantile")],
)
def test_a_bad_metric_is_refused(tmp_path, users, metrics, words):
    assert words in readout(tmp_path, users, sweep={"metrics": metrics})
