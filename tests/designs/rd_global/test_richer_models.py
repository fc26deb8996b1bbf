"""`expand`, `effect: varying` and `selection`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from effectflow import InputError
from effectflow.analysis.pipeline import Analysis
from effectflow.analysis.runner import LocalRunner
from effectflow.analysis.studies import parse_settings
from effectflow.designs.rd_global import DESIGN
from effectflow.designs.rd_global.effect_curve import band_width
from effectflow.scores.folds import assign_folds
from tests.cases.rd_global import SCENARIO
from tests.designs.rd_global import reference
from tests.designs.rd_global.studies import QUICK, covers, draw, headline, prepared, run


def assert_matches(data, given, x, z):
    sample, record = data.sample, Analysis.of(data, given).estimate(LocalRunner())
    score, [folds] = sample.roles["score"], assign_folds(sample.clusters, 3, 1, 0)
    expected = reference.fit(sample.outcome, score >= 0, x, score, z, folds, 4)
    assert headline(record) == pytest.approx(expected, rel=1e-5)


def test_splines_match_the_dense_reference():
    data, given = prepared(draw("curved_covariate", 1500), expand="splines", selection="none")
    ranks = 0.5 - 0.49 * np.cos(np.pi * np.arange(7) / 6)
    curves = [
        np.c_[reference.natural_splines(one, np.quantile(one, ranks))[:, 1:], one**2]
        for one in data.sample.covariates().matrix.T
    ]
    assert_matches(data, given, np.hstack(curves), np.hstack(curves))


def test_a_varying_effect_matches_the_dense_reference():
    data, given = prepared(draw("effect_varies", 1500), effect="varying")
    score, x = data.sample.roles["score"], data.sample.covariates().matrix
    knots = np.r_[0, np.quantile(score[score >= 0], np.linspace(0, 0.95, 5)[1:])]
    curve = reference.natural_splines(np.maximum(score, 0), knots)[:, 1:]
    assert_matches(data, given, np.hstack([curve, x]), x)


@pytest.mark.parametrize(
    ("given", "kinds"),
    [
        (True, {"splines": 5, "interactions": True}),
        ("yes", {"splines": 5, "interactions": True}),
        ("splines", {"splines": 5}),
        (["powers", "fourier"], {"powers": 2, "fourier": 5}),
        ({"powers": 3, "splines": False}, {"powers": 3}),
        ({"splines": 8, "interactions": True}, {"splines": 8, "interactions": True}),
    ],
)
def test_expand_takes_the_forms_of_rd_local(given, kinds):
    parsed = parse_settings({**SCENARIO.settings, "expand": given})
    assert parsed.expand.model_dump(exclude_defaults=True) == kinds


def test_an_expansion_that_adds_nothing_is_refused():
    frame = draw("clean", 600)
    with pytest.raises(InputError, match="'expand' adds 0 terms"):
        run("clean", frame.assign(x1=frame.x1 > 0), covariates=["x1"], expand=True)


def test_a_curve_can_be_all_that_predicts_the_score():
    rng = np.random.default_rng(0)
    frame, residual = draw("clean", 3000), rng.normal(size=3000)
    frame["x1"] = np.r_[frame.x1[:1500], -frame.x1[:1500]]
    frame["score"] = frame.x1**2 - 1 + np.r_[residual[:1500], residual[:1500]]
    frame["y"] = (frame.score >= 0) + frame.score - frame.x1**2 + rng.normal(size=3000)
    with pytest.raises(InputError, match="don't predict the score"):
        run("clean", frame, covariates=["x1"], **QUICK)
    result = run("clean", frame, covariates=["x1"], expand=True, **QUICK)
    assert covers(result) and "spline 1 of x1" in result.diagnostics["score_selected"]


@settings(max_examples=4)
@given(shift=st.floats(-1e3, 1e3), scale=st.floats(1e-3, 1e3), turn=st.sampled_from([-1, 1]))
def test_units_and_direction_change_no_richer_model(shift, scale, turn):
    frame = draw("curved_covariate", 900)
    rich = {"expand": True, "effect": "varying", "selection": "plugin", **QUICK}
    moved = frame.assign(x1=turn * scale * frame.x1 + shift, score=scale * frame.score + shift)
    found = run("clean", moved.iloc[::-1], cutoff=shift, **rich)
    assert headline(found) == pytest.approx(headline(run("clean", frame, **rich)), rel=1e-5)


def test_the_curve_starts_at_the_headline_and_follows_the_treated_side():
    frame = draw("effect_varies", 6000)
    turned = frame.assign(score=-frame.score)
    result = run("clean", turned, effect="varying", treated="below", repeats=3, **QUICK)
    curve = result.diagnostics["effect_curve"]
    assert (curve[0]["score"], curve[0]["conf_low"]) == (0, pytest.approx(result.conf_low))
    for point in curve:
        assert point["band_low"] < point["conf_low"] < point["conf_high"] < point["band_high"]
        assert point["band_low"] < 1 + np.tanh(-point["score"]) < point["band_high"]
    assert "effect_curve" in [chart["name"] for chart in result.to_dict()["charts"]]


def test_the_effect_its_average_and_its_band_cover():
    scores = draw("effect_varies", 100_000).score
    average, hits = 1 + np.tanh(scores[scores >= 0]).mean(), []
    for number in range(60):
        result = run("clean", draw("effect_varies", 1500, number), effect="varying", **QUICK)
        row = result.tidy().set_index("estimator").loc["average_on_treated"]
        curve = result.diagnostics["effect_curve"]
        band = all(p["band_low"] < 1 + np.tanh(p["score"]) < p["band_high"] for p in curve)
        hits.append((covers(result), covers(row, average), band))
    assert (np.mean(hits, axis=0) > 0.95 - 3 * (0.95 * 0.05 / 60) ** 0.5).all()


def test_the_bands_width_is_that_of_the_simulated_maximum():
    at = np.polynomial.legendre.legvander(np.linspace(-1, 1, 21), 4)
    paths = np.random.default_rng(0).normal(size=(20_000, 5)) @ at.T / np.linalg.norm(at, axis=1)
    expected = np.quantile(np.abs(paths).max(axis=1), 0.95)
    assert band_width(at, np.eye(5), 0.95, np.inf) == pytest.approx(expected, abs=0.04)


def test_a_rehearsal_plants_the_effect_at_the_cutoff():
    data, given = prepared(draw("effect_varies"), effect="varying")
    mean, treated = DESIGN.plant(data.sample, given)
    assert np.average(data.sample.outcome - mean, weights=treated) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("rule", ["plugin", "bootstrap"])
def test_selection_keeps_what_predicts_the_score_or_the_outcome(rule):
    result = run("many_covariates", selection=rule, **QUICK)
    found = result.diagnostics
    assert found["candidates"] == 300 and len(found["selected"]) < 15
    assert {"x1", "x6"} <= set(found["selected"]) >= set(found["score_selected"])
    assert "x6" not in found["score_selected"] and covers(result)


def test_more_covariates_than_rows_need_selection():
    frame = draw("many_covariates", 280)
    with pytest.raises(InputError, match="selection: plugin"):
        run("many_covariates", frame, selection="none")
    assert covers(run("many_covariates", frame))


def test_selection_does_not_hide_a_copy_of_the_treatment():
    frame = draw("many_covariates", 600)
    with pytest.raises(InputError, match=r"'x300'.*exactly"):
        run("many_covariates", frame.assign(x300=frame.score >= 0))


def test_selection_works_with_few_clusters():
    frame = draw("many_covariates", 600).assign(site=np.arange(600) % 12)
    result = run("many_covariates", frame, cluster="site", **QUICK)
    assert {"x1", "x6"} <= set(result.diagnostics["selected"])


def test_selection_that_finds_no_predictor_is_refused():
    with pytest.raises(InputError, match="finds no covariate"):
        run("many_covariates", draw("many_covariates", 600), covariates="x2??")
