"""The propensity model against plain implementations, and its errors against simulation."""

from math import factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.hermite_e import hermeval
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit

from effectflow.designs.ate.diagnostics import link
from effectflow.learners.index import likelihood
from effectflow.learners.index.likelihood import Point, Rows
from effectflow.learners.index.single_index import index_of, logit_of
from effectflow.learners.training import Training

DIRECTION = np.array([0.8, -0.6, 0.0])


def cubic(index):
    return 0.5 * (index**3 - index)


def assignment(curve, rows=1000, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, 3))
    treated = (rng.random(rows) < expit(curve(x @ DIRECTION))).astype(float)
    return Training(x, treated.astype(int), np.ones(rows), np.arange(rows))


def fitted(data, degree=None):
    return index_of(data, logit_of(data), degree)


def test_the_basis_is_the_normalised_hermite_series():
    index = np.linspace(-3, 3, 13)
    expected = [hermeval(index, np.eye(7)[j]) / factorial(j) ** 0.5 for j in range(7)]
    np.testing.assert_allclose(likelihood.hermite(index, 6), expected, atol=1e-12)


@given(seed=st.integers(0, 1000), degree=st.integers(1, 5), width=st.integers(1, 4))
def test_the_derivatives_match_finite_differences(seed, degree, width):
    rng = np.random.default_rng(seed)
    treated, share = rng.integers(2, size=50).astype(float), rng.dirichlet(np.ones(50))
    rows = Rows(rng.uniform(-2, 2, (width, 50)), treated, share)
    direction = rng.standard_normal(width)
    point = Point(direction / np.linalg.norm(direction), 0.3 * rng.standard_normal(degree + 1))
    _, gradient, hessian = likelihood.derivatives(rows, point)
    size = 1e-4
    steps = size * np.eye(len(gradient))

    def loss(step):
        return likelihood.loss(rows, point.moved(step))

    second = [
        [loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b) for a in steps] for b in steps
    ]
    np.testing.assert_allclose(gradient, approx_fprime(0 * gradient, loss), atol=1e-6)
    np.testing.assert_allclose(hessian, np.array(second) / (2 * size) ** 2, atol=1e-5)


def test_the_fit_is_the_constrained_maximum_that_a_general_optimiser_finds():
    data = assignment(cubic)

    def log_odds(parameters):
        return np.polyval(parameters[3:], data.x @ parameters[:3])

    def loss(parameters):
        return np.logaddexp(0, (1 - 2 * data.arms) * log_odds(parameters)).mean()

    sphere = {"type": "eq", "fun": lambda parameters: parameters[:3] @ parameters[:3] - 1}
    start = np.r_[DIRECTION, 0.5, 0, -0.5, 0]
    best = minimize(loss, start, method="SLSQP", constraints=sphere, options={"ftol": 1e-15})
    model = fitted(data, 3)
    assert model.converged
    np.testing.assert_allclose(model.predict(data.x), expit(log_odds(best.x)), atol=1e-5)


def test_a_symmetric_link_is_found_though_least_squares_sees_no_trend():
    data = assignment(lambda index: index**2 - 1)
    model = fitted(data)
    assert abs(np.corrcoef(model.index(data.x), data.x @ DIRECTION)[0, 1]) > 0.98


def test_starts_screened_on_a_subsample_end_at_the_whole_samples_maximum():
    data = assignment(cubic, 30_000)
    model = fitted(data, 3)
    gradient = likelihood.derivatives(model.whitening.rows_of(data), model.point)[1]
    assert np.abs(gradient).max() < 1e-8
    assert np.corrcoef(model.index(data.x), data.x @ DIRECTION)[0, 1] > 0.999


@pytest.mark.parametrize(("degree", "size"), [(1, 1), (3, 1), (1, 5)])
def test_one_step_approximates_leaving_each_cluster_out(degree, size):
    data = assignment(np.sin, 300)
    clusters, model = data.clusters // size, fitted(data, degree)
    predicted = np.empty(300)
    for cluster in np.unique(clusters):
        held, rest = np.flatnonzero(clusters == cluster), np.flatnonzero(clusters != cluster)
        predicted[held] = model.refit(model.whitening.rows_of(data, rest)).predict(data.x, held)
    inside, exact = (np.mean((data.arms - p) ** 2) for p in (model.predict(data.x), predicted))
    approximate = model.linearized(data).left_out_errors(clusters).sum()
    assert approximate - inside == pytest.approx(exact - inside, rel=0.25)


def test_cross_validation_finds_the_curve_and_mostly_keeps_a_true_logit():
    assert all(fitted(assignment(cubic, seed=seed)).point.degree >= 3 for seed in range(5))
    degrees = [fitted(assignment(np.positive, seed=seed)).point.degree for seed in range(20)]
    assert degrees.count(1) >= 18


def test_a_small_arm_keeps_the_logit():
    data = assignment(lambda index: index**2 - 7, 500)
    assert 2 < data.arms.sum() < 20
    assert list(fitted(data).degree_errors) == [1]


def test_a_curved_link_is_flat_beyond_the_training_range():
    model = fitted(assignment(cubic), 3)
    low, high = model.bounds
    np.testing.assert_array_equal(
        model.link(np.array([low - 50, high + 50])), model.link(np.array([low, high]))
    )


def test_a_chosen_degree_is_straight_and_then_flat_in_the_tails_of_both_arms():
    data = assignment(cubic)
    model = fitted(data)
    index = model.index(data.x)
    assert 0.01 < np.mean(index < model.bounds[0]) < 0.04
    assert 0.01 < np.mean(index > model.bounds[1]) < 0.04
    for arm in (0, 1):
        own = index[data.arms == arm]
        assert np.mean((own < model.bounds[0]) | (own > model.bounds[1])) <= 0.1
    for bound, outward in zip(model.bounds, (-1, 1), strict=True):
        link = model.link(bound + outward * np.array([-1e-6, 0, 0.5, 1, 50]))
        slope = (link[1] - link[0]) / 1e-6
        np.testing.assert_allclose(link[2:] - link[1], slope * np.array([0.5, 1, 1]), rtol=1e-4)


def test_one_step_from_the_whole_fit_is_a_large_folds_refit():
    data = assignment(cubic, 60_000)
    model, held = fitted(data, 3), np.arange(0, 60_000, 5)
    quick = model.without(model.whitening.rows_of(data, held), 0.2)
    refitted = model.refit(model.whitening.rows_of(data, np.delete(data.clusters, held)))
    exact, inside = refitted.predict(data.x, held), model.predict(data.x, held)
    assert np.abs(quick - exact).mean() < 0.02 * np.abs(inside - exact).mean()


def test_coefficient_errors_and_the_band_match_their_spread_in_simulation():
    grid, coefficients, errors, covered = np.array([-1.0, 0.0, 1.0]), [], [], []
    for seed in range(100):
        data = assignment(cubic, 2000, seed)
        model = fitted(data, 3)
        fit = model.linearized(data)
        values, error = model.coefficients(fit, data.clusters)
        coefficients.append(values)
        errors.append(error)
        low, high = link.band(link.drawn_links(fit, data.clusters, seed), grid, 0.95)
        index = data.x @ DIRECTION
        truth = cubic(index.mean() + index.std() * grid)
        covered.append((low < truth) & (truth < high))
    np.testing.assert_allclose(np.mean(coefficients, axis=0), DIRECTION, atol=0.015)
    np.testing.assert_allclose(np.mean(errors, axis=0), np.std(coefficients, axis=0), rtol=0.2)
    assert 0.91 < np.mean(covered) < 0.99


def test_the_link_test_is_the_score_test_for_the_square_and_the_cube():
    data = assignment(np.sin)
    fit = logit_of(data).linearized(data)
    design = np.column_stack([np.ones(1000), data.x, fit.log_odds**2, fit.log_odds**3])
    score = design.T @ (data.arms - fit.fitted)
    information = (design.T * fit.fitted * (1 - fit.fitted)) @ design
    expected = score @ np.linalg.solve(information, score)
    assert fit.curvature_test(data.clusters) == (pytest.approx(expected), 2)


def test_the_link_test_is_not_inflated_by_copies_within_clusters():
    data = assignment(np.sin)
    statistics = []
    for copies in (2, 4):
        rows = np.repeat(data.clusters, copies)
        copied = Training(data.x[rows], data.arms[rows], data.weights[rows], rows)
        statistics.append(logit_of(copied).linearized(copied).curvature_test(rows)[0])
    assert statistics[0] == pytest.approx(statistics[1])
