"""Least squares with weights that are non-negative and sum to one.

With such weights, the misfit of a mix of columns is the same mix of each column's own misfit, D.
Minimise |D u|² + penalty |u|² + (sum(u) - 1)² over u >= 0. The first two terms scale with the
square of sum(u), so the last only sets that sum, and u / sum(u) solves the problem exactly.
"""

import numpy as np

from effectflow.schemas.arrays import Floats, Ints

_FEW_COLUMNS = 64  # up to here, one call of Lawson and Hanson's method is fastest
_SLIGHT = 1e-10  # a penalty below this share of a column's squared length only breaks ties
_TIED = 1e-12  # a gain this near zero is rounding
_MOST_STEPS = 500


def simplex_weights(columns: Floats, target: Floats, penalty: float) -> Floats:
    """The weights w that minimise |columns w - target|² + penalty |w|²."""
    misfits = columns - target[:, None]
    rows, count = misfits.shape
    size = float(np.einsum("ij,ij->", misfits, misfits)) / count
    if size == 0:
        return np.full(count, 1 / count)
    if rows > 2 * count > 2 * _FEW_COLUMNS:
        misfits = _shortened(misfits)
    system = np.vstack([misfits / np.sqrt(size), np.ones(count)])
    penalty /= size
    if count <= _FEW_COLUMNS:
        solution = _lawson_hanson(np.vstack([np.sqrt(penalty) * np.eye(count), system]))
    elif penalty > _SLIGHT:
        solution = _newton(system, penalty)
    else:
        solution = _unpenalised(system)
    return solution / solution.sum()


def _shortened(matrix: Floats) -> Floats:
    """A square matrix whose columns have the same inner products."""
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))).T


def _last_row(system: Floats) -> Floats:
    """What the rows should come to: 0 for each misfit, and 1 for the sum."""
    goal = np.zeros(len(system))
    goal[-1] = 1
    return goal


def _lawson_hanson(system: Floats) -> Floats:
    from scipy.optimize import nnls

    return nnls(system, _last_row(system), maxiter=50 * system.shape[1])[0]


def _unpenalised(system: Floats) -> Floats:
    """The best fit, and among equally good ones the most even.

    Few columns get any weight, so it is solved on a few, and those that would help are added.
    """
    goal = _last_row(system)
    chosen = _largest(-np.einsum("ij,ij->j", system, system))
    for _ in range(_MOST_STEPS):
        weights = _lawson_hanson(system[:, chosen])
        chosen, weights = chosen[weights > 0], weights[weights > 0]
        gains = (goal - system[:, chosen] @ weights) @ system
        gains[chosen] = 0
        if gains.max() <= _TIED:
            break
        best = _largest(gains)
        chosen = np.r_[chosen, best[gains[best] > 0]]
    solution, tied = np.zeros(system.shape[1]), np.flatnonzero(gains > -_TIED)
    if len(tied) > len(chosen):
        solution[tied] = _newton(system[:, tied], _SLIGHT)
    else:
        solution[chosen] = weights
    return solution


def _largest(values: Floats) -> Ints:
    return np.argpartition(values, -_FEW_COLUMNS // 2)[-_FEW_COLUMNS // 2 :]


def _newton(system: Floats, penalty: float) -> Floats:
    """Newton's method on the dual problem, which has one unknown for each row.

    The weights are the positive part of z @ system, for the z that minimises `loss`. That is
    quadratic while the same columns have weight, so a step that keeps them ends on the solution.
    A small penalty is approached from larger ones, whose solutions are near and easier to find.
    """
    goal, identity = _last_row(system), np.eye(len(system))

    def loss(dual: Floats, scores: Floats, ridge: float) -> float:
        positive = np.maximum(scores, 0)
        return float(ridge * dual @ dual + positive @ positive) / 2 - dual[-1]

    dual, scores = goal / system.shape[1], np.full(system.shape[1], 1 / system.shape[1])
    for ridge in [*(easier for easier in (1e-2, 1e-5, 1e-8) if easier > 30 * penalty), penalty]:
        for _ in range(_MOST_STEPS):
            active = system[:, scores > 0]
            step = np.linalg.solve(active @ active.T + ridge * identity, goal) - dual
            change, length, before = step @ system, 1.0, loss(dual, scores, ridge)
            if solved := np.array_equal(scores + change > 0, scores > 0):
                dual, scores = dual + step, scores + change
            while (
                not solved and loss(dual + length * step, scores + length * change, ridge) >= before
            ):
                length /= 2
                solved = length < 1e-12  # only rounding is left
            if solved:
                break
            dual, scores = dual + length * step, scores + length * change
    return np.maximum(scores, 0)
