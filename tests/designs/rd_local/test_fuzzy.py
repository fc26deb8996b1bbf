"""The Anderson-Rubin set, the reduced form, and treatments that are amounts."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from effectflow import InputError
from effectflow.inference.ratios import Ratio
from effectflow.schemas.fits import Estimate
from tests.designs.rd_local.studies import codes, draw, estimate, headline, row

TUNING = {"treatment": "d", "bandwidth": 0.5, "curvature": [2.0, 0.2]}


def ratio(outcome, treatment, correlation=0.0, biases=(0.0, 0.0)):
    jumps = [Estimate("jump", a, 1.0, b) for a, b in zip((outcome, treatment), biases, strict=True)]
    return Ratio(*jumps, correlation)


def no_first_stage():
    return draw().assign(d=lambda f: f.index % 2)


@pytest.mark.parametrize(
    "options", [{}, {"level": 0.8}, {"cluster": "site", "small_sample": False}]
)
def test_at_each_end_the_honest_interval_for_the_jump_touches_zero(options):
    frame = draw("weak_first_stage").assign(site=lambda f: f.index % 40)
    found = row(estimate(frame, **TUNING, **options), "anderson_rubin")
    for effect in (found["conf_low"], found["conf_high"]):
        rest = frame.assign(y=frame["y"] - effect * frame["d"])
        jump = estimate(rest, bandwidth=0.5, curvature=2 + 0.2 * abs(effect), **options)
        assert jump.p_value == approx(1 - options.get("level", 0.95))


@given(outcome=st.floats(-9, 9), treatment=st.floats(0.01, 9), correlation=st.floats(-0.99, 0.99))
def test_without_bias_the_set_is_fiellers(outcome, treatment, correlation):
    square = 1.959963984540054**2
    terms = [treatment**2 - square, 2 * (square * correlation - outcome * treatment)]
    roots = np.roots([*terms, outcome**2 - square])
    pieces = ratio(outcome, treatment, correlation).pieces(0.95)
    ends = [end for piece in pieces for end in piece if math.isfinite(end)]
    assert ends == approx(sorted(roots[np.isreal(roots)].real), rel=1e-6, abs=1e-9)
    assert math.isinf(pieces[0][0]) == (treatment**2 < square)


@pytest.mark.parametrize("jumps", [(4, 3), (-4, 3), (5, 1), (1, 4)])
def test_the_p_value_is_where_the_limits_reach_zero(jumps):
    interval = ratio(*jumps, 0.5, (0.3, 0.2))
    level = 1 - interval.p_value()
    low, high = interval.limits(level - 1e-6)
    wide_low, wide_high = interval.limits(level + 1e-6)
    assert not low <= 0 <= high and wide_low <= 0 <= wide_high


def test_two_rays_leave_the_headline_open_and_are_named():
    result = estimate(no_first_stage(), **TUNING, diagnostics=False)
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    left, right = stored["diagnostics"]["confidence_set"]
    assert (result.conf_low, result.conf_high) == (-math.inf, math.inf)
    assert stored["conf_low"] is left["conf_low"] is right["conf_high"] is None
    assert left["conf_high"] < 0 < right["conf_low"]
    assert f"at most {left['conf_high']:.4g} or at least" in stored["remarks"][0]
    assert math.isfinite(row(result, "delta_method")["conf_low"])
    assert "weak_first_stage" in codes(result)


@pytest.mark.parametrize("inference", ["honest", "robust"])
def test_an_unbounded_result_has_all_its_checks_and_a_report(inference, tmp_path):
    frame = no_first_stage().assign(y=lambda f: f["y"] - (f["x"] >= 0))
    result = estimate(frame, treatment="d", covariates="z*", inference=inference, bootstrap=100)
    assert "any size" in result.to_dict()["remarks"][0]
    assert row(result, "bootstrap")["conf_high"] == math.inf
    result.save(tmp_path / "report.html")
    assert "unbounded" in (tmp_path / "report.html").read_text()


def test_a_strong_first_stage_keeps_the_delta_method():
    result = estimate(draw("fuzzy"), treatment="d")
    delta, robust = row(result, "delta_method"), row(result, "anderson_rubin")
    assert (result.conf_low, result.conf_high) == (delta["conf_low"], delta["conf_high"])
    assert robust["conf_low"] == approx(result.conf_low, abs=0.5 * result.std_error)
    assert not result.to_dict()["remarks"]


def test_strong_confounding_takes_a_stronger_first_stage():
    assert ratio(0, 5, 0.9).needed and not ratio(0, 5, 0.9).weak
    assert not ratio(0, 5, 0.3).needed and not ratio(0, 11, 0.99).needed


@pytest.mark.parametrize("tuning", [{"curvature": 2.0}, {"inference": "robust"}])
def test_the_reduced_form_is_the_sharp_study(tuning):
    frame = draw("fuzzy")
    fuzzy = tuning | {"curvature": [2.0, 0.2]} if "curvature" in tuning else tuning
    found = row(estimate(frame, treatment="d", bandwidth=0.5, **fuzzy), "reduced_form")
    expected = headline(estimate(frame, bandwidth=0.5, **tuning))
    assert [found[k] for k in ("estimate", "std_error", "conf_low", "conf_high")] == approx(
        expected
    )


@given(scale=st.floats(1e-3, 1e4), shift=st.floats(-100, 100), sign=st.sampled_from([-1, 1]))
def test_an_amounts_units_only_rescale_the_set(scale, shift, sign):
    frame = draw("amount", 500)
    base = estimate(frame, treatment="d")
    moved = estimate(frame.assign(d=sign * scale * frame["d"] + shift), treatment="d")
    ends = sorted(sign * scale * end for end in (moved.conf_low, moved.conf_high))
    assert ends == approx([base.conf_low, base.conf_high], rel=1e-5)
    assert "one more unit of d" in moved.to_dict()["narrative"]["effect"]


@pytest.mark.parametrize(
    ("values", "message"),
    [([0, 1, 9], "exactly two"), ([1, 2], "treated_level"), (["a", "b", "c"], "exactly two")],
)
def test_codes_are_not_taken_for_amounts(values, message):
    with pytest.raises(InputError, match=message):
        estimate(draw(rows=600).assign(d=np.resize(values, 600)), treatment="d")
