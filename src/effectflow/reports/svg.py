"""Save a figure with its text as text: SVG in the viewer's own fonts, and PDF with fonts inside."""

import io
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from unicodedata import combining, east_asian_width

from matplotlib import rcParams
from matplotlib.backends.backend_svg import FigureCanvasSVG, RendererSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

# Matplotlib takes these only from its settings for the process, so they are set while saving.
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "effectflow",
    "text.usetex": False,
}
# Many journals refuse the Type 3 fonts that matplotlib would embed. Type 42 is TrueType.
_EMBEDDED: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42, "pdf.use14corefonts": False}
_saving = threading.RLock()


@contextmanager
def _while_saving(style: Mapping[Any, Any]) -> Iterator[None]:
    with _saving:
        found = {key: rcParams[key] for key in style}
        rcParams.update(style)
        try:
            yield
        finally:
            rcParams.update(found)


class PaperFigure(Figure):
    """A figure whose PDF and EPS files have TrueType fonts embedded."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with _while_saving(_EMBEDDED):
            super().savefig(*arguments, **options)


class _Renderer(RendererSVG):
    """Matplotlib warns when it measures a letter that its font lacks, though the viewer's may have
    it. Such a letter is measured as one of about its width."""

    def get_text_width_height_descent(self, s: str, prop: FontProperties, ismath: Any) -> Any:
        if not s.isascii():
            font = get_font(findfont(prop))
            s = "".join(c if font.get_char_index(ord(c)) else _stand_in(c) for c in s)
        return super().get_text_width_height_descent(s, prop, ismath)


def _stand_in(letter: str) -> str:
    return "" if combining(letter) else "W" if east_asian_width(letter) in "WF" else "n"


class _Canvas(FigureCanvasSVG):
    def __init__(self, figure: Figure) -> None:
        super().__init__(figure)
        figure.set_dpi(72)  # SVG measures in points
        self.file = io.StringIO()
        blank = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        width, height = 72 * figure.get_size_inches()
        self.renderer = _Renderer(width, height, self.file, metadata=blank)

    def get_renderer(self) -> RendererSVG:
        return self.renderer

    def svg(self) -> str:
        self.figure.draw(self.renderer)
        self.renderer.finalize()
        return self.file.getvalue()


def svgs_of(drawings: Mapping[str, Callable[[], Figure]]) -> dict[str, str]:
    """Draw each figure, and return its SVG, which is the same at every run."""
    with _while_saving(_STYLE):
        return {name: _Canvas(draw()).svg() for name, draw in drawings.items()}
