"""Fit the single-index propensity model: its starts, its degree, and its predictions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from effectflow.learners.index import likelihood
from effectflow.learners.index.likelihood import Optimum, Point, Rows
from effectflow.learners.index.linearization import Linearization
from effectflow.learners.index.whitening import Whitening
from effectflow.learners.interface import HeldOut
from effectflow.learners.logit import blocks, fit_logit
from effectflow.learners.training import Training
from effectflow.schemas.arrays import Floats, Ints

HIGHEST_DEGREE = 6
_PATIENCE = 2  # a symmetric link gains only at every other degree
# In the smaller arm. With fewer, a curved link finds a direction that fits by chance, and one-step
# leave-one-out doesn't notice.
_ROWS_PER_COEFFICIENT = 10
_CHOOSING_ROWS = 25_000
_SCREENING_ROWS = 10_000
_SCREENING_STEPS = 25
_TAIL_SHARE, _TAIL_ROWS = 0.05, 50  # of an arm, beyond which a steadied link is straight
_STRAIGHT_FOR = 1.0  # standard deviations of the index, after which it is flat
_ONE_STEP_ROWS = 50_000
_SHORT_STEP = 0.3  # the most that it may move a row's log odds
_SURE = 6.0  # log odds beyond which a move doesn't count
_REFIT_TOLERANCE = 1e-8  # the last Newton step about squares it


@dataclass(frozen=True)
class IndexModel:
    """A fitted model. `bounds` is the index's range in the training rows, less its tails if the
    model is `steadied`. `degree_errors` holds each candidate degree's cross-validated error."""

    whitening: Whitening
    point: Point
    bounds: tuple[float, float]
    converged: bool
    steps: int
    separated: bool = False
    degree_errors: Mapping[int, float] = field(default_factory=dict)
    steadied: bool = False
    hessian: Floats | None = None

    def index(self, x: Floats, chosen: Ints | None = None) -> Floats:
        """The index, in standard deviations from its mean."""
        return self.whitening.index(self.point.direction, x, chosen)

    def link(self, index: Floats) -> Floats:
        """The log odds. A polynomial runs away, so beyond the bounds it is held flat.

        A steadied link first follows its tangent: rows lie there, and a flat link would leave
        them confounded.
        """
        inside = np.clip(index, *self.bounds) if self.point.degree > 1 else index
        basis = likelihood.hermite(inside, self.point.degree)
        if not self.steadied:
            return self.point.link @ basis
        slope = likelihood.differentiate(self.point.link) @ basis[:-1]
        return self.point.link @ basis + slope * np.clip(
            index - inside, -_STRAIGHT_FOR, _STRAIGHT_FOR
        )

    def predict(self, x: Floats, chosen: Ints | None = None) -> Floats:
        """The propensity."""
        return likelihood.logistic(self.link(self.index(x, chosen)))

    def refit(self, rows: Rows) -> "IndexModel":
        """The same model, fitted to other rows from this fit as the start."""
        found = likelihood.maximize(rows, self.point, tolerance=_REFIT_TOLERANCE)
        model = _model(self.whitening, rows, found)
        return model.steady(rows) if self.steadied else model

    def held_out(self, data: Training, train: Ints, held: Ints) -> HeldOut:
        """Both arms' chances at the rows `held`, from this model refitted on all the others."""
        chance, converged = None, True
        if self.hessian is not None:
            share = data.weights[held].sum() / data.weights.sum()
            chance = self.without(self.whitening.rows_of(data, held), share)
        if chance is None:
            fitted = self.refit(self.whitening.rows_of(data, train))
            chance, converged = fitted.predict(data.x, held), fitted.converged
        return HeldOut(np.column_stack([1 - chance, chance]), converged)

    def linearized(self, data: Training) -> Linearization:
        """The likelihood's equations at this fit."""
        return Linearization(self.whitening.rows_of(data), self.point)

    def with_hessian(self, rows: Rows) -> "IndexModel":
        """The model, ready for `without` if the rows are so many that one step will do."""
        if len(rows.share) < _ONE_STEP_ROWS or self.separated or not self.converged:
            return replace(self, hessian=None)
        return replace(self, hessian=likelihood.derivatives(rows, self.point)[2])

    def without(self, held: Rows, share: float) -> Floats | None:
        """Some rows' propensities from a fit to the others, given their share of the weight.

        The others' gradient and Hessian are the whole sample's less theirs, which gives a Newton
        step without reading the others. There is no answer unless that step is short.
        """
        if self.hessian is None:
            return None
        _, gradient, hessian = likelihood.derivatives(held, self.point)
        root = likelihood.inverse_root(self.hessian - share * hessian, len(self.point.link))
        moved = replace(self, point=self.point.moved(share * root @ (gradient @ root)))
        before, after = (model.link(model.point.direction @ held.z) for model in (self, moved))
        longest = np.abs(after.clip(-_SURE, _SURE) - before.clip(-_SURE, _SURE)).max()
        return likelihood.logistic(after) if longest < _SHORT_STEP else None

    def steady(self, rows: Rows) -> "IndexModel":
        """The model with its link straightened where few rows of either arm remain.

        Each arm counts, so that a rare one isn't cut off. The tails are a number of rows at most,
        so that their share vanishes in a large sample.
        """
        if self.point.degree == 1:
            return self
        index, ends = self.point.direction @ rows.z, []
        for arm in (0, 1):
            own = index[rows.treated == arm]
            tail = min(int(_TAIL_SHARE * len(own)), _TAIL_ROWS)
            ends += list(np.partition(own, (tail, -1 - tail))[[tail, -1 - tail]])
        return replace(self, bounds=(float(min(ends)), float(max(ends))), steadied=True)

    def coefficients(self, fit: Linearization, clusters: Ints) -> tuple[Floats, Floats]:
        """The unit vector θ on the standardised covariates, and its errors."""
        transform = (self.whitening.matrix * self.whitening.spread).T
        raw = transform @ self.point.direction
        length = np.linalg.norm(raw) or 1.0
        unit = raw / length
        gradient = (transform - np.outer(unit, unit @ transform)) / length
        return unit, fit.direction_errors(gradient, clusters)


def _model(whitening: Whitening, rows: Rows, found: Optimum) -> IndexModel:
    """The index is turned to rise with the treatment, which fixes its sign."""
    point = found.point
    index = point.direction @ rows.z
    if (rows.share * (rows.treated - rows.share @ rows.treated)) @ index < 0:
        signs = (-1.0) ** np.arange(len(point.link))
        point, index = Point(-point.direction, point.link * signs), -index
    bounds = float(index.min()), float(index.max())
    return IndexModel(whitening, point, bounds, found.converged, found.steps)


def _unit(vector: Floats) -> Floats:
    length = np.linalg.norm(vector)
    return vector / length if length > 0 else np.eye(1, len(vector))[0]


def fit_plain_logit(whitening: Whitening, rows: Rows) -> IndexModel:
    """Degree 1, where the likelihood is concave and one start is enough."""
    design = np.ones((1 + len(rows.z), len(rows.share)))
    for block in blocks(len(rows.share)):
        design[1:, block] = rows.z[:, block]
    fitted = fit_logit(design.T, rows.treated.astype(np.intp), rows.share)[1]
    del design
    start = Point(_unit(fitted[1:]), np.array([fitted[0], np.linalg.norm(fitted[1:])]))
    model = _model(whitening, rows, likelihood.maximize(rows, start))
    return replace(model, separated=Linearization(rows, model.point).separated())


def _thinned(rows: Rows, most: int = _SCREENING_ROWS) -> tuple[Rows, Ints | slice]:
    """Evenly spaced rows of each arm, weighted to stand for all, and their positions."""
    if len(rows.share) <= 2 * most:
        return rows, slice(None)
    chosen, shares = [], []
    for arm in (0, 1):
        members = np.flatnonzero(rows.treated == arm)
        kept = members[:: -(-len(members) // most)]
        chosen.append(kept)
        shares.append(rows.share[kept] * rows.share[members].sum() / rows.share[kept].sum())
    index = np.concatenate(chosen)
    return Rows(rows.z.take(index, axis=1), rows.treated[index], np.concatenate(shares)), index


def _starts(rows: Rows, previous: Point, degree: int) -> Iterator[Point]:
    """A lower degree's fit; Algorithm 1's least-squares direction; and the two directions in
    which the treatment is most convex and most concave, which find a link with no linear trend.
    """
    yield Point(previous.direction, np.pad(previous.link, (0, degree - previous.degree)))
    if len(rows.z) < 2:
        return
    centred = rows.treated - rows.share @ rows.treated
    slopes = rows.z @ (rows.share * centred)
    residual = rows.share * (centred - slopes @ rows.z)
    z = rows.z[:, :]  # as an array
    vectors = np.linalg.eigh((z * residual) @ z.T)[1]
    for direction in (_unit(slopes), vectors[:, 0], vectors[:, -1]):
        yield likelihood.fit_link(rows, direction, degree)


def _search(rows: Rows, previous: Point, degree: int) -> Optimum:
    few, _ = _thinned(rows)
    starts = _starts(few, previous, degree)
    found = [likelihood.maximize(few, start, _SCREENING_STEPS, 1e-7) for start in starts]
    best = min(found, key=lambda optimum: optimum.loss)
    final = likelihood.maximize(rows, best.point)
    return replace(final, steps=best.steps + final.steps)


def fit_single_index(
    logit: IndexModel, rows: Rows, clusters: Ints, degree: int | None, highest: int = HIGHEST_DEGREE
) -> IndexModel:
    """The model of a given degree or, without one, the steadied model of a chosen degree.

    In a large sample the degree is chosen on some of the rows, and then fitted to all.
    """
    if degree == 1 or not len(rows.z):
        return logit
    if degree is not None:
        model = _model(logit.whitening, rows, _search(rows, logit.point, degree))
        separated = logit.separated or Linearization(rows, model.point).separated()
        return replace(model, separated=separated)
    treated = int(rows.treated.sum())
    room = min(treated, len(rows.treated) - treated) // _ROWS_PER_COEFFICIENT - len(rows.z) + 1
    few, kept = _thinned(rows, _CHOOSING_ROWS)
    if few is rows:
        best, errors = _best_degree(logit, rows, clusters, min(highest, room))
    else:
        start = _model(logit.whitening, few, likelihood.maximize(few, logit.point))
        start = replace(start, separated=logit.separated)
        codes = np.unique(clusters[kept], return_inverse=True)[1]
        found, errors = _best_degree(start, few, codes, min(highest, room))
        best = logit
        if found is not start:
            best = _model(logit.whitening, rows, likelihood.maximize(rows, found.point))
    return replace(best.steady(rows), separated=logit.separated, degree_errors=errors)


def _best_degree(
    logit: IndexModel, rows: Rows, clusters: Ints, highest: int
) -> tuple[IndexModel, dict[int, float]]:
    """Degrees are tried upward from the logit, until two in a row bring no clear gain. One that
    doesn't converge, or that separates arms which the logit doesn't, is passed over."""
    best = model = logit
    least = Linearization(rows, logit.point).left_out_errors(clusters)
    errors = {1: float(least.sum())}
    for candidate in range(2, highest + 1):
        if candidate > best.point.degree + _PATIENCE:
            break
        model = _model(logit.whitening, rows, _search(rows, model.point, candidate))
        fit = Linearization(rows, model.point)
        if model.converged and (logit.separated or not fit.separated()):
            left_out = fit.left_out_errors(clusters)
            errors[candidate] = float(left_out.sum())
            if _clear(least - left_out):
                best, least = model, left_out
    return best, errors


def _clear(gains: Floats) -> bool:
    """Whether the clusters' gains add up to more than that sum's standard error."""
    return bool(gains.sum() > np.linalg.norm(gains - gains.mean()) + 1e-9)


def logit_of(data: Training) -> IndexModel:
    """The logit on all rows. It starts every other fit."""
    whitening = Whitening.of(data.x, data.weights)
    rows = whitening.rows_of(data)
    return fit_plain_logit(whitening, rows).with_hessian(rows)


def index_of(data: Training, start: IndexModel, degree: int | None) -> IndexModel:
    """The single-index model on all rows, with its degree chosen if none is given."""
    rows = start.whitening.rows_of(data)
    return fit_single_index(start, rows, data.clusters, degree).with_hessian(rows)
