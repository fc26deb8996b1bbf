import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression

import effectflow
from effectflow.designs.scenarios import get_scenario

STUDY = {"design": "iv", "outcome": "y", "treatment": "d", "instruments": ["z"], "bootstrap": 0}
COVARIATES = ["x1", "x2", "x3"]
FILES = {
    "close_college": "close_college/close_college.dta",
    "social_insure": "social_insure/Cai_2015.csv",
    "yule": "yule/yule.dta",
    "gapminder": "gapminder/gapminder.csv",
}


def estimate(frame, **changes):
    return effectflow.estimate(frame, **STUDY | changes)


def row(result, name):
    return result.tidy().set_index("estimator").loc[name]


def scenario(name, number=0, **changes):
    found = get_scenario(f"iv.{name}")
    return estimate(found.draw(replication=number), **found.settings | changes)


@pytest.mark.parametrize("number", range(4))
def test_the_textbook_rows_match_pyfixest(shared, number):
    case = json.loads((shared / "reference.json").read_text())["regressions"]["cases"][number]
    path = Path(find_spec("causaldata").origin).parent
    path /= FILES[case.pop("data").partition(",")[0].removeprefix("causaldata.")]
    frame = pd.read_csv(path) if path.suffix == ".csv" else pd.read_stata(path)
    if "gdpPercap" in frame:
        frame["log_gdp"] = np.log(frame["gdpPercap"])
    *expected, n = (case.pop(key) for key in ("estimate", "std_error", "n"))
    for nuisance in ("linear", "parametric"):
        result = effectflow.estimate(frame, **case, nuisance=nuisance, small_sample=False)
        found = row(result, "2sls" if case["design"] == "iv" else "ols")
        assert (found.estimate, found.std_error) == pytest.approx(expected, rel=1e-6)
        assert result.n == n
    assert (result.estimate, result.std_error) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("model", ["compliers", "one_sided", "partially_linear"])
def test_the_headlines_match_doubleml(model):
    from doubleml import DoubleMLData, DoubleMLIIVM, DoubleMLPLIV

    frame = get_scenario("iv.offer").draw(1000)
    frame["d"] = {"one_sided": frame.d * frame.z, "partially_linear": frame.d + frame.x2**2}.get(
        model, frame.d
    )
    ours = estimate(frame, covariates=COVARIATES, nuisance="linear", repeats=1, small_sample=False)
    data, line = DoubleMLData(frame, "y", "d", COVARIATES, "z"), LinearRegression()
    if model == "partially_linear":
        theirs = DoubleMLPLIV(data, line, line, line, draw_sample_splitting=False)
    else:
        logit = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10)
        groups = {"always_takers": model == "compliers", "never_takers": True}
        options = {"subgroups": groups, "draw_sample_splitting": False}
        theirs = DoubleMLIIVM(data, line, logit, logit, **options)
    folds = ours.rows()["fold"].to_numpy()
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(1, 6)]
    theirs.set_sample_splitting(splits).fit()
    assert ours.tidy().estimator[0] == model.replace("one_sided", "compliers")
    assert ours.estimate == pytest.approx(theirs.coef[0], rel=1e-5)
    assert ours.std_error == pytest.approx(theirs.se[0], rel=1e-5)
    assert ("fitted_treatment_mean_0" in ours.rows()) == (model == "compliers")


def projection(columns, weights):
    return columns @ np.linalg.pinv(columns.T * weights @ columns, 1e-10) @ columns.T * weights


@pytest.mark.parametrize("judges", [8, 40])
@pytest.mark.parametrize("clustered", [False, True])
def test_judges_match_the_dense_jackknife(judges, clustered):
    rng, n = np.random.default_rng(judges), 600
    z, day, w = rng.integers(judges, size=n), np.arange(n) // 3, rng.uniform(1, 2, n)
    d = rng.normal(size=judges)[z] + rng.normal(size=n)
    frame = pd.DataFrame({"z": z, "court": z % 2, "day": day, "w": w, "d": d})
    frame["y"] = y = d + rng.normal(size=n)
    study = {"categorical": ["z"], "fixed_effects": ["court"], "weights": "w"}
    result = estimate(frame, **study, cluster="day" if clustered else None, small_sample=False)
    courts = projection(np.eye(2)[z % 2], w)
    within, beyond = np.eye(n) - courts, projection(np.eye(judges)[z], w) - courts
    same = day[:, None] == day if clustered else np.eye(n)
    pieces = same * (z[:, None] == z) if judges > 10 else same
    own = (beyond * same) @ within @ d / (1 - (courts * pieces).sum(axis=1))
    for name, instrument in [("2sls", beyond @ d), ("partially_linear", beyond @ d - own)]:
        instrument = w * (within @ instrument)
        assert row(result, name).estimate == pytest.approx(instrument @ y / (instrument @ d))
    assert result.diagnostics["instrument_count"] == judges - 2


def test_the_intervals_ends_are_where_the_reduced_form_is_just_significant():
    frame = get_scenario("iv.weak").draw(400).assign(d=lambda f: f.d + 0.15 * f.z1)
    result = estimate(frame, instruments="z1", small_sample=False)
    z = frame.z1 - frame.z1.mean()
    for end in (result.conf_low, result.conf_high):
        rest = frame.y - end * frame.d
        noise = rest - rest.mean() - z * (z @ rest) / (z @ z)
        assert abs(z @ rest) / np.linalg.norm(z * noise) == pytest.approx(stats.norm.ppf(0.975))
    assert result.estimate - result.conf_low > 1.3 * (result.conf_high - result.estimate)


@pytest.mark.parametrize(
    ("name", "runs", "changes"),
    [("weak", 150, {}), ("weak", 100, {"instruments": "z1"}), ("schools", 100, {})],
)
def test_the_interval_covers(name, runs, changes):
    results = [scenario(name, number, diagnostics=False, **changes) for number in range(runs)]
    assert np.mean([r.conf_low <= 1 <= r.conf_high for r in results]) >= 0.91


def test_examiners_bias_2sls_and_not_the_headline():
    tables = [scenario("examiners", k, diagnostics=False).tidy() for k in range(30)]
    headline, textbook, _ = np.median([table.estimate for table in tables], axis=0)
    assert abs(headline - 1) < 0.12 < 0.3 < textbook - 1
    assert np.mean([table.conf_low[0] <= 1 <= table.conf_high[0] for table in tables]) >= 0.86
    forced = scenario("examiners", nuisance="parametric")
    assert "many_instruments" in [warning.code for warning in forced.warnings]
    assert forced.estimate == tables[0].estimate[1]
    assert forced.conf_low == pytest.approx(tables[0].conf_low[0])


def test_the_models_remove_a_curved_confounder_that_2sls_keeps():
    result = estimate(get_scenario("iv.offer").draw(6000), covariates=COVARIATES, repeats=1)
    assert result.conf_low < 2 < result.conf_high
    assert row(result, "2sls").conf_high < 1.7
    assert result.diagnostics["complier_share"] == pytest.approx(0.661, abs=0.03)
    assert not result.warnings


def test_compliers_count_equally_in_strata_with_different_offers():
    rng, n = np.random.default_rng(0), 20_000
    stratum, x = rng.integers(2, size=n), rng.normal(size=n)
    z = (rng.random(n) < np.where(stratum, 0.5, 0.1)) * 1
    d = z * (x > 0)
    frame = pd.DataFrame({"z": z, "d": d, "s": stratum, "x": x})
    frame["y"] = d * 4 * stratum + stratum + rng.normal(size=n)
    result = estimate(frame, fixed_effects="s")
    assert result.conf_low < 2 < result.conf_high < row(result, "2sls").conf_low
    [means] = estimate(frame, covariates="x", nuisance="linear").diagnostics["complier_means"]
    assert means["compliers"] == pytest.approx(np.sqrt(2 / np.pi), abs=3 * means["std_error"])


def test_a_rare_offer_in_small_strata_has_neymans_error():
    rng, stratum = np.random.default_rng(0), np.arange(6000) // 60
    z = (np.arange(6000) % 60 < 5) * 1
    frame = pd.DataFrame({"z": z, "d": z, "s": stratum, "y": z + stratum + rng.normal(size=6000)})
    neyman = np.sqrt(frame.groupby(["s", "z"]).y.sem().pow(2).sum()) / 100
    assert estimate(frame, fixed_effects="s").std_error == pytest.approx(neyman, rel=0.01)


@given(scale=st.floats(0.001, 1000), shift=st.floats(-100, 100), sign=st.sampled_from([-1, 1]))
def test_the_instruments_units_and_order_change_nothing(scale, shift, sign):
    frame = get_scenario("iv.weak").draw(200).assign(d=lambda f: f.d + f.z1 + f.z2)
    base = estimate(frame, instruments=["z1", "z2", "z3"])
    frame["z2"] = sign * scale * frame.z2 + shift
    moved = estimate(frame.assign(d=frame.d * scale), instruments=["z3", "z2", "z1"])
    np.testing.assert_allclose(moved.tidy().iloc[:, 1:5] * scale, base.tidy().iloc[:, 1:5], 1e-6)
