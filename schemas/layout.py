"""What a study asks of its table: all that reading and validation need to know."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from effectflow.schemas.where import Condition, Level

__all__ = ["INSTRUMENTS", "SECOND_CLUSTER", "Layout", "Level", "Missing", "Role"]

Missing = Literal["drop", "error", "indicate"]
RoleKind = Literal[
    "number",
    "date",
    "weight",
    "amount",
    "binary",
    "period",
    "time",
    "start",
    "identifier",
    "labelled",
]
GAP_LEVEL = "(missing)"  # names the level, or the flag, that a covariate's gaps get
IDENTIFIERS = ("identifier", "labelled")
SECOND_CLUSTER = "second cluster"  # the role of a further column in `cluster`
INSTRUMENTS = "instruments"  # a list that is read like covariates, but is never adjusted for


@dataclass(frozen=True)
class Role:
    """A column with one job.

    A `binary` or `period` column becomes 0 and 1. `level` is the value that the user says means
    1, and `level_setting` is where they can say so. An `identifier` becomes whole-number codes,
    and a `labelled` one keeps the value behind each. A `time` is coded 0, 1, ... in order, and so
    is a `start`, for which never is a value. A `date` becomes days since 1970, and its `level` is
    any zone's minutes east of UTC. An `amount` is read as binary if it has two values.

    With a `control`, a binary column may have more values: that one is 0, `level` or else the first
    of the others is 1, and the rest follow in order.
    """

    column: str
    kind: RoleKind
    level: Level | None = None
    level_setting: str | None = None
    control: Level | None = None


@dataclass(frozen=True)
class Layout:
    """Roles and covariate lists, each under the name of the setting that gave it.

    With `baseline_covariates`, a covariate's gap takes the value of the unit's earlier period.
    With `absorb_above`, a category with more levels than that, or one that lies within the clusters
    or units, gets no dummies: the design adjusts for it by its codes. So does one that determines
    a role in `absorb_within`. `fixed_effects` join the covariates, and are always absorbed.
    """

    roles: Mapping[str, Role]
    covariate_sets: Mapping[str, tuple[str, ...]]
    categorical: tuple[str, ...] = ()
    ordered: tuple[str, ...] = ()
    missing: Missing = "drop"
    where: Mapping[str, Condition] = field(default_factory=dict)
    by: str | None = None
    frequency: str | None = None
    baseline_covariates: bool = False
    absorb_above: int | None = None
    absorb_within: tuple[str, ...] = ()
    fixed_effects: tuple[str, ...] = ()

    @property
    def groupings(self) -> set[str]:
        """The columns whose only job is to identify clusters, units or fixed effects."""
        roles = self.roles.values()
        others = {role.column for role in roles if role.kind not in IDENTIFIERS}
        return {*(role.column for role in roles), *self.fixed_effects} - others

    def wanted(self) -> tuple[str, ...]:
        """The names and patterns of every column that must be read."""
        names = [role.column for role in self.roles.values()]
        names += [name for group in self.covariate_sets.values() for name in group]
        names += [name for name in (self.by, self.frequency) if name is not None]
        names += self.fixed_effects
        return tuple(sorted({*names, *self.categorical, *self.ordered, *self.where}))
