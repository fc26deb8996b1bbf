"""The values that a study ended up using, in sentences for its paragraph of methods.

They are read from the stored result, and an older one may lack any of them.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from effectflow.reports.formats import figure, joined
from effectflow.schemas.results import ResultRecord

_MOST_SELECTED = 40
_STACKS = ("auto", "fixed_stack", "stacked")
_STACK = (
    "The stack averages a constant, ridge regressions with screened curves, steps and "
    "interactions, and boosted trees, weighted by their out-of-fold loss."
)
_MEMBERS = {
    "constant": "the constant",
    "linear": "linear ridge",
    "additive": "additive ridge",
    "interactions": "ridge with interactions",
    "linear_apart": "linear ridge by group",
    "smooth_apart": "smooth ridge by group",
    "boosting": "boosted trees",
    "single_index": "the single index",
}
_KINDS = (
    "Epanechnikov's for continuous covariates",
    "a factor for each unequal category",
    "a factor for each step between ordered levels",
)


def sentences(record: ResultRecord) -> list[str]:
    """The bandwidths, the curvature, the selected covariates, the models and the splits."""
    return [*_window(record), *_selected(record), *_smoothing(record), *_models(record)]


def _window(record: ResultRecord) -> Iterator[str]:
    found = record.diagnostics
    unit = " days" * isinstance(record.settings.get("cutoff"), str)
    if (bandwidth := found.get("bandwidth")) and "rows_treated" in found:
        size = f"was {figure(bandwidth)}{unit} on each side, and "
        said = (
            f"The bandwidth {size * (not record.settings.get('bandwidth'))}held "
            f"{found['rows_untreated']:,} untreated and {found['rows_treated']:,} treated rows"
        )
        if wide := found.get("bias_bandwidth"):
            said += f"; that of the bias correction was {figure(wide)}{unit}"
        yield f"{said}."
    if (bounds := found.get("curvature")) is not None:
        pair = "{} for the outcome and {} for the treatment"
        said = pair.format(*map(figure, bounds)) if isinstance(bounds, list) else figure(bounds)
        if found.get("curvature_source") == "rule of thumb":
            tails = " without any long tail" * ("rows_in_tails" in found)
            said += f" (the largest second derivative of a quartic fitted to each side{tails})"
        if bias := found.get("max_bias"):
            said += f", which allows a bias of {figure(bias)}"
        yield f"The curvature bound was {said}."
    if (knots := found.get("knots")) and (trim := record.settings.get("trim")):
        reach = f"the absolute residual's {trim:g} quantile"
        yield f"The spline had {knots} knot intervals, up to {reach}."


def _selected(record: ResultRecord) -> Iterator[str]:
    found = record.diagnostics

    def named(key: str) -> str:
        return joined([record.label(name) for name in found[key]], _MOST_SELECTED) or "none"

    if "score_selected" in found:
        yield (
            f"Of the terms on offer, the outcome's equation kept {named('selected')}, and the "
            f"score's kept {named('score_selected')}."
        )
    elif (offered := found.get("candidates")) and "selected" in found:
        pilot = found.get("pilot_bandwidth") if record.settings.get("selection") != "none" else None
        within = f", selected within a pilot bandwidth of {figure(pilot)}" if pilot else ""
        terms = f"{offered:,} candidate term{'s' * (offered > 1)}"
        yield f"Of {terms}, the fit used {named('selected')}{within * bool(found['selected'])}."


def _smoothing(record: ResultRecord) -> Iterator[str]:
    """The local polynomials' bandwidths: the propensity's, and the outcome's in each cell."""
    if not (found := record.diagnostics.get("bandwidths")):
        return
    fits: dict[str, Sequence[Any]] = {}
    for model, own in found.items():
        cells = own.items() if isinstance(own, Mapping) else [("", own)]
        fits |= {f"{model} {cell}".strip().replace("_", " "): values for cell, values in cells}
    used = [k for k in range(len(_KINDS)) if any(own[k] is not None for own in fits.values())]
    listed = (
        f"{name}, {' and '.join('none' if own[k] is None else figure(own[k]) for k in used)}"
        for name, own in fits.items()
    )
    yield (
        f"The kernel was a product of {joined([_KINDS[k] for k in used])}. Its bandwidths were: "
        f"{'; '.join(listed)}."
    )


def _models(record: ResultRecord) -> Iterator[str]:
    found, settings, method = record.diagnostics, record.settings, record.narrative.method
    if found.get("degree") and "cross-validated degree" in method:
        yield f"The link's degree was {found['degree']}."
    if "cross-fitted" not in method:
        return
    learners = {key: settings.get(key) for key in ("propensity", "learner", "nuisance")}
    chosen = found.get("nuisance") or settings.get("learner")
    if chosen in _STACKS and "boosted trees" not in method:
        yield _STACK
    for key, learner in learners.items():
        if isinstance(learner, Mapping) or "(" in str(learner):
            role = "propensity's learner" if key == "propensity" else "learner"
            yield f"The {role} was {_spelled(learner)}."
    for model in ("propensity", "outcome"):
        if members := found.get(f"{model}_members"):
            yield f"The {model}'s stack gave these weights{_weights(members)}."
    if share := found.get("parametric_share"):
        yield f"Comparisons that used a logit and least squares carry {share:.0%} of the estimate."
    splits = (
        "The rows were split into folds once, with" if "median" not in method else "The splits had"
    )
    yield f"{splits} the random seed {settings.get('seed', 0)}."


def _spelled(learner: Any) -> str:
    if not isinstance(learner, Mapping):
        return str(learner)
    return ", ".join(
        f"{key}: {_spelled(own)}" for key, own in learner.items() if own not in (None, {})
    )


def _weights(members: Sequence[Mapping[str, Any]]) -> str:
    """Each member's weight, averaged over the arms or cells that have a stack of their own."""
    models = len({own.get("model") for own in members})
    totals: dict[str, float] = {}
    for own in (own for own in members if own["member"] != "stack"):
        name = _MEMBERS.get(own["member"], own["member"].replace("_", " "))
        totals[name] = totals.get(name, 0) + own["weight"] / models
    ranked = sorted(totals.items(), key=lambda item: -item[1])
    listed = joined([f"{weight:.2f} to {name}" for name, weight in ranked if weight >= 0.005])
    return f"{f', averaged over its {models} groups' * (models > 1)}: {listed}"
