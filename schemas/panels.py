"""The settings that the designs with many periods share."""

from dataclasses import replace
from typing import Self

from pydantic import Field, model_validator

from effectflow.schemas.layout import Layout, Level, Role
from effectflow.schemas.settings import Name, Settings


class PanelSettings(Settings):
    """The periods, and whose treatment starts when. `designs/panels` reads these roles."""

    period: Name = Field(description="The column of periods: numbers, dates or quarters.")
    first_treated: Name | None = Field(
        None, description="The column of each row's first treated period; 0 or empty for never."
    )
    treatment: Name | None = Field(
        None, description="Instead, the 0/1 column that is 1 once the unit or cluster is treated."
    )
    treated_level: Level | None = Field(
        None, description="The value of `treatment` that means treated, unless it is 1 or true."
    )
    unit: Name | None = Field(None, description="The column that links a panel's rows over time.")

    def _given(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) is not None]

    @model_validator(mode="after")
    def _start_is_given_once(self) -> Self:
        if len(self._given("first_treated", "treatment")) != 1:
            raise ValueError(
                "Give exactly one of 'first_treated', the column of the period in which treatment "
                "starts, and 'treatment', a 0/1 column that is 1 from then on"
            )
        if self.treatment is not None and not self._given("unit", "cluster"):
            raise ValueError(
                "'treatment' needs 'unit' or 'cluster', to tell whose treatment starts when. "
                "Name one, or give 'first_treated' instead"
            )
        if self.treated_level is not None and self.treatment is None:
            raise ValueError("'treated_level' applies only to 'treatment'. Remove it")
        return self

    def design_roles(self) -> dict[str, Role]:
        roles = {}
        if self.first_treated is not None:
            roles["first_treated"] = Role(self.first_treated, "start")
        if self.treatment is not None:
            roles["treatment"] = Role(self.treatment, "binary", self.treated_level, "treated_level")
        roles["period"] = Role(self.period, "time")
        return roles if self.unit is None else {**roles, "unit": Role(self.unit, "labelled")}

    def layout(self) -> Layout:
        layout = super().layout()
        if self.cluster is None:
            return layout
        return replace(layout, roles={**layout.roles, "cluster": Role(self.cluster, "labelled")})
