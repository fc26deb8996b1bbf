"""The settings of designs that are a score and its nuisances."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from effectflow.schemas.layout import Layout, Role, RoleKind
from effectflow.schemas.learners import learner_or
from effectflow.schemas.sample import Sample
from effectflow.schemas.settings import Clusters, Count, Names, Number, Settings

MOST_DUMMIES = 50
Clip = Annotated[Number | None, Field(ge=0, lt=0.5)]
Strength = Annotated[
    Number,
    Field(
        gt=0,
        lt=1,
        description="For the sensitivity bounds: the share of the unexplained variation in the "
        "outcome, and in the treatment, that a missed confounder would explain.",
    ),
]


class CrossFitSettings(Settings):
    """What every design on these terms shares: how rows are split, and what is absorbed."""

    cluster: Clusters = Field(  # type: ignore[assignment]
        None, description="The column whose groups of rows are dependent, or a list of two."
    )
    folds: Count = Field(5, ge=2, le=100, description="The number of folds for cross-fitting.")
    repeats: Count | None = Field(
        None,
        ge=1,
        le=1000,
        description="The number of random splits, whose median is reported. By default it is 5, "
        "and fewer above 20,000 rows.",
    )

    def layout(self) -> Layout:
        return replace(super().layout(), absorb_above=MOST_DUMMIES)


class SlopeSettings(CrossFitSettings):
    """What the designs share whose textbook estimate is a regression."""

    fixed_effects: Names = Field((), description="Columns whose every level gets an intercept.")
    nuisance: Annotated[Any, learner_or("auto", "parametric")] = Field(
        "auto",
        description="How the covariates are adjusted for: auto, linear, lasso, forest or boosting, "
        "all cross-fitted, or parametric, which makes the textbook estimate the headline.",
    )

    @model_validator(mode="after")
    def _learner_has_work(self) -> Self:
        if self.nuisance not in ("auto", "parametric", "linear") and not self.covariates:
            raise ValueError(
                "'nuisance' has nothing to learn from. List 'covariates', or remove it"
            )
        return self

    def learns(self, sample: Sample) -> bool:
        """Whether any model is cross-fitted. Fixed effects alone need none."""
        return self.nuisance != "parametric" and bool(sample.covariates().names)

    def layout(self) -> Layout:
        return replace(super().layout(), fixed_effects=self.fixed_effects)


class ScoreSettings(CrossFitSettings):
    """Each design of a user's own extends this with a setting for each role.

    `design` holds the `ScoreDesign` itself, whose text is its name.
    """

    kinds: ClassVar[dict[str, RoleKind]] = {}

    design: Any
    learner: Annotated[Any, learner_or("auto")] = Field(
        "auto", description="The nuisances' model: auto, linear, lasso, forest or boosting."
    )

    @model_validator(mode="after")
    def _learner_has_work(self) -> Self:
        if self.learner not in ("linear", "auto") and not self.covariates:
            raise ValueError("'learner' has nothing to learn from. List 'covariates', or remove it")
        return self

    def design_roles(self) -> dict[str, Role]:
        return {
            role: Role(getattr(self, role), kind, getattr(self, level_of(role)), level_of(role))
            if kind == "binary"
            else Role(getattr(self, role), kind)
            for role, kind in self.kinds.items()
        }


def level_of(role: str) -> str:
    """The setting that says which value of a 0/1 role means 1."""
    return "treated_level" if role == "treatment" else f"{role}_level"
