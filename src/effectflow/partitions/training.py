"""Cross-fit the nuisances on all the rows, by sums over partitions.

A ridge on the basis starts from its fit to the pilot. Each pass then adds up every fold's gradient
over all the rows outside it, and takes Newton's step with the pilot's curvature. That leaves about
√(columns / pilot's rows) of the distance to the exact fit. Trees learn the rest from the pilot.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.learners.stack.ridge import Target, logistic, tuned
from effectflow.partitions.basis import MOST_COLUMNS, Basis, Design
from effectflow.partitions.census import Copies, uniform
from effectflow.partitions.files import Partition, plus
from effectflow.partitions.pilot import Pilot
from effectflow.partitions.reading import Reader, Rows
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.scores.nuisance import Nuisance

Derive = Callable[[Mapping[str, Floats]], Mapping[str, Floats]]

PASSES = 2
_SLOT_VALUES = 400_000  # so that a piece of the design fits the processor's cache
_SCREENED_ROWS = 150_000
_MANY_CLUSTERS = 1000  # with fewer, a covariate of whole clusters gets no more than a line
_UNSEEN_ROWS = 4  # a column may have this many rows that the pilot should have had, and missed
_LONGEST_STEP = 1.5  # in the root mean square of the log odds


@dataclass(frozen=True)
class Dealing:
    """Who trains on a row. `of_cluster` has each cluster's fold; otherwise a row's key decides."""

    folds: int
    seed: int
    of_cluster: Ints | None = None

    def fold(self, rows: Rows) -> Ints:
        if self.of_cluster is not None:
            return self.of_cluster[rows.clusters]
        return (uniform(rows.keys, 100 + self.seed % 2**62) * self.folds).astype(np.intp)

    def shares(self, rows: Rows, copies: Copies) -> Floats:
        """How much of each row each fold's models train on. Rows with many copies are spread
        evenly, and with one fold there is no splitting."""
        if self.folds == 1:
            return np.ones((len(rows), 1))
        shares = (1 - np.eye(self.folds)).take(self.fold(rows), axis=0)
        if self.of_cluster is None:
            shares[copies.common(rows.keys)] = 1 - 1 / self.folds
        return shares


@dataclass(frozen=True)
class Course:
    """What a set of models trains on: the `part` of the rows that their keys pick, on a basis."""

    part: float
    derive: Derive
    basis: Basis

    def rows(self, rows: Rows, copies: Copies | None = None) -> Rows:
        """Its rows among some, with the roles that the nuisances name."""
        if self.part < 1:
            common = np.zeros(len(rows), bool) if copies is None else copies.common(rows.keys)
            rows = replace(rows, weights=rows.weights * np.where(common, self.part, 1))
            rows = rows.take(common | (uniform(rows.keys, 3) < self.part))
        return replace(rows, roles=self.derive(rows.roles))

    def pieces(self, rows: Rows) -> Iterator[tuple[slice, Design]]:
        step = max(_SLOT_VALUES // (1 + 5 * len(rows.x)), 500)
        for start in range(0, len(rows), step):
            piece = slice(start, start + step)
            yield piece, self.basis.design(rows.x[:, piece])


@dataclass(frozen=True)
class Ridge:
    """A nuisance's smooth model, with a column of `slopes` for each fold. The target is measured
    from its `centre` in units of `spread`, unless it is a probability."""

    nuisance: Nuisance
    centre: float
    spread: float
    slopes: Floats
    penalties: Floats

    @property
    def binary(self) -> bool:
        return self.nuisance.kind == "probability"

    def target(self, rows: Rows) -> Floats:
        values = rows.roles[self.nuisance.target]
        return values if self.binary else (values - self.centre) / self.spread

    def mean(self, scores: Floats) -> Floats:
        return logistic(scores) if self.binary else scores

    def scores(self, design: Design, own: Ints) -> Floats:
        """Each fold's score, at some of a design's rows."""
        from effectflow.partitions.kernels import forward

        scores = np.zeros((len(own), self.slopes.shape[1]))
        forward(*design, own, self.slopes, scores)
        return scores

    def sums(self, design: Design, own: Ints, target: Floats, weights: Floats) -> Floats:
        """Each fold's gradient, and last the first fold's curvature along each column."""
        from effectflow.partitions.kernels import backward

        fitted, sums = (
            self.mean(self.scores(design, own)),
            np.zeros(self.slopes.shape + np.r_[0, 1]),
        )
        curvature = weights[:, 0] * self.slope_at(fitted[:, 0])
        backward(*design, own, weights * (target[:, None] - fitted), curvature, sums)
        return sums

    def slope_at(self, fitted: Floats) -> Floats:
        return fitted * (1 - fitted) if self.binary else np.ones(len(fitted))


def trained_on(nuisance: Nuisance, rows: Rows) -> Bools:
    own = np.ones(len(rows), dtype=bool)
    for role, value in nuisance.within.items():
        own &= rows.roles[role] == value
    return own


def _gram(course: Course, ridge: Ridge, rows: Rows, weights: Floats) -> tuple[Floats, Floats]:
    """The cross-products and the gradient of some of the pilot's rows, for a ridge of one fold."""
    from effectflow.partitions.kernels import products

    size, target = len(ridge.slopes), ridge.target(rows)
    gram, gradient = np.zeros((size, size)), np.zeros(size)
    for piece, design in course.pieces(rows):
        own, part = np.arange(len(design[0])), weights[piece]
        curvature = part * ridge.slope_at(ridge.mean(ridge.scores(design, own)[:, 0]))
        products(*design, curvature, gram)
        gradient += ridge.sums(design, own, target[piece], part[:, None])[:, 0]
    return gram + np.tril(gram, -1).T, gradient


def _bounded(step: Floats, gram: Floats, binary: bool) -> Floats:
    length = np.sqrt(max(float(step @ gram @ step), 0) / (gram[0, 0] or 1))
    return step * min(_LONGEST_STEP / (length or 1), 1) if binary else step


def _fitted(course: Course, nuisance: Nuisance, rows: Rows) -> Ridge:
    """The ridge on some of the pilot's rows, with penalties from the marginal likelihood."""
    groups, values = course.basis.groups, rows.roles[nuisance.target]
    ridge = Ridge(nuisance, 0.0, 1.0, np.zeros((len(groups), 1)), np.where(groups, 2.0, 1e-9))
    if not len(rows):
        return ridge
    weights = Target.of(values, rows.weights, ridge.binary).weights
    centre = float(np.average(values, weights=weights))
    spread = float(np.sqrt(np.average((values - centre) ** 2, weights=weights))) or 1.0
    ridge, penalties = replace(ridge, centre=centre, spread=spread), ridge.penalties
    slopes, squares = ridge.slopes[:, 0], None if ridge.binary else (weights.sum(),) * 2
    if ridge.binary:
        slopes[0] = np.log((centre + 1e-9) / (1 - centre + 1e-9))
    for number in range(12 if ridge.binary else 1):
        gram, gradient = _gram(course, ridge, rows, weights)
        rounds = (1 if number else 3) if ridge.binary else 5
        penalties, found = tuned(gram, gradient + gram @ slopes, groups, penalties, rounds, squares)
        step = _bounded(found - slopes, gram, ridge.binary)
        slopes += step
        if step @ gram @ step < len(groups):  # the passes take it from here
            break
    # What the pilot switched off, all the rows may still find.
    most = 10 * (np.bincount(groups, gram.diagonal()) / np.bincount(groups))[groups]
    return replace(ridge, penalties=np.minimum(penalties, np.maximum(most, 2.0)))


def course_of(
    reader: Reader, pilot: Pilot, nuisances: Sequence[Nuisance], derive: Derive, part: float
) -> Course:
    """Lay out the basis, with the pairs that additive models leave in their residuals."""
    course = Course(part, derive, Basis(np.empty(0), np.empty(0, dtype=np.intp)))
    rows = course.rows(pilot.rows)
    levels = [len(meaning.reading.levels or ()) for meaning in reader.modelled]
    few = 0 < int(np.count_nonzero(pilot.tally.get("cluster", 0))) < _MANY_CLUSTERS
    straight = [few and of_whole_clusters(values, rows.clusters) for values in rows.x]
    basis = Basis.of(rows.x, levels, straight, pilot.tally["gaps"], pilot.n * part)
    if (columns := len(basis.groups)) > MOST_COLUMNS:
        raise InputError(
            f"With their curves and levels the covariates make {columns:,} columns, and with "
            f"partitioned: true the limit is {MOST_COLUMNS:,}. List fewer, or group the levels."
        )
    course, rows = replace(course, basis=basis), rows.take(slice(_SCREENED_ROWS))
    if len(basis.grids) < 2 or not nuisances:
        return course
    ridges, residuals = _left_by(course, nuisances, rows)
    owners = [*(j for j, *_ in basis.lines), *(axes[0].covariate for axes in basis.curves)]
    sizes = np.bincount(basis.groups, sum(ridge.slopes[:, 0] ** 2 for ridge in ridges))
    strength = np.bincount(owners, (sizes / np.bincount(basis.groups))[1:]).astype(float)
    course = replace(course, basis=basis.with_products(rows.x, residuals, strength))
    if course.basis.products:
        residuals = _left_by(course, nuisances, rows)[1]
    return replace(course, basis=course.basis.with_pairs(rows.x, residuals, strength))


def _left_by(
    course: Course, nuisances: Sequence[Nuisance], rows: Rows
) -> tuple[list[Ridge], list[Floats]]:
    """Each nuisance's ridge on some rows, and its weighted residuals there."""
    masks = [trained_on(nuisance, rows) for nuisance in nuisances]
    ridges = [_fitted(course, n, rows.take(own)) for n, own in zip(nuisances, masks, strict=True)]
    scores = out_of_fold(course, ridges, rows, np.zeros(len(rows), dtype=np.intp))
    gaps = (r.target(rows) - r.mean(own) for r, own in zip(ridges, scores, strict=True))
    return ridges, [own * rows.weights * gap for own, gap in zip(masks, gaps, strict=True)]


def of_whole_clusters(values: Floats, clusters: Ints) -> bool:
    """Whether a column is constant within each cluster."""
    one = np.zeros(clusters.max(initial=0) + 1)
    one[clusters] = values
    return np.array_equal(one[clusters], values, equal_nan=True)


def out_of_fold(course: Course, ridges: Sequence[Ridge], rows: Rows, folds: Ints) -> Floats:
    """Each ridge's score at each row, from the slopes of the row's own fold."""
    from effectflow.partitions.kernels import forward

    scores = np.zeros((len(rows), len(ridges)))
    slopes = np.column_stack([ridge.slopes.T.ravel() for ridge in ridges])
    for piece, (columns, values) in course.pieces(rows):
        columns = columns + (folds[piece, None] * len(ridges[0].slopes)).astype(np.uint32)
        forward(columns, values, np.arange(len(columns)), slopes, scores[piece])
    return np.ascontiguousarray(scores.T)


def start(course: Course, nuisance: Nuisance, pilot: Pilot, dealing: Dealing) -> Ridge:
    """Every fold starts from the fit to the whole pilot."""
    rows = course.rows(pilot.rows)
    ridge = _fitted(course, nuisance, rows.take(trained_on(nuisance, rows)))
    return replace(ridge, slopes=np.repeat(ridge.slopes, dealing.folds, axis=1))


def gradients(
    partition: Partition,
    reader: Reader,
    dealing: Dealing,
    courses: Sequence[Course],
    ridges: Sequence[Ridge],
) -> dict[int, Floats]:
    """A partition's sums for each of the ridges, which are listed course by course."""
    found: dict[int, Floats] = {}
    count = len(ridges) // len(courses)
    for batch in reader.batches(partition):
        for first, course in zip(range(0, len(ridges), count), courses, strict=True):
            rows = course.rows(batch, reader.copies)
            weights = rows.weights[:, None] * dealing.shares(rows, reader.copies)
            models = [
                (number, ridge, trained_on(ridge.nuisance, rows), ridge.target(rows))
                for number, ridge in enumerate(ridges[first : first + count], first)
            ]
            for piece, design in course.pieces(rows):
                for number, ridge, trained, target in models:
                    own = np.flatnonzero(trained[piece])
                    sums = ridge.sums(design, own, target[piece][own], weights[piece][own])
                    found = plus(found, {number: sums})
    return found


def step(
    course: Course, ridge: Ridge, pilot: Pilot, dealing: Dealing, sums: dict[int, Floats], key: int
) -> Ridge:
    """Newton's step in each fold. Where the pilot may have missed rows, it is a shorter one."""
    rows = course.rows(pilot.rows)
    rows = rows.take(trained_on(ridge.nuisance, rows))
    if not len(rows) or key not in sums:
        return ridge
    folds, found = dealing.fold(rows), pilot.scale * sums[key]
    middle = replace(ridge, slopes=ridge.slopes.mean(axis=1, keepdims=True))

    def gram_of(fold: int) -> Floats:
        own = rows.take(folds == fold)
        return _gram(course, middle, own, pilot.scale * own.weights)[0]

    # Many folds' cross-products would fill the memory, so then each is computed twice.
    kept = [gram_of(fold) for fold in range(min(dealing.folds, 5))]
    whole = sum(kept) + sum(map(gram_of, range(len(kept), dealing.folds)), np.zeros(1))
    slopes, missed = ridge.slopes.copy(), None
    for fold in range(dealing.folds):
        own = kept[fold] if fold < len(kept) else gram_of(fold)
        gram = whole - own if dealing.folds > 1 else whole
        if missed is None:
            missed = np.maximum(found[:, -1] - 1.5 * gram.diagonal(), 0)
            missed += _UNSEEN_ROWS * (1 - pilot.share) * whole[0, 0] / len(rows) * (len(gram) > 1)
        gradient = found[:, fold] - ridge.penalties * slopes[:, fold]
        move = np.linalg.solve(gram + np.diag(ridge.penalties + missed + 1e-6), gradient)
        slopes[:, fold] += _bounded(move.astype(float), gram, ridge.binary)
    return replace(ridge, slopes=slopes)
