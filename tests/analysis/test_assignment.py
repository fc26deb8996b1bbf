"""A cluster that the study forgot, and gaps that follow the treatment."""

import re

import numpy as np
import pandas as pd
import pytest

import effectflow

ATE = {"design": "ate", "outcome": "y", "treatment": "d", "bootstrap": 0}
PANEL = {"outcome": "y", "period": "year", "unit": "county", "bootstrap": 0}


def doubt(code, data, **study):
    return {w.code: w.message for w in effectflow.estimate(data, **study).warnings}.get(code, "")


def counties(shock, treated=8, seed=0):
    rng, (county, year) = np.random.default_rng(seed), np.divmod(np.arange(1200), 4)
    state = county // 15
    frame = pd.DataFrame({"county": county, "year": year, "state": [f"s{s}" for s in state]})
    frame = frame.assign(law=state < treated, d=(state < treated) & (year >= 2), post=year >= 2)
    shocks = shock * rng.normal(size=(20, 4))[state, year]
    return frame.assign(y=frame.d + shocks + rng.normal(size=1200), margin=(state - 9.5) / 10)


@pytest.mark.parametrize("treated", [1, 8])
@pytest.mark.parametrize(
    "study",
    [
        PANEL | {"design": "event_study", "treatment": "d"},
        PANEL | {"design": "did", "group": "law", "period": "post"},
        ATE | {"treatment": "law", "cluster": "county"},
        {"design": "rd_local", "outcome": "y", "score": "margin", "cutoff": 0, "bandwidth": 1},
    ],
    ids=lambda study: study["design"],
)
def test_a_level_that_shares_treatment_and_errors_is_named(study, treated):
    assert "'state'" in doubt("forgotten_cluster", counties(1, treated), **study)
    apart = (counties(0, treated, seed) for seed in range(8))
    assert sum(bool(doubt("forgotten_cluster", frame, **study)) for frame in apart) <= 2


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_it_is_found_in_a_file_whatever_rows_are_left_out(tmp_path, suffix):
    frame, path = counties(1).sample(frac=1, random_state=0), tmp_path / f"data.{suffix}"
    getattr(frame, f"to_{suffix}")(path, index=False)
    study = ATE | {"where": {"year": 3}}
    assert "'state'" in doubt("forgotten_cluster", path, **study)
    assert not doubt("forgotten_cluster", path, **study, cluster="state")


def test_it_reads_the_frame_as_it_was():
    frame = counties(1)
    result = effectflow.estimate(frame, **ATE, where={"year": 3})
    frame.sort_values("y", inplace=True)
    assert "forgotten_cluster" in {warning.code for warning in result.warnings}


def test_a_panels_units_are_its_clusters():
    frame = counties(0).query("county % 15 == 0").assign(w=lambda f: 1 + 49 * (f.county < 30))
    study = PANEL | {"design": "event_study", "treatment": "d", "weights": "w"}
    assert "'county'" in doubt("few_clusters", frame, **study)


def test_an_uncorrected_interval_doubts_a_thin_group():
    frame = counties(0).assign(d=lambda f: f.county < 2)
    assert doubt("few_clusters", frame, **ATE, cluster="county", small_sample=False, folds=2)


@pytest.mark.parametrize("kind", [float, "text"])
@pytest.mark.parametrize("design", ["ate", "did"])
def test_gaps_are_doubted_only_if_they_follow_the_treatment(design, kind):
    rng = np.random.default_rng(0)
    (income, age, noise), post = rng.normal(size=(3, 3000)), np.arange(3000) % 2
    group = age + rng.logistic(size=3000) > 0
    frame = pd.DataFrame({"y": income + noise, "g": group, "post": post, "age": age})
    frame["d"] = group & (post == 1) if design == "did" else group
    study = {"design": design, "outcome": "y", "covariates": ["income", "age"], "bootstrap": 0}
    study |= {"treatment": "d", "learner": "linear"} if design == "ate" else {}
    study |= {"group": "g", "period": "post", "nuisance": "linear"} if design == "did" else {}
    values = pd.Series(income if kind is float else np.where(income > 0, "high", "low"))
    for chance, due in ((0.1 + 0.3 * frame.d, True), (0.2 + 0.05 * age, False)):
        gappy = frame.assign(income=values.mask(rng.random(3000) < chance))
        said = doubt("gaps_follow_treatment", gappy, **study, missing="indicate")
        assert ("'income'" in said) == due


def test_gaps_are_tested_in_each_of_several_arms():
    """The middle arm's gaps give no slope in the arms' codes."""
    rng = np.random.default_rng(0)
    (income, noise), arm = rng.normal(size=(2, 3000)), rng.choice(["a", "b", "c"], 3000)
    frame = pd.DataFrame({"y": income + noise, "arm": arm, "income": income})
    study = {"design": "ate", "outcome": "y", "treatment": "arm", "control_level": "a"}
    study |= {"covariates": ["income"], "learner": "linear", "missing": "indicate", "bootstrap": 0}

    def said(chance):
        gappy = frame.assign(income=frame.income.mask(rng.random(3000) < chance))
        return doubt("gaps_follow_treatment", gappy, **study)

    for odd in "bc":
        shift = re.search(f"arm '{odd}'.* by (\\S+) points", said(0.1 + 0.2 * (arm == odd)))
        assert float(shift[1]) == pytest.approx(20, abs=5)
    assert not said(0.2)


def test_a_column_that_only_holds_the_cohort_is_no_cluster():
    frame = counties(0).assign(cohort=lambda f: f.county % 3 + 2)
    frame["d"] = frame.year >= frame.cohort
    frame = frame.assign(y=0.01 * frame.y + 10 * frame.d * frame.cohort)
    gappy = frame.sample(frac=0.8, random_state=0)
    assert not doubt("forgotten_cluster", gappy, **PANEL, design="event_study", treatment="d")


def test_subgroups_of_one_treated_state_share_its_shock():
    study, found = PANEL | {"design": "did", "group": "law", "period": "post"}, []
    for seed in range(40):
        frame = counties(1, treated=1, seed=seed).assign(half=lambda f: f.county % 2)
        frame["y"] += 2.5 * frame.d * frame.half
        given = {"cluster": "state", "by": "half", "diagnostics": False}
        found.append(effectflow.estimate(frame, **study, **given).diagnostics["subgroup_p_value"])
    assert np.mean(np.array(found) < 0.05) > 0.75
