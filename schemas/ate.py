"""The settings of the average treatment effect design."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, TypeAdapter, ValidationError, model_validator

from effectflow.schemas.layout import Layout, Level, Role
from effectflow.schemas.learners import learner_or
from effectflow.schemas.limits import MAX_LEVELS
from effectflow.schemas.scores import Clip, CrossFitSettings, Strength
from effectflow.schemas.settings import Count, Name, Names, Number

Estimand = Literal["ate", "att", "overlap"]
Estimator = Literal["augmented", "residual"]
MAX_DEGREE = 10
_PAPERS_MODELS = {"propensity": "single_index", "learner": "linear"}


def metric_name(outcome: str, denominator: str | None, quantile: Any) -> str:
    """What the arms are compared by, in words."""
    if quantile is not None:
        return f"the {'median' if quantile == 0.5 else f'{quantile} quantile'} of {outcome}"
    return outcome if denominator is None else f"{outcome} per {denominator}"


def _chance_or_column(value: Any) -> float | str:
    if isinstance(value, str) and value:
        return value
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise ValueError(
        "give a column's name, or a number strictly between 0 and 1, such as 0.5, or one of those "
        "for each arm, such as {control: 0.5, red: 0.25, blue: 0.25}"
    )


def _known_chances(value: Any) -> float | str | dict[str, float | str] | None:
    if not isinstance(value, Mapping):
        return None if value is None else _chance_or_column(value)
    chances = {str(arm): _chance_or_column(chance) for arm, chance in value.items()}
    if len(chances) < 2:
        raise ValueError("give every arm's share, the control's too")
    return chances


def _switch_or_names(value: Any) -> bool | tuple[str, ...]:
    if value is None or isinstance(value, bool):
        return bool(value)
    try:
        return TypeAdapter(Names).validate_python(value) or False
    except ValidationError:
        raise ValueError("give true, or the covariates to target on") from None


class ATESettings(CrossFitSettings):
    """See docs/methods/ate.md."""

    treatment: Name = Field(description="The column that says who was treated, and how.")
    treated_level: Level | None = Field(
        None, description="The value that means treated, where that is not 1, true or yes."
    )
    control_level: Level | None = Field(
        None, description="The value that means untreated. With it, there may be several arms."
    )
    denominator: Name | None = Field(
        None, description="Compare the outcome's sum over this column's sum, in place of its mean."
    )
    quantile: Number | None = Field(
        None, gt=0, lt=1, description="Compare this quantile of the outcome, in place of its mean."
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
    propensity: Annotated[Any, learner_or("auto", "single_index", "logit")] = Field(
        "auto", description="The model of the treatment: auto, single_index, logit or a learner."
    )
    known_propensity: Annotated[Any, PlainValidator(_known_chances)] = Field(
        None,
        description="In an experiment, the chance of treatment, or each arm's: numbers or columns.",
    )
    degree: Count | None = Field(
        None,
        ge=1,
        le=MAX_DEGREE,
        description="The degree of the single-index link. By default, cross-validation chooses it.",
    )
    learner: Annotated[Any, learner_or("auto")] = Field(
        "auto", description="The outcome's model: auto, linear, lasso, forest or boosting."
    )
    propensity_covariates: Names | None = Field(
        None, description="The propensity's covariates, where they differ from 'covariates'."
    )
    clip: Clip = Field(
        None,
        description="Holds the propensity between clip and 1 - clip. By default 0.01, less for "
        "a rare arm, and applies only at an end that the estimand divides by.",
    )
    targeting: Annotated[Any, PlainValidator(_switch_or_names)] = Field(
        False, description="Whether to model each row's effect, or the covariates to model it on."
    )
    confounder_strength: Strength = 0.03

    @property
    def logit(self) -> bool:
        """Whether the propensity is the plain logit, which is also the `linear` learner."""
        return self.propensity in ("logit", "linear")

    @property
    def parametric(self) -> bool:
        """Whether the propensity solves likelihood equations that can be stacked."""
        return self.logit or self.propensity == "single_index"

    @property
    def plain_mean(self) -> bool:
        """Whether the arms are compared by the outcome's mean, and not by a ratio or quantile."""
        return self.denominator is None and self.quantile is None

    @model_validator(mode="after")
    def _one_metric(self) -> Self:
        if self.denominator is not None and self.quantile is not None:
            raise ValueError("a metric has a 'denominator' or a 'quantile', not both. Remove one")
        if self.targeting and not (self.plain_mean and self.estimator == "augmented"):
            raise ValueError(
                "'targeting' models the effect on a mean, from the models of estimator: augmented. "
                "Remove it, or any 'denominator', 'quantile' or 'estimator'"
            )
        if self.targeting is True and not self.covariates:
            raise ValueError("'targeting' has nothing to learn from. List 'covariates'")
        if self.estimator == "residual" and not self.plain_mean:
            raise ValueError(
                "estimator: residual has no formula for a 'denominator' or a 'quantile'. Use "
                "estimator: augmented"
            )
        return self

    @model_validator(mode="after")
    def _fill_models(self) -> Self:
        """A study that names a model gets the paper's for one that it leaves unnamed."""
        named = [getattr(self, name) != "auto" for name in _PAPERS_MODELS]
        if any(named) or self.degree is not None or self.estimator == "residual":
            for name in _PAPERS_MODELS.keys() - self.model_fields_set:
                if name == "learner" or self.known_propensity is None:
                    self.__dict__[name] = _PAPERS_MODELS[name]  # and it still counts as unset
        return self

    @model_validator(mode="after")
    def _known_needs_no_model(self) -> Self:
        given = {
            "propensity": self.propensity != "auto",
            "degree": self.degree is not None,
            "propensity_covariates": self.propensity_covariates is not None,
        }
        if self.known_propensity is not None and any(given.values()):
            name = max(given, key=given.__getitem__)
            raise ValueError(f"with 'known_propensity' no model is fitted, so remove {name!r}")
        return self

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
        elif not self.parametric and self.propensity != "auto":
            raise ValueError(
                "estimator: residual takes its error from the propensity's likelihood, so "
                "'propensity' must be single_index or logit. For a learner, use estimator: "
                "augmented"
            )
        return self

    @model_validator(mode="after")
    def _models_can_honour(self) -> Self:
        if self.degree is not None and self.propensity not in ("single_index", "auto"):
            raise ValueError("'degree' applies only to propensity: single_index. Remove it")
        if self.learner not in ("linear", "auto") and not self.covariate_sets()["covariates"]:
            raise ValueError("'learner' has nothing to learn from. List 'covariates', or remove it")
        sets = self.covariate_sets()
        listed = sets.get("propensity_covariates", sets["covariates"])
        learns = not self.parametric and self.propensity != "auto"
        if not listed and (self.degree not in (None, 1) or learns):
            name = "propensity" if learns else "degree"
            raise ValueError(f"{name!r} has nothing to learn from. List covariates, or remove it")
        return self

    def design_roles(self) -> dict[str, Role]:
        levels = (self.treated_level, "treated_level", self.control_level)
        roles = {"treatment": Role(self.treatment, "binary", *levels)}
        if self.denominator is not None:
            roles["denominator"] = Role(self.denominator, "number")
        chances = self.known_chances().items()
        return roles | {role: Role(c, "number") for role, c in chances if isinstance(c, str)}

    def known_chances(self) -> dict[str, float | str]:
        """Each stated chance, under `known_propensity`, or an arm's `known_propensity.ARM`."""
        known = self.known_propensity
        if isinstance(known, Mapping):
            return {f"known_propensity.{arm}": chance for arm, chance in known.items()}
        return {} if known is None else {"known_propensity": known}

    def layout(self) -> Layout:
        """Only a difference of two means can absorb a category, so other studies get dummies."""
        if self.plain_mean and self.control_level is None:
            return super().layout()
        most = MAX_LEVELS if self.known_propensity is None else None
        return replace(super().layout(), absorb_above=most)

    def covariate_sets(self) -> dict[str, tuple[str, ...]]:
        """The columns to target on are adjusted for too, or they could confound their groups."""
        sets = super().covariate_sets()
        if isinstance(self.targeting, tuple):
            sets = {
                "covariates": (*sets["covariates"], *self.targeting),
                "targeting": self.targeting,
            }
        if self.propensity_covariates is not None:
            sets["propensity_covariates"] = self.propensity_covariates
        return sets
