"""`ScoreDesign`: what a user declares, checked, and made into a design like the others."""

import keyword
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Annotated, Any

from pydantic import PlainValidator, create_model

from effectflow.designs import NAMES
from effectflow.designs.own import plan
from effectflow.designs.own.partitioned import in_partitions
from effectflow.designs.own.scoring import Score
from effectflow.designs.protocol import Design, Supplied
from effectflow.schemas.errors import listing, refuse_all, suggest
from effectflow.schemas.layout import Level, RoleKind
from effectflow.schemas.lazy import cached_property
from effectflow.schemas.scores import Clip, ScoreSettings, level_of
from effectflow.schemas.settings import Name
from effectflow.schemas.study import Header
from effectflow.scores.models import kinds_of, propensities
from effectflow.scores.nuisance import Nuisance
from effectflow.stages import Unkeyed

_KEYWORDS = ("study", "workers", "dask", "table", "predictions", "clip")


class ScoreDesign(Unkeyed):
    """A design of your own, which goes wherever a design's name goes.

    Each of `roles` becomes a setting that names a column. `nuisances` are cross-fitted, and
    `score(rows, fitted)` makes the estimate from `rows[role]`, `fitted[name]` and `rows.mean`.
    `effect` and `assumptions` are the report's words, in which `{role}` stands for its column.
    """

    def __init__(
        self,
        name: str,
        *,
        roles: Sequence[str] = (),
        nuisances: Mapping[str, Nuisance] | None = None,
        score: Score,
        effect: str | None = None,
        assumptions: Sequence[str] = (),
    ) -> None:
        self.name, self.score, self.effect = name, score, effect
        self.roles = tuple(role for role in _listed(roles) if role != "outcome")
        self.nuisances = {} if nuisances is None else nuisances
        self.assumptions = _listed(assumptions)
        refuse_all([f"The design {name!r}: {text}" for text in self._problems()], "The design")
        self.nuisances = dict(self.nuisances)

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"ScoreDesign({self.name!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "design"}

    def _problems(self) -> Iterator[str]:
        if not (isinstance(self.name, str) and re.fullmatch(r"\w[\w .-]{0,59}", self.name)):
            yield "its name must be up to 60 letters, digits, spaces, dots, dashes and underscores."
        elif self.name in NAMES:
            yield "that is the name of a built-in design. Choose another."
        if not callable(self.score):
            yield "its score must be a function of (rows, fitted)."
        taken = {*dir(ScoreSettings), *ScoreSettings.model_fields, *Header.model_fields, *_KEYWORDS}
        for role in self.roles:
            word = isinstance(role, str) and role.isidentifier() and not keyword.iskeyword(role)
            if not word or role.startswith("_") or role in taken or self.roles.count(role) > 1:
                yield (
                    f"the role {role!r} can't be a setting. Give each role once, as a word that no "
                    "other setting uses."
                )
        if not isinstance(self.nuisances, Mapping):
            yield "give its nuisances as a mapping from names to Nuisance(role)."
            return
        for name, nuisance in self.nuisances.items():
            yield from self._nuisance_problems(name, nuisance)

    def _nuisance_problems(self, name: str, nuisance: Nuisance) -> Iterator[str]:
        known = ["outcome", *map(str, self.roles)]
        if not (isinstance(nuisance, Nuisance) and isinstance(nuisance.within, Mapping)):
            yield f"the nuisance {name!r} must be like Nuisance(role, within={{role: value}})."
            return
        for role in (nuisance.target, *nuisance.within):
            if role not in known:
                yield (
                    f"the nuisance {name!r} names the unknown role {role!r}."
                    f"{suggest(str(role), known)} Its roles are {listing(known, len(known))}."
                )
        if nuisance.kind not in ("mean", "probability"):
            yield f"the nuisance {name!r} has kind {nuisance.kind!r}. Use mean or probability."
        if not all(isinstance(value, Real) for value in nuisance.within.values()):
            yield f"the nuisance {name!r} must give numbers in 'within', such as 0 or 1."

    @cached_property
    def design(self) -> Design[Any]:
        """The design that the pipeline runs."""
        return Design(
            self._settings(),
            plan.check,
            plan.plan,
            plan.describe,
            read_by={
                "split": ("folds", "repeats"),
                "fit_nuisances": ("learner",),
                "final_stage": ("clip",),
            },
            supplied=Supplied(
                lambda *_: kinds_of(self.nuisances),
                plan.plan,
                partial(plan.describe, supplied=True),
            ),
            partitions=in_partitions(self.roles),
        )

    def _settings(self) -> type[ScoreSettings]:
        chances = {item.target for item in self.nuisances.values() if item.kind == "probability"}
        kinds: dict[str, RoleKind] = {
            role: "binary" if role in chances else "identifier" if role == "unit" else "number"
            for role in self.roles
        }
        fields: dict[str, Any] = dict.fromkeys(self.roles, (Name, ...))
        fields |= {level_of(role): (Level | None, None) for role in kinds if role in chances}
        if propensities(self.nuisances):
            fields["clip"] = (Clip, None)
        fields["design"] = (Annotated[Any, PlainValidator(self._itself)], ...)
        model = create_model("OwnSettings", __base__=ScoreSettings, **fields)
        model.kinds = kinds
        return model

    def _itself(self, named: object) -> "ScoreDesign":
        return self


def _listed(values: Sequence[str]) -> tuple[str, ...]:
    return (values,) if isinstance(values, str) else tuple(values)
