"""Figures as data, so that a saved result can draw them again.

Charts are logged with the result. They hold bins and fitted curves, never single rows.
"""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict

from effectflow.schemas.naming import Text
from effectflow.schemas.plain import plain

Values = Annotated[tuple[float | None, ...], BeforeValidator(plain)]


class Layer(BaseModel):
    """One series. A missing value leaves a gap, or with `open_ended` is an interval's open end.

    `points` take `x` and `y`, and with `low` and `high` show an interval around `y`. A `line`
    takes `x` and `y`; a `band`, `x`, `low` and `high`. A `histogram` takes its bins' edges as `x`
    and their heights as `y`. `x_rule` and `y_rule` mark each of their `x` or `y` values.
    A `faint` line is a backdrop to the others.
    """

    model_config = ConfigDict(frozen=True)

    kind: Literal["points", "line", "band", "histogram", "x_rule", "y_rule"]
    label: Text = ""
    x: Values = ()
    y: Values = ()
    low: Values = ()
    high: Values = ()
    open_ended: bool = False
    faint: bool = False

    def __init__(self, **fields: Any) -> None:
        """Accept arrays wherever a series is due."""
        super().__init__(**fields)


class Chart(BaseModel):
    """A figure, with a caption that says how to read it.

    With `categories`, `x` holds positions in that list. With `horizontal`, the axes are drawn
    swapped, so that long category names read down the left side.
    """

    model_config = ConfigDict(frozen=True)

    name: str
    title: Text
    caption: Text
    x_label: Text = ""
    y_label: Text = ""
    layers: tuple[Layer, ...]
    categories: tuple[Text, ...] = ()
    horizontal: bool = False
