"""CSV and other delimited text."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from effectflow.readers import grid
from effectflow.readers.dialects import Outline, find_outline
from effectflow.readers.encodings import as_utf8
from effectflow.readers.splitting import Body
from effectflow.schemas.errors import InputError
from effectflow.schemas.source import ReadOptions
from effectflow.tables.columns import wanted_positions
from effectflow.tables.numerals import stated_decimal
from effectflow.tables.table import Table, frame_of

_TAIL_BYTES = 1 << 20


def read_delimited(content: bytes, wanted: Sequence[str], options: ReadOptions) -> Table:
    """Read the wanted columns. Rows are numbered by their line in the file."""
    content, encoding = as_utf8(content, options.encoding, wanted)
    if not content or content.isspace():
        raise InputError("it is empty. Check the export.")
    if content.count(0, 0, 1000) > 100 and re.search(rb"[\x01-\x08]", content[:1000]):
        raise InputError("it is not text, nor a format that is known. Set 'data.format'.")
    outline = find_outline(content, options, wanted)
    start = outline.start
    outline = _with_row_names(outline, content[start : start + 1])
    stop, notes = _end_of_data(content, start, outline, options)
    notation = outline.notation(options)
    header = outline.header
    body = Body(
        content,
        start,
        stop,
        outline,
        notation,
        wanted_positions(header.names, wanted, header.aliases),
    )
    positions = body.positions
    columns, rows = body.read() if positions and stop > start else ([[]] * len(positions), [])
    detected: dict[str, Any] = {
        "format": "csv",
        "encoding": encoding,
        "delimiter": outline.dialect.delimiter,
        "decimal": stated_decimal(options) or notation.decimal,
        "header_row": outline.header_lines[0],
        "first_row": outline.header_lines.stop if header.body > header.position + 1 else None,
        "last_row": rows[-1] if notes and rows else None,
    }
    frame = frame_of([header.names[j] for j in positions], columns, rows)
    found = {key: value for key, value in detected.items() if value is not None}
    return Table(frame, found, tuple(header.names), notation, aliases=header.aliases)


def _with_row_names(outline: Outline, first_byte: bytes) -> Outline:
    """R starts each row with its name in quotes, and gives that column no name in the header."""
    names, sample = outline.header.names, outline.sample
    longer = all(len(row) == len(names) + 1 for row in sample) and any(row[-1] for row in sample)
    if longer and first_byte == b'"' and len({row[0] for row in sample}) == len(sample):
        return replace(outline, header=outline.header._replace(names=["", *names]))
    return outline


def _end_of_data(
    content: bytes, start: int, outline: Outline, options: ReadOptions
) -> tuple[int, bool]:
    """The offset at which the rows of data end, and whether anything but empty rows follows."""
    if options.last_row is not None:
        stop = sum(map(len, content.splitlines(keepends=True)[: options.last_row]))
        return stop, stop < len(content)
    lines = content[max(start, len(content) - _TAIL_BYTES) :].splitlines(keepends=True)
    padding = f" \t\r\n\0\x1a{outline.dialect.delimiter}".encode()
    stop = len(content)
    while lines and not lines[-1].strip(padding):
        stop -= len(lines.pop())
    tail: list[list[str]] = []
    quote = (outline.dialect.quote or "\0").encode()
    last = lines[1:][-grid.FOOTER_ROWS :]
    bare = (line.strip(padding + quote).decode() for line in last)
    rule = next((at for at, text in enumerate(bare) if grid.RULE.fullmatch(text)), len(last))
    for at, line in reversed(list(enumerate(last))):
        if line.count(quote) % 2 and at < rule:  # the end of a field that spans lines
            break
        tail[:0] = [row for _, row in outline.dialect.records([line.decode()])] or [[]]
    notes = grid.footer_length(tail, outline.sample, len(outline.header.names), options)
    return stop - sum(map(len, lines[len(lines) - notes :])), notes > 0
