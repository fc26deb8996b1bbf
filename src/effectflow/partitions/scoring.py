"""The last pass: add up the terms of the score's means, and replay the score on the sums."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from effectflow.numerics.linear import two_values
from effectflow.partitions.files import Partition
from effectflow.partitions.models import Models
from effectflow.partitions.pilot import Pilot
from effectflow.partitions.reading import Reader, Rows
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Sample
from effectflow.scores.effect import Effect, mean_of
from effectflow.scores.sums import ARM, Columns, Score, Totals

_PROBED_ROWS = 1000  # of each arm
_LEVEL_PLACES = 2**16  # for the clusters of all the levels of `by` together
_SMALLEST_ARM = 5


def _called(
    score: Score, rows: Columns, fitted: Columns, answer: Callable[[int, Floats], Effect]
) -> tuple[list[Floats], Mapping[str, Effect]]:
    """The terms of each of the score's means, and what it returns if `answer` gives those means."""
    terms: list[Floats] = []

    def mean(values: Floats) -> Effect:
        if not np.isfinite(values).all():
            raise InputError(
                "The score's terms are not finite in some rows. Look for a division by zero, or "
                "the logarithm of a number that is not positive."
            )
        terms.append(values)
        return answer(len(terms) - 1, values)

    try:
        return terms, score(rows, fitted, mean)
    except (ZeroDivisionError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"The score has no value ({error}). Check that its columns vary."
        ) from None


def _not_row_by_row() -> InputError:
    return InputError(
        "With partitioned: true the score sees a batch of rows at a time, and this one's result "
        "depends on the batch. Take every average with rows.mean, never with NumPy, and combine "
        "the means only at the end: a mean's value can't enter another mean's terms."
    )


def _fixed(values: Floats) -> Callable[[int, Floats], Effect]:
    def answer(number: int, terms: Floats) -> Effect:
        if number >= len(values):
            raise _not_row_by_row()
        return Effect(float(values[number]), np.zeros(1))

    return answer


def _require_same(terms: Sequence[Floats], expected: Floats) -> None:
    if len(terms) != len(expected) or not np.allclose(terms, expected, rtol=1e-9, atol=0):
        raise _not_row_by_row()


def _arms(rows: Columns) -> Ints:
    return rows[ARM].astype(np.intp) if ARM in rows else np.zeros(len(rows["outcome"]), np.intp)


@dataclass(frozen=True)
class Probe:
    """The score on a few of the pilot's rows. Its `means` are taken from every term before that is
    squared, which would otherwise lose digits. `event` is the higher of an outcome's two values."""

    rows: Columns
    fitted: Columns
    terms: Floats
    means: Floats
    event: float | None


def probe(score: Score, models: Models, pilot: Pilot) -> Probe:
    """Refuse a score that isn't made row by row, before the pass."""
    arms = _arms(models.course.derive(pilot.rows.roles))
    firsts = (np.flatnonzero(arms == arm)[:_PROBED_ROWS] for arm in np.unique(arms))
    few = pilot.rows.take(np.sort(np.concatenate(list(firsts))))
    rows, fitted = models.course.derive(few.roles), models.predict(few)
    terms = np.array(_called(score, rows, fitted, lambda _, own: mean_of(own, few.weights))[0])
    means, part = terms @ few.weights / few.weights.sum(), slice(None, len(few) // 3, -1)
    whole = _called(score, rows, fitted, _fixed(means))[1]
    _require_same(_called(score, rows, fitted, _fixed(means * 1.001))[0], terms)
    some = [{name: values[part] for name, values in own.items()} for own in (rows, fitted)]
    found, effects = _called(score, some[0], some[1], _fixed(means))
    _require_same(found, terms[:, part])
    if any(effect.value != whole[name].value for name, effect in effects.items()):
        raise _not_row_by_row()
    values = two_values(pilot.rows.roles["outcome"])
    return Probe(rows, fitted, terms, means, values[1] if values else None)


@dataclass(frozen=True)
class Shape:
    """How many arms, codes of clusters and levels of `by` there are. 0 means no such column."""

    arms: int
    clusters: int
    levels: int

    @property
    def level_clusters(self) -> int:
        """Among many levels, clusters are joined further, so that the sums stay small."""
        return min(self.clusters, _LEVEL_PLACES // max(self.levels, 1))


def _terms(rows: Rows, score: Score, found: Probe, courses: Sequence[Models]) -> Floats:
    """The weights, and then each course's weighted terms."""
    roles, terms = courses[0].course.derive(rows.roles), [np.ones(len(rows))]
    for models in courses:
        own = _called(score, roles, models.predict(rows), _fixed(found.means))[0]
        if len(own) != len(found.means):
            raise _not_row_by_row()
        terms += [values - mean for values, mean in zip(own, found.means, strict=True)]
    return np.array(terms) * rows.weights


def sums(
    partition: Partition,
    reader: Reader,
    score: Score,
    found: Probe,
    shape: Shape,
    courses: Sequence[Models],
) -> dict[str, Floats]:
    """Sums of the terms: by cluster and arm, or else with their products. In `sizes`, and in the
    tables that have no clusters, the first entry is for all the rows and the others for levels."""
    from effectflow.partitions.kernels import scatter

    own, width = 1 + len(found.means), 1 + len(found.means) * len(courses)
    slots, cells = 1 + shape.levels, shape.level_clusters * shape.arms
    out = {"sizes": np.zeros((slots * shape.arms, 4))}
    if shape.clusters:
        out["whole"] = np.zeros((shape.clusters * shape.arms, width))
        out["levels"] = np.zeros((shape.levels * cells, own))
    else:
        out |= {"sums": np.zeros((slots, width)), "products": np.zeros((slots, width, width))}
    for rows in reader.batches(partition):
        terms, arms = (
            _terms(rows, score, found, courses),
            _arms(courses[0].course.derive(rows.roles)),
        )
        events, inside = rows.roles["outcome"] == found.event, (rows.levels >= 0) & (slots > 1)
        sizes = np.array([np.ones(len(rows)), events, rows.weights, rows.weights**2])
        scatter(arms, sizes, out["sizes"])
        scatter(np.where(inside, (1 + rows.levels) * shape.arms + arms, -1), sizes, out["sizes"])
        if shape.clusters:
            scatter(rows.clusters * shape.arms + arms, terms, out["whole"])
            places = rows.levels * cells + rows.clusters % shape.level_clusters * shape.arms + arms
            scatter(np.where(inside, places, -1), terms[:own], out["levels"])
            continue
        for slot in range(slots):
            part = terms[:, rows.levels == slot - 1] if slot else terms
            out["sums"][slot] += part.sum(axis=1)
            out["products"][slot] += part @ part.T
    return out


def _root(products: Floats) -> Floats:
    """Rows whose sums of squares and products are the given ones."""
    scale = np.sqrt(products.diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(products / scale / scale[:, None])
    return (vectors * np.sqrt(np.maximum(values, 0))).T * scale


@dataclass(frozen=True)
class Replay:
    """What turns sums into `Totals`. `names` are the study's columns by role."""

    score: Score
    shape: Shape
    arms: tuple[str, ...]
    names: Mapping[str, str]
    small_sample: bool

    def totals(
        self, found: Probe, out: Mapping[str, Floats], slot: int = 0, course: int = 0
    ) -> tuple[Totals, Ints]:
        """For all the rows, or for the level `slot - 1`; and the code of each cluster in them."""
        shape, count = self.shape, len(found.means)
        counts, events, weights, squares = out["sizes"].reshape(-1, shape.arms, 4)[slot].T
        if counts.min() < _SMALLEST_ARM:
            raise InputError(
                f"There are {counts.min():.0f} rows ({self.arms[counts.argmin()]}), and an "
                f"estimate needs {_SMALLEST_ARM}."
            )
        own = np.r_[0, 1 + course * count : 1 + (course + 1) * count]
        means: list[Effect]
        if shape.clusters:
            table = np.split(out["levels"], shape.levels)[slot - 1] if slot else out["whole"]
            places = np.flatnonzero(table[:, 0])
            table, (codes, arms) = table[places][:, own].T, np.divmod(places, shape.arms)
            self._require_clusters(codes, arms)
            means = [
                mean_of(terms / table[0] + mean, table[0])
                for terms, mean in zip(table[1:], found.means, strict=True)
            ]
            sizes = table[0]
        else:
            root, total = _root(out["products"][slot])[:, own].T, out["sums"][slot, own]
            means = [
                Effect(float(mean + gap), (terms - gap * root[0]) / total[0])
                for terms, gap, mean in zip(
                    root[1:], total[1:] / total[0], found.means, strict=True
                )
            ]
            sizes, arms = np.ones(root.shape[1]), np.zeros(root.shape[1], dtype=np.intp)
            codes = slot * len(sizes) + np.arange(len(sizes))
        terms, effects = _called(self.score, found.rows, found.fitted, lambda k, _: means[k])
        _require_same(terms, found.terms)
        codes, clusters = np.unique(codes, return_inverse=True)
        sample = Sample(
            np.zeros(len(sizes)), {}, {}, sizes / sizes.mean(), clusters, self.names, {}
        )
        events = None if found.event is None else events.astype(np.intp)
        by_arm = (self.arms, counts.astype(np.intp), weights**2 / squares, events)
        return Totals(effects, sample, arms, *by_arm, self.small_sample), codes

    def _require_clusters(self, codes: Ints, arms: Ints) -> None:
        for arm, name in enumerate(self.arms):
            if not np.ptp(codes[arms == arm]):
                raise InputError(
                    f"The rows ({name}) lie in one cluster of {self.names['cluster']!r}, so no "
                    "error can be estimated. Cluster at a finer level."
                )
