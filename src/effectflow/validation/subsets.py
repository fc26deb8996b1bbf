"""Take some of a sample's rows as a sample of their own."""

from dataclasses import replace

import numpy as np

from effectflow.schemas.arrays import Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.layout import Layout
from effectflow.schemas.sample import Covariates, Sample
from effectflow.validation.assembly import assemble
from effectflow.validation.checks import Readings
from effectflow.validation.validate import MIN_ROWS
from effectflow.validation.values import Reading


def subset(sample: Sample, rows: Ints, layout: Layout) -> tuple[Sample, Ints]:
    """The sample that validation would make of these rows alone, and the rows in its order.

    `layout` is the study's. Weights, codes, dummies and the canonical order are all made anew.
    """
    if len(rows) < MIN_ROWS:
        raise InputError(f"There are {len(rows)} rows, and no design works with under {MIN_ROWS}.")
    if sample.clustered and np.ptp(sample.clusters[rows]) == 0:
        raise InputError(
            f"All of these rows are in one cluster of {sample.names['cluster']!r}, so no error "
            "can be estimated."
        )
    columns = {"outcome": sample.outcome, "weights": sample.weights, "cluster": sample.clusters}
    columns |= sample.roles
    roles = {
        setting: Reading(
            columns[setting][rows].astype(float),
            role.kind,
            sample.levels.get(setting),
            labels=sample.labels.get(setting),
        )
        for setting, role in layout.roles.items()
    }
    sets = {setting: _readings(own, rows) for setting, own in sample.covariate_sets.items()}
    covariates = {name: reading for own in sets.values() for name, reading in own.items()}
    layout = replace(
        layout,
        roles={s: replace(role, column=sample.names[s]) for s, role in layout.roles.items()},
        covariate_sets={setting: tuple(own) for setting, own in sets.items()},
        ordered=tuple(name for name, reading in covariates.items() if reading.type == "ordered"),
        missing="drop",
        fixed_effects=tuple(
            item.name for item in sample.covariates().absorbed if layout.fixed_effects
        ),
    )
    part, order, _ = assemble(Readings(roles, covariates, {}), np.ones(len(rows), bool), layout)
    return part, rows[order]


def _readings(covariates: Covariates, rows: Ints) -> dict[str, Reading]:
    return {
        variable.name: Reading(covariates.matrix[rows, variable.columns[0]], variable.kind)
        if variable.codes is None
        else Reading(variable.codes[rows].astype(float), variable.kind, variable.levels)
        for variable in (*covariates.variables, *covariates.absorbed)
    }
