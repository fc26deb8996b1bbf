"""One comparison's effects, from `did`'s estimators, in the form that the averages take."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from effectflow.designs.did import estimators, parametric
from effectflow.designs.did.nuisances import without_covariates
from effectflow.designs.did.parametric import Linearized
from effectflow.designs.did.parts import SIGNS, Part
from effectflow.designs.event_study.nuisances import Learned, Logit, purged
from effectflow.inference.small_sample import Pieces
from effectflow.learners.logit import class_probabilities
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.lazy import cached_property
from effectflow.scores.contrasts import centred

# The cells of both kinds of part, in one numbering.
FIRST_CELL = {"panel": 0, "cross_sections": 2}
TARGETS = (1, 5)
CELL_COUNT = 6


class Fitted(NamedTuple):
    """A part, its outcome in each period, and its first stage in one repeat."""

    part: Part
    outcomes: Floats
    design: Floats | None
    chances: Floats | None
    means: Sequence[Floats] | None

    @classmethod
    def of(
        cls, part: Part, outcomes: Floats, first: Logit | Learned | None, repeat: int
    ) -> "Fitted":
        if isinstance(first, Learned):
            means = [mean[repeat] for mean in first.means]
            return cls(part, outcomes, None, first.chances[repeat], means)
        design = parametric.design_of(part)
        chances = None if first is None else class_probabilities(design.T, first.coefficients)
        return cls(part, outcomes, design, chances, None)

    def effects(self, pooled: bool, small_sample: bool) -> Linearized:
        """The doubly robust estimates or, if `pooled`, the stationary ones."""
        part, chances, absorbing = self.part, self.chances, bool(self.part.fixed_effects)
        if self.design is None or absorbing:
            found = self._one_by_one(pooled, small_sample)
        else:
            found = parametric.linearized(part, self.design, self.outcomes, chances, None, pooled)
        if small_sample and (chances is not None or absorbing):
            return found._replace(influence=centred(found.influence, found.weights, part.cells))
        return found

    def _one_by_one(self, pooled: bool, small_sample: bool) -> Linearized:
        part, chances, means = self.part, self.chances, self.means
        family: Any = estimators
        if part.fixed_effects:
            from effectflow.designs.did.fixed_effects.adjustment import Absorbing

            family = Absorbing(part, small_sample)
        if means is None:
            means = [parametric.means(part, purged(part, row)).values[0] for row in self.outcomes]
        chances = without_covariates(part, None).values[0] if chances is None else chances
        estimator = family.stationary if pooled else family.doubly_robust
        pairs = zip(self.outcomes, means, strict=True)
        found = [estimator(part, outcome, chances, own, None) for outcome, own in pairs]
        values, influence = np.array([e.value for e in found]), [e.influence for e in found]
        weights = found[0].weighting()[0] * np.take(SIGNS[part.kind], part.cells)
        return Linearized(values, np.array(influence), weights)


@dataclass(frozen=True)
class Block:
    """A cohort's effect in some periods. `mass` is the weight of its rows in one of them.

    Each row of a part is an entry, with a weight in the estimate and an influence on each effect.
    `targets` are the entries whose effect it is.
    """

    values: Floats
    mass: float
    influence: Floats
    weights: Floats
    cells: Ints
    clusters: Ints
    distinct: bool

    @classmethod
    def of(
        cls, fitted: Sequence[Fitted], pooled: bool, small_sample: bool, clustered: bool
    ) -> "Block":
        """Several parts count by their treated weight, and the error allows for those shares."""
        parts = [item.part for item in fitted]
        found = [item.effects(pooled, small_sample) for item in fitted]
        masses = np.array([part.weights[part.target].sum() for part in parts])
        cells = [part.cells + FIRST_CELL[part.kind] for part in parts]
        mass = float(masses.sum())
        if len(parts) == 1:
            values, influence, weights = found[0]
            return cls(values, mass, influence, weights, cells[0], parts[0].clusters, not clustered)
        shares = masses / mass
        values = shares @ np.array([effect.values for effect in found])
        influences = [
            share * own.influence + np.outer(own.values - values, part.weights * part.target / mass)
            for part, own, share in zip(parts, found, shares, strict=True)
        ]
        weights = np.concatenate([s * own.weights for s, own in zip(shares, found, strict=True)])
        clusters = np.concatenate([part.clusters for part in parts])
        return cls(values, mass, np.hstack(influences), weights, np.hstack(cells), clusters, False)

    @cached_property
    def pieces(self) -> Pieces:
        """The entries, summed by cluster and cell."""
        if self.distinct:
            return Pieces(None, self.clusters, self.cells, np.abs(self.weights), self.weights**2)
        return Pieces.of(self.weights, self.cells, self.clusters)

    @cached_property
    def totals(self) -> Floats:
        """Each piece's influence on each effect."""
        if self.pieces.of_row is None:
            return self.influence
        return np.array([self.pieces.totals(row) for row in self.influence])

    @cached_property
    def targets(self) -> tuple[Ints, Ints, Floats]:
        """The cell, the cluster and the weight of each piece whose effect this is."""
        pieces = self.pieces
        own = np.flatnonzero((pieces.cells == TARGETS[0]) | (pieces.cells == TARGETS[1]))
        return pieces.cells[own], pieces.clusters[own], self.mass * pieces.weights[own]
