"""The two models of an instrument's effect: their nuisances, and their scores.

Each score gives the reduced form and the first stage, whose ratio is the estimate. It takes every
average through `mean`. See Chernozhukov et al. (2018), sections 4.2 and 5.2.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from effectflow.numerics.linear import two_values
from effectflow.schemas.arrays import Floats
from effectflow.schemas.layout import INSTRUMENTS
from effectflow.schemas.sample import Sample
from effectflow.scores.effect import Effect
from effectflow.scores.nuisance import Nuisance
from effectflow.scores.slopes import Averager, slope

Columns = Mapping[str, Floats]
_FEWEST_IN_A_LEVEL = 5  # rows with each value of the instrument, for the level to have two means


def contrast_terms(rows: Columns, fitted: Columns, role: str) -> Floats:
    """Each row's term in the doubly robust contrast of a role across the instrument."""
    offered, chance = rows["instrument"], fitted["propensity"]
    without, with_offer = fitted[f"{role}_mean_0"], fitted[f"{role}_mean_1"]
    surprise = rows[role] - np.where(offered, with_offer, without)
    return with_offer - without + surprise * (offered - chance) / (chance * (1 - chance))


def compliers(rows: Columns, fitted: Columns, mean: Averager) -> tuple[Effect, Effect]:
    """The instrument's average effects on the outcome and on the treatment."""
    outcome, treatment = (contrast_terms(rows, fitted, role) for role in ("outcome", "treatment"))
    return mean(outcome), mean(treatment)


def partially_linear(rows: Columns, fitted: Columns, mean: Averager) -> tuple[Effect, Effect]:
    """The slopes of the outcome's residual and of the treatment's on the instrument's."""
    outcome, treatment, instrument = (
        rows[role] - fitted[f"{role}_mean"] for role in ("outcome", "treatment", "instrument")
    )
    return slopes_on(instrument, outcome, treatment, mean)


def slopes_on(
    instrument: Floats, outcome: Floats, treatment: Floats, mean: Averager
) -> tuple[Effect, Effect]:
    """The same, from the residuals."""
    reduced_form, first_stage = (
        slope(v, instrument, instrument, mean) for v in (outcome, treatment)
    )
    return reduced_form, first_stage


def is_single(sample: Sample) -> bool:
    """Whether the instruments are one column: a number, or a category with two levels."""
    instruments = sample.covariates(INSTRUMENTS)
    return len(instruments.names) == 1 and not instruments.absorbed


def instrument_roles(sample: Sample) -> list[str]:
    """A role for each column of the instruments' matrix."""
    names = sample.covariates(INSTRUMENTS).names
    return ["instrument"] if is_single(sample) else [f"instrument_{name}" for name in names]


def with_roles(sample: Sample) -> Sample:
    """The sample with its instruments among the roles. A lone one with two values is 0 and 1."""
    instruments, roles = sample.covariates(INSTRUMENTS), instrument_roles(sample)
    columns = dict(zip(roles, instruments.matrix.T, strict=True))
    if is_single(sample) and (values := two_values(columns["instrument"])):
        columns["instrument"] = (columns["instrument"] == values[1]) * 1.0
    names = dict(zip(roles, instruments.names, strict=True))
    return replace(sample, roles={**sample.roles, **columns}, names={**sample.names, **names})


def is_offer(sample: Sample) -> bool:
    """Whether there is one instrument, with two values."""
    return is_single(sample) and bool(two_values(sample.covariates(INSTRUMENTS).matrix[:, 0]))


def has_compliers(sample: Sample) -> bool:
    """Whether the instrument and the treatment have two values each, and every level of a fixed
    effect has rows enough with both of the instrument's. `sample` has the instruments' roles."""
    if not (is_offer(sample) and "treatment" in sample.levels):
        return False
    offered = sample.roles["instrument"]
    return all(
        np.bincount(codes, arm).min() >= _FEWEST_IN_A_LEVEL
        for codes in sample.covariates().absorbed_codes
        for arm in (offered, 1 - offered)
    )


def fixed_take_up(sample: Sample) -> dict[str, float]:
    """The treatment in an arm where all rows have the same, such as 0 if it takes an offer."""
    arms = (sample.roles["treatment"][sample.roles["instrument"] == arm] for arm in (0, 1))
    return {f"treatment_mean_{arm}": own[0] for arm, own in enumerate(arms) if not np.ptp(own)}


def nuisances_of(sample: Sample) -> dict[str, Nuisance]:
    """The models that the sample's score needs."""
    if not has_compliers(sample):
        roles = ("outcome", "treatment", *instrument_roles(sample))
        return {f"{role}_mean": Nuisance(role) for role in roles}
    found = {"propensity": Nuisance("instrument", "probability")}
    for arm in (0, 1):
        within = {"instrument": arm}
        found[f"outcome_mean_{arm}"] = Nuisance("outcome", within=within)
        found[f"treatment_mean_{arm}"] = (
            Nuisance("treatment", within=within)
            if sample.covariates().absorbed
            else Nuisance("treatment", "probability", within=within)
        )
    return {name: item for name, item in found.items() if name not in fixed_take_up(sample)}
