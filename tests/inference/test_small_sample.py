import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from effectflow.inference import bootstrap
from effectflow.inference.intervals import analytic_row, critical_value, p_value
from effectflow.inference.leverage import correct_regression
from effectflow.inference.small_sample import correct_means
from effectflow.inference.splits import combine_splits
from effectflow.schemas.fits import Estimate
from tests.inference.cells import states

SIGNS = np.array([1, -1, -1, 1])


def plain_cr2(y, x, contrast, clusters):
    """Bell and McCaffrey's error and degrees of freedom, with every matrix written out."""
    solver = np.linalg.pinv(x)
    annihilator, columns = np.eye(len(y)) - x @ solver, []
    for cluster in np.unique(clusters):
        own = clusters == cluster
        values, vectors = np.linalg.eigh(annihilator[np.ix_(own, own)])
        root = vectors / np.sqrt(np.where(values > 1e-9, values, np.inf)) @ vectors.T
        columns.append(annihilator[:, own] @ root @ (contrast @ solver)[own])
    columns = np.array(columns)
    omega = columns @ columns.T
    return np.linalg.norm(columns @ y), np.trace(omega) ** 2 / (omega**2).sum()


def of_cells(y, cells, clusters, w=None, **options):
    w = np.ones(len(y)) if w is None else w
    shares = w / np.bincount(cells, w)[cells]
    means = np.bincount(cells, shares * y)
    weights = SIGNS[cells] * shares
    found = correct_means(weights * (y - means[cells]), weights, cells, clusters, **options)
    return found, weights @ y


@pytest.mark.parametrize("spanning", [False, True])
def test_cell_means_get_bell_and_mccaffreys_error(spanning):
    rng = np.random.default_rng(0)
    y, cells, clusters = states(rng, rng.integers(6, 40, 9), 3)
    cells = rng.integers(4, size=len(y)) if spanning else cells
    error, freedom = plain_cr2(y, np.eye(4)[cells], SIGNS, clusters)
    found, _ = of_cells(y, cells, clusters)
    assert found.std_error == pytest.approx(error)
    # They are fewer where noise in the clusters would give fewer than noise in the rows.
    assert 0.6 * freedom < found.degrees_of_freedom <= freedom * (1 + 1e-9)


@pytest.mark.parametrize("clustered", [False, True])
def test_a_regression_gets_bell_and_mccaffreys_error_and_degrees_of_freedom(clustered):
    rng = np.random.default_rng(1)
    clusters = np.repeat(np.arange(8), rng.integers(2, 30, 8))
    x = np.c_[np.ones(len(clusters)), clusters < 3, rng.lognormal(size=(len(clusters), 2))]
    clusters = clusters if clustered else np.arange(len(x))
    y, solver = rng.normal(size=len(x)), np.linalg.pinv(x)
    redundant = np.c_[x, 1e6 * x[:, 2]]
    found = correct_regression(y - x @ solver @ y, solver[1], redundant, np.ones(len(y)), clusters)
    expected = plain_cr2(y, x, np.eye(4)[1], clusters)
    assert (found.std_error, found.degrees_of_freedom) == pytest.approx(expected)


def test_equal_clusters_have_the_textbook_degrees_of_freedom():
    y, cells, clusters = states(np.random.default_rng(2), [20] * 10, 5)
    found, _ = of_cells(y, cells, clusters)
    assert found.diagnostics == pytest.approx({"degrees_of_freedom": 8, "effective_clusters": 5})
    assert found.inflation == pytest.approx(math.sqrt(5 / 4))
    spanning, _ = of_cells(y, np.arange(200) % 4, clusters)
    assert spanning.degrees_of_freedom == pytest.approx(9)


def test_turned_off_it_gives_the_plain_cluster_sums():
    y, cells, clusters = states(np.random.default_rng(2), [20] * 10, 5)
    on, off = (of_cells(y, cells, clusters, small_sample=flag)[0] for flag in (True, False))
    assert off.std_error == pytest.approx(on.std_error / on.inflation)
    assert off.diagnostics == {"degrees_of_freedom": None, "effective_clusters": pytest.approx(5)}


@pytest.mark.parametrize("sizes", [[10] * 200, [1] * 2000])
def test_large_samples_are_hardly_touched(sizes):
    found, _ = of_cells(*states(np.random.default_rng(3), sizes, len(sizes) // 2))
    longer = found.inflation * critical_value(0.95, 0, found.degrees_of_freedom) / 1.959964
    assert 1 < longer < 1.015


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(1e-6, 1e6))
def test_row_order_and_the_weights_scale_change_nothing(seed, scale):
    rng = np.random.default_rng(seed)
    y, cells, clusters = states(rng, rng.integers(4, 20, 12), 4)
    influence, weights, order = y / 100, rng.lognormal(size=len(y)), rng.permutation(len(y))
    one = correct_means(influence, weights, cells, clusters)
    other = correct_means(influence[order], scale * weights[order], cells[order], clusters[order])
    assert other.sums == pytest.approx(one.sums)
    assert other.diagnostics == pytest.approx(one.diagnostics)


def test_both_routes_agree_on_weighted_rows():
    rng = np.random.default_rng(4)
    y, cells, w = rng.normal(size=80), np.arange(80) % 4, rng.lognormal(0, 1, 80)
    shares = w / np.bincount(cells, w)[cells]
    residuals = y - np.bincount(cells, shares * y)[cells]
    found = correct_regression(residuals, SIGNS[cells] * shares, np.eye(4)[cells], w, np.arange(80))
    assert found.std_error == pytest.approx(of_cells(y, cells, np.arange(80), w)[0].std_error, 0.02)


@pytest.mark.parametrize(
    ("sizes", "treated", "spread"),
    [
        ([60] * 10, 5, 0),
        ([40] * 30, 3, 0),
        ([40] * 20, 1, 0),
        ([400] * 3 + [30] * 30, 3, 0),
        ([1] * 400, 200, 1.8),
    ],
    ids=["ten", "three treated", "one treated", "large treated", "skewed weights"],
)
def test_the_interval_covers(sizes, treated, spread):
    rng, covered = np.random.default_rng(5), []
    for _ in range(1000):
        y, cells, clusters = states(rng, sizes, treated)
        found, value = of_cells(y, cells, clusters, rng.lognormal(0, spread, len(y)))
        covered.append(analytic_row(found.estimate("test", value), 0.95).p_value > 0.05)
    assert 0.93 <= np.mean(covered) <= 0.99


def test_a_lone_cluster_is_taken_to_be_as_noisy_as_the_others():
    y, cells, clusters = states(np.random.default_rng(6), [20] * 12, 1)
    changes = np.bincount(clusters, y * (2 * (cells % 2) - 1))[1:] / 10
    x = np.eye(4)[cells]
    solver = np.linalg.pinv(x)
    regression = correct_regression(y - x @ solver @ y, SIGNS @ solver, x, np.ones(240), clusters)
    for found in (of_cells(y, cells, clusters)[0], regression):
        assert found.lone == (0,)
        assert found.std_error == pytest.approx(changes.std(ddof=1) * math.sqrt(1 + 1 / 11))
        assert found.degrees_of_freedom == pytest.approx(10)


@pytest.mark.parametrize("freedom", [1, 2.5, 30, 1e9])
@pytest.mark.parametrize("bias", [0, 0.4, 6])
def test_students_interval_and_p_value_agree(freedom, bias):
    cut = critical_value(0.9, bias, freedom)
    assert stats.t.cdf(cut - bias, freedom) - stats.t.cdf(-cut - bias, freedom) == pytest.approx(
        0.9
    )
    assert p_value(cut, bias, freedom) == pytest.approx(0.1)


def test_splits_carry_their_degrees_of_freedom():
    assert combine_splits("test", [1, 2, 3], [1, 1, 1], [4, 9, 5]).degrees_of_freedom == 5
    assert combine_splits("test", [1, 2], [1, 1], [math.inf] * 2).degrees_of_freedom == math.inf


@pytest.mark.parametrize("bias", [0, 0.5])
def test_the_bootstrap_row_follows_students_interval(bias):
    headline = Estimate("test", 3.0, 1.0, bias, 4)
    draws = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    row, expected = bootstrap.summarize(headline, draws, 0.95)[0], analytic_row(headline, 0.95)
    assert row.std_error == pytest.approx(1, 0.01)
    assert (row.conf_low, row.conf_high, row.p_value) == pytest.approx(
        (expected.conf_low, expected.conf_high, expected.p_value), abs=0.005
    )


def test_the_bootstrap_row_keeps_an_unbounded_interval():
    class Open:
        def limits(self, level):
            return -math.inf, math.inf

        def p_value(self):
            return 0.4

    draws = np.random.default_rng(7).normal(size=(200, 1))
    row, found = bootstrap.summarize(Estimate("test", 1.0, 1.0, interval=Open()), draws, 0.95)
    assert (row.conf_low, row.conf_high, row.p_value) == (-math.inf, math.inf, 0.4)
    assert [check.verdict for check in found.checks] == ["fine", "fine"]


def test_rows_may_come_summed_by_cluster_and_cell():
    rng = np.random.default_rng(8)
    y, cells, clusters = states(rng, rng.integers(4, 40, 12), 4)
    weights = rng.lognormal(size=len(y))
    keys, piece = np.unique(4 * clusters + cells, return_inverse=True)
    influence, totals, squares = (np.bincount(piece, v) for v in (y, weights, weights**2))
    summed = correct_means(influence, totals, keys % 4, keys // 4, squares=squares)
    by_row = correct_means(y, weights, cells, clusters)
    assert summed.sums == pytest.approx(by_row.sums)
    assert summed.diagnostics == pytest.approx(by_row.diagnostics)


@pytest.mark.parametrize("size", [1, 2])
def test_the_shortcuts_for_vast_samples_change_next_to_nothing(size):
    rows = 60_000 * size
    y, cells = np.random.default_rng(9).normal(size=rows), np.arange(rows) % 4
    clusters, weights = np.arange(rows) // size, SIGNS[cells] * 4 / rows
    residuals = y - np.bincount(cells, y)[cells] * 4 / rows
    regression = correct_regression(residuals, weights, np.eye(4)[cells], np.ones(rows), clusters)
    exact = np.linalg.norm(np.bincount(clusters, weights * residuals)) / math.sqrt(1 - 4 / rows)
    for found in (of_cells(y, cells, clusters)[0], regression):
        assert found.std_error == pytest.approx(exact, rel=1e-4)
        assert found.degrees_of_freedom == pytest.approx(60_000, rel=1e-3)
