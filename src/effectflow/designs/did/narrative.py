"""The study in words."""

from collections.abc import Iterator

import numpy as np

from effectflow.designs.did.method import CellMeans, CrossFitted, Method, Parametric, method_of
from effectflow.designs.did.parts import Part, kinds_of, part_of
from effectflow.inference.permutation import ASSUMPTION
from effectflow.learners.interface import is_stack
from effectflow.numerics.linear import two_values
from effectflow.schemas.did import DiDSettings, FixedBandwidths
from effectflow.schemas.errors import listing
from effectflow.schemas.learners import learner_name
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample

_RULES = {
    "loocv": "bandwidths chosen by leave-one-out cross-validation",
    "rescaled": "bandwidths chosen by rescaled cross-validation",
    "plugin": "plug-in bandwidths",
}
_ESTIMATORS = {
    ("cross_sections",): "the doubly robust difference-in-differences estimator of Sant'Anna and "
    "Xu (2025) for repeated cross-sections, which allows their composition to change",
    ("panel",): "the doubly robust difference-in-differences estimator of Sant'Anna and Zhao "
    "(2020) for panels, with covariates from the first period",
    ("panel", "cross_sections"): "doubly robust difference-in-differences, apart for the units "
    "seen in both periods and for the rest, with the two averaged by their shares of the treated "
    "rows in the after period (after Sant'Anna and Xu 2025)",
}
_CITATIONS = (
    "Sant'Anna, P. H. C. and Xu, Q. (2025). Difference-in-differences with compositional changes.",
    "Sant'Anna, P. H. C. and Zhao, J. (2020). Doubly robust difference-in-differences estimators. "
    "Journal of Econometrics 219(1).",
)


_SUPPLIED = "Cell probabilities and outcome means were out-of-fold predictions made elsewhere."
_SCOPES = {
    "across_groups": "Fixed effects for {} allowed each level its own trend and its own gap "
    "between the groups.",
    "within_group": "Fixed effects for {} were differenced out.",
    "within_period": "Fixed effects for {} were common to both groups.",
}


def _first_stage(method: Method, absorbed: bool) -> str:
    if isinstance(method, CellMeans):
        plain = "Without covariates it is a difference of differences between the cells' means."
        return "" if absorbed else plain
    if isinstance(method, Parametric):
        return (
            "Cell probabilities came from a logit, and outcome means from least squares in each "
            "cell, both fitted on all rows."
        )
    if isinstance(method, CrossFitted):
        learner = "a stack of ridge, spline and boosted models"
        learner = learner if is_stack(method.learner) else learner_name(method.learner)
        splits = f", and the median of {method.repeats} splits taken" if method.repeats > 1 else ""
        return (
            f"Cell probabilities and outcome means were cross-fitted over {method.folds} folds "
            f"(learner: {learner}){splits}."
        )
    rule, orders = method.bandwidth, method.orders
    chosen = "fixed bandwidths" if isinstance(rule, FixedBandwidths) else _RULES[rule]
    return (
        "Cell probabilities and outcome means came from leave-one-out local polynomials of order "
        f"{orders.propensity} and {orders.outcome}, with {chosen}."
    )


def _structure(part: Part) -> Iterator[str]:
    if part.periods is not None:
        yield "A unit's rows in a period were averaged, and it was weighted by its rows after."
    for scope, sentence in _SCOPES.items():
        if names := [category.name for category in part.categories if category.scope == scope]:
            yield sentence.format(listing(names))
    if part.unmatched:
        yield "Treated rows whose level had no counterpart were left out."


def _error(sample: Sample, small_sample: bool, lone: bool) -> str:
    words = "The standard error comes from the influence function"
    if not small_sample:
        return f"{words}."
    words += ", with Bell and McCaffrey's correction and degrees of freedom."
    if lone:
        return (
            f"{words} The treated group is one cluster, so the interval takes its noise from the "
            "comparison clusters, after Conley and Taber."
        )
    if two_values(sample.outcome):
        return f"{words} Where events are few, the interval combines the cells' Wilson limits."
    return words


def describe(sample: Sample, settings: DiDSettings, supplied: bool = False) -> Narrative:
    """What was estimated, what it assumes, and how. The first stage may have been `supplied`."""
    names, levels, method = sample.names, sample.levels, method_of(sample, settings)
    kinds, absorbed = kinds_of(sample), bool(sample.covariates().absorbed)
    parts = [part_of(sample, kind) for kind in kinds]
    lone = any(np.ptp(part.clusters[part.target]) == 0 for part in parts)
    matched = (
        supplied
        or not isinstance(method, CellMeans)
        or any(category.scope == "across_groups" for part in parts for category in part.categories)
    )
    alike = ", among rows with the same covariates" if matched else ""
    assumptions = [
        f"Without the treatment, {names['outcome']} would have changed by the same amount in both "
        f"groups{alike}.",
        "The treatment had no effect before it began, and none on the comparison group.",
    ]
    if alike:
        assumptions += [
            "Every kind of treated row in the after period has counterparts in the other cells.",
            "The treatment did not change the covariates.",
        ]
    sentences = [
        f"The effect was estimated by {_ESTIMATORS[kinds]}.",
        _SUPPLIED if supplied else _first_stage(method, absorbed),
        *dict.fromkeys(sentence for part in parts for sentence in _structure(part)),
        _error(sample, settings.small_sample, lone),
    ]
    return Narrative(
        effect=f"The effect on {names['outcome']} for the treated group ({names['group']} = "
        f"{levels['group'][1]}) in the after period ({names['period']} = {levels['period'][1]})",
        assumptions=(*assumptions, *([ASSUMPTION] if lone else [])),
        method=" ".join(filter(None, sentences)),
        citations=_CITATIONS,
    )
