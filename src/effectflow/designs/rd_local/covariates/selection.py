"""The three rules for the Lasso's penalty: Appendix B of Kreiß and Rothe."""

from statistics import NormalDist

import numpy as np

from effectflow.designs.rd_local.covariates.lasso import Candidates, Lasso
from effectflow.numerics.linear import REDUNDANT
from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.limits import require_memory
from effectflow.schemas.rd_local import Selection
from effectflow.scores.folds import assign_folds

MARGIN = 1.1  # the plug-in rule's c
RISK = 0.05  # its gamma, and the bootstrap rule's alpha
ROUNDS = 10
DRAWS = 500
FOLDS = 10
_DRAWS_AT_ONCE = 100


def choose(candidates: Candidates, values: Floats, rule: Selection, seed: int) -> Ints:
    """The positions of the terms that the Lasso selects for one variable in the window."""
    centred = values - values[0]
    target = candidates.project(centred)
    size = target @ target
    if not len(candidates) or size <= REDUNDANT * (centred**2 @ candidates.window.weights):
        return np.empty(0, dtype=np.intp)
    lasso = Lasso(candidates, target / np.sqrt(size))
    if rule == "plugin":
        _plug_in(candidates, lasso)
    elif rule == "bootstrap":
        _bootstrap(candidates, lasso, seed)
    else:
        _cross_validate(candidates, lasso, seed)
    return candidates.index[lasso.active]


def _plug_in(candidates: Candidates, lasso: Lasso) -> None:
    """Belloni, Chernozhukov and Hansen: a penalty just above the noise in each term's score.

    The loadings come from the post-Lasso residuals, so they settle once the selection repeats.
    """
    height = MARGIN * NormalDist().inv_cdf(1 - RISK / (2 * len(candidates)))
    rows = len(lasso.target)
    residuals, factor, before = lasso.target, 1.0, lasso.active
    for _ in range(ROUNDS):
        lasso.fit(height * factor * candidates.score_spread(residuals))
        spare = rows - len(lasso.active) - candidates.unpenalized
        if np.array_equal(lasso.active, before) or spare <= 0:
            return
        residuals, factor, before = lasso.refitted_residuals(), np.sqrt(rows / spare), lasso.active


def _loadings(candidates: Candidates) -> Floats:
    """Section 2.2: the spread of each term times the kernel weight."""
    return np.sqrt(candidates.each(lambda block: np.square(block) @ candidates.window.weights))


def _bootstrap(candidates: Candidates, lasso: Lasso, seed: int) -> None:
    """Lederer and Vogt: lower the penalty until it meets the noise in its own residuals.

    The noise falls with the penalty, so stepping to the last noise level passes no crossing.
    """
    loadings = _loadings(candidates)
    penalty = float(max(np.abs(candidates.each(lambda block: block @ lasso.target)) / loadings))
    for _ in range(5 * ROUNDS):
        noise = _effective_noise(candidates, lasso.residuals, loadings, seed)
        if noise > penalty * (1 - 1e-3):
            return
        penalty = noise
        lasso.fit(penalty * loadings)


def _effective_noise(
    candidates: Candidates, residuals: Floats, loadings: Floats, seed: int
) -> float:
    """The 95% quantile of the largest score, with a normal multiplier for each cluster."""
    clusters, rng = candidates.window.clusters, stream(seed, "penalty")

    def largest() -> Floats:
        multipliers = rng.standard_normal((clusters.max() + 1, _DRAWS_AT_ONCE))[clusters]
        multipliers *= residuals[:, None]
        scores = candidates.each(lambda block: block @ multipliers)
        return np.max(np.abs(scores) / loadings[:, None], axis=0)

    return float(np.quantile([largest() for _ in range(DRAWS // _DRAWS_AT_ONCE)], 1 - RISK))


def _cross_validate(candidates: Candidates, lasso: Lasso, seed: int) -> None:
    """The penalty with the least held-out error, over folds that keep each cluster whole."""
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import PredefinedSplit

    rows = len(lasso.target)
    job = f"selection: cv on the window's {rows:,} rows by {len(candidates):,} terms"
    require_memory(4 * 8 * rows * len(candidates), job, "Use selection: plugin.")  # four copies
    count = min(FOLDS, max(2, int(candidates.window.clusters.max()) + 1))
    [folds] = assign_folds(candidates.window.clusters, count, 1, seed)
    loadings = _loadings(candidates)
    design = (candidates.each(lambda block: block) / loadings[:, None]).T
    model = LassoCV(eps=0.01, fit_intercept=False, cv=PredefinedSplit(folds), max_iter=5000)
    with np.errstate(all="ignore"):
        model.fit(design, lasso.target)
    lasso.fit(rows * model.alpha_ * (1 + 1e-9) * loadings)
