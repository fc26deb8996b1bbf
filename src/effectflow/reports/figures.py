"""Charts in matplotlib. Series differ in shape as well as colour, and text is never math."""

import io
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from effectflow.reports.ranges import value_range
from effectflow.reports.text import printable
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.errors import InputError, listing, suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = ("#0b5c99", "#c4500a", "#1b7f5c", "#7a4a9e", "#555555")
_MARKERS = "os^Dv"
_DASHES = ("-", "--", "-.", ":")
_HATCHES = ("", "////", "....", "xxxx")
_RULES = ("--", ":", "-.")
_INK = "#333333"
_WIDTH, _HEIGHT, _LOWEST, _ROW = 5.4, 3.5, 2.6, 0.24
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_TEXTS = ("title", "x_label", "y_label")
Limits = tuple[float, float] | None


def draw(chart: Chart, titled: bool = True) -> "Figure":
    """A chart as a figure that belongs to no window."""
    from effectflow.reports.svg import PaperFigure

    labels = _category_labels(chart)
    lines = sum(label.count("\n") + 1 for label in labels) if chart.horizontal else 0
    height = max(_LOWEST, 1.3 + _ROW * lines) if lines else _HEIGHT
    figure = PaperFigure((_WIDTH, height), layout="constrained")
    axes = figure.add_subplot()
    limits = value_range(chart)
    legend = _layers(axes, chart, limits)
    if limits:
        (axes.set_xlim if chart.horizontal else axes.set_ylim)(*limits)
    _frame(axes, chart, labels)
    if titled and chart.title:
        figure.suptitle(_wrapped(chart.title, 55), **_AS_TEXT, fontsize=11)
    if len(legend) > 1:
        names = [_wrapped(label, 60) for label in legend]
        fits = sum(len(name) + 7 for name in names) <= 70
        columns = len(names) if fits else max(1, 66 // (max(map(len, names)) + 7))
        blank = [" "] * len(names)  # the texts are set afterwards, so that none is read as markup
        style: dict[str, Any] = {"ncols": columns, "frameon": False, "fontsize": 9}
        box = figure.legend(list(legend.values()), blank, loc="outside lower center", **style)
        for text, name in zip(box.get_texts(), names, strict=True):
            text.set(text=name, **_AS_TEXT)
    return figure


def reworded(chart: Chart, texts: Mapping[str, Any]) -> Chart:
    """The chart with a user's title and axis labels, where `x_label` goes along the bottom."""
    update = {}
    for given, text in texts.items():
        key = {"xlabel": "x_label", "ylabel": "y_label"}.get(given, given)
        if key not in _TEXTS:
            raise InputError(
                f"A figure has no {given!r}.{suggest(given, _TEXTS)} It takes {listing(_TEXTS)}."
            )
        if not isinstance(text, str | None):
            raise InputError(f"Give {given!r} as text, not {text!r:.60}. For none, give ''.")
        if chart.horizontal:
            key = {"x_label": "y_label", "y_label": "x_label"}.get(key, key)
        if text is not None:
            update[key] = text
    return chart.model_copy(update=update)


def pdf(chart: Chart) -> bytes:
    """The chart as a PDF file, which is the same at every run."""
    file = io.BytesIO()
    draw(chart).savefig(file, format="pdf", metadata={"CreationDate": None})
    return file.getvalue()


def svgs(charts: Sequence[Chart]) -> dict[str, str]:
    """Each chart as SVG, by name. Text stays text, in the viewer's fonts."""
    from effectflow.reports.svg import svgs_of

    return svgs_of({chart.name: partial(draw, chart, titled=False) for chart in charts})


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width, max_lines=3, placeholder="…")


def _category_labels(chart: Chart) -> list[str]:
    width = 30 if chart.horizontal else max(8, 56 // max(1, len(chart.categories)))
    return [_wrapped(category, width) for category in chart.categories]


def _layers(axes: "Axes", chart: Chart, limits: Limits) -> dict[str, Any]:
    """Draw the layers, and return a legend entry per label. Like labels share a style."""
    looks: dict[tuple[str, str], int] = {}
    colours: dict[str, str] = {}
    counts: Counter[str] = Counter()
    legend: dict[str, Any] = {}
    barred = [layer for layer in chart.layers if layer.kind == "points" and layer.low]
    for layer in chart.layers:
        family = "rule" if layer.kind.endswith("rule") else "faint" if layer.faint else layer.kind
        if (family, layer.label) not in looks:
            looks[family, layer.label] = counts[family]
            counts[family] += 1
        if family not in ("rule", "band", "faint"):
            colours.setdefault(layer.label, _COLOURS[len(colours) % len(_COLOURS)])
        look, colour = looks[family, layer.label], colours.get(layer.label, _COLOURS[0])
        if family == "band":  # it takes the colour of a line that is already drawn along it
            along = (own.label for own in chart.layers if own.kind == "line" and own.x == layer.x)
            colour = colours.get(layer.label) or colours.get(next(along, ""), colour)
        shift = 0.0
        if chart.categories and layer in barred and len(barred) > 1 and _share_places(barred):
            shift = 0.5 * ((barred.index(layer) + 0.5) / len(barred) - 0.5)
        if layer in barred:
            _bars(axes, layer, colour, chart.horizontal, shift, limits)
        artist = _layer(axes, layer, look, colour, chart.horizontal, shift)
        if layer.label and artist is not None:
            legend.setdefault(layer.label, artist)
    return legend


def _share_places(layers: Sequence[Layer]) -> bool:
    places = [x for layer in layers for x in layer.x]
    return len(set(places)) < len(places)


def _bars(
    axes: "Axes", layer: Layer, colour: str, swap: bool, shift: float, limits: Limits
) -> None:
    """The points' intervals. One that runs past the axis ends in an arrowhead."""
    x, low, high = (np.array(v, dtype=float) for v in (layer.x, layer.low, layer.high))
    x = x + shift
    if limits:
        if layer.open_ended:
            low, high = np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)
        for beyond, edge, head in zip(
            (low < limits[0], high > limits[1]), limits, "<>" if swap else "v^", strict=True
        ):
            place = x[beyond], np.full(beyond.sum(), edge)
            style: dict[str, Any] = {"color": colour, "ms": 5, "clip_on": False, "in_layout": False}
            if beyond.any():
                axes.plot(*(place[::-1] if swap else place), head, **style)
        low, high = np.clip(low, *limits), np.clip(high, *limits)
    (axes.hlines if swap else axes.vlines)(x, low, high, color=colour, linewidth=1.2)


def _layer(axes: "Axes", layer: Layer, look: int, colour: str, swap: bool, shift: float) -> Any:
    x, y, low, high = (np.array(v, dtype=float) for v in (layer.x, layer.y, layer.low, layer.high))
    x = x + shift
    place = (y, x) if swap else (x, y)
    if layer.kind == "points":
        marker, face = _MARKERS[look % len(_MARKERS)], "white" if look % 2 else colour
        return axes.plot(*place, marker, color=colour, markerfacecolor=face, markersize=4.5)[0]
    if layer.faint:
        return axes.plot(*place, color="#b5b5b5", linewidth=0.6)[0]
    if layer.kind == "line":
        dash = _DASHES[look % len(_DASHES)]
        return axes.plot(*place, color=colour, linestyle=dash, linewidth=1.6)[0]
    if layer.kind == "band":
        fill = axes.fill_betweenx if swap else axes.fill_between
        return fill(x, low, high, color=colour, alpha=0.16, linewidth=0)
    if layer.kind == "histogram":
        style: dict[str, Any] = {"facecolor": (colour, 0.08 if look else 0.3), "edgecolor": colour}
        style |= {"hatch": _HATCHES[look % len(_HATCHES)], "fill": True, "linewidth": 1}
        return axes.stairs(y, x, orientation="horizontal" if swap else "vertical", **style)
    rule = axes.axvline if (layer.kind == "x_rule") != swap else axes.axhline
    values = x if layer.kind == "x_rule" else y
    dash = _RULES[look % len(_RULES)]
    rules = [rule(v, color=_INK, linestyle=dash, linewidth=1) for v in values if np.isfinite(v)]
    return rules[0] if rules else None


def _frame(axes: "Axes", chart: Chart, labels: list[str]) -> None:
    along, across = (axes.yaxis, axes.xaxis) if chart.horizontal else (axes.xaxis, axes.yaxis)
    for axis, label in ((along, chart.x_label), (across, chart.y_label)):
        width = 40 if axis is axes.yaxis or chart.horizontal else 60
        axis.set_label_text(_wrapped(label, width), **_AS_TEXT, fontsize=10)
    if labels:
        along.set_ticks(range(len(labels)), labels, **_AS_TEXT)
        if chart.horizontal:
            axes.set_ylim(len(labels) - 0.5, -0.5)
        else:
            axes.set_xlim(-0.5, len(labels) - 0.5)
    if chart.horizontal or not labels:
        axes.locator_params(axis="x", nbins=5 if chart.horizontal else 6)
    places = [x for layer in chart.layers if "rule" not in layer.kind for x in layer.x]
    if not labels and all(x is None or x % 1 == 0 for x in places):  # such as years
        axes.locator_params(axis="y" if chart.horizontal else "x", integer=True)
    across.grid(color="#e6e6e6", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=9, color="#999999")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#999999")
