"""Fit the model of each row's effect, and say how it reads the data's columns."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from effectflow.designs.ate.estimators import within_pair
from effectflow.learners.effects.stacking import Learned, learn_effects
from effectflow.learners.effects.terms import coded, evaluate
from effectflow.learners.training import TINY
from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.layout import GAP_LEVEL, Missing
from effectflow.schemas.models import EffectModel, Input, level_keys
from effectflow.schemas.plain import plain
from effectflow.schemas.sample import Covariates, Sample
from effectflow.scores.crossfit import Predictions
from effectflow.scores.folds import assign_folds

FOLDS = 5
_FEWEST_ROWS, _FEWEST_CLUSTERS = 50, 5  # in each of the two arms
_MOST_SHUFFLED = 5000


@dataclass(frozen=True)
class Targeted:
    """The model, and what it was fitted to: the residuals of the outcome and of the treatment.

    `weights` are zero outside the control and the headline's arm.
    """

    learned: Learned
    outcome: Floats
    treatment: Floats
    weights: Floats
    folds: Ints


def check_targeting(sample: Sample) -> None:
    """Refuse a study with nothing to target on, or too little data to test a ranking in."""
    own = sample.covariates("targeting")
    if not own.names or (own.absorbed and "targeting" in sample.covariate_sets):
        fixed = [variable.name for variable in own.absorbed]
        why = f"{listing(fixed)} is a fixed effect, which it can't use" if fixed else "has none"
        raise InputError(
            f"'targeting' needs covariates that vary, and {why}. List others, or group a "
            "category's levels."
        )
    for arm, name in enumerate(sample.levels["treatment"][:2]):
        clusters = sample.clusters[sample.roles["treatment"] == arm]
        if len(clusters) < _FEWEST_ROWS or len(np.unique(clusters)) < _FEWEST_CLUSTERS:
            raise InputError(
                f"'targeting' needs {_FEWEST_ROWS} rows of each arm, in at least "
                f"{_FEWEST_CLUSTERS} clusters, and the arm {name!r} has fewer. Add data, or use "
                "'by' to compare a few groups."
            )


def fit_effects(
    sample: Sample, propensities: Predictions, outcomes: Predictions, seed: int
) -> Targeted:
    """The headline's arm against the control, from the models' mean over the splits."""
    arms, means = sample.roles["treatment"].astype(np.intp), outcomes.values.mean(axis=0)
    chance = within_pair(propensities.values.mean(axis=0) + TINY, 1)
    outcome = sample.outcome - means[:, 0] - chance * (means[:, 1] - means[:, 0])
    residuals = (outcome, (arms == 1) - chance, sample.weights * (arms <= 1))
    folds = assign_folds(sample.clusters, FOLDS, 1, seed, arms)[0].astype(np.intp)
    learned = learn_effects(sample.covariates("targeting").matrix, *residuals, folds, seed)
    return Targeted(learned, *residuals, folds)


def _source(name: str) -> str:
    """The column behind a variable, which may be the flag of that column's gaps."""
    plain_name = name.rstrip("'")
    return plain_name.removesuffix(f" {GAP_LEVEL}") if plain_name.endswith(GAP_LEVEL) else name


def _inputs(covariates: Covariates) -> Iterator[Input]:
    matrix, variables = covariates.matrix, covariates.variables
    flags = {_source(v.name): v.columns[0] for v in variables if _source(v.name) != v.name}
    for variable in (v for v in variables if _source(v.name) == v.name):
        name, first = variable.name, variable.columns[0]
        if variable.codes is None:
            fill, flag = float(np.median(matrix[:, first])), flags.pop(name, None)
            yield Input(name=name, feature=first, fill=fill, flag=flag)
            continue
        dummies = {
            variable.levels[variable.codes[matrix[:, j].argmax()]]: j for j in variable.columns
        }
        labels = [label for label in variable.levels if label != GAP_LEVEL]
        levels = {key: dummies.get(label, -1) for label in labels for key in level_keys(label)}
        yield Input(name=name, levels=levels, flag=dummies.get(GAP_LEVEL))
    yield from (Input(name=name, flag=flag) for name, flag in flags.items())


def stored_model(sample: Sample, found: Targeted, missing: Missing) -> EffectModel:
    """The model, in the form that scores new rows."""
    inputs, learned = tuple(_inputs(sample.covariates("targeting"))), found.learned
    return EffectModel(
        inputs=inputs, edges=plain(learned.edges), terms=plain(learned.terms), missing=missing
    )


def importance(sample: Sample, learned: Learned) -> dict[str, float]:
    """Each covariate's share of the change in the predictions when it alone is shuffled."""
    covariates, rng = sample.covariates("targeting"), stream(0, "importance")
    rows = rng.permutation(sample.n)[:_MOST_SHUFFLED]
    codes = coded(covariates.matrix[rows], learned.edges)
    features: dict[str, list[int]] = {}
    for variable in covariates.variables:
        features.setdefault(_source(variable.name), []).extend(variable.columns)
    changes = {}
    for name, own in features.items():
        terms = [term for term in learned.terms if any(j in own for j, _ in term)]
        shuffled = codes.copy()
        shuffled[own] = np.roll(codes[own], 1, axis=1)
        change = evaluate(terms, shuffled) - evaluate(terms, codes)
        changes[name] = float(sample.weights[rows] @ change**2)
    total = sum(changes.values()) or 1.0
    return {name: changes[name] / total for name in sorted(changes, key=lambda n: -changes[n])}
