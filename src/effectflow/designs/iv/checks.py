"""What a study with instruments refuses."""

import numpy as np

from effectflow.designs.iv.scores import has_compliers, is_offer, nuisances_of, with_roles
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.iv import IVSettings
from effectflow.schemas.layout import INSTRUMENTS
from effectflow.schemas.sample import Sample
from effectflow.scores.nuisance import check_nuisances
from effectflow.scores.slopes import refuse_determined


def instrument_names(sample: Sample) -> list[str]:
    instruments = sample.covariates(INSTRUMENTS)
    return [item.name for item in (*instruments.variables, *instruments.absorbed)]


def check(sample: Sample, settings: IVSettings) -> dict[str, int]:
    """Refuse a treatment or an instrument of which nothing is left, and count an offer's arms."""
    sample, instruments = with_roles(sample), sample.covariates(INSTRUMENTS)
    treatment = sample.names["treatment"]
    if settings.treated_level is not None and "treatment" not in sample.levels:
        raise InputError(f"{treatment!r} is an amount, so it has no 'treated_level'. Remove that.")
    columns = {f"The treatment {treatment!r}": sample.roles["treatment"]}
    for item in (*instruments.variables, *instruments.absorbed):
        # A category is determined if a value that differs irregularly between its levels is.
        columns[f"The instrument {item.name!r}"] = (
            instruments.matrix[:, item.columns[0]] if item.codes is None else np.sin(item.codes)
        )
    refuse_determined(sample, columns)
    arms = check_arms(sample)
    if has_compliers(sample) and settings.learns(sample):
        check_nuisances(sample, nuisances_of(sample), settings.folds)
    return arms


def arm_names(sample: Sample) -> list[str]:
    """What an offer's 0 and 1 stand for."""
    instruments = sample.covariates(INSTRUMENTS)
    [variable], column = instruments.variables, instruments.matrix[:, 0]
    if variable.codes is None:
        values = [f"{value:g}" for value in (column.min(), column.max())]
    else:
        values = [
            variable.levels[variable.codes[row]] for row in (column.argmin(), column.argmax())
        ]
    return [f"{variable.name} = {value}" for value in values]


def check_arms(sample: Sample) -> dict[str, int]:
    """The rows with each value of an offer. Each needs two clusters, to show its noise."""
    if not is_offer(sample):
        return {}
    counts = {}
    for arm, name in enumerate(arm_names(sample)):
        clusters = sample.clusters[sample.roles["instrument"] == arm]
        if not np.ptp(clusters):
            where = f"cluster of {sample.names['cluster']!r}" if sample.clustered else "row"
            raise InputError(
                f"Only one {where} has {name}, so the instrument's effect can't be told from that "
                "one's noise. Add data, or cluster at a finer level."
            )
        counts[name] = len(clusters)
    return counts


def no_first_stage(sample: Sample) -> InputError:
    return InputError(
        f"The first stage is exactly zero: {listing(instrument_names(sample))} predicts nothing of "
        f"{sample.names['treatment']!r} in these rows, so no effect can be estimated. Check the "
        "columns. A category needs several rows, in several clusters, at each level."
    )
