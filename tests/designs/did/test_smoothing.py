"""The compiled local fits against plain ones."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from effectflow.learners.polynomial.points import Bandwidth, Points
from effectflow.learners.polynomial.smoothing import local_logit, local_regression
from effectflow.numerics.compiled import entry
from effectflow.numerics.threads import core_budget
from tests.designs.did import plain

WIDE = Bandwidth(1.7, 0.6, 0.7)


def points(rows=300, kinds=(2, 1, 1), classes=4, seed=0):
    rng = np.random.default_rng(seed)
    continuous = rng.uniform(-1, 1, (kinds[0], rows))
    categorical, ordered = (rng.integers(3, size=(k, rows), dtype=np.int32) for k in kinds[1:])
    tilt = np.arange(classes) * 0.3 * continuous.sum(axis=0)[:, None]
    cells = (tilt + rng.gumbel(size=(rows, classes))).argmax(axis=1)
    clusters, weights = rng.integers(rows // 2, size=rows), rng.uniform(0.5, 1.5, rows)
    return Points(continuous, categorical, ordered, clusters, weights, cells.astype(float))


SHAPES = [((2, 1, 1), order) for order in range(4)] + [((1, 0, 0), 1), ((0, 2, 1), 1)]


@pytest.mark.parametrize(("kinds", "order"), SHAPES)
def test_regressions_match_weighted_least_squares(kinds, order):
    data = points(kinds=kinds)
    fit = local_regression(data, data, WIDE, order)
    expected = [plain.local_regression(data, i, WIDE, order) for i in range(0, 300, 10)]
    np.testing.assert_allclose(fit.values[::10], expected, atol=1e-8)


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize(("kinds", "order"), SHAPES)
def test_logits_match_a_general_optimiser(kinds, order, classes):
    data = points(600, kinds, classes)
    fit = local_logit(data, data.take(np.arange(6)), classes, WIDE, order)
    sound = np.flatnonzero(~fit.stabilized)
    assert len(sound) >= 4
    expected = [plain.local_logit(data, i, classes, WIDE, order) for i in sound]
    np.testing.assert_allclose(fit.values[sound], expected, atol=1e-6)


@given(h=st.floats(1.0, 30), order=st.integers(1, 3), seed=st.integers(0, 100))
def test_a_polynomial_of_the_fits_order_is_reproduced(h, order, seed):
    data = points(seed=seed)
    data = data._replace(response=(1 + data.continuous[0] - 2 * data.continuous[1]) ** order)
    fit = local_regression(data, data, Bandwidth(h, 0.5, 0.5), order)
    np.testing.assert_allclose(fit.values, data.response, atol=1e-3)


@given(h=st.floats(0.01, 5), a=st.floats(0, 1), b=st.floats(0, 1), order=st.integers(0, 3))
def test_any_bandwidth_gives_usable_fits(h, a, b, order):
    data, bandwidth = points(80), Bandwidth(h, a, b)
    chances = local_logit(data, data, 4, bandwidth, order).values
    assert chances.min() > 0
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert np.abs(local_regression(data, data, bandwidth, order).values).max() < 30


def test_separated_cells_are_stabilised_and_counted():
    data = points(classes=2)
    data = data._replace(response=(data.continuous[0] > 0).astype(float))
    fit = local_logit(data, data, 2, WIDE, 1)
    assert fit.stabilized.all()
    assert fit.values.min() > 1e-8
    assert np.mean(fit.values.argmax(axis=1) == data.response) > 0.9


def test_a_row_with_no_neighbour_borrows_from_further_away():
    data = points(kinds=(1, 1, 0))
    data.categorical[0, 0] = 7
    data = data._replace(response=2 + data.continuous[0])
    fit = local_regression(data, data, Bandwidth(1.0, 0.0, 0.0), 1)
    assert np.flatnonzero(fit.stabilized).tolist() == [0]
    assert fit.values[0] == pytest.approx(data.response[0])


def test_a_fit_ignores_its_own_cluster():
    data = points()
    own = data.clusters == data.clusters[0]
    moved = data._replace(response=np.where(own, 3 - data.response, data.response))
    for fit in (lambda p: local_regression(p, p, WIDE, 1), lambda p: local_logit(p, p, 4, WIDE, 1)):
        np.testing.assert_allclose(fit(moved).values[own], fit(data).values[own], atol=1e-9)


def test_a_warm_start_reaches_the_same_fit():
    data = points()
    start = local_logit(data, data, 4, Bandwidth(1.0, 0.3, 0.9), 1).coefficients
    warm, cold = (local_logit(data, data, 4, WIDE, 1, given).values for given in (start, None))
    np.testing.assert_allclose(warm, cold, atol=1e-9)


def test_fits_in_several_threads_at_once_equal_fits_made_alone():
    samples = [points(500, seed=seed) for seed in range(6)]

    def fit(data, workers=3):
        with core_budget(workers):
            chances = local_logit(data, data, 4, WIDE, 1).values
            return np.column_stack([chances, local_regression(data, data, WIDE, 1).values])

    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(fit, samples))
    np.testing.assert_array_equal(together, [fit(data, 1) for data in samples])


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    with pytest.raises(RuntimeError):
        numba.njit(cache=True)(double)
    assert entry(double)(2.0) == 4.0
