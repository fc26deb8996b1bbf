"""What a design provides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample
from effectflow.schemas.settings import Settings
from effectflow.stages import Stage

S = TypeVar("S", bound=Settings)


@dataclass(frozen=True)
class Plan:
    """A design's stages, from splitting to the final stage, and its diagnostics.

    `diagnostics` are computed only when someone reads them, and not at all under
    `diagnostics: false`; one that can't be computed says so instead of raising. A warning that
    must always appear belongs in the final stage's findings. `comparisons` are diagnostics that
    add rows to the table, so they don't wait to be read.

    Inference is the multiplier bootstrap on the final stage's influence values, unless
    `resample` gives a function and its first arguments. That function is then called with
    `seed, start, stop` added, and returns those draws. `read_draws` derives further findings
    from the fit and all of its draws.
    """

    final: Stage[Fit]
    diagnostics: Sequence[Stage[Findings]] = ()
    comparisons: Sequence[Stage[Findings]] = ()
    resample: tuple[Callable[..., Floats], tuple[Any, ...]] | None = None
    read_draws: Callable[[Any, Floats], Findings] | None = None


@dataclass(frozen=True)
class Design(Generic[S]):
    """A settings model and four pure functions.

    `check` refuses a sample that the design can't use and returns its group sizes, quickly and
    without estimating. `plan` lays out the stages, and computes none. `describe` puts the study
    in words. `starter` names the scenario that `effectflow init` writes beside the design's
    `starter.yaml`. `plant` gives each row's fitted mean outcome without the effect, and what the
    effect multiplies, from which `effectflow simulate` draws outcomes.
    """

    settings: type[S]
    check: Callable[[Sample, S], dict[str, int]]
    plan: Callable[[Sample, S], Plan]
    describe: Callable[[Sample, S], Narrative]
    starter: str
    plant: Callable[[Sample, S], tuple[Floats, Floats]]
