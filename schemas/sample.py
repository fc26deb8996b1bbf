"""The validated data that a design works on, and the account of how it came to be."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from effectflow.schemas.arrays import Floats, Ints
from effectflow.schemas.labels import Labels
from effectflow.schemas.results import Check, DataSummary, StudyWarning, warnings_of

Kind = Literal["continuous", "categorical", "ordered"]


@dataclass(frozen=True)
class Variable:
    """One covariate as the user named it.

    `columns` are its positions in the matrix: one, or a category's dummies. A categorical
    covariate also keeps each row's index into `levels`. An absorbed one has no columns, and is
    `nested` if its levels lie within the clusters or units, so that folds would hide them.
    """

    name: str
    kind: Kind
    columns: tuple[int, ...]
    codes: Ints | None = None
    levels: tuple[str, ...] = ()
    nested: bool = False

    def take(self, rows: Ints) -> "Variable":
        """The variable on some rows. Its levels stay, even those that no row has."""
        return self if self.codes is None else replace(self, codes=self.codes[rows])


@dataclass(frozen=True)
class Covariates:
    """A column-major matrix in the user's units, with no intercept and no redundant column.

    `absorbed` has the categories that are in neither the matrix nor `variables`, and that the
    design must adjust for by their codes. They may explain some of the matrix's columns.
    `subgroups` has each row's level of `by`, or -1, if the models must adjust within those.
    """

    matrix: Floats
    names: tuple[str, ...]
    variables: tuple[Variable, ...]
    absorbed: tuple[Variable, ...] = ()
    subgroups: Ints | None = None

    @property
    def absorbed_codes(self) -> list[Ints]:
        return [variable.codes for variable in self.absorbed if variable.codes is not None]

    def take(self, rows: Ints) -> "Covariates":
        """The same columns and levels on some rows, where some may be constant or unused."""
        return Covariates(
            self.matrix.T.take(rows, axis=1).T,
            self.names,
            tuple(variable.take(rows) for variable in self.variables),
            tuple(variable.take(rows) for variable in self.absorbed),
            None if self.subgroups is None else self.subgroups[rows],
        )


@dataclass(frozen=True)
class Sample:
    """Complete rows in canonical order. Stages read these arrays and never write to them.

    `roles` holds the design's own columns under their settings' names: numbers as they are,
    binary columns and periods as 0.0 and 1.0, and identifiers as codes. `weights` have mean 1.
    `clusters` are codes from 0 in order of first appearance, and each row is its own cluster
    when the study names none. Of two ways to cluster they are the one with fewer, and the other
    is among the roles. `names` maps each role to its column, and `levels` gives what 0
    and 1 stand for; both are for messages. `labels` has the values behind the codes of times,
    starts and labelled identifiers.
    """

    outcome: Floats
    roles: Mapping[str, np.ndarray]
    covariate_sets: Mapping[str, Covariates]
    weights: Floats
    clusters: Ints
    names: Mapping[str, str]
    levels: Mapping[str, tuple[str, ...]]
    labels: Mapping[str, Labels] = field(default_factory=dict)

    @property
    def n(self) -> int:
        return len(self.weights)

    @property
    def clustered(self) -> bool:
        return "cluster" in self.names

    @property
    def independent(self) -> Ints:
        """Each row's independent group: its cluster, or else its unit, or else the row itself."""
        return self.clusters if self.clustered else self.roles.get("unit", self.clusters)

    def covariates(self, setting: str = "covariates") -> Covariates:
        """The covariates that a setting lists, or those of `covariates` if it was not given."""
        return self.covariate_sets.get(setting, self.covariate_sets["covariates"])

    def take(self, rows: Ints) -> "Sample":
        """Some rows, with the clusters numbered anew and all other codes as they are."""
        return replace(
            self,
            outcome=self.outcome[rows],
            roles={role: values[rows] for role, values in self.roles.items()},
            covariate_sets={name: own.take(rows) for name, own in self.covariate_sets.items()},
            weights=self.weights[rows],
            clusters=np.unique(self.clusters[rows], return_inverse=True)[1],
        )

    def without_outcome(self) -> "Sample":
        """For a stage that doesn't read the outcome, so that outcomes can share its cache."""
        names = {role: column for role, column in self.names.items() if role != "outcome"}
        return replace(self, outcome=np.empty(0), names=names)


@dataclass(frozen=True)
class Subgroups:
    """The column that `by` names: each sample row's index into `levels`, or -1 if it has none."""

    column: str
    codes: Ints
    levels: tuple[str, ...]


@dataclass(frozen=True)
class Validated:
    """A sample, each of its rows' position in the source, and what validation found.

    `header` names the source's columns. `groupings` is the stage that reads them, for the check
    on a forgotten cluster. `read_options` say how the source spells its values.
    `aliases` and `variable_labels` are the table's.
    """

    sample: Sample
    positions: Ints
    summary: DataSummary
    checks: tuple[Check, ...]
    subgroups: Subgroups | None = None
    header: tuple[str, ...] = field(default=(), kw_only=True)
    aliases: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    variable_labels: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    read_options: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    groupings: Any = field(default=None, compare=False, kw_only=True)

    @property
    def warnings(self) -> tuple[StudyWarning, ...]:
        return warnings_of(self.checks)
