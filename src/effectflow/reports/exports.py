"""Tables as CSV, Markdown, LaTeX and Word. A user's text stays text in each."""

import io
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from effectflow.reports.text import printable

Cells = Sequence[Sequence[str]]
_LONGEST_CELL = 70  # a column with a longer one holds sentences, which LaTeX must wrap
_WORD_COLUMNS = 8  # as many as fit a page, beside the first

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


@dataclass(frozen=True)
class Table:
    """A table twice over: `records` hold its values, and `cells` print them under a header.

    `rules` are the rows of `cells` that begin a block, in a table whose columns are centred.
    """

    title: str
    records: Sequence[Mapping[str, Any]] = field(repr=False)
    cells: Cells
    notes: Sequence[str] = ()
    rules: Sequence[int] = ()

    def frame(self) -> pd.DataFrame:
        """Counts stay whole beside gaps, and a column that has only gaps is one of numbers."""
        frame = pd.DataFrame(list(self.records))
        for name in frame.columns[frame.isna().any()]:
            kinds = {type(record.get(name)) for record in self.records} - {type(None)}
            if kinds <= {int}:
                frame[name] = frame[name].astype("Int64" if kinds else float)
        return frame


def panels(cells: Cells, most: int) -> list[Cells]:
    """A wide table in parts of at most that many columns, each of which repeats the first."""
    starts = range(1, max(len(cells[0]), 2), most)
    return [[[row[0], *row[start : start + most]] for row in cells] for start in starts]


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
    if re.fullmatch(r"\[[\d ,.-]+\]", text):  # some readers would take \[0.1, 0.4\] for a formula
        return text
    return re.sub(r"([\\`*_\[\]|$~&<>#])", r"\\\1", " ".join(text.split()))


def markdown(cells: Cells, notes: Sequence[str] = (), rules: Sequence[int] = ()) -> str:
    """A table whose first row is its header, and a paragraph for each note."""
    lines = ["| " + " | ".join(map(markdown_text, row)) + " |" for row in cells]
    lines.insert(1, "| :--- |" + (" :---: |" if rules else " ---: |") * (len(cells[0]) - 1))
    lines += [f"\n{markdown_text(note)}" for note in notes]
    return "\n".join(lines) + "\n"


def _latex_text(text: str) -> str:
    escaped = "".join(_LATEX.get(mark, mark) for mark in " ".join(text.split()) if mark >= " ")
    signed = re.sub(r"(^|[ (]|\{\[\})-(?=\d)", r"\1$-$", escaped)
    return re.sub(r"(?<=-)(?=-)|(?<=[!?])(?=`)", "{}", signed)  # TeX would join these in one mark


def latex(cells: Cells, notes: Sequence[str] = (), rules: Sequence[int] = ()) -> str:
    """A `tabular` that needs no package, and below it the notes in small type."""
    longest = [max(map(len, column)) for column in zip(*cells, strict=True)][1:]
    wrapped = rf"p{{{1.2 / len(cells[0]):.2f}\linewidth}}"
    kinds = (wrapped if size > _LONGEST_CELL else "c" if rules else "r" for size in longest)
    lines = [r"\begin{tabular}{l" + "".join(kinds) + "}"]
    for place, row in enumerate(cells):
        lines += [r"\hline"] * (place in (0, 1, *rules))
        lines.append(" & ".join(map(_latex_text, row)) + r" \\")
    lines += [r"\hline", r"\end{tabular}"]
    if notes:
        lines += [r"\par\smallskip\noindent\parbox{\linewidth}{\footnotesize"]
        lines += [*(_latex_text(note) + r"\par" for note in notes), "}"]
    return "\n".join(lines) + "\n"


def word(table: Table) -> bytes:
    """A Word document with the title, the table between horizontal rules, and the notes."""
    from docx import Document
    from docx.enum.text import WD_ALIGN_PARAGRAPH as Align
    from docx.shared import Pt

    document, file = Document(), io.BytesIO()
    document.core_properties.author = document.core_properties.comments = ""
    document.add_paragraph().add_run(_word_text(table.title)).bold = True
    for cells in panels(table.cells, _WORD_COLUMNS):
        grid = document.add_table(0, len(cells[0]), "Light Shading")
        for row in cells:
            for place, (cell, content) in enumerate(zip(grid.add_row().cells, row, strict=True)):
                [line] = cell.paragraphs
                line.alignment = Align.CENTER if place else Align.LEFT
                line.add_run(_word_text(content)).font.size = Pt(9)
        _without_shading(grid)
        document.add_paragraph()
    for note in table.notes:
        document.add_paragraph().add_run(_word_text(note)).font.size = Pt(8)
    document.save(file)
    return file.getvalue()


def _word_text(text: str) -> str:
    """One line, without the control characters that XML can't hold."""
    return printable(" ".join(text.split()))


def _without_shading(grid: Any) -> None:
    """Keep the style's rules and bold header. Its other parts are stripes and a bold column."""
    for part in grid.style.element.xpath("w:tblStylePr[@w:type!='firstRow']"):
        part.getparent().remove(part)
