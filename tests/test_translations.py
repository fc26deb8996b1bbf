"""Each study file on the page of translations gives what the commands beside it would."""

import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
import yaml

import effectflow
from effectflow.readers.examples import read_example
from tests.docs import ROOT, blocks

STUDIES = [
    yaml.safe_load(text) for kind, text in blocks(ROOT / "docs/translating.md") if kind == "yaml"
]
COVARIATES = ["exper", "black", "south", "smsa"]
FORMULA = " + ".join(COVARIATES)


def rdrobust(frame, result):
    from rdrobust import rdrobust

    found = rdrobust(frame.vote, frame.margin, c=0)
    assert (result.conf_low, result.conf_high) == pytest.approx(list(found.ci.loc["Robust"]))
    conventional = result.tidy().set_index("estimator").estimate["conventional"]
    assert conventional == pytest.approx(found.coef.iloc[0, 0])


def with_starts(frame):
    starts = frame.year.where(frame.post == 1).groupby(frame.sid).transform("min")
    return frame.assign(start=starts.fillna(0)).astype({"start": int, "year": int, "sid": int})


def csdid(frame, result):
    peer = pytest.importorskip("diff_diff")
    model = peer.CallawaySantAnna(control_group="never_treated", base_period="universal")
    found = model.fit(with_starts(frame), "l_homicide", "sid", "year", "start")
    expected = found.overall_att, found.overall_se
    assert (result.estimate, result.std_error) == pytest.approx(expected, rel=1e-4)
    assert {"by_event_time", "by_cohort"} <= set(result.diagnostics)


def teffects(frame, result):
    from statsmodels.treatment.treatment_effects import TreatmentEffect

    chance = smf.logit(f"nearc4 ~ {FORMULA}", frame).fit(disp=0)
    model = TreatmentEffect(smf.ols(f"lwage ~ {FORMULA}", frame), frame.nearc4.to_numpy(), chance)
    expected = model.aipw(return_results=False)[0]
    assert result.estimate == pytest.approx(expected, abs=result.std_error / 4)


def ivreg2(frame, result):
    y, d, z = (smf.ols(f"{c} ~ {FORMULA}", frame).fit().resid for c in ("lwage", "educ", "nearc4"))
    slope = z @ y / (z @ d)
    error = np.linalg.norm(z * (y - slope * d)) / abs(z @ d)
    assert (result.estimate, result.std_error) == pytest.approx((slope, error), rel=1e-5)


def reghdfe(frame, result):
    clusters = {"groups": frame.country.factorize()[0], "use_correction": False}
    model = smf.ols("lifeExp ~ log_gdp + C(country) + C(year)", frame)
    found = model.fit(cov_type="cluster", cov_kwds=clusters)
    expected = found.params["log_gdp"], found.bse["log_gdp"]
    assert (result.estimate, result.std_error) == pytest.approx(expected, rel=1e-5)


def sdid(frame, result):
    peer = pytest.importorskip("diff_diff")
    frame, effects, cells = with_starts(frame), [], []
    for start in set(frame.start) - {0}:
        own = frame[frame.start.isin([0, start])].eval("ever = start > 0").astype({"ever": int})
        after = sorted(set(own.year[own.year >= start]))
        model = peer.SyntheticDiD(variance_method="jackknife")
        effects.append(model.fit(own, "l_homicide", "ever", "sid", "year", after).att)
        cells.append(own.post.sum())
    expected = np.average(effects, weights=cells)
    assert result.estimate == pytest.approx(expected, abs=result.std_error / 20)


def doubleml(frame, result):
    from doubleml import DoubleMLData, DoubleMLPLR
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import KFold

    data = DoubleMLData(frame[["lwage", "educ", *COVARIATES]], "lwage", "educ", COVARIATES)
    model = DoubleMLPLR(data, LassoCV(), LassoCV(), draw_sample_splitting=False)
    model.set_sample_splitting(list(KFold(5, shuffle=True, random_state=0).split(frame))).fit()
    assert result.estimate == pytest.approx(model.coef[0], abs=result.std_error / 4)
    assert result.std_error == pytest.approx(model.se[0], rel=0.05)


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study["name"])
def test_a_translation_gives_the_usual_answer(study):
    settings = {key: value for key, value in study.items() if key not in ("name", "data")}
    result = effectflow.estimate(study["data"], **settings)
    with warnings.catch_warnings(action="ignore"):
        globals()[study["name"]](read_example(study["data"]["example"]), result)
