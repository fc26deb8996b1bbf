"""Average the members by their loss on rows that they did not see."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from effectflow.learners.effects.members import NAMES, Rows, fit_members
from effectflow.learners.effects.terms import (
    Shapes,
    Term,
    coded,
    edges_of,
    evaluate,
    scaled,
    tidied,
)
from effectflow.learners.stack.weights import least_squares
from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Bools, Floats, Ints

_MOST_TRAINING = 200_000
_MOST_VALUES = 10_000_000  # rows times covariates, in one fit
_TIE_BREAK = 1e-6  # the ridge's least weight, so that even a constant effect ranks the rows


@dataclass(frozen=True)
class Learned:
    """A model of the effect, fitted on all the rows: each covariate's bins, and terms in them.

    `weights` are its members'. `ahead` has each row's prediction by a model that saw only the folds
    before the row's own, and NaN in the first fold.
    """

    edges: tuple[Floats, ...]
    terms: tuple[Term, ...]
    weights: dict[str, float]
    ahead: Floats


def _weights(rows: Rows, predictions: Floats) -> Floats:
    """The members' weights with the least loss, given a row of predictions for each."""
    used = rows.weights > 1e-12 * rows.weights.max(initial=0)
    if not used.any():
        return np.full(len(NAMES), 1 / len(NAMES))
    errors = rows.pulls[used] / rows.weights[used] - predictions[:, used]
    # Most of the loss is noise that no member explains. It would swamp the weights' own ridge.
    common = errors.mean(axis=0)
    spread, share = errors - common, rows.weights[used] / rows.weights[used].sum()
    fitted = np.linalg.lstsq((spread * np.sqrt(share)).T, common * np.sqrt(share), rcond=1e-6)[0]
    weights = least_squares(spread + fitted @ spread, share)[0] * (1 - _TIE_BREAK)
    weights[NAMES.index("ridge")] += _TIE_BREAK
    return weights


def learn_effects(
    x: Floats, outcome: Floats, treatment: Floats, weights: Floats, folds: Ints, seed: int
) -> Learned:
    """From the outcome's and the treatment's residuals. A row with no weight is only predicted.

    Predictions that are out of fold in the usual way depend on one another, because each fold
    trains the others' models. They set the final weights, but only `ahead` can be tested.
    """
    edges = tuple(edges_of(column) for column in x.T)
    codes = coded(x, edges)
    rows, shapes = (
        Rows(codes, weights * outcome * treatment, weights * treatment**2),
        Shapes.of(x, codes),
    )
    most, count = min(_MOST_TRAINING, _MOST_VALUES // x.shape[1]), int(folds.max()) + 1
    shuffled = stream(seed, "targeting").permutation(np.flatnonzero(weights))

    def fitted(inside: Bools) -> list[tuple[Term, ...]]:
        return fit_members(rows.take(np.sort(shuffled[inside[shuffled]][:most])), shapes)

    def predicted(members: Sequence[Sequence[Term]], inside: Bools) -> Floats:
        return np.array([evaluate(terms, codes[:, inside]) for terms in members])

    crossed, stepped = np.zeros((2, len(NAMES), len(x)))
    ahead = np.full(len(x), np.nan)
    for fold in range(count):
        own = folds == fold
        crossed[:, own] = predicted(fitted(~own), own)
        if fold:
            last = fold == count - 1
            stepped[:, own] = crossed[:, own] if last else predicted(fitted(folds < fold), own)
            earlier = np.flatnonzero((folds > 0) & (folds < fold))
            ahead[own] = _weights(rows.take(earlier), stepped[:, earlier]) @ stepped[:, own]
    shares, members = _weights(rows, crossed), fitted(folds >= 0)
    terms = [scaled(t, share) for share, own in zip(shares, members, strict=True) for t in own]
    return Learned(
        edges, tidied(terms), dict(zip(NAMES, shares.round(4).tolist(), strict=True)), ahead
    )
