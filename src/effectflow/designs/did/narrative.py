"""The study in words."""

from effectflow.designs.did.method import CellMeans, CrossFitted, Method, method_of
from effectflow.designs.did.parts import kinds_of
from effectflow.schemas.did import DiDSettings, FixedBandwidths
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
    "seen in both periods and for the rest, with the two averaged by their shares of the units "
    "(Sant'Anna and Xu 2025)",
}
_CITATIONS = (
    "Sant'Anna, P. H. C. and Xu, Q. (2025). Difference-in-differences with compositional changes.",
    "Sant'Anna, P. H. C. and Zhao, J. (2020). Doubly robust difference-in-differences estimators. "
    "Journal of Econometrics 219(1).",
)


def _first_stage(method: Method) -> str:
    if isinstance(method, CellMeans):
        return "Without covariates it is a difference of differences between the cells' means."
    if isinstance(method, CrossFitted):
        learners = " and ".join(map(learner_name, method.learners))
        best = "whichever predicted better of " if len(method.learners) > 1 else ""
        splits = f", and the median of {method.repeats} splits taken" if method.repeats > 1 else ""
        return (
            f"Cell probabilities and outcome means were cross-fitted over {method.folds} folds "
            f"(learner: {best}{learners}){splits}."
        )
    rule, orders = method.bandwidth, method.orders
    chosen = "fixed bandwidths" if isinstance(rule, FixedBandwidths) else _RULES[rule]
    return (
        "Cell probabilities and outcome means came from leave-one-out local polynomials of order "
        f"{orders.propensity} and {orders.outcome}, with {chosen}."
    )


def describe(sample: Sample, settings: DiDSettings) -> Narrative:
    """What was estimated, what it assumes, and how."""
    names, levels, method = sample.names, sample.levels, method_of(sample, settings)
    alike = "" if isinstance(method, CellMeans) else ", among rows with the same covariates"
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
    return Narrative(
        effect=f"The effect on {names['outcome']} for the treated group ({names['group']} = "
        f"{levels['group'][1]}) in the after period ({names['period']} = {levels['period'][1]})",
        assumptions=tuple(assumptions),
        method=f"The effect was estimated by {_ESTIMATORS[kinds_of(sample)]}. "
        f"{_first_stage(method)} The standard error comes from the influence function.",
        citations=_CITATIONS,
    )
