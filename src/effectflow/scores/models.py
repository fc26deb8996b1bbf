"""All of a design's nuisances together: their stages, and what a final stage makes of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from effectflow.learners.training import TINY
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.learners import Learner
from effectflow.schemas.naming import quoted
from effectflow.schemas.results import Check
from effectflow.schemas.sample import Sample
from effectflow.schemas.scores import CrossFitSettings
from effectflow.scores import support
from effectflow.scores.conclusion import Conclusion
from effectflow.scores.crossfit import Predictions
from effectflow.scores.folds import Folds, usual_repeats
from effectflow.scores.nuisance import Nuisance, fit_nuisance, splitting_for, supplied_nuisance
from effectflow.stages import Stage

Nuisances = Mapping[str, Nuisance]
_MOST_UNSUPPORTED = 0.05
_FEWEST_ROWS = 10


def kinds_of(nuisances: Nuisances) -> dict[str, Literal["mean", "probability"]]:
    """Predictions that are made elsewhere have the nuisances' names."""
    return {name: nuisance.kind for name, nuisance in nuisances.items()}


def propensities(nuisances: Nuisances) -> list[str]:
    """The nuisances that a score may divide by: the chances of a role among all the rows."""
    return [
        name
        for name, item in nuisances.items()
        if item.kind == "probability" and item.target != "outcome" and not item.within
    ]


def fit_models(
    sample: Sample,
    nuisances: Nuisances,
    settings: CrossFitSettings,
    learner: Learner,
    given: Mapping[str, Floats] | None = None,
) -> tuple[list[Predictions], Stage[Folds] | None]:
    """The output of each nuisance's stages, and the stage of the folds if there are any.

    Predictions that are `given` stand in for the learner's.
    """
    items = nuisances.items()
    if given is not None:
        return [supplied_nuisance(name, item, sample, given[name]) for name, item in items], None
    repeats = settings.repeats or usual_repeats(sample)
    splitting = splitting_for(sample, nuisances, settings.folds, repeats, settings.seed)
    found = [fit_nuisance(name, item, sample, splitting, learner) for name, item in items]
    return found, splitting.stage if splitting else None


@dataclass(frozen=True)
class Models:
    """The fitted nuisances, as a final stage reads them. `found` is in their order."""

    sample: Sample
    nuisances: Nuisances
    found: Sequence[Predictions]
    folds: Folds | None
    clip: float | None = None

    @property
    def splits(self) -> range:
        return range(max((len(item.values) for item in self.found), default=1))

    @property
    def _named(self) -> dict[str, Predictions]:
        return dict(zip(self.nuisances, self.found, strict=True))

    def _floors(self, name: str) -> Floats:
        """The usual least chances of 0 and of 1, for a propensity."""
        values = self.sample.roles[self.nuisances[name].target]
        share = float(np.average(values, weights=self.sample.weights))
        return np.array([support.usual_floor(1 - share), support.usual_floor(share)])

    def values(self, split: int) -> dict[str, Floats]:
        """One split's predictions as a score sees them, with the propensities clipped."""
        values = {name: found.split(split)[:, -1] for name, found in self._named.items()}
        for name in propensities(self.nuisances):
            floors = self._floors(name) if self.clip is None else [max(self.clip, TINY)] * 2
            values[name] = np.clip(values[name], floors[1], 1 - floors[0])
        return values

    def rows(self, conclusion: Conclusion) -> dict[str, np.ndarray]:
        """What a result exports for each row."""
        rows = {f"fitted_{name}": v for name, v in self.values(conclusion.split).items()}
        rows["influence"] = conclusion.row_influence(self.sample)
        return rows | ({} if self.folds is None else {"fold": self.folds[conclusion.split] + 1})

    def findings(self, conclusion: Conclusion, weights: Floats) -> Findings:
        """Each nuisance's fit, the worst case of each check among them, and the leverage."""
        columns = {name: self.sample.names[item.target] for name, item in self.nuisances.items()}
        table = [
            {"nuisance": name, "column": columns[name], "method": found.method, "loss": found.loss}
            for name, found in self._named.items()
        ]
        checks = [check for found in self.found for check in found.checks]
        for name in propensities(self.nuisances):
            chances = self._named[name].split(conclusion.split)
            lacking = support.unsupported(chances, self._floors(name)).any(axis=1)
            checks.append(role_overlap(float(np.average(lacking, weights=weights)), columns[name]))
        unit = "rows" if len(conclusion.sums) == self.sample.n else "clusters"
        checks.append(support.leverage_check(conclusion.sums, unit))
        worst = {item.code: item for item in sorted(checks, key=lambda c: c.verdict == "doubt")}
        return Findings({"nuisances": table} if table else {}, tuple(worst.values()))


def on_rows(
    rows: Ints,
    final: Callable[..., Fit],
    sample: Sample,
    found: Sequence[Predictions],
    folds: Folds | None,
    *rest: Any,
) -> Fit:
    """A final stage on a subgroup's rows, with the predictions that were made for all the rows."""
    part = sample.take(rows)
    if len(rows) < _FEWEST_ROWS or not part.clusters.any():
        raise InputError(f"It has {len(rows):,} rows, or one cluster: too few for an estimate.")
    fit = final(part, [replace(each, values=each.values[:, rows]) for each in found], None, *rest)
    influence = np.zeros((sample.clusters.max() + 1, 1))
    influence[np.unique(sample.clusters[rows])] = fit.influence
    return replace(fit, influence=influence)


def role_overlap(share: float, column: str) -> Check:
    return support.overlap_check(
        share,
        _MOST_UNSUPPORTED,
        "rows",
        f"the covariates all but decide {quoted(column)}",
        "A score that divides by its chance extrapolates to those rows, and the interval doesn't "
        "allow for that. Restrict the sample with 'where', or remove any covariate that is "
        "computed from that column.",
    )
