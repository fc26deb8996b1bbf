"""The settings of the event study design."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from effectflow.schemas.did import MOST_DUMMIES
from effectflow.schemas.errors import listing
from effectflow.schemas.layout import Layout
from effectflow.schemas.learners import learner_or
from effectflow.schemas.panels import PanelSettings
from effectflow.schemas.settings import Count, Names, Number
from effectflow.schemas.where import Levels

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
    base_period: Literal["last", "all"] = Field(
        "last", description="Whether changes are from the last earlier period, or the mean of all."
    )
    time_varying: Names = Field((), description="Covariates whose changes are adjusted for too.")
    event_times: Window = Field(
        None, description="A last event time, or [first, last]: the headline averages only these."
    )
    cohorts: Levels | None = Field(
        None, min_length=1, description="The starts whose effects are estimated; by default all."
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
        if self.nuisance != "parametric" and not self.covariates + self.time_varying:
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
        if self.event_times and not 0 <= self.event_times[0] <= self.event_times[1]:
            raise ValueError(
                "'event_times' must be the first and the last event time to average, from 0 on, "
                "such as [0, 3]. The earlier ones are always shown, in by_event_time"
            )
        if self.time_varying and self.unit is None:
            raise ValueError(
                "'time_varying' needs 'unit'. In cross-sections each row already has its own "
                "period's values, so list those columns in 'covariates'"
            )
        return self

    def covariate_sets(self) -> dict[str, tuple[str, ...]]:
        if not self.time_varying:
            return super().covariate_sets()
        both = tuple(dict.fromkeys(self.time_varying + self.covariates))
        return {"covariates": both, "time_varying": self.time_varying}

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
