import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from effectflow.inference.intervals import analytic_row, critical_value
from effectflow.inference.rare_events import Newcombe, Rate, rare_events
from effectflow.schemas.fits import Estimate
from effectflow.schemas.sample import Sample
from tests.inference.cells import contrast, ends


def counted(events, rows):
    y = np.concatenate([np.arange(n) < x for x, n in zip(events, rows, strict=True)])
    return y.astype(float), np.repeat(np.arange(len(rows)), rows)


@pytest.mark.parametrize("events", [(12, 0), (0, 3), (9, 2)])
def test_unweighted_arms_get_newcombes_interval(events):
    rows = (3000, 1000)
    (low0, high0), (low1, high1) = (
        stats.binomtest(x, n).proportion_ci(0.9, "wilson")
        for x, n in zip(events, rows, strict=True)
    )
    p0, p1 = np.divide(events, rows)
    expected = p1 - p0 - np.hypot(p1 - low1, high0 - p0), p1 - p0 + np.hypot(high1 - p1, p0 - low0)
    assert ends(contrast(*counted(events, rows))[0], 0.9) == pytest.approx(expected, abs=1e-5)


def test_plentiful_events_keep_the_ordinary_interval():
    estimate, found = contrast(*counted((100, 130), (1000, 1000)))
    assert estimate.interval is None
    assert [check.verdict for check in found.checks] == ["fine"]


def test_an_outcome_with_more_values_is_left_alone():
    y, cells = counted((1, 2), (100, 100))
    y[51] = 2
    estimate, found = contrast(y, cells)
    assert (estimate.interval, found.checks) == (None, ())


@pytest.mark.parametrize("small_sample", [True, False])
def test_very_few_events_are_counted_and_doubted_only_if_uncorrected(small_sample):
    estimate, found = contrast(*counted((14, 0), (2750, 250)), small_sample=small_sample)
    [said] = found.remarks or [warning.message for warning in found.warnings]
    assert bool(found.warnings) == (not small_sample)
    assert "0 of 250 (treated), 14 of 2,750 (untreated)" in said
    assert ("too short" in said) == (estimate.interval is None) == (not small_sample)


@pytest.mark.parametrize("events", [(0, 6), (1, 6), (6, 0)])
def test_the_interval_stays_among_the_possible_effects(events):
    low, high = ends(contrast(*counted(events, (6, 6)))[0], 0.99)
    assert -1 - 1e-12 <= low < high <= 1 + 1e-12


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 4), st.floats(0.01, 100), st.sampled_from([-1, 1]), st.floats(-1e3, 1e3))
def test_the_outcomes_units_scale_the_interval_and_the_p_value_matches(events, size, sign, shift):
    y, cells = counted((9, events), (400, 60))
    plain, moved = contrast(y, cells)[0], contrast(shift + sign * size * y, cells)[0]
    assert ends(moved) == pytest.approx(sorted(sign * size * end for end in ends(plain)))
    p = analytic_row(moved, 0.95).p_value
    assert min(map(abs, ends(plain, 1 - p))) == pytest.approx(0, abs=1e-8)


def test_a_panels_changes_are_rises_less_falls():
    y, cells = counted((3, 4, 0, 2), (500, 500, 100, 100))
    before, after = cells % 2 == 0, cells % 2 == 1
    change, groups = y[after] - y[before][np.r_[499:-1:-1, 500:600]], cells[after] // 2
    apart, _ = contrast(y, cells)
    sample = Sample(y, {}, {}, np.ones(1200), np.arange(1200), {"outcome": "y"}, {})
    plain = Estimate("test", apart.value, apart.std_error, 0, apart.degrees_of_freedom)
    weights = 1 / np.bincount(groups)[groups]
    paired, _ = rare_events(sample, plain, weights, groups, (-1, 1), outcome=change, changes=(0, 1))
    assert ends(paired) == pytest.approx(ends(apart))


def test_the_interval_covers_where_the_ordinary_one_fails():
    rng, cells = np.random.default_rng(0), np.repeat([0, 1], [1400, 120])
    covered = np.zeros(2)
    for _ in range(500):
        y = rng.random(1520) < 0.01
        for index, flag in enumerate((True, False)):
            low, high = ends(contrast(y, cells, small_sample=flag)[0])
            covered[index] += (low <= 0 <= high) / 500
    assert covered[0] > 0.93 > 0.8 > covered[1]


@pytest.mark.parametrize("ratio", [0.3, 1, 5])
def test_a_bounded_bias_widens_the_interval_about_as_it_does_a_normal_one(ratio):
    error = (0.25 / 1e8) ** 0.5
    interval = Newcombe(Estimate("test", 0, error, ratio * error), (Rate(1, 0.5, 1e8),), 1)
    assert 1 <= interval.limits(0.95)[1] / error / critical_value(0.95, ratio) < 1.06
