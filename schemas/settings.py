"""The settings that all designs share. Each design extends them in a module of its own."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from effectflow.schemas.layout import Layout, Role

MAX_DRAWS = 1_000_000


def _as_name(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _as_names(value: Any) -> Any:
    return (value,) if isinstance(value, str | int) else value


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


Name = Annotated[str, BeforeValidator(_as_name), Field(min_length=1)]
Names = Annotated[tuple[Name, ...], BeforeValidator(_as_names)]
Count = Annotated[int, BeforeValidator(_not_a_switch)]
Number = Annotated[float, BeforeValidator(_not_a_switch)]


class Strict(BaseModel):
    """A frozen model that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Settings(Strict):
    """What to estimate, apart from where the data lives."""

    design: str
    outcome: Name
    covariates: Names = ()
    categorical: Names = ()
    cluster: Name | None = None
    weights: Name | None = None
    missing: Literal["drop", "error"] = "drop"
    level: Number = Field(0.95, ge=0.5, lt=1)
    bootstrap: Count = Field(500, ge=0, le=MAX_DRAWS)
    seed: Count = Field(0, ge=0)
    diagnostics: bool = True

    def design_roles(self) -> dict[str, Role]:
        """The columns with a job in this design, beyond the outcome, weights and cluster."""
        return {}

    def covariate_sets(self) -> dict[str, tuple[str, ...]]:
        """Each list of covariates that was given, under its setting's name."""
        return {"covariates": self.covariates}

    def ordered_covariates(self) -> tuple[str, ...]:
        """The covariates whose levels have an order."""
        return ()

    def layout(self) -> Layout:
        """What these settings ask of the table."""
        roles = {"outcome": Role(self.outcome, "number"), **self.design_roles()}
        if self.weights is not None:
            roles["weights"] = Role(self.weights, "weight")
        if self.cluster is not None:
            roles["cluster"] = Role(self.cluster, "identifier")
        return Layout(
            roles=roles,
            covariate_sets=self.covariate_sets(),
            categorical=self.categorical,
            ordered=self.ordered_covariates(),
            missing=self.missing,
        )


Treated = Literal["at_or_above", "above", "at_or_below", "below"]


class DiscontinuitySettings(Settings):
    """The settings of both regression discontinuity designs."""

    score: Name
    cutoff: Number
    treated: Treated = "at_or_above"

    def design_roles(self) -> dict[str, Role]:
        return {"score": Role(self.score, "number")}
