"""Rows of cells: which are empty, which are notes or a total below a table, and their decimals."""

import re
from collections.abc import Sequence
from itertools import islice
from typing import Any

import pyarrow as pa

from effectflow.schemas.source import ReadOptions
from effectflow.tables.cells import tidy_all
from effectflow.tables.numerals import decimal_evidence

Row = Sequence[Any]

HEADER_ROWS = 100
FOOTER_ROWS = 500
SAMPLE_ROWS = 1000
SAMPLE_CELLS = 20_000
_NUMBER_LIKE = re.compile(r"[+-]?[\d.,' ]*\d[.,]?([eE][+-]?\d+)?")
RULE = re.compile(r"-{3,}|_{3,}|={3,}")
_TOTAL = re.compile(r"(grand |overall )?(totals?|totale|totaal|summe|gesamt):?", re.IGNORECASE)


def filled(row: Row) -> list[Any]:
    """The cells that are not empty."""
    return [cell for cell in row if not isinstance(cell, str) or cell.strip()]


def is_blank(row: Row) -> bool:
    """Whether every cell is empty."""
    return all(isinstance(cell, str) and not cell.strip() for cell in row)


def footer_length(
    tail: Sequence[Row], sample: Sequence[Row], width: int, options: ReadOptions
) -> int:
    """How many of the last rows are empty, notes or a total. `sample` has the first data rows."""
    if options.last_row is not None:
        return 0
    ruled = _below_rule(tail)
    for count, row in islice(enumerate(reversed(tail)), ruled, None):
        cells = filled(row)
        wordy = all(isinstance(c, str) and not _NUMBER_LIKE.fullmatch(c.strip()) for c in cells)
        note = wordy and (len(cells) <= 1 or len(row) < width)
        if not note and (options.summary_rows == "keep" or not _is_total(row, [*sample, *tail])):
            return count
    return len(tail)


def _below_rule(tail: Sequence[Row]) -> int:
    """The number of rows from a line such as --- on, if nothing below it looks like data. Notes
    there, such as CDC WONDER's, may hold anything in their first cell."""
    found = 0
    for count, row in enumerate(reversed(tail), 1):
        cells = filled(row)
        if any(not isinstance(c, str) or _NUMBER_LIKE.fullmatch(c.strip()) for c in row[1:]):
            break
        if len(cells) == 1 and cells[0] == row[0] and RULE.fullmatch(str(row[0]).strip()):
            found = count
    return found


def _is_total(row: Row, sample: Sequence[Row]) -> bool:
    """Whether a cell says "Total" that is not one of its column's usual values."""
    return any(
        isinstance(cell, str)
        and _TOTAL.fullmatch(cell.strip())
        and all(other == row or other[j : j + 1] != row[j : j + 1] for other in sample)
        for j, cell in enumerate(row)
    )


def decimal_votes(sample: Sequence[Row]) -> dict[str, int]:
    """For each decimal mark, how many text cells of the first rows are numbers only with it."""
    rows = sample[: 1 + SAMPLE_CELLS // max([1, *map(len, sample)])]
    texts = {cell for row in rows for cell in row if isinstance(cell, str)}
    return decimal_evidence(tidy_all(pa.array(list(texts), pa.string())))


def clear_winner(votes: dict[str, int]) -> str | None:
    """The decimal mark with nearly all of the votes."""
    return next((mark for mark in votes if votes[mark] > 0.9 * sum(votes.values())), None)
