"""Stata, SPSS and SAS files. Extended and user-defined missing codes are missing."""

import io
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyreadstat

from effectflow.readers.choosing import named_tables
from effectflow.readers.date_formats import as_dates, week_labels
from effectflow.readers.marks import with_label_columns
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.limits import require_memory
from effectflow.schemas.source import ReadOptions
from effectflow.tables.columns import wanted_positions
from effectflow.tables.table import Notation, Table

_FAILURES = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError)
_PLAIN = re.compile(r"(%-?[\d.]+[fg]c?|(F|BEST)[\d.]*)?")
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD")


def read_stata(content: bytes, wanted: Sequence[str], options: ReadOptions) -> Table:
    """Read a .dta file."""
    return _read(pyreadstat.read_dta, "stata", content, wanted, options)


def read_spss(content: bytes, wanted: Sequence[str], options: ReadOptions) -> Table:
    """Read a .sav, .zsav or .por file."""
    reader = pyreadstat.read_sav if content.startswith(b"$FL") else _read_portable
    return _read(reader, "spss", content, wanted, options)


def _read_portable(file: io.BytesIO, encoding: str | None, **options: Any) -> Any:
    """A portable file carries its own table of characters."""
    return pyreadstat.read_por(file, **options)


def read_sas(content: bytes, wanted: Sequence[str], options: ReadOptions) -> Table:
    """Read a .sas7bdat file, or one table of a transport file."""
    if not content.startswith(b"HEADER RECORD"):
        if options.sheet is not None:
            raise InputError("it holds one table, so has no use for 'sheet'. Remove that.")
        return _read(pyreadstat.read_sas7bdat, "sas", content, wanted, options)
    members = _members(content)
    name, *others = named_tables(members, options.sheet, "tables")
    if others:
        raise InputError(f"it holds the tables {listing(members)}. Name one in 'data.sheet'.")
    table = _read(pyreadstat.read_xport, "sas", members[name], wanted, options)
    return replace(table, detected=table.detected | ({"sheet": name} if len(members) > 1 else {}))


def _members(content: bytes) -> dict[str, bytes]:
    """Each table of a transport file, as a file of its own. ReadStat would run them together."""
    starts = [found.start() for found in _MEMBER.finditer(content) if found.start() % 80 == 0]
    if not starts:
        return {"": content}
    members: dict[str, bytes] = {}
    for start, stop in zip(starts, [*starts[1:], len(content)], strict=True):
        length = 32 if content.startswith(b"MEMBV8", start + 20) else 8
        name = content[start + 168 : start + 168 + length].decode("latin1").strip(" \0")
        name = f"{name} {len(members) + 1}" if name in members else name
        members[name] = content[: starts[0]] + content[start:stop]
    return members


def _read(
    reader: Callable[..., Any],
    kind: str,
    content: bytes,
    wanted: Sequence[str],
    options: ReadOptions,
) -> Table:
    """Files that were converted from old versions often hold Western text but declare UTF-8."""
    for encoding in [options.encoding] if options.encoding else [None, "cp1252", "latin1"]:
        try:
            frame, about, header = _read_columns(reader, content, wanted, encoding)
            break
        except _FAILURES as error:
            failure = error
    else:
        raise InputError(
            f"it is not a readable {kind} file ({failure}). Save it again, or set 'data.format' "
            "or 'data.encoding'."
        )
    types = about.readstat_variable_types
    frame = frame.astype(
        {
            name: "float32"
            for name, dtype in frame.dtypes.items()
            if types[name] == "float" and dtype.kind == "f"
        }
    )
    frame.index += 1
    labels = {name: found for name, found in about.variable_value_labels.items() if name in frame}
    for name in frame.columns:
        display = about.original_variable_types.get(name) or ""
        if types[name] != "string" and not _PLAIN.fullmatch(display):
            if (dates := as_dates(frame[name], kind, display)) is not None:
                frame[name] = dates
                labels.pop(name, None)
            elif weeks := week_labels(frame[name], display):
                labels[name] = weeks
    guess = (
        {"encoding": encoding if options.encoding else f"{encoding} (a guess)"} if encoding else {}
    )
    table = Table(frame, {"format": kind, **guess}, tuple(header), Notation(options), labels)
    return replace(table, variable_labels=_variable_labels(about.column_names_to_labels))


def _variable_labels(given: Mapping[str, str | None]) -> dict[str, str]:
    """Each on one line. Columns that share a label are told apart by their names."""
    found = {name: " ".join((label or "").split()) for name, label in given.items()}
    counts = Counter(found.values())
    return {
        name: label if counts[label] == 1 else f"{label} ({name})"
        for name, label in found.items()
        if label and label != name
    }


def _read_columns(
    reader: Callable[..., Any], content: bytes, wanted: Sequence[str], encoding: str | None
) -> tuple[Any, Any, list[str]]:
    _, about = reader(io.BytesIO(content), metadataonly=True, encoding=encoding)
    header = about.column_names
    types = about.readstat_variable_types
    worded = (j for j, name in enumerate(header) if types[name] == "string")
    positions = with_label_columns(wanted_positions(header, wanted), worded, about.number_rows or 0)
    names = [header[j] for j in positions] or header[:1]
    size = 16 * (about.number_rows or 0) * len(names)
    require_memory(size, "Reading the file", "Use fewer rows, or fewer columns.")
    frame, about = reader(
        io.BytesIO(content), usecols=names, encoding=encoding, disable_datetime_conversion=True
    )
    return frame, about, header
