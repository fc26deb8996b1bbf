"""The settings of the synthetic control design."""

from dataclasses import replace
from typing import Literal, Self

from pydantic import Field, model_validator

from effectflow.schemas.layout import Layout
from effectflow.schemas.limits import MAX_DRAWS
from effectflow.schemas.panels import PanelSettings
from effectflow.schemas.settings import Count, Name

Inference = Literal["auto", "placebo", "jackknife"]
PLACEBOS = 500


class SyntheticSettings(PanelSettings):
    """See docs/methods/synthetic.md."""

    unit: Name = Field(description="The column of units, such as states or markets.")
    inference: Inference = Field(
        "auto", description="Where intervals come from: placebos, or the jackknife over units."
    )
    placebos: Count = Field(PLACEBOS, ge=2, le=20_000, description="The most placebos to fit.")
    bootstrap: Count = Field(0, ge=0, le=MAX_DRAWS, description="Bootstrap draws; 0 for none.")

    @model_validator(mode="after")
    def _nothing_is_idle(self) -> Self:
        if self.cluster not in (None, self.unit):
            raise ValueError(
                "'cluster' can't be used with this design, whose intervals take each 'unit' as "
                "one cluster. Remove it or, if whole clusters were treated, give that column as "
                "'unit': its rows are then averaged in each period"
            )
        if self.planned_rows is not None:
            raise ValueError(
                "'planned_rows' can't be used with this design: a panel grows by periods, and "
                "each new one changes the effect that is estimated. Remove it, and fix the last "
                "period in advance"
            )
        if self.unit in self.covariates:
            raise ValueError(
                f"{self.unit!r} is the study's unit, and each unit already has a level of its own. "
                "Remove it from 'covariates'"
            )
        if self.inference == "jackknife" and self.placebos != PLACEBOS:
            raise ValueError("The jackknife fits no placebos. Remove 'placebos' or 'inference'")
        return self

    def layout(self) -> Layout:
        layout = super().layout()
        return replace(
            layout, roles={s: role for s, role in layout.roles.items() if s != "cluster"}
        )
