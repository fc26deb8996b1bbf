"""The settings of the average treatment effect design."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from effectflow.schemas.layout import Level, Role
from effectflow.schemas.learners import Learner, learner_or
from effectflow.schemas.settings import Count, Name, Names, Number, Settings

Estimand = Literal["ate", "att", "overlap"]
Estimator = Literal["augmented", "residual"]
MAX_DEGREE = 10


class ATESettings(Settings):
    """See docs/methods/ate.md."""

    treatment: Name = Field(description="The column that says who was treated. It has two values.")
    treated_level: Level | None = Field(
        None, description="The value that means treated, where that is not 1, true or yes."
    )
    estimand: Estimand = Field(
        "ate",
        description="Whose average effect: everyone's (ate), the treated rows' (att), or that of "
        "rows which could be in either arm (overlap).",
    )
    estimator: Estimator = Field(
        "augmented",
        description="The headline: the cross-fitted doubly robust estimate (augmented), or the "
        "regression on the treatment less its propensity (residual).",
    )
    centre: bool = Field(
        True, description="Whether estimator: residual subtracts the outcome's mean first."
    )
    propensity: Annotated[Any, learner_or("single_index", "logit")] = Field(
        "single_index", description="The model of the treatment: single_index, logit or a learner."
    )
    degree: Count | None = Field(
        None,
        ge=1,
        le=MAX_DEGREE,
        description="The degree of the single-index link. By default, cross-validation chooses it.",
    )
    learner: Learner = Field(
        "linear", description="Each arm's outcome model: linear, lasso, forest or boosting."
    )
    propensity_covariates: Names | None = Field(
        None, description="The propensity's covariates, where they differ from 'covariates'."
    )
    folds: Count = Field(5, ge=2, le=100, description="The number of folds for cross-fitting.")
    repeats: Count = Field(
        5, ge=1, le=1000, description="The number of random splits, whose median is reported."
    )
    clip: Number | None = Field(
        None,
        ge=0,
        lt=0.5,
        description="Holds the propensity between clip and 1 - clip. By default it is 0.01, and "
        "applies only at an end that the estimand divides by.",
    )

    @property
    def logit(self) -> bool:
        """Whether the propensity is the plain logit, which is also the `linear` learner."""
        return self.propensity in ("logit", "linear")

    @property
    def parametric(self) -> bool:
        """Whether the propensity solves likelihood equations that can be stacked."""
        return self.logit or self.propensity == "single_index"

    @model_validator(mode="after")
    def _estimator_can_honour(self) -> Self:
        if self.estimator == "augmented":
            if not self.centre:
                raise ValueError("'centre' applies only to estimator: residual. Remove it")
        elif self.estimand == "att":
            raise ValueError(
                "estimator: residual has no formula for estimand: att. Use estimator: augmented, "
                "or estimand: ate or overlap"
            )
        elif not self.parametric:
            raise ValueError(
                "estimator: residual takes its error from the propensity's likelihood, so "
                "'propensity' must be single_index or logit. For a learner, use estimator: "
                "augmented"
            )
        return self

    @model_validator(mode="after")
    def _models_can_honour(self) -> Self:
        if self.degree is not None and self.propensity != "single_index":
            raise ValueError("'degree' applies only to propensity: single_index. Remove it")
        if self.learner != "linear" and not self.covariates:
            raise ValueError("'learner' has nothing to learn from. List 'covariates', or remove it")
        listed = self.covariate_sets().get("propensity_covariates", self.covariates)
        if not listed and (self.degree not in (None, 1) or not self.parametric):
            name = "degree" if self.parametric else "propensity"
            raise ValueError(f"{name!r} has nothing to learn from. List covariates, or remove it")
        return self

    def design_roles(self) -> dict[str, Role]:
        return {"treatment": Role(self.treatment, "binary", self.treated_level, "treated_level")}

    def covariate_sets(self) -> dict[str, tuple[str, ...]]:
        sets = super().covariate_sets()
        if self.propensity_covariates is not None:
            sets["propensity_covariates"] = self.propensity_covariates
        return sets
