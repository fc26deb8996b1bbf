"""The settings of the design `dose`."""

from typing import Literal

from pydantic import Field

from effectflow.schemas.layout import Role
from effectflow.schemas.scores import SlopeSettings, Strength
from effectflow.schemas.settings import Name


class DoseSettings(SlopeSettings):
    """The effect of one more unit of a treatment that is an amount."""

    design: Literal["dose"]
    treatment: Name = Field(description="The column of amounts, such as a price or a tax rate.")
    confounder_strength: Strength = 0.03

    def design_roles(self) -> dict[str, Role]:
        return {"treatment": Role(self.treatment, "number")}
