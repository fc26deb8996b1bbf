"""The leave-one-out local polynomial first stage, as stages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from effectflow.designs.did.method import LocalPolynomial
from effectflow.designs.did.parts import Part
from effectflow.learners.polynomial import bandwidths, plugin
from effectflow.learners.polynomial.points import Bandwidth, Points, points_of
from effectflow.learners.polynomial.smoothing import local_logit, local_regression
from effectflow.learners.training import log_loss, mean_square, own_arm
from effectflow.schemas.arrays import Bools, Floats
from effectflow.schemas.did import Criterion, FixedBandwidths, Rule
from effectflow.schemas.results import Check
from effectflow.scores.crossfit import Predictions
from effectflow.scores.folds import assign_folds
from effectflow.stages import Stage

Choice = Rule | tuple[float, float, float]
_PLUGIN = Check(
    code="plugin_bandwidth",
    detail="The bandwidths come from the plug-in rule, which in its authors' simulation had about "
    "ten times the error of cross-validation.",
    remedy="It fits each combination of discrete covariates apart, and rests on noisy estimates of "
    "curvature. Prefer bandwidth: loocv or rescaled.",
)


class Space(NamedTuple):
    """A part's points, the user's h for a width of 1, and any training set for tuning."""

    points: Points
    unit: float
    training: Bools | None

    def bandwidth(self, fixed: tuple[float, float, float]) -> Bandwidth:
        return Bandwidth(fixed[0] / self.unit, fixed[1], fixed[2])

    def reported(self, bandwidth: Bandwidth) -> list[float | None]:
        """[h, a, b] as the user would set them, with None for a kind of covariate not used."""
        values = (bandwidth.continuous * self.unit, bandwidth.categorical, bandwidth.ordered)
        return [v if len(kind) else None for v, kind in zip(values, self.points[:3], strict=True)]


@dataclass(frozen=True, kw_only=True)
class Smoothed(Predictions):
    """Local fits, with their `bandwidths` in the user's units, and the rows that were too thin."""

    bandwidths: Mapping[str, object]
    stabilized: Bools


class CellFit(NamedTuple):
    """One cell's regression, evaluated at every row."""

    values: Floats
    stabilized: Bools
    bandwidth: list[float | None]


def stages(
    suffix: str,
    classes: int,
    part: Part,
    outcome: Floats,
    method: LocalPolynomial,
    seed: int,
) -> tuple[Predictions, Predictions]:
    """The propensities, and the outcome means: a stage for each cell, and one to gather them."""
    rule, orders = method.bandwidth, method.orders
    choices = (rule.propensity, rule.outcome) if isinstance(rule, FixedBandwidths) else (rule, rule)
    split_seed = seed if rule == "rescaled" else None
    space = Stage(
        "nuisance",
        f"kernel points{suffix}",
        space_of,
        part,
        method.standardize,
        method.binary,
        split_seed,
    ).output
    tuning = (classes, choices[0], orders.propensity, method.criterion)
    cells = [
        Stage(
            "nuisance",
            f"outcome, cell {cell + 1}{suffix}",
            fit_cell,
            *(space, outcome, cell, choices[1], orders.outcome),
        ).output
        for cell in range(classes)
    ]
    return (
        Stage("nuisance", f"propensity{suffix}", fit_propensity, space, *tuning).output,
        Stage("nuisance", f"outcome{suffix}", gather_cells, part, outcome, cells).output,
    )


def space_of(part: Part, standardize: bool, binary: tuple[str, ...], seed: int | None) -> Space:
    """With a seed, half of the clusters are drawn as the training set."""
    points, unit = points_of(part.training(), part.covariates.variables, standardize, binary)
    if seed is None:
        return Space(points, unit, None)
    return Space(points, unit, assign_folds(points.clusters, 2, 1, seed, part.cells)[0] == 0)


def fit_propensity(
    space: Space, classes: int, choice: Choice, order: int, criterion: Criterion
) -> Smoothed:
    """Choose the bandwidth, then fit the local multinomial logit at every row."""
    points = space.points
    if isinstance(choice, tuple):
        bandwidth = space.bandwidth(choice)
    elif choice == "plugin":
        bandwidth = plugin.for_propensity(points, classes, order)
    else:
        choose = partial(
            bandwidths.for_propensity, classes=classes, order=order, criterion=criterion
        )
        bandwidth = bandwidths.cross_validated(choose, points, space.training, order)
    fit = local_logit(points, points, classes, bandwidth, order)
    loss = log_loss(own_arm(fit.values, points.response.astype(np.intp)), points.weights)
    reported = {"propensity": space.reported(bandwidth)}
    checks = (_PLUGIN,) if choice == "plugin" else ()
    return Smoothed(
        "local_polynomial",
        fit.values[None],
        loss,
        checks=checks,
        bandwidths=reported,
        stabilized=fit.stabilized,
    )


def fit_cell(space: Space, outcome: Floats, cell: int, choice: Choice, order: int) -> CellFit:
    """Choose one cell's bandwidth on its own rows, then fit its regression at every row."""
    rows = np.flatnonzero(space.points.response == cell)
    own = space.points.take(rows)
    centre = np.average(outcome[rows], weights=own.weights)
    source = own._replace(response=outcome[rows] - centre, weights=own.weights / own.row_weight())
    if isinstance(choice, tuple):
        bandwidth = space.bandwidth(choice)
    elif choice == "plugin":
        bandwidth = plugin.for_outcome(source, order)
    else:
        training = None if space.training is None else space.training[rows]
        choose = partial(bandwidths.for_outcome, order=order)
        bandwidth = bandwidths.cross_validated(choose, source, training, order)
    fit = local_regression(source, space.points, bandwidth, order)
    return CellFit(centre + fit.values, fit.stabilized, space.reported(bandwidth))


def gather_cells(part: Part, outcome: Floats, fits: Sequence[CellFit]) -> Smoothed:
    """A row counts as stabilised if a fit that the headline estimate reads there was."""
    values = np.column_stack([fit.values for fit in fits])
    thin = np.column_stack([fit.stabilized for fit in fits])
    stabilized = np.where(part.target, thin[:, :-1].any(axis=1), own_arm(thin, part.cells))
    loss = mean_square(outcome - own_arm(values, part.cells), part.weights)
    reported = {name: fit.bandwidth for name, fit in zip(part.names, fits, strict=True)}
    return Smoothed(
        "local_polynomial",
        values[None],
        loss,
        bandwidths={"outcome": reported},
        stabilized=stabilized,
    )
