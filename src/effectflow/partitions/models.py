"""The finished models: a ridge from all the rows, and trees on what it leaves in the pilot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from effectflow.learners.stack.boosting import Booster, can_boost
from effectflow.learners.stack.features import Codes
from effectflow.learners.stack.ridge import Target
from effectflow.learners.stack.weights import least_log_loss, least_squares
from effectflow.partitions.census import uniform
from effectflow.partitions.pilot import Pilot
from effectflow.partitions.reading import Rows
from effectflow.partitions.training import Course, Dealing, Ridge, out_of_fold, trained_on
from effectflow.schemas.arrays import Floats, Ints

_CHECKED = 0.2  # of a fold's training rows say when to stop


@dataclass(frozen=True)
class Trees:
    """Each tree's splits, level by level from place 1, and its leaves."""

    splits: Codes | Ints
    leaves: Floats

    def at(self, codes: Codes) -> Floats:
        from effectflow.partitions.kernels import add_trees

        scores = np.zeros(len(codes))
        add_trees(codes, self.splits, self.leaves, np.empty(len(codes), dtype=np.uint16), scores)
        return scores


def _boosted(codes: Codes, target: Target, checked: int, scores: Floats) -> Trees | None:
    """Trees on the first rows, for as long as they lower the loss of the last `checked`."""
    count = len(codes) - checked
    booster = Booster(codes, target, count, scores, growing=True)
    kept = [len(booster.trees) for _ in booster.gains(target.take(slice(count, None)), True)]
    return Trees(*map(np.array, zip(*booster.trees[: kept[-1]], strict=True))) if kept else None


@dataclass(frozen=True)
class Model:
    """`trees` and `constants` have an entry for each fold. The prediction is the share `trusted` of
    the model's, and the rest the constant's."""

    ridge: Ridge
    trees: tuple[Trees | None, ...]
    constants: Floats
    trusted: float = 1.0

    def at(self, scores: Floats, codes: Codes | None, folds: Ints) -> Floats:
        """The predictions, from the ridge's scores, on the ridge's scale."""
        scores = scores.copy()
        for fold, trees in enumerate(self.trees):
            if trees is not None and codes is not None:
                own = np.flatnonzero(folds == fold)
                scores[own] += trees.at(codes.take(own, axis=0))
        return self.trusted * self.ridge.mean(scores) + (1 - self.trusted) * self.constants[folds]


def finished(course: Course, ridge: Ridge, pilot: Pilot, dealing: Dealing) -> Model:
    """Add each fold's trees, and lean towards a constant if that predicts better out of fold."""
    rows = course.rows(pilot.rows)
    rows = rows.take(trained_on(ridge.nuisance, rows))
    if dealing.folds == 1 or not len(rows):
        return Model(ridge, (), np.zeros(dealing.folds))
    folds, codes, target = dealing.fold(rows), course.basis.codes(rows.x), ridge.target(rows)
    keys = rows.keys if dealing.of_cluster is None else rows.clusters.astype(np.uint64)
    checked, trees, constants = uniform(keys, 4) < _CHECKED, [], []
    scores = np.vstack(
        [ridge.scores(design, np.arange(len(design[0]))) for _, design in course.pieces(rows)]
    )
    for fold in range(dealing.folds):
        parts = [np.flatnonzero((folds != fold) & (checked == last)) for last in (False, True)]
        own, held = np.concatenate(parts), len(parts[1])
        weights = rows.weights[own]
        constants.append(weights @ target[own] / (weights.sum() or 1))
        seen = Target.of(target[own], weights, ridge.binary) if len(own) else None
        if seen and codes.shape[1] and can_boost(seen, held):
            trees.append(_boosted(codes[own], seen, held, scores[own, fold]))
        else:
            trees.append(None)
    model = Model(ridge, tuple(trees), np.array(constants))
    both = np.array([model.at(scores[np.arange(len(rows)), folds], codes, folds)] * 2)
    both[1], share = model.constants[folds], rows.weights / rows.weights.sum()
    if ridge.binary:
        trusted = least_log_loss(np.where(target == 1, both, 1 - both), share)[0][0]
    else:
        trusted = least_squares(target - both, share)[0][0]
    return Model(ridge, model.trees, model.constants, float(trusted))


@dataclass(frozen=True)
class Models:
    """All the nuisances of one course."""

    course: Course
    dealing: Dealing
    named: Mapping[str, Model]

    def predict(self, rows: Rows) -> dict[str, Floats]:
        """Each nuisance at each row, from the models of the row's fold."""
        if not self.named:
            return {}
        folds, models = self.dealing.fold(rows), self.named.values()
        scores = out_of_fold(self.course, [model.ridge for model in models], rows, folds)
        codes = self.course.basis.codes(rows.x) if any(any(m.trees) for m in models) else None
        found = {}
        for (name, model), own in zip(self.named.items(), scores, strict=True):
            ridge, values = model.ridge, model.at(own, codes, folds)
            found[name] = values if ridge.binary else ridge.centre + ridge.spread * values
        return found


def gathered(
    course: Course, dealing: Dealing, names: Sequence[str], models: Sequence[Model]
) -> Models:
    return Models(course, dealing, dict(zip(names, models, strict=True)))
