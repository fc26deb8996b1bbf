"""The data as the stages of `rd_global` share it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from effectflow.designs.discontinuity.cutoff import Rule
from effectflow.designs.rd_global.checks import require_identified, term_findings
from effectflow.designs.rd_global.equations import Rows
from effectflow.designs.rd_global.terms.curves import EffectCurve, effect_terms
from effectflow.designs.rd_global.terms.selection import Model, choose_terms, within
from effectflow.numerics.absorb import absorb
from effectflow.numerics.linear import standardize
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.fits import Findings
from effectflow.schemas.sample import Covariates, Sample


@dataclass(frozen=True)
class Problem:
    """Standardised rows, their clusters, and the units of the outcome and of the score's residual.

    `offset` is the standardised score less the cutoff. `covariates` gives the place in
    `rows.linear` of each covariate's own column, and `excluded` holds each column that only the
    score's equation has. `loose` marks each of `rows.levels` that doesn't lie within the clusters.
    `findings` are those on the terms. With `repeats`, only so many splits make the estimate.
    """

    rows: Rows
    clusters: Ints
    scale: float
    score_scale: float
    treated: Bools
    offset: Floats
    curve: EffectCurve | None
    covariates: Mapping[str, int]
    excluded: Mapping[str, Floats]
    loose: tuple[bool, ...]
    findings: Findings
    repeats: int | None = None

    @property
    def effects(self) -> int:
        """How many coefficients the effect has. Their regressors follow the outcome."""
        return 1 if self.curve is None else len(self.curve.average)

    @property
    def clustered(self) -> bool:
        """Whether any cluster has several rows."""
        return bool(self.clusters.max() + 1 < len(self.clusters))

    def loose_levels(self, index: Ints) -> int:
        """How many absorbed levels use up degrees of freedom in some rows."""
        pairs = zip(self.rows.levels, self.loose, strict=True)
        return sum(int(np.count_nonzero(np.bincount(c[index]))) for c, loose in pairs if loose)


def standardized(sample: Sample, rule: Rule, model: Model, repeats: int | None = None) -> Problem:
    """The model's terms, with every variable but the effect's at mean 0 and variance 1.

    The score's equation loses its absorbed categories here, on all rows, since a fold may never
    see a level. The outcome's equation is fitted afresh in each fold, and absorbs its own there.
    """
    weights, score = sample.weights, sample.roles["score"]
    treated = rule.assigned(score)
    effect, curve = treated[None].astype(float), None
    if model.varying:
        terms, curve = effect_terms(score - rule.cutoff, treated, weights, rule.cutoff)
        effect = np.vstack([effect, terms])
    chosen = choose_terms(sample, rule, model, effect)
    if not model.as_listed:
        require_identified(sample, rule, model, chosen)
    # Centring the treatment makes `treated: below` the exact mirror of `at_or_above`.
    effect -= np.average(effect, axis=1, weights=weights)[:, None]
    names, columns = _varying(chosen.outcome, weights)
    linear = np.vstack([standardize(sample.outcome, weights), effect, columns])
    predictors = within(chosen.score.matrix, chosen.score, weights).T
    rest = absorb(score, chosen.score.absorbed_codes, weights)
    scoring = np.vstack([standardize(rest, weights), np.ones(sample.n), predictors])
    own, listed = _own_columns(chosen.outcome), set(sample.covariates().names)
    return Problem(
        Rows(linear, scoring, weights, tuple(chosen.outcome.absorbed_codes)),
        sample.clusters,
        float(np.ptp(sample.outcome) / np.ptp(linear[0])),
        float(np.ptp(rest) / np.ptp(scoring[0])),
        treated,
        (score - rule.cutoff) / score.std(),
        curve,
        {name: 1 + len(effect) + j for j, name in enumerate(names) if name in own},
        {
            name: standardize(chosen.score.matrix[:, j], weights)
            for name, j in _own_columns(chosen.score).items()
            if name not in listed
        },
        tuple(not variable.nested for variable in chosen.outcome.absorbed),
        term_findings(sample, model, chosen),
        repeats,
    )


def _varying(terms: Covariates, weights: Floats) -> tuple[tuple[str, ...], Floats]:
    """The terms, standardised and one per row, without those that absorbed categories explain."""
    columns = standardize(terms.matrix, weights).T
    if not terms.absorbed:
        return terms.names, columns
    kept = np.flatnonzero(within(terms.matrix, terms, weights).any(axis=0))
    return tuple(terms.names[j] for j in kept), columns[kept]


def _own_columns(terms: Covariates) -> dict[str, int]:
    return {terms.names[j]: j for variable in terms.variables for j in variable.columns}
