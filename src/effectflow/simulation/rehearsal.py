"""A user's own study, repeated on outcomes in which the effect is known.

The covariates, the assignment and the clusters stay as they are. Each outcome is a fitted mean,
plus the planted effect, plus the row's own residual with a random sign. A cluster or a unit
shares one sign, so the noise keeps its uneven size and its correlation. A design may bring
its own `Noise` instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from effectflow.designs import get_design
from effectflow.numerics.randomness import stream
from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.sample import Validated
from effectflow.schemas.settings import Settings
from effectflow.simulation.montecarlo import Replication, replicate

POWER = 0.8
_SIGNS = (
    "The study's covariates and assignment were kept, and its outcomes were drawn from a fitted "
    "model with a known effect."
)


def description(settings: Settings) -> str:
    """What was simulated, and what that can't show."""
    noise = get_design(settings.design).noise
    return (
        f"{noise.description if noise else _SIGNS} This tests the inference, not the identifying "
        "assumptions: they hold in the simulation by construction, and may fail in the real data."
    )


@dataclass(frozen=True)
class World:
    """A model of the outcome. `blocks` numbers the groups of rows that share a sign."""

    mean: Floats
    noise: Floats
    blocks: Ints
    effect: float


def fit_world(data: Validated, settings: Settings, effect: float | None) -> World:
    """Fit the model. With no `effect` given, the one that the model finds is planted."""
    sample = data.sample
    if (plant := get_design(settings.design).plant) is None:
        raise InputError(
            f"simulate can't plant a known effect for the design '{settings.design}', since only "
            "its author knows what its score estimates. Draw data of your own, and call estimate."
        )
    mean, exposure, *own = plant(sample, settings)
    weighted = sample.weights * exposure
    fitted = own[0] if own else float(weighted @ (sample.outcome - mean) / (weighted @ exposure))
    planted = fitted if effect is None else effect
    blocks = sample.independent
    noise = sample.outcome - mean - fitted * exposure
    return World(mean + planted * exposure, noise, blocks.astype(np.int64), planted)


def rehearse(
    data: Validated, world: World, settings: Settings, start: int, stop: int
) -> list[Replication]:
    """Some replications. Each depends only on the seed and its number."""
    own = get_design(settings.design).noise

    def draw(number: int) -> Validated:
        rng = stream(settings.seed, "rehearse", number)
        if own is None:
            noise = rng.choice([-1, 1], world.blocks.max() + 1)[world.blocks] * world.noise
        else:
            noise = own.draw(data.sample, rng)
        sample = replace(data.sample, outcome=world.mean + noise)
        return replace(data, sample=sample, groupings=None)

    return replicate(draw, settings, start, stop)


def detectable_effect(replications: Sequence[Replication], effect: float) -> float | None:
    """The smallest effect, of either sign, whose interval excludes zero with probability `POWER`.

    Another constant effect would shift every interval by the same amount, so one run tells all.
    It is None if too many intervals are unbounded for any effect to reach that power.
    """
    rows = [item.rows[0] for item in replications if item.rows]
    reaches = [[effect - row.conf_low, row.conf_high - effect] for row in rows]
    with np.errstate(invalid="ignore"):
        smallest = float(np.quantile(reaches, POWER, axis=0).max())
    return smallest if np.isfinite(smallest) else None
