"""The settings of the event study design."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from effectflow.schemas.did import MOST_DUMMIES
from effectflow.schemas.errors import listing
from effectflow.schemas.layout import Layout
from effectflow.schemas.learners import learner_or
from effectflow.schemas.panels import PanelSettings
from effectflow.schemas.settings import Count, Number

Comparison = Literal["not_yet_treated", "never_treated"]


def _as_window(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else (0, value)


def _as_list(value: Any) -> Any:
    return (value,) if isinstance(value, int | float) else value


Window = Annotated[tuple[Number, Number] | None, BeforeValidator(_as_window)]
Size = Annotated[Number, Field(ge=0)]
Sizes = Annotated[
    Annotated[tuple[Size, ...], Field(min_length=1, max_length=20)] | None,
    BeforeValidator(_as_list),
]


class EventStudySettings(PanelSettings):
    """See docs/methods/event_study.md."""

    comparison: Comparison = Field(
        "not_yet_treated", description="Whom each cohort is compared with."
    )
    anticipation: Count = Field(
        0, ge=0, le=10_000, description="How many periods before its start a treatment may act."
    )
    nuisance: Annotated[Any, learner_or("parametric", "auto")] = Field(
        "parametric", description="The first stage: `parametric`, or a learner to cross-fit."
    )
    folds: Count | None = Field(
        None, ge=2, le=100, description="A learner's cross-fitting folds; 5 by default."
    )
    repeats: Count | None = Field(
        None,
        ge=1,
        le=1000,
        description="A learner's random splits; by default 1, or as in `did` on two periods.",
    )
    same_cohorts: Window = Field(
        None,
        description="A last event time, or [first, last]: show event times only for the cohorts "
        "that are seen throughout.",
    )
    smoothness: Sizes = Field(
        None, description="The bends a period, in the outcome's units, at which to give bounds."
    )
    relative_magnitudes: Sizes = Field(
        None, description="The multiples of the largest earlier move at which to give bounds."
    )

    @model_validator(mode="after")
    def _nothing_is_idle(self) -> Self:
        if self.nuisance != "parametric" and not self.covariates:
            raise ValueError(
                "Without covariates there is no first stage for 'nuisance' to fit. List "
                "'covariates', or remove it"
            )
        if self.nuisance == "parametric" and (idle := self._given("folds", "repeats")):
            raise ValueError(
                f"{listing(idle)} applies only to cross-fitted learners, and 'nuisance' is "
                "parametric. Remove it, or name a learner"
            )
        if not self.diagnostics and (idle := self._given("smoothness", "relative_magnitudes")):
            raise ValueError(f"{listing(idle)} sets a diagnostic, and 'diagnostics' is false")
        if self.same_cohorts and not self.same_cohorts[0] <= 0 <= self.same_cohorts[1]:
            raise ValueError(
                "'same_cohorts' must include event time 0. Give the last event time, such as 2, "
                "or the first and the last, such as [-3, 2]"
            )
        return self

    def layout(self) -> Layout:
        layout = super().layout()
        return replace(
            layout,
            baseline_covariates=self.unit is not None,
            absorb_above=MOST_DUMMIES,
            absorb_within=tuple(
                role for role in ("first_treated", "period") if role in layout.roles
            ),
        )
