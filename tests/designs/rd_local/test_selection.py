"""The Lasso, its penalty rules, and the expanded terms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from effectflow import InputError
from effectflow.designs.rd_local.covariates import lasso
from effectflow.designs.rd_local.covariates.terms import Terms, count_expansions, list_terms
from tests.designs.rd_local import plain
from tests.designs.rd_local.studies import COVARIATES, codes, draw, estimate, headline, validated

NAMES = [f"z{k}" for k in range(1, 201)]


def selected(frame, **settings):
    return estimate(frame, **settings).diagnostics["selected"]


def with_products():
    return draw().assign(y=lambda f: f["y"] + f["z1"] * f["z2"] + f["z1"] ** 2)


@given(number=st.integers(0, 1000), bandwidth=st.floats(0.1, 0.6))
def test_the_plug_in_rule_matches_a_plain_lasso(number, bandwidth):
    frame = draw("sparse", number=number)
    found = selected(frame, covariates="z*", bandwidth=bandwidth)
    assert found == plain.plug_in(frame, NAMES, bandwidth)


@pytest.mark.parametrize("rule", ["plugin", "bootstrap", "cv"])
def test_each_rule_finds_the_predictor_among_more_covariates_than_rows(rule):
    frame = draw("sparse", 180).assign(y=lambda f: f["y"] + 20 * f["z150"])
    result = estimate(frame, covariates="z*", selection=rule, bandwidth=0.6)
    assert "z150" in result.diagnostics["selected"]
    assert ("cv_selection" in codes(result)) == (rule == "cv")


@pytest.mark.parametrize("rule", ["plugin", "bootstrap", "cv"])
def test_no_rule_depends_on_units_or_row_order(rule):
    frame, options = draw("unselected"), {"covariates": "z*", "selection": rule}
    moved = frame.assign(z1=1e6 * frame["z1"] + 1000, z2=5 - frame["z2"], x=40 * frame["x"])
    result = estimate(moved.sample(frac=1, random_state=0), **options)
    assert headline(result) == approx(headline(estimate(frame, **options)), rel=1e-6)


def test_the_estimate_is_the_regression_on_the_selected_covariates():
    frame = draw("sparse")
    result = estimate(frame, covariates="z*")
    found = result.diagnostics
    expected = plain.honest(
        frame, found["bandwidth"], found["curvature"], covariates=found["selected"]
    )
    assert headline(result) == approx(expected[:4])


def test_forced_covariates_stay_in_and_stand_in_for_their_copies():
    frame = draw().assign(near_z1=lambda f: f["z1"] + 0.01 * f["z3"])
    assert selected(frame, covariates=COVARIATES, forced_covariates="z3") == ["z3", "z1", "z2"]
    assert selected(frame, covariates=COVARIATES, forced_covariates="near_z1") == ["near_z1", "z2"]


def test_double_selection_adds_what_predicts_the_side():
    options = {"covariates": COVARIATES, "bandwidth": 0.8}
    assert selected(draw(), **options) == ["z1", "z2"]
    assert selected(draw(), double_selection=True, **options) == COVARIATES


def test_a_fuzzy_design_selects_for_the_treatment_too():
    frame = draw().assign(d=lambda f: (f["z3"] - 4 * f["x"] + 2 * (f["x"] >= 0) > 1).astype(int))
    assert selected(frame, covariates=COVARIATES, treatment="d") == COVARIATES


def test_expanded_terms_have_readable_names_and_shorten_the_interval():
    frame = with_products()
    result = estimate(frame, covariates=COVARIATES, expand=["interactions", "powers"])
    assert result.diagnostics["selected"] == ["z1", "z2", "z1 * z2", "z1^2"]
    assert result.std_error < 0.5 * estimate(frame, covariates=COVARIATES).std_error


def test_terms_are_what_their_names_say():
    frame = draw(rows=200).assign(kind=lambda f: np.array(list("aabc"))[f.index % 4])
    expansion = {"interactions": True, "powers": 3, "fourier": 2}
    sample, settings = validated(frame, covariates=["z1", "kind"], expand=expansion)
    terms = list_terms(sample, settings.expand)
    z, b, c = sample.covariates().matrix.T
    centred, angle = (z - z.mean()) / np.ptp(z), 2 * np.pi * (z - z.min()) / np.ptp(z)
    expected = {
        "z1": centred,
        "kind=b": b - b.mean(),
        "kind=c": c - c.mean(),
        "z1 * kind=b": centred * (b - b.mean()),
        "z1 * kind=c": centred * (c - c.mean()),
        "z1^2": centred**2,
        "z1^3": centred**3,
        "sin(2pi z1)": np.sin(angle),
        "cos(2pi z1)": np.cos(angle),
        "sin(4pi z1)": np.sin(2 * angle),
        "cos(4pi z1)": np.cos(2 * angle),
    }
    assert terms.names == list(expected)
    assert count_expansions(sample.covariates(), settings.expand) == len(expected) - 3
    np.testing.assert_allclose(terms.at(np.arange(200)), list(expected.values()), atol=1e-12)


def test_expanded_terms_do_not_depend_on_units():
    frame, options = with_products(), {"covariates": COVARIATES, "expand": True}
    moved = estimate(frame.assign(z1=1000 - 50 * frame["z1"]), **options)
    assert headline(moved) == approx(headline(estimate(frame, **options)))


def test_candidates_are_built_for_the_window_alone(monkeypatch):
    shapes, build = [], Terms.build

    def recorded(self, base, chosen):
        shapes.append((len(chosen), base.shape[1]))
        return build(self, base, chosen)

    monkeypatch.setattr(Terms, "build", recorded)
    frame = with_products()
    found = estimate(frame, covariates=COVARIATES, expand=True, bandwidth=0.2).diagnostics
    inside = (frame["x"].abs() < 0.2).sum()
    assert {rows for count, rows in shapes if count > len(found["selected"])} == {inside}


def test_terms_rebuilt_to_save_memory_give_the_same_result(monkeypatch):
    frame, options = with_products(), {"covariates": COVARIATES, "expand": True}
    expected = estimate(frame, **options)
    monkeypatch.setattr(lasso, "MEMORY", 2000)
    monkeypatch.setattr(lasso, "_BLOCK", 2000)
    assert headline(estimate(frame, **options)) == approx(headline(expected))


def test_a_covariate_that_is_constant_in_the_window_is_dropped_and_named():
    frame, tuning = (
        draw().assign(far=lambda f: 1.0 * (f["x"] > 0.8)),
        {"bandwidth": 0.5, "curvature": 6},
    )
    result = estimate(frame, covariates=["z1", "far"], selection="none", **tuning)
    assert headline(result) == approx(headline(estimate(frame, covariates=["z1"], **tuning)))
    [warning] = [w for w in result.warnings if w.code == "covariates_dropped_in_window"]
    assert "'far'" in warning.message


def test_many_unselected_covariates_give_a_warning_or_are_refused():
    options = {"covariates": "z*", "selection": "none"}
    assert "many_covariates" in codes(estimate(draw("unselected"), **options))
    with pytest.raises(InputError, match="200 covariates needs 210"):
        estimate(draw("sparse"), bandwidth=0.1, **options)
    with pytest.raises(InputError, match="more than the 150 rows"):
        estimate(draw("sparse", 150), **options)


def test_an_expansion_that_adds_nothing_or_too_much_is_refused():
    with pytest.raises(InputError, match="adds 0 terms"):
        estimate(draw(), covariates=["z1"], expand="interactions")
    wide = pd.DataFrame(np.random.default_rng(0).random((60, 800))).add_prefix("v")
    with pytest.raises(InputError, match="adds 319,600 terms"):
        estimate(draw(rows=60).join(wide), covariates="v*", expand="interactions")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("yes", (True, 2, 5)),
        ("fourier", (False, 1, 5)),
        ({"powers": 3, "interactions": "on", "fourier": False}, (True, 3, 0)),
    ],
)
def test_the_ways_to_write_an_expansion(given, expected):
    _, settings = validated(draw(rows=100), covariates=COVARIATES, expand=given)
    assert tuple(settings.expand.model_dump().values()) == expected
