"""Tables as CSV, Markdown and LaTeX. A user's text stays text in each."""

import json
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

Cells = Sequence[Sequence[str]]

_LATEX = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def json_text(content: Any) -> str:
    """Strict JSON."""
    return json.dumps(content, indent=1, allow_nan=False, ensure_ascii=False) + "\n"


def csv(table: pd.DataFrame) -> str:
    """Numbers in full. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def safe(cell: Any) -> Any:
        risky = isinstance(cell, str) and re.match(r"[\t\r]|\s*[=+\-@]", cell)
        return f"'{cell}" if risky else cell

    texts = {name: table[name].map(safe) for name in table.select_dtypes(exclude="number")}
    return table.assign(**texts).rename(columns=safe).to_csv(index=False, lineterminator="\n")


def markdown_text(text: str) -> str:
    """Text that Markdown shows as it is, on one line."""
    return re.sub(r"([\\`*_\[\]|$~&<>#])", r"\\\1", " ".join(text.split()))


def markdown(cells: Cells) -> str:
    """A table whose first row is its header."""
    lines = ["| " + " | ".join(map(markdown_text, row)) + " |" for row in cells]
    lines.insert(1, "| :--- |" + " ---: |" * (len(cells[0]) - 1))
    return "\n".join(lines) + "\n"


def _latex_text(text: str) -> str:
    escaped = "".join(_LATEX.get(mark, mark) for mark in " ".join(text.split()) if mark >= " ")
    return re.sub(r"(?<!\S)-(?=\d)", "$-$", escaped)


def latex(cells: Cells) -> str:
    """A `tabular` that needs no package."""
    header, *rows = (" & ".join(map(_latex_text, row)) + r" \\" for row in cells)
    opening = r"\begin{tabular}{l" + "r" * (len(cells[0]) - 1) + "}"
    return "\n".join([opening, r"\hline", header, r"\hline", *rows, r"\hline", "\\end{tabular}\n"])
