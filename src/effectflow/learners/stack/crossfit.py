"""Cross-fit the members, and average them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from effectflow.learners.stack import members
from effectflow.learners.stack.boosting import boosted, can_boost, tree_codes
from effectflow.learners.stack.features import Features
from effectflow.learners.stack.ridge import Target
from effectflow.learners.stack.weights import least_log_loss, least_squares
from effectflow.numerics.randomness import stream
from effectflow.numerics.threads import map_if_large
from effectflow.schemas.arrays import Bools, Floats, Ints

_MOST_TRAINING = 50_000  # rows of a class, for one fold's smooth members
_MOST_WEIGHING = 200_000  # predictions of a class, for the members' weights
_CHECKED = 0.2  # the share of the clusters on which boosting is stopped


@dataclass(frozen=True)
class Stacked:
    """Out-of-fold predictions with shape (repeats, rows, classes), and how they were made.

    `members` is a table with the keys `model`, `member`, `weight` and `loss`. Each model's last
    row is the member "stack": their average.
    """

    values: Floats
    members: tuple[dict[str, Any], ...]


@dataclass(frozen=True)
class _Problem:
    """The mean of `y` in each class. Rows labelled -1 are predicted but never trained on.

    If the stack is `growing`, its trees see every training row, and grow with their number.
    """

    features: Features
    y: Floats
    binary: bool
    labels: Ints
    weights: Floats
    folds: np.ndarray
    seed: int
    growing: bool

    def _training(self, repeat: int, fold: int) -> tuple[Ints, Ints, Bools, Floats]:
        """The rows that the smooth members are fitted to, the other training rows, the clusters
        that check boosting, and what thinning a 0/1 target takes from each class's log odds."""
        rng, classes = stream(self.seed, "stack", repeat, fold), self.labels.max() + 1
        rows = rng.permutation(np.flatnonzero((self.folds[repeat] != fold) & (self.labels >= 0)))
        strata = 2 * self.labels[rows] + (self.y[rows] > 0.5) * self.binary
        sizes = np.bincount(strata, minlength=2 * classes)
        kept, rest = np.minimum(_MOST_TRAINING / np.maximum(sizes, 1), 1), rows[:0]
        if kept.min() < 1:
            chosen = rng.random(len(rows)) < kept[strata]
            rows, rest = rows[chosen], np.sort(rows[~chosen]) if self.growing else rest
        last = self.features.clusters.max()
        checks = rng.permutation(last + 1) < _CHECKED * last
        rows = rows[np.argsort(checks[self.features.clusters[rows]], kind="stable")]
        return rows, rest, checks, np.log(kept[::2] / kept[1::2]) * self.binary

    def _fold(self, repeat: int, fold: int, out: Floats) -> None:
        held = np.flatnonzero(self.folds[repeat] == fold)
        rows, rest, checks, odds = self._training(repeat, fold)
        if not len(rows) or not np.ptp(self.y[rows]):
            out[..., held] = self.y[rows[0]] if len(rows) else 0.5 * self.binary
            return
        present, labels = np.unique(self.labels[rows], return_inverse=True)
        target = Target.of(self.y[rows], self.weights[rows], self.binary)
        smooth = members.Smooth(self.features.take(rows), target, labels, len(odds) > 1)
        odds, trained, trees = (
            odds[present, None],
            smooth.trained,
            np.empty((len(present), len(held))),
        )

        def put(room: Floats, where: Ints, scores: Floats) -> None:
            values = target.mean(scores + odds)
            if len(present) < room.shape[1]:  # a class with no training row gets the others' mean
                room[..., where] = values.mean(axis=1, keepdims=True)
            room[:, present[:, None], where] = values

        for block, scores in smooth.held_out(self.features, held):
            put(out[:-1], held[block], scores)
            trees[:, block] = scores[-1]
        if len(rest):  # the trees see every row, so for them nothing was thinned
            own = np.searchsorted(present, self.labels[rest])
            rows, labels = np.r_[rows, rest], np.r_[labels, own]
            trained = np.r_[trained, smooth.further(self.features, rest, own)] + odds[labels, 0]
            order = np.argsort(checks[self.features.clusters[rows]], kind="stable")
            rows, labels, trained = rows[order], labels[order], trained[order]
            target = Target.of(self.y[rows], self.weights[rows], self.binary)
            trees, odds = trees + odds, 0 * odds
            del own, rest, order
        checked, terms = (
            int(checks[self.features.clusters[rows]].sum()),
            smooth.terms * self.growing,
        )
        del smooth  # boosting needs the most memory
        if self.features.tables and can_boost(target, checked):
            codes = tree_codes(self.features, terms, rows, labels, held, len(present))
            del rows, labels
            trees = boosted(codes, target, checked, trained, trees, self.growing)
        put(out[-1:], held, trees[None])

    def predictions(self) -> Floats:
        """Each member's, with shape (members, classes, repeats, rows)."""
        classes = int(self.labels.max()) + 1
        # Large data's means keep single precision, as its covariates do. A chance may be tiny.
        kind = float if self.binary and classes == 1 else self.features.linear.dtype
        out = np.empty((len(members.names(classes)), classes, *self.folds.shape), kind)
        jobs = [(r, fold) for r, row in enumerate(self.folds) for fold in range(row.max() + 1)]
        size = self.features.codes.size * 10
        map_if_large(lambda job: self._fold(*job, out[:, :, job[0]]), jobs, size)
        return out


def _average(
    problem: _Problem,
    predictions: Floats,
    own: Bools,
    names: Sequence[str],
    model: str,
    unit: float,
) -> tuple[Floats, list[dict[str, Any]]]:
    """One class's members, under weights that all repeats share. `unit` scales the losses."""
    rows = np.flatnonzero(own)
    rows = rows[:: -(-len(rows) * len(problem.folds) // _MOST_WEIGHING)]
    y, seen = problem.y[rows], predictions[..., rows].astype(float)
    share = np.tile(problem.weights[rows], len(problem.folds))
    solve = least_log_loss if problem.binary else least_squares
    fits = np.where(y == 1, seen, 1 - seen) if problem.binary else y - seen
    weights, losses, loss = solve(fits.reshape(len(names), -1), share / share.sum())
    table = [
        {"model": model, "member": name, "weight": round(float(weight), 4), "loss": float(x * unit)}
        for name, weight, x in zip([*names, "stack"], [*weights, 1], [*losses, loss], strict=True)
    ]
    return np.einsum("m,mrn->rn", weights, predictions), table


def stacked_means(
    features: Features,
    y: Floats,
    labels: np.ndarray,
    classes: Sequence[str],
    weights: Floats,
    folds: np.ndarray,
    seed: int,
    growing: bool = False,
) -> Stacked:
    """Every row's mean of `y` in each class, such as an arm or a cell.

    `labels` index `classes`, each of which occurs, or are -1 for a row that is only predicted.
    `folds` has shape (repeats, rows). An outcome with two values gets
    probability models, and its losses are log losses.
    """
    labels = labels.astype(np.intp, copy=False)
    # Classes are numbered by first appearance, so that swapping their labels changes nothing.
    trained = labels >= 0
    position = np.argsort(np.argsort(np.unique(labels[trained], return_index=True)[1]))
    seen = y[trained]
    other = seen[np.argmax(seen != seen[0])]
    binary = bool(((seen == seen[0]) | (seen == other)).all())
    origin, unit = (seen[0], other - seen[0]) if binary else (seen.mean(), seen.std())
    target = (y == other) * 1.0 if binary else (y - origin) / unit
    del seen
    numbered = np.where(trained, position[labels], -1)
    problem = _Problem(features, target, binary, numbered, weights, folds, seed, growing)
    predictions, names = problem.predictions(), members.names(len(classes))
    values, table = np.empty((*folds.shape, len(classes))), []
    for label, model in enumerate(classes):
        own = predictions[:, position[label]]
        mean, rows = _average(problem, own, labels == label, names, model, 1 if binary else unit**2)
        values[..., label] = origin + unit * mean
        table += rows
    return Stacked(values, tuple(table))


def stacked_probabilities(
    features: Features,
    labels: np.ndarray,
    classes: Sequence[str],
    weights: Floats,
    folds: np.ndarray,
    seed: int,
    further: Mapping[str, Floats] | None = None,
    growing: bool = False,
) -> Stacked:
    """Every row's chance of each class. `labels` index `classes`, each of which occurs.

    More than two classes are halved in turn, with a stack for each choice: four cells are the
    first two against the last two, and then each pair. `further` members give their out-of-fold
    chance of the later half, with shape (repeats, rows), and join the first choice.
    """
    values, table = np.ones((*folds.shape, len(classes))), []
    spans = [(0, len(classes))]
    for low, high in spans:
        if high - low < 2:
            continue
        middle, own = (low + high) // 2, (low <= labels) & (labels < high)
        flipped = bool(labels[np.argmax(own)] >= middle)  # the first row is always a 0
        y = ((labels >= middle) != flipped) * 1.0
        problem = _Problem(features, y, True, own - 1, weights, folds, seed, growing)
        given = dict(further or {}) if len(spans) == 1 else {}
        others = [[1 - chance if flipped else chance] for chance in given.values()]
        predictions = np.concatenate([problem.predictions()[:, 0], *others])
        model = f"{' or '.join(classes[middle:high])} against {' or '.join(classes[low:middle])}"
        chance, rows = _average(problem, predictions, own, [*members.names(1), *given], model, 1)
        earlier, later = (chance, 1 - chance) if flipped else (1 - chance, chance)
        values[..., low:middle] *= earlier[..., None]
        values[..., middle:high] *= later[..., None]
        table += rows
        spans += [(low, middle), (middle, high)]
    return Stacked(values, tuple(table))
