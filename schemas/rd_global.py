"""The settings of the root-n regression discontinuity design."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from effectflow.schemas.discontinuity import DiscontinuitySettings
from effectflow.schemas.layout import Layout
from effectflow.schemas.limits import MAX_LEVELS
from effectflow.schemas.rd_local import Expansion, Selection, as_expansion
from effectflow.schemas.settings import Count, Names, Number

USUAL_SPLINES, MOST_SPLINES = 5, 40
_MOST_DUMMIES = 100
_USUAL_TERMS = {"splines": USUAL_SPLINES, "interactions": True, "powers": 2, "fourier": 5}


class CurvedExpansion(Expansion):
    """`rd_local`'s terms, and a cubic spline in each covariate."""

    splines: Count = Field(0, ge=0, le=MOST_SPLINES, description="Inner knots per covariate.")


def _as_curves(value: Any) -> Any:
    """`true` leaves out powers and waves, whose shapes the splines already have."""
    kinds = as_expansion(value, _USUAL_TERMS)
    if isinstance(value, bool | int | str) and kinds == _USUAL_TERMS:
        return {"splines": USUAL_SPLINES, "interactions": True}
    return kinds


class RDGlobalSettings(DiscontinuitySettings):
    """See docs/methods/rd_global.md."""

    score_covariates: Names | None = Field(
        None,
        description="The columns that predict the score. One that is not among 'covariates' is "
        "assumed not to affect the outcome.",
    )
    effect: Literal["constant", "varying"] = Field(
        "constant", description="Whether the effect is one number, or a curve in the score."
    )
    expand: Annotated[CurvedExpansion | None, BeforeValidator(_as_curves)] = Field(
        None,
        description="Terms to add: splines, interactions, powers, fourier; true for the first two.",
    )
    selection: Selection | None = Field(
        None, description="The rule for the penalty of a Lasso that picks the covariates."
    )
    knots: Count | None = Field(None, ge=1, le=200)
    trim: Number = Field(0.98, ge=0.5, le=1)
    variance: Literal["constant", "local"] = "constant"
    repeats: Count | None = Field(None, ge=1, le=1000)

    @model_validator(mode="after")
    def _score_is_modelled(self) -> Self:
        if not (self.covariates if self.score_covariates is None else self.score_covariates):
            raise ValueError(
                "rd_global needs covariates that predict the score. List them under 'covariates', "
                "and leave out 'score_covariates'; or use design: rd_local, which needs none"
            )
        if self.expand == CurvedExpansion():
            raise ValueError(
                "'expand' adds no term. Give it splines, interactions, powers or fourier"
            )
        return self

    def covariate_sets(self) -> dict[str, tuple[str, ...]]:
        sets = super().covariate_sets()
        if self.score_covariates is not None:
            sets["score_covariates"] = self.score_covariates
        return sets

    def layout(self) -> Layout:
        """A category that may be in the score's equation alone keeps its dummies if it can."""
        shared = set(self.score_covariates or ()) <= set(self.covariates)
        return replace(super().layout(), absorb_above=_MOST_DUMMIES if shared else MAX_LEVELS)
