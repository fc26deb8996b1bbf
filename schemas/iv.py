"""The settings of the design `iv`."""

from typing import Literal

from pydantic import Field

from effectflow.schemas.layout import INSTRUMENTS, Level, Role
from effectflow.schemas.scores import SlopeSettings
from effectflow.schemas.settings import Name, Names


class IVSettings(SlopeSettings):
    """The effect of a treatment, from the part of it that instruments move."""

    design: Literal["iv"]
    treatment: Name = Field(description="The column with two values, or with amounts.")
    treated_level: Level | None = Field(None, description="The value that means treated.")
    instruments: Names = Field(
        min_length=1,
        description="Columns that move the treatment, and reach the outcome in no other way.",
    )

    def design_roles(self) -> dict[str, Role]:
        return {"treatment": Role(self.treatment, "amount", self.treated_level, "treated_level")}

    def covariate_sets(self) -> dict[str, tuple[str, ...]]:
        return {**super().covariate_sets(), INSTRUMENTS: self.instruments}
