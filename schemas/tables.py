"""The pandera schema of a study's table. It checks raw values, before anything is cast."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from effectflow.schemas.errors import listing

# For each rule: the test that a present value passes, what a failure is, and the remedy.
RULES: dict[str, tuple[Callable[[pd.Series], pd.Series], str, str]] = {
    "present": (pd.notna, "missing values", "Fill them in, or set missing: drop."),
    "number": (
        lambda values: pd.to_numeric(values, errors="coerce").notna(),
        "values that are not numbers",
        "Correct them, or leave them empty to drop those rows.",
    ),
    "finite": (
        lambda values: ~np.isinf(pd.to_numeric(values, errors="coerce")),
        "infinite values",
        "Correct them, or leave them empty to drop those rows.",
    ),
    "weight": (
        lambda values: ~(pd.to_numeric(values, errors="coerce") < 0),
        "negative weights",
        "Sampling weights must be zero or more.",
    ),
}


def table_problems(frame: pd.DataFrame, rules: Mapping[str, Sequence[str]]) -> list[str]:
    """Every broken rule, with its column, count and example rows. The index numbers the rows."""
    if not rules:
        return []
    import pandera.pandas as pa

    schema = pa.DataFrameSchema(
        {
            column: pa.Column(
                checks=[
                    pa.Check(RULES[rule][0], error=rule, ignore_na=rule != "present")
                    for rule in names
                ],
                nullable=True,
            )
            for column, names in rules.items()
        }
    )
    try:
        schema.validate(frame[list(rules)], lazy=True, inplace=True)
    except pa.errors.SchemaErrors as failure:
        return [
            _describe(str(error.schema.name), error.check.error, error.failure_cases)
            for error in failure.schema_errors
        ]
    return []


def _describe(column: str, rule: str, cases: pd.DataFrame) -> str:
    _, fault, remedy = RULES[rule]
    shown = cases.head(3)
    examples = ", ".join(
        f"row {row}" + ("" if rule == "present" else f" ({listing([value]):.60})")
        for row, value in zip(shown["index"], shown["failure_case"], strict=True)
    )
    return f"Column {column!r} has {fault} in {len(cases):,} rows, such as {examples}. {remedy}"
