"""What a design provides."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from effectflow.inference.subgroups import Subgroup
from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.models import EffectModel
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample
from effectflow.schemas.settings import Settings
from effectflow.scores.folds import Folds
from effectflow.scores.sums import InPartitions
from effectflow.stages import Stage

S = TypeVar("S", bound=Settings)
TaskName = Literal["validate", "split", "fit_nuisances", "final_stage", "infer"]


@dataclass(frozen=True)
class Plan:
    """A design's stages, from splitting to the final stage, and its diagnostics.

    `diagnostics` are computed only when someone reads them, and not at all under
    `diagnostics: false`; one that can't be computed says so instead of raising. A warning that
    must always appear belongs in the final stage's findings. `comparisons` are diagnostics that
    add rows to the table, so they don't wait to be read. `summaries` are part of the answer: they
    may read the confidence level, and run whatever `diagnostics` says.

    Inference is the multiplier bootstrap on the final stage's influence values, unless
    `resample` gives a function and its first arguments. That function is then called with
    `seed, start, stop` added, and returns those draws. `read_draws` derives further findings
    from the fit and all of its draws.

    `model` gives a model that scores new rows.

    `skippable` has the codes of the checks that `diagnostics: false` turns off. `folds` gives each
    sample row's fold in each repeat, counted from 0, or -1 for a row in none. `within` gives the
    headline on some of the sample's rows from the models that are already fitted; without it, a
    subgroup is a study of its own. It also gets the rows that `common` marks, if they have
    no level. `courses` gives a fit's effect at each event time, and its headline under None, so
    that the levels' differences can be shown.

    If `final` reads what `cross_fit` gives, the pipeline adds the check of `scores.learning`.
    A plan that those models' errors can't bias, as in an experiment, says `confounded=False`.
    `within` is used only if `by` has at least `within_from` levels.
    """

    final: Stage[Fit]
    diagnostics: Sequence[Stage[Findings]] = ()
    comparisons: Sequence[Stage[Findings]] = ()
    resample: tuple[Callable[..., Floats], tuple[Any, ...]] | None = None
    read_draws: Callable[[Any, Floats], Findings] | None = None
    summaries: Sequence[Stage[Findings]] = ()
    skippable: tuple[str, ...] = ()
    folds: Stage[Folds] | None = None
    model: Stage[EffectModel] | None = None
    within: Callable[[Ints], Stage[Fit]] | None = None
    confounded: bool = True
    within_from: int = 2
    common: Callable[[], Bools] | None = None
    courses: Callable[[Any], Mapping[float | None, Subgroup]] | None = None


@dataclass(frozen=True)
class Supplied(Generic[S]):
    """How a design uses out-of-fold predictions that were made elsewhere.

    `needs` names them, and says which are probabilities. `plan` takes each as one finite number
    per sample row, in the sample's order, and fits no nuisance for the headline. `describe`
    puts such a study in words.
    """

    needs: Callable[[Sample, S], Mapping[str, Literal["probability", "mean"]]]
    plan: Callable[[Sample, S, Mapping[str, Floats]], Plan]
    describe: Callable[[Sample, S], Narrative] | None = None


@dataclass(frozen=True)
class Noise:
    """A design's own way to simulate noise, where residuals with random signs would mislead.

    `draw` gives what one replication adds to each row's mean. `description` tells the user how.
    """

    draw: Callable[[Sample, np.random.Generator], Floats]
    description: str


@dataclass(frozen=True)
class Design(Generic[S]):
    """A settings model and four pure functions.

    `check` refuses a sample that the design can't use and returns its group sizes, quickly and
    without estimating. `plan` lays out the stages, and computes none. `describe` puts the study
    in words. `starter` names the scenario that `effectflow init` writes beside the design's
    `starter.yaml`. `plant` gives each row's fitted mean outcome without the effect, and what the
    effect multiplies, from which `effectflow simulate` draws outcomes. If least squares on those
    two would be confounded, it also gives the effect.
    A user's own design has neither.

    `read_by` lists the design's own settings under the first step that reads them, so that a
    user's flow may give them as late as that. One that isn't listed is read by `validate`.
    """

    settings: type[S]
    check: Callable[[Sample, S], dict[str, int]]
    plan: Callable[[Sample, S], Plan]
    describe: Callable[[Sample, S], Narrative]
    starter: str = ""
    plant: Callable[[Sample, S], tuple[Floats, Floats] | tuple[Floats, Floats, float]] | None = None
    read_by: Mapping[TaskName, tuple[str, ...]] = field(default_factory=dict)
    supplied: Supplied[S] | None = None
    noise: Noise | None = None
    partitions: InPartitions | None = None
