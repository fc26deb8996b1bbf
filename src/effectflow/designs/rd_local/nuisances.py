"""The first stages of `rd_local`: a pilot bandwidth, and the selection of covariates."""

from dataclasses import dataclass, field, replace

from effectflow.designs.discontinuity.sides import Sides
from effectflow.designs.discontinuity.tuning import smallest_bandwidth
from effectflow.designs.discontinuity.window import Window
from effectflow.designs.rd_local import honest, robust
from effectflow.designs.rd_local.covariates.lasso import Candidates
from effectflow.designs.rd_local.covariates.levels import Absorbed
from effectflow.designs.rd_local.covariates.nested import Nested, find_nested
from effectflow.designs.rd_local.covariates.selection import choose
from effectflow.designs.rd_local.covariates.terms import Terms, has_covariates, list_terms
from effectflow.designs.rd_local.problem import Method, Problem, targets_of
from effectflow.schemas.arrays import Floats
from effectflow.schemas.rd_local import Expansion, RDLocalSettings, Selection
from effectflow.schemas.sample import Sample


@dataclass(frozen=True)
class Choice:
    """How to select covariates. `seed` is 0 under a rule that draws nothing."""

    rule: Selection = "plugin"
    expansion: Expansion | None = None
    double: bool = False
    seed: int = 0

    @classmethod
    def of(cls, settings: RDLocalSettings) -> "Choice":
        seed = settings.seed if settings.selection in ("bootstrap", "cv") else 0
        return cls(settings.selection, settings.expand, settings.double_selection, seed)


@dataclass(frozen=True)
class Selected:
    """The positions of the chosen terms, among so many candidates from an expansion.

    `learned` has a row for each of a learner's out-of-fold predictions, which are further terms.
    So are the level effects in `absorbed`.
    """

    positions: tuple[int, ...] = ()
    candidates: int = 0
    expansion: Expansion | None = None
    learned: Floats | None = None
    nested: Nested = field(default_factory=Nested)
    absorbed: Absorbed | None = None


def problem_of(sample: Sample, sides: Sides, selected: Selected) -> Problem:
    """The regression on the selected terms."""
    terms = list_terms(sample, selected.expansion).only(selected.positions)
    if selected.absorbed is not None:
        terms = terms.with_learned(selected.absorbed.terms.reshape(-1, sample.n))
    if selected.learned is not None:
        terms = terms.with_learned(selected.learned)
    return Problem(sides, targets_of(sample), terms)


def pilot(sample: Sample, sides: Sides, method: Method) -> float:
    """The bandwidth that the estimate without covariates would use, unless one is given."""
    if method.bandwidth:
        return method.bandwidth
    problem = problem_of(sample, sides, Selected())
    if method.robust:
        return max(robust.pilot_bandwidth(problem, method), smallest_bandwidth(sides))
    bandwidth = honest.tune(problem, method).bandwidth
    assert bandwidth is not None
    return bandwidth


def select(
    sample: Sample,
    sides: Sides,
    bandwidth: float,
    method: Method,
    choice: Choice,
    absorbed: Absorbed | None = None,
) -> Selected:
    """The forced terms, and all that the Lasso picks for the outcome or for the treatment.

    Double selection (Remark 3.7) adds those that it picks for the side of the cutoff. The fits
    share a stage because they share the window's terms, which can fill much of the memory.
    """
    terms = list_terms(sample, choice.expansion)
    if choice.rule == "none" or terms.forced == len(terms):
        return Selected(tuple(range(len(terms))), len(terms), choice.expansion, absorbed=absorbed)
    window = Window(sides, bandwidth, method.kernel, method.degree)
    nested = find_nested(window, terms)
    order = list(dict.fromkeys([*range(terms.forced), *nested.forced, *range(len(terms))]))
    items = tuple(terms.items[position] for position in order)
    terms = replace(terms, items=items, forced=terms.forced + len(nested.forced))
    targets = targets_of(sample) - (0 if absorbed is None else absorbed.terms.sum(axis=0))
    chosen = sorted(order[k] for k in _chosen(targets, window, terms, choice))
    return Selected(tuple(chosen), len(terms), choice.expansion, nested=nested, absorbed=absorbed)


def _chosen(targets: Floats, window: Window, terms: Terms, choice: Choice) -> set[int]:
    chosen = set(range(terms.forced))
    if terms.forced == len(terms):
        return chosen
    candidates = Candidates(window, terms)
    for values in targets[:, window.rows]:
        chosen.update(choose(candidates, values, choice.rule, choice.seed).tolist())
    if choice.double:
        del candidates
        candidates = Candidates(window, terms, polynomials=False)
        chosen.update(choose(candidates, window.sign, choice.rule, choice.seed).tolist())
    return chosen


def pilot_and_selection(
    sample: Sample, sides: Sides, method: Method, choice: Choice
) -> tuple[float | None, Selected]:
    """The two nuisance stages in one call. Without covariates neither has work."""
    if not has_covariates(sample):
        return None, Selected()
    bandwidth = pilot(sample, sides, method.for_pilot())
    return bandwidth, select(sample, sides, bandwidth, method, choice)
