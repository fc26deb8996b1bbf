"""The settings of the local regression discontinuity design."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationError,
    field_validator,
    model_validator,
)

from effectflow.schemas.discontinuity import DiscontinuitySettings
from effectflow.schemas.layout import Layout, Level, Role
from effectflow.schemas.learners import learner_or
from effectflow.schemas.scores import MOST_DUMMIES
from effectflow.schemas.settings import Count, Name, Names, Number, Strict

Kernel = Literal["triangular", "uniform", "epanechnikov"]
Selection = Literal["plugin", "bootstrap", "cv", "none"]

_USUAL_TERMS = {"interactions": True, "powers": 2, "fourier": 5}
_SWITCH = TypeAdapter(bool)


class Expansion(Strict):
    """Terms to add: pairwise products, powers up to a degree, and sine and cosine pairs."""

    interactions: bool = Field(False, description="Add the product of each pair of covariates.")
    powers: Count = Field(1, ge=1, le=10, description="The highest power of each covariate.")
    fourier: Count = Field(0, ge=0, le=50, description="Sine and cosine pairs per covariate.")


def _switch(value: Any) -> bool | None:
    """True or false, however a study file spells it, and None for any other value."""
    try:
        return _SWITCH.validate_python(value)
    except ValidationError:
        return None


def as_expansion(value: Any, usual: Mapping[str, Any] = _USUAL_TERMS) -> Any:
    """Read `true`, a kind of term or a list of kinds as those kinds at their `usual` size."""
    if (switch := _switch(value)) is not None:
        return dict(usual) if switch else None
    kinds = [value] if isinstance(value, str) else value
    if isinstance(kinds, list | tuple):
        return {str(kind): usual.get(str(kind)) for kind in kinds} or None
    if not isinstance(value, Mapping):
        return value
    switches = {k: _switch(v) for k, v in value.items() if k in usual and isinstance(v, bool | str)}
    return {
        kind: usual[kind] if switches.get(kind) else size
        for kind, size in value.items()
        if switches.get(kind) is not False
    }


class RDLocalSettings(DiscontinuitySettings):
    """See docs/methods/rd_local.md."""

    selection: Selection = Field(
        "plugin", description="The rule for the Lasso's penalty; none keeps every covariate."
    )
    forced_covariates: Names = Field((), description="Covariates that are always in the fit.")
    double_selection: bool = Field(
        False, description="Also keep the covariates that predict the side of the cutoff."
    )
    expand: Annotated[Expansion | None, BeforeValidator(as_expansion)] = Field(
        None, description="Terms to offer the Lasso: interactions, powers, fourier; true for all."
    )
    inference: Literal["honest", "robust"] = Field(
        "honest", description="Allow for the worst bias, or correct for it with rdrobust."
    )
    bandwidth: Number | None = Field(
        None, gt=0, description="The window's reach on each side, in the score's units."
    )
    curvature: tuple[Annotated[Number, Field(ge=0)], ...] | None = Field(
        None,
        description="The bound on the second derivative of the outcome's mean. A fuzzy design "
        "takes two: the outcome's and the treatment's.",
    )
    kernel: Kernel = Field("triangular", description="How weight falls away from the cutoff.")
    treatment: Name | None = Field(
        None, description="The treatment or amount received, which makes the design fuzzy."
    )
    treated_level: Level | None = Field(
        None, description="The value of 'treatment' that means treated."
    )
    kink: bool = Field(False, description="Estimate a change in slope, with robust inference.")
    doughnut: Number | None = Field(
        None, ge=0, description="Leave out the rows at most this far from the cutoff."
    )
    absorb: bool = Field(
        True, description="Whether a category with many levels is absorbed, or only has dummies."
    )
    learner: Annotated[Any, learner_or("auto")] | None = Field(
        None, description="A cross-fitted model of the covariates, which may be nonlinear."
    )

    @model_validator(mode="before")
    @classmethod
    def _a_kink_is_robust(cls, values: Any) -> Any:
        if isinstance(values, Mapping) and _switch(values.get("kink")):
            return {"inference": "robust", **values}
        return values

    @field_validator("curvature", mode="before")
    @classmethod
    def _one_bound_or_two(cls, value: Any) -> Any:
        return (value,) if isinstance(value, Real | str) else value

    @model_validator(mode="after")
    def _inference_is_possible(self) -> Self:
        if self.kink and self.inference == "honest":
            raise ValueError("'kink' has no honest interval. Set 'inference' to robust")
        if self.treated_level is not None and self.treatment is None:
            raise ValueError("'treated_level' is a value of the 'treatment' column. Name that too")
        if self.bandwidth and self.doughnut and self.doughnut >= self.bandwidth:
            raise ValueError("'doughnut' leaves out all of the 'bandwidth'. Make it the smaller")
        if self.curvature is None:
            return self
        if self.inference == "robust":
            raise ValueError(
                "'curvature' bounds the bias of honest intervals, and neither inference: robust "
                "nor 'kink' uses it. Remove one of them"
            )
        if self.treatment is None and len(self.curvature) != 1:
            raise ValueError("'curvature' is one number, unless 'treatment' makes the design fuzzy")
        if self.treatment is not None and len(self.curvature) != 2:
            raise ValueError(
                "With 'treatment', 'curvature' is two numbers: [the outcome's, the treatment's]"
            )
        return self

    @model_validator(mode="after")
    def _selection_has_work(self) -> Self:
        if self.expand == Expansion():
            raise ValueError("'expand' adds no term. Give it interactions, powers or fourier")
        asked = {
            "selection": self.selection in ("bootstrap", "cv"),
            "expand": self.expand is not None,
            "double_selection": self.double_selection,
            "learner": self.learner is not None,
        }
        for name, given in asked.items():
            if given and not self.covariates:
                raise ValueError(f"{name!r} works on 'covariates'. List some, or remove {name!r}")
        for name in ("double_selection", "forced_covariates"):
            if getattr(self, name) and self.selection == "none":
                raise ValueError(
                    f"selection: none keeps every covariate, so {name!r} has no effect. "
                    "Remove one of them"
                )
        return self

    def design_roles(self) -> dict[str, Role]:
        roles = super().design_roles()
        if self.treatment is None:
            return roles
        if self.kink and self.treated_level is None:  # a kinked policy usually sets an amount
            return roles | {"treatment": Role(self.treatment, "number")}
        kind: Literal["amount", "binary"] = "amount" if self.treated_level is None else "binary"
        role = Role(self.treatment, kind, self.treated_level, "treated_level")
        return roles | {"treatment": role}

    @property
    def absorbs(self) -> bool:
        """Without a selection, every dummy is in the fit already."""
        return self.absorb and self.selection != "none"

    def layout(self) -> Layout:
        """A forced category needs its dummies, and the limit applies to both lists."""
        limited = self.absorb and not self.forced_covariates
        return replace(super().layout(), absorb_above=MOST_DUMMIES if limited else None)

    def covariate_sets(self) -> dict[str, tuple[str, ...]]:
        sets = super().covariate_sets()
        if self.forced_covariates:
            sets["forced_covariates"] = self.forced_covariates
        return sets
