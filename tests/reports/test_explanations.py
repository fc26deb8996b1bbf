"""The textbook's number and why ours differs, the remark on bias, and the methods' values."""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import effectflow
from effectflow.designs.rd_local import textbook
from tests.cases import DESIGNS, get_case

TEXTBOOK = {
    "ate": "regression_adjusted",
    "iv": "2sls",
    "dose": "ols",
    "did": "twfe",
    "event_study": "twfe",
    "synthetic": "did",
}
NUMBER = r"([-+]?\d+\.\d+)"


@cache
def result_of(design):
    return get_case(design).estimate()


def words(result):
    return " ".join(result.summary().split())


def found(pattern, text):
    return [float(value) for value in re.search(pattern.replace("#", NUMBER), text).groups()]


def ages(**settings):
    age = np.linspace(19.07, 22.93, 48)
    deaths = 114 + 7.7 * (age > 21) - age + np.random.default_rng(3).normal(0, 2.3, 48)
    frame = pd.DataFrame({"age": age, "deaths": deaths})
    study = {"design": "rd_local", "outcome": "deaths", "score": "age", "cutoff": 21}
    return effectflow.estimate(frame, **study, bootstrap=0, **settings)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_textbooks_number_stands_beside_ours_with_the_gap_and_its_reason(design):
    result = result_of(design)
    said = words(result)
    if design in TEXTBOOK:
        theirs = result.tidy().set_index("estimator").loc[TEXTBOOK[design]]
    else:
        theirs = pd.Series(result.diagnostics["textbook"][0])
    near = {"abs": result.std_error / 50}
    assert found("For comparison.*? gives #", said) == pytest.approx([theirs.estimate], **near)
    assert "For comparison" in result._repr_html_()
    gap = result.estimate - theirs.estimate
    reason = found(f"Our estimate is # {'higher' if gap > 0 else 'lower'}[^;]* from ", said)
    assert reason == pytest.approx([abs(gap)], **near)
    ratio = (result.conf_high - result.conf_low) / (theirs.conf_high - theirs.conf_low)
    assert found("# times as long", said) == pytest.approx([ratio], abs=0.006)
    assert "For comparison" in result.to_html()


@pytest.mark.parametrize("design", DESIGNS)
def test_passed_checks_never_stand_without_the_assumption_that_none_can_test(design):
    result = result_of(design)
    for view in (words(result), result._repr_html_()):
        assumed = re.search(r"a doubt.*no check can test: (.{30})", view.replace("&#39;", "'"))[1]
        assert any(own.startswith(assumed) for own in result.to_dict()["narrative"]["assumptions"])


def test_the_textbooks_discontinuity_is_rdrobusts_and_the_parts_of_the_gap_add_up():
    from rdrobust import rdrobust

    result, frame = result_of("rd_local"), get_case("rd_local").frame()
    own, at_ours = (
        rdrobust(frame.y, frame.x),
        rdrobust(frame.y, frame.x, h=result.diagnostics["bandwidth"]),
    )
    row, said = result.diagnostics["textbook"][0], words(result)
    expected = [own.coef.iloc[0, 0], *own.ci.iloc[2]]
    assert [row[key] for key in ("estimate", "conf_low", "conf_high")] == pytest.approx(expected)
    steps = np.diff([own.coef.iloc[0, 0], at_ours.coef.iloc[0, 0], result.estimate])
    parts = found("# from a bandwidth.*and # from adjusting for covariates", said)
    assert parts == pytest.approx(steps, abs=6e-4)
    ratio, bias, error = found(
        "# times as long: a factor of # from allowing for the.* and # from", said
    )
    assert ratio == pytest.approx(bias * error, abs=0.02)
    assert list(result.tidy().estimator) == ["honest"]


def test_without_rdrobust_the_plain_fit_differs_only_by_the_bias(monkeypatch):
    monkeypatch.setattr(textbook, "_MOST_ROWS", 0)
    said = words(ages())
    assert "a plain local linear fit" in said
    assert re.search(r"estimate is the same; .* as long, from allowing for the worst bias\.", said)


def test_no_cause_is_named_that_the_study_lacks():
    said = words(get_case("ate").estimate(covariates=[]))
    assert "the raw difference gives" in said
    assert "Our estimate is the same, and our interval is as long." in said
    said = words(get_case("event_study").estimate(covariates=[]))
    assert "covariates" not in re.search("Our estimate is.*? interval", said)[0]


def test_an_interval_that_is_mostly_bias_says_so_and_its_advice_works():
    wide = ages(bandwidth=2, labels={"deaths": "Mortality"})
    said = words(wide)
    assert "allowance for bias makes most" in said
    best, bend = found("'bandwidth' to about #.*mean of Mortality bend #", said)
    assert bend == pytest.approx(wide.diagnostics["curvature"] * 2**2 / 8, rel=0.01)
    for narrow in (ages(bandwidth=best), ages(bandwidth=2, curvature=1)):
        assert narrow.conf_high - narrow.conf_low < (wide.conf_high - wide.conf_low) / 3
        assert not narrow.to_dict()["remarks"]
    assert "To narrow" not in wide.methods()


def test_a_rate_has_its_risk_ratio_once_and_other_outcomes_have_none():
    frame = pd.DataFrame({"d": np.repeat([0, 1], 500), "y": np.tile(np.arange(500), 2)})
    frame["y"] = (frame.y < 100 + 50 * frame.d) * 1
    study = {"design": "ate", "outcome": "y", "treatment": "d", "bootstrap": 0}
    said = words(effectflow.estimate(frame, **study))
    margin = 1.96 * np.sqrt(1 / 150 + 1 / 100 - 2 / 500)
    ratio = found(r"risk ratio is # \(95% interval # to #\), a lift of \+50.0%", said)
    assert ratio == pytest.approx(1.5 * np.exp([0, -margin, margin]), abs=0.003)
    assert said.count("lift") == 1
    assert "risk ratio" not in words(effectflow.estimate(frame.assign(y=frame.y + 1), **study))


def test_the_methods_give_the_values_that_were_used():
    result = result_of("rd_local")
    used = [result.diagnostics[key] for key in ("bandwidth", "curvature")]
    said = result.methods()
    assert found("bandwidth was # .* curvature bound was #", said) == pytest.approx(used, rel=0.005)
    assert "triangular kernel" in said and "the fit used z1 and z2" in said
    assert "Epanechnikov" in result_of("did").methods()
    weights = re.search(
        r"propensity's stack gave these weights: (.*?)\. ", result_of("ate").methods()
    )
    assert sum(map(float, re.findall(NUMBER, weights[1]))) == pytest.approx(1, abs=0.03)
    learned = get_case("event_study").estimate(nuisance="auto", folds=3, repeats=1).methods()
    assert all(part in learned for part in ("3 folds", "boosted trees", "into folds once"))


@pytest.mark.parametrize("design", DESIGNS)
def test_a_stored_result_has_its_methods_whatever_diagnostics_it_lacks(design, tmp_path):
    path, stored = tmp_path / "result.json", result_of(design).to_dict()
    path.write_text(json.dumps(stored))
    assert effectflow.load(path).methods() == result_of(design).methods()
    path.write_text(json.dumps(stored | {"diagnostics": {}}))
    assert "is estimated at" in effectflow.load(path).methods() + effectflow.load(path).summary()


def test_an_old_result_has_its_methods():
    old = effectflow.load(Path(__file__).parents[1] / "stored/1/result.json")
    assert "4 knot intervals" in old.methods()


def test_rdrobusts_own_warning_on_few_clusters_does_not_reach_the_user(recwarn):
    case = get_case("rd_local")
    result = case.estimate(case.frame().assign(g=lambda d: d.index % 8), cluster="g")
    assert "a plain local linear fit" in words(result)
    assert not [own for own in recwarn if "clusters" in str(own.message)]


def test_the_textbooks_clustered_interval_is_rdrobusts():
    from rdrobust import rdrobust

    case = get_case("rd_local")
    frame = case.frame().assign(g=lambda d: d.index % 60)
    row = case.estimate(frame, cluster="g").diagnostics["textbook"][0]
    expected = list(rdrobust(frame.y, frame.x, cluster=frame.g).ci.iloc[2])
    assert [row["conf_low"], row["conf_high"]] == pytest.approx(expected)
