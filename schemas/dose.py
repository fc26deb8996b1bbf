"""The settings of the design `dose`."""

from typing import Literal

from pydantic import Field

from effectflow.schemas.layout import Role
from effectflow.schemas.scores import SlopeSettings
from effectflow.schemas.settings import Name, Number


class DoseSettings(SlopeSettings):
    """The effect of one more unit of a treatment that is an amount."""

    design: Literal["dose"]
    treatment: Name = Field(description="The column of amounts, such as a price or a tax rate.")
    confounder_strength: Number = Field(
        0.03,
        gt=0,
        lt=1,
        description="For the sensitivity bounds: the share of the unexplained variation in the "
        "outcome, and in the treatment, that a missed confounder would explain.",
    )

    def design_roles(self) -> dict[str, Role]:
        return {"treatment": Role(self.treatment, "number")}
