"""The stacked models: their parts against plain versions, and the whole by what it must learn."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import expit, softmax
from sklearn.linear_model import BayesianRidge

import effectflow
from effectflow.designs.scenarios import get_scenario
from effectflow.learners.stack import Features, crossfit, stacked_means, stacked_probabilities
from effectflow.learners.stack.members import Smooth
from effectflow.learners.stack.ridge import Target, fit_ridge
from effectflow.learners.stack.trees import add_tree
from effectflow.learners.stack.weights import least_log_loss, least_squares
from effectflow.scores.folds import assign_folds


def normal(rows, columns):
    rng = np.random.default_rng(0)
    return rng, rng.standard_normal((rows, columns))


def means(x, y, labels=None, weights=None):
    rows = np.arange(len(x))
    labels = 0 * rows if labels is None else labels
    names, weights = "abcd"[: labels.max() + 1], np.ones(len(x)) if weights is None else weights
    folds = assign_folds(rows, 3, 1, 0)
    return stacked_means(Features.of(x, rows), y, labels, names, weights, folds, 0)


def chances(x, labels):
    rows, names = np.arange(len(x)), "abcd"[: labels.max() + 1]
    folds, weights = assign_folds(rows, 3, 1, 0), np.ones(len(x))
    return stacked_probabilities(Features.of(x, rows), labels, names, weights, folds, 0).values[0]


def test_a_shared_penalty_is_the_one_that_maximises_the_marginal_likelihood():
    rng, x = normal(200, 10)
    y = 0.2 * x.sum(axis=1) + rng.standard_normal(200)
    design, groups = np.vstack([np.ones(200), x.T]), np.r_[0, np.ones(10, int)]
    slopes = fit_ridge(design, groups, Target.of(y, np.ones(200), False), 0 * y, np.zeros(11))
    np.testing.assert_allclose(slopes[1:], BayesianRidge().fit(x, y).coef_, rtol=0.005)


@pytest.mark.parametrize("solve", [least_squares, least_log_loss])
def test_the_weights_minimise_the_loss_over_the_simplex(solve):
    rng, x = normal(4, 300)
    fits = (
        x * [[1], [1], [2], [9]] + 1 if solve is least_squares else expit(x - np.c_[[0, 0, 0.2, 2]])
    )
    share = rng.dirichlet(np.ones(300))

    def loss(weights):
        return share @ (
            (weights @ fits) ** 2 if solve is least_squares else -np.log(weights @ fits)
        )

    total = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = minimize(loss, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=total, tol=1e-12)
    weights, losses, least = solve(fits, share)
    np.testing.assert_allclose(weights, best.x, atol=1e-4)
    assert [*losses, least] == pytest.approx([*map(loss, np.eye(4)), best.fun])


def test_a_tree_takes_the_best_split_and_sums_all_its_rows():
    rng = np.random.default_rng(0)
    codes = rng.integers(8, size=(400, 3)).astype(np.uint8)
    residual, ones = (codes[:, 1] > 4) + rng.standard_normal(400), np.ones(400)
    nodes, splits, leaves = np.empty(400, np.uint8), np.zeros((2, 2), np.intp), np.zeros((2, 2))
    room = (np.empty((1, 3, 64, 2)), nodes, splits, leaves)
    add_tree(codes, np.full(3, 8), residual, ones, 0, 2, 10.0, *room)

    def gain(split):
        sides = [(codes[::2, split[0]] > split[1]) == side for side in (0, 1)]
        return sum(residual[::2][side].sum() ** 2 / (side.sum() + 10) for side in sides)

    assert tuple(splits[1]) == max(np.ndindex(3, 7), key=gain)
    np.testing.assert_allclose(leaves[:, 0], np.bincount(nodes, residual))


@pytest.mark.parametrize(
    ("member", "truth"),
    [
        ("additive", lambda x: x[:, 0] ** 2 + 2 * (x[:, 1] > 0.5)),
        ("interactions", lambda x: x[:, 0] * x[:, 1] + x[:, 2]),
        ("boosting", lambda x: 2 * (np.abs(x[:, 0]) > 0.7) * (np.abs(x[:, 1]) < 0.7)),
    ],
)
def test_each_shape_is_learnt_by_its_member(member, truth):
    rng, x = normal(3000, 4)
    found = means(x, truth(x) + 0.5 * rng.standard_normal(3000))
    losses = {row["member"]: row["loss"] for row in found.members}
    assert losses[member] < 0.36 and losses["linear"] > 0.8
    assert np.mean((found.values[0, :, 0] - truth(x)) ** 2) < 0.1


def test_four_cells_get_their_chances_and_their_own_means():
    rng, x = normal(4000, 2)
    truth = softmax(np.outer(x[:, 0], [0, 0.3, 0.8, 1]), axis=1)
    cells = (rng.random((4000, 1)) > truth.cumsum(axis=1)).sum(axis=1)
    found = chances(x, cells)
    assert np.abs(found - truth).mean() < 0.02 and np.allclose(found.sum(axis=1), 1)
    own = np.outer(x[:, 1], [1, 1, -1, 0]) + np.arange(4)
    fitted = means(x, own[np.arange(4000), cells] + rng.standard_normal(4000), cells)
    assert np.abs(fitted.values[0] - own).mean() < 0.08


def test_a_rows_own_outcome_reaches_its_prediction_only_through_the_few_weights():
    rng, x = normal(600, 20)
    y = rng.standard_normal(600)
    assert np.corrcoef(means(x, y).values[0, :, 0], y)[0, 1] < 0.1


def test_one_wild_value_does_not_run_the_predictions_away():
    rng, x = normal(600, 2)
    y = x.sum(axis=1) + rng.standard_normal(600)
    x[0, 0] = -9999
    assert np.abs(means(x, y, np.arange(600) % 2).values).max() < 15


def test_weights_are_honoured():
    rng, x = normal(2000, 1)
    heavy = np.arange(2000) % 2
    found = means(x, (2 * heavy - 1) * x[:, 0] + rng.standard_normal(2000), weights=1.0 + 8 * heavy)
    assert np.polyfit(x[:, 0], found.values[0, :, 0], 1)[0] == pytest.approx(0.8, abs=0.08)


def test_thinning_the_commoner_class_leaves_the_chances_right(monkeypatch):
    monkeypatch.setattr(crossfit, "_MOST_TRAINING", 500)
    rng, x = normal(8000, 1)
    truth = expit(x[:, 0] - 3)
    assert np.abs(chances(x, 1 * (rng.random(8000) < truth))[:, 1] - truth).mean() < 0.01


@settings(max_examples=5)
@given(st.permutations(range(4)), st.sampled_from([-1e6, -1, 1e-3]), st.floats(-1000, 1000))
def test_units_signs_column_order_and_labels_do_not_matter(order, scale, shift):
    rng, x = normal(700, 4)
    x[:, 2], x[:, 3] = np.arange(700) % 2, np.arange(700) % 5
    arms = 1 * (rng.random(700) < expit(x[:, 0] ** 2 - 1))
    y = (
        3 * (np.abs(x[:, 0]) > 1) * (np.abs(x[:, 1]) < 1)
        + arms * x[:, 3]
        + rng.standard_normal(700)
    )
    moved = (x[:, order] + shift) * scale
    np.testing.assert_allclose(chances(moved, 1 - arms)[:, ::-1], chances(x, arms), atol=1e-6)
    found = means(moved, (y + shift) * scale, 1 - arms).values[..., ::-1] / scale - shift
    np.testing.assert_allclose(found, means(x, y, arms).values, atol=1e-6)


def grown(x, y, growing, labels=None):
    rows = np.arange(len(x))
    labels = 0 * rows if labels is None else labels
    rest = ("ab"[: labels.max() + 1], np.ones(len(x)), assign_folds(rows, 2, 1, 0), 0, growing)
    return stacked_means(Features.of(x, rows), y, labels, *rest).values[0]


@pytest.mark.parametrize(
    "truth", [lambda x: 2 * np.tanh(x[:, 0] * x[:, 1]), lambda x: 3.0 * (x[:, 0] > 0.0152)]
)
def test_growing_trees_learn_from_every_row_what_the_fixed_stack_leaves(monkeypatch, truth):
    monkeypatch.setattr(crossfit, "_MOST_TRAINING", 3000)
    rng, x = normal(40_000, 3)
    y = truth(x) + 0.5 * rng.standard_normal(len(x))
    fixed, growing = (np.mean((grown(x, y, g)[:, 0] - truth(x)) ** 2) for g in (False, True))
    assert growing < fixed / 3


def test_growing_trees_undo_the_thinning_of_a_rare_outcome(monkeypatch):
    monkeypatch.setattr(crossfit, "_MOST_TRAINING", 500)
    rng, x = normal(16_000, 1)
    truth = expit(x[:, 0] - 3)
    assert np.abs(grown(x, 1.0 * (rng.random(len(x)) < truth), True)[:, 0] - truth).mean() < 0.01


def test_a_curve_in_a_bounded_covariate_leaves_no_bias_that_more_rows_would_bare():
    scenario = get_scenario("dose.price")
    frame = scenario.draw(40_000, 1)
    demand = np.cos(np.pi * frame.x1) + 0.5 * frame.x2
    dose, outcome = frame.d - 5 - 0.6 * demand, frame.y - 10 - 0.8 * demand  # by the true models
    found = effectflow.estimate(frame, **scenario.settings, bootstrap=0, diagnostics=False)
    assert abs(found.estimate - dose @ outcome / (dose @ dose)) < 0.15 * found.std_error


@pytest.mark.parametrize("fine", [False, True])
def test_the_smooth_members_score_other_rows_as_they_do_the_training_rows(fine):
    rng, x = normal(4000, 4)
    labels, steps = np.arange(4000) % 2, (x[:, 0] > 0) * (x[:, 1] * x[:, 2] + 3)
    y = np.exp(x.sum(axis=1) / 3) + steps + labels * x[:, 3] ** 2 + rng.standard_normal(4000) / 9
    features, (rows, held) = (
        Features.of(x, np.arange(4000), (), fine),
        np.split(np.arange(4000), [3000]),
    )
    target = Target.of(y[rows], np.ones(3000), False)
    smooth = Smooth(features.take(rows), target, labels[rows], True)
    assert {len(term.factors) for term in smooth.terms} == {1, 2, 3}
    np.testing.assert_allclose(smooth.further(features, rows, labels[rows]), smooth.trained)
    [(_, scores)] = smooth.held_out(features, held)
    expected = scores[-1, labels[held], np.arange(1000)]
    np.testing.assert_allclose(smooth.further(features, held, labels[held]), expected, atol=1e-9)


def test_units_and_column_order_do_not_matter_to_growing_trees():
    rng, x = normal(3000, 3)
    y = np.tanh(2 * x[:, 0] * x[:, 1]) + (x[:, 2] > 0.3) + 0.2 * rng.standard_normal(3000)
    moved = grown(7 - 1e3 * x[:, ::-1], 5 - 2 * y, True)
    np.testing.assert_allclose((5 - moved) / 2, grown(x, y, True), atol=1e-6)
