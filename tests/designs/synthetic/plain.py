"""Synthetic difference-in-differences as the paper states it, on a matrix of units by periods."""

import numpy as np
from scipy.optimize import nnls


def simplex(columns, target, penalty):
    """One heavy row holds the sum to one."""
    count, heavy = columns.shape[1], 1e5 * np.abs(columns).max()
    system = np.vstack([np.full(count, heavy), columns, np.sqrt(penalty) * np.eye(count)])
    return nnls(system, np.r_[heavy, target, np.zeros(count)], maxiter=100 * count)[0]


def weights(treated, controls, start):
    before, after = controls[:, :start], controls[:, start:]
    noise, path = np.diff(before).std(ddof=1), treated.mean(axis=0)[:start]
    zeta = (len(treated) * after.shape[1]) ** 0.25 * noise
    units = simplex(before.T - before.mean(axis=1), path - path.mean(), zeta**2 * start)
    later = after.mean(axis=1)
    slight = (1e-6 * noise) ** 2 * len(controls)
    return units, simplex(before - before.mean(axis=0), later - later.mean(), slight)


def effect(treated, controls, start, fitted=None):
    """The estimate, and the spread of the gap before the start."""
    units, periods = fitted or weights(treated, controls, start)
    gap = treated.mean(axis=0) - units @ controls
    return gap[start:].mean() - periods @ gap[:start], gap[:start].std()


def placebos(controls, start):
    return np.array(
        [effect(controls[[i]], np.delete(controls, i, 0), start) for i in range(len(controls))]
    ).T


def jackknife_error(treated, controls, start, refit):
    units, periods = fitted = weights(treated, controls, start)
    left = [effect(np.delete(treated, i, 0), controls, start, fitted) for i in range(len(treated))]
    for i in range(len(controls)):
        rest = np.delete(units, i) / (1 - units[i])
        held = None if refit else (rest, periods)
        left.append(effect(treated, np.delete(controls, i, 0), start, held))
    moves = np.array(left)[:, 0] - effect(treated, controls, start)[0]
    return np.sqrt((len(moves) - 1) / len(moves) * moves @ moves)
