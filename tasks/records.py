"""What passes between the public tasks. Only the documented attributes are public."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from effectflow.partitions.intake import require_rows
from effectflow.readers.sources import Snapshot
from effectflow.schemas.as_of import AsOf
from effectflow.schemas.results import StudyWarning
from effectflow.tasks.progression import Progression


@dataclass(frozen=True, eq=False)
class Table:
    """The data as it was when `ingest` took it. `digest` changes whenever its content does."""

    name: str
    digest: str
    snapshot: Snapshot = field(repr=False)
    described: Any = field(repr=False)
    as_of: AsOf = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """The rows that a study uses, from `validate`. Every later record has these attributes too."""

    _study: Progression

    @property
    def design(self) -> str:
        """The design's name."""
        return str(self._study.settings.design)

    @property
    def n(self) -> int:
        """The number of rows that are complete and selected."""
        return self._study.data.summary.rows_used

    @property
    def warnings(self) -> tuple[StudyWarning, ...]:
        """What validation has doubts about."""
        return self._study.data.warnings

    def frame(self) -> pd.DataFrame:
        """The outcome, the design's columns, the weights and the covariates, as they were read.

        The index, `row`, is each row's position in the data. A two-valued column is 0 and 1, and
        an identifier is a whole-number code.
        """
        require_rows(self._study.data, "frame of the rows")
        sample = self._study.data.sample
        values = {"outcome": sample.outcome, "weights": sample.weights, "cluster": sample.clusters}
        values |= sample.roles
        columns = {name: values[role] for role, name in sample.names.items() if role in values}
        for covariates in sample.covariate_sets.values():
            for variable in covariates.variables:
                if variable.codes is None:
                    column = covariates.matrix[:, variable.columns[0]]
                else:
                    column = pd.Categorical.from_codes(variable.codes, variable.levels)
                columns.setdefault(variable.name, column)
        return self._by_row(columns)

    def _by_row(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        return pd.DataFrame(columns, pd.Index(self._study.data.positions, name="row")).sort_index()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.design}, on {self.n:,} rows>"


@dataclass(frozen=True, eq=False, repr=False)
class Folds(Sample):
    """The sample with its folds, from `split`."""

    _assigned: np.ndarray | None

    @property
    def fold(self) -> pd.Series | None:
        """Each row's fold in the first random split, counted from 1 and indexed by `row`.

        A row in no fold has 0. It is None if the study has no use for folds.
        """
        require_rows(self._study.data, "list of each row's fold")
        if self._assigned is None:
            return None
        return self._by_row({"fold": self._assigned.astype(np.int64) + 1})["fold"]


@dataclass(frozen=True, eq=False, repr=False)
class Nuisances(Folds):
    """The sample with its fitted first stages, from `fit_nuisances`."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Folds):
    """The point estimate and its standard error, from `final_stage`."""

    estimate: float
    std_error: float
