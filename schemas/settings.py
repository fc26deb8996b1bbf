"""The settings that all designs share. Each design extends them in a module of its own."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from effectflow.schemas.layout import SECOND_CLUSTER, Layout, Missing, Role
from effectflow.schemas.limits import MAX_DRAWS
from effectflow.schemas.where import Condition


def _as_name(value: Any) -> Any:
    if isinstance(value, float):  # 1.10 has already become 1.1, which may be another column
        raise ValueError("put a name that looks like a decimal number in quotes")
    return str(value) if isinstance(value, int) else value


def _as_names(value: Any) -> Any:
    if value is None:
        return ()
    return (value,) if isinstance(value, str | int | float) else value


def _as_conditions(value: Any) -> Any:
    if isinstance(value, str | list):
        raise ValueError("give columns with conditions, such as {year: 2019, age: {at_least: 18}}")
    return {} if value is None else value


def _as_clusters(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return value
    names = tuple(dict.fromkeys(map(_as_name, value))) if all(map(_is_word, value)) else None
    if names is None or len(names) > 2:
        raise ValueError("give one column, or a list of two")
    return names if len(names) == 2 else next(iter(names), None)


def _is_word(value: Any) -> bool:
    return isinstance(value, str | int | float) and value != ""


def _as_one_cluster(value: Any) -> Any:
    if isinstance(value := _as_clusters(value), tuple):
        raise ValueError(
            "this design can't cluster in two ways; only ate, iv, dose and your own designs can. "
            "Keep the column at whose level the treatment is assigned"
        )
    return value


def _as_labels(value: Any) -> Any:
    if value is False:
        return value
    if value is None or value is True:
        return {}
    if not isinstance(value, Mapping):
        raise ValueError(
            'give columns with their words, such as {vote: "Vote share (%)"}, or false'
        )
    return {_as_name(name): _as_label(name, given) for name, given in value.items()}


def _as_label(name: Any, given: Any) -> str:
    """Words on one line, with any unit in brackets."""
    parts = given if isinstance(given, Mapping) else {"label": given}
    words = [parts.get("label", name), *([parts["unit"]] if "unit" in parts else [])]
    readable = all(type(word) in (str, int) and str(word).strip() for word in words)
    if not (isinstance(name, str | int) and readable and parts.keys() <= {"label", "unit"}):
        raise ValueError(
            f"write the label of {name!r} as text in quotes, or as {{label: Earnings, unit: USD}}"
        )
    label, *unit = (" ".join(str(word).split()) for word in words)
    return f"{label} ({unit[0]})" if unit else label


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


Name = Annotated[str, BeforeValidator(_as_name), Field(min_length=1)]
Names = Annotated[tuple[Name, ...], BeforeValidator(_as_names)]
Cluster = Annotated[Name | None, BeforeValidator(_as_one_cluster)]
Clusters = Annotated[
    str | tuple[str, str] | None, BeforeValidator(_as_name), BeforeValidator(_as_clusters)
]
Count = Annotated[int, BeforeValidator(_not_a_switch)]
Number = Annotated[float, BeforeValidator(_not_a_switch)]


class Strict(BaseModel):
    """A frozen model that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Settings(Strict):
    """What to estimate, apart from where the data lives."""

    design: str = Field(description="The research design.")
    outcome: Name = Field(description="The column that the treatment may affect.")
    covariates: Names = Field((), description="Columns to adjust for: names, or patterns like z*.")
    categorical: Names = Field((), description="The covariates whose numbers are only codes.")
    cluster: Cluster = Field(None, description="The column whose groups of rows are dependent.")
    weights: Name | None = Field(None, description="The column of sampling weights.")
    frequency: Name | None = Field(None, description="The column that counts each row's copies.")
    where: Annotated[dict[Name, Condition], BeforeValidator(_as_conditions)] = Field(
        default_factory=dict, description="Conditions on columns, all of which a row must meet."
    )
    missing: Missing = Field(
        "drop", description="Whether rows with gaps are dropped, refused, or kept with flags."
    )
    level: Number = Field(0.95, ge=0.5, lt=1, description="The confidence level of every interval.")
    bootstrap: Count = Field(500, ge=0, le=MAX_DRAWS, description="Bootstrap draws; 0 for none.")
    seed: Count = Field(0, ge=0, description="The seed of the folds and of the bootstrap.")
    diagnostics: bool = Field(True, description="Whether to check the design's assumptions.")
    small_sample: bool = Field(True, description="Whether errors allow for few clusters or events.")
    by: Name | None = Field(None, description="A column at whose levels to estimate the effect.")
    planned_rows: Count | None = Field(
        None, ge=10, description="The size that a growing sample is planned to reach."
    )
    labels: Annotated[dict[str, str] | Literal[False], BeforeValidator(_as_labels)] = Field(
        default_factory=dict, description="The words shown for columns; false for their names."
    )

    def unlabelled(self) -> Self:
        """The settings for a stage, whose place in the cache must not depend on labels."""
        bare = self.model_copy(update={"labels": {}})
        bare.model_fields_set.discard("labels")
        return bare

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
        for role, column in zip(("cluster", SECOND_CLUSTER), _as_names(self.cluster), strict=False):
            roles[role] = Role(column, "identifier")
        return Layout(
            roles=roles,
            covariate_sets=self.covariate_sets(),
            categorical=self.categorical,
            ordered=self.ordered_covariates(),
            missing=self.missing,
            where=self.where,
            by=self.by,
            frequency=self.frequency,
        )
