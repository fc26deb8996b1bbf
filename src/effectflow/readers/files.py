"""Fetch a data file's bytes, unpack them, and tell their format."""

import io
import re
import zipfile
import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePath
from typing import IO

import pyarrow as pa

from effectflow.readers.parts import Part, list_parts, read_bytes
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.limits import IN_PARTITIONS, require_memory
from effectflow.schemas.source import Format, check_address

_CODECS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh\d1AY": "bz2",
    rb"\xfd7zXZ": "xz",
    rb"\x28\xb5\x2f\xfd": "zstd",
}
_PARQUET = b"PAR1\x15"
_ZIP = b"PK\x03\x04"
_SIGNATURES: dict[bytes, Format] = {
    _PARQUET: "parquet",
    b"ARROW1\0": "feather",
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"HEADER RECORD*": "sas",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas",
    b"\xd0\xcf\x11\xe0": "excel",
    _ZIP: "excel",
    b'{"': "jsonl",
}
_OPENINGS: dict[bytes, Format] = {
    rb"(RD[XAB][23]\r?\n)?[XB]\n(\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)": "r",
    rb"(RDA[23]\r?\n)?A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n": "r",
    rb"(?s).{400,480}SPSSPORT": "spss",
}
_MARKUP = re.compile(
    rb"(?is)\s*(<(!doctype|\?xml|html)\b|<[a-z!].*?<table\b|<table\b|MIME-Version:)"
)
# A file named .xls is often delimited text, so workbooks are known by their content alone.
_SUFFIXES: dict[str, Format] = {
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".feather", ".arrow"), "feather"),
    **dict.fromkeys((".jsonl", ".ndjson", ".json"), "jsonl"),
    **dict.fromkeys((".sav", ".zsav", ".por"), "spss"),
    **dict.fromkeys((".sas7bdat", ".xpt"), "sas"),
    **dict.fromkeys((".rds", ".rda", ".rdata"), "r"),
    **dict.fromkeys((".html", ".htm", ".mht"), "html"),
    ".dta": "stata",
}
_FOREIGN = {".pkl", ".pickle", ".db", ".sqlite", ".mat", ".h5", ".pdf"}
_HELD_BYTES = 16_000_000
_SMALLER = f"Use fewer rows or columns, or save the data as Parquet. {IN_PARTITIONS}"


def fetch(path: str, stated: Format | None) -> bytes | tuple[Part, ...]:
    """A file's bytes, or the parts of a Parquet source. Only a small one on disk is read now."""
    check_address(path)
    with suppress(OSError):
        if Path(path).is_fifo():
            return Path(path).read_bytes()
    parts = list_parts(path)
    first = parts[0]
    if not first.name and (stated not in (None, "parquet") or read_bytes(first, 5) != _PARQUET):
        require_memory(first.size, f"Reading {path}", _SMALLER)
        return read_bytes(first)
    if "://" not in first.address and sum(part.size for part in parts) <= _HELD_BYTES:
        return tuple(replace(part, content=read_bytes(part)) for part in parts)
    return tuple(parts)


def unpack(content: bytes, suffix: str) -> tuple[bytes, str, str | None]:
    """The content without its compression, its file's suffix, and the compression's name."""
    import lzma

    codec = next((name for mark, name in _CODECS.items() if re.match(mark, content[:10])), None)
    try:
        if content.startswith(_ZIP):
            return _unzip(content, suffix)
        if codec == "xz":
            return _drain(lzma.LZMAFile(io.BytesIO(content))), suffix, codec
        if codec is not None:
            return _drain(pa.input_stream(pa.py_buffer(content), codec)), suffix, codec
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"it is damaged, cut short or locked ({error}). Save it again.") from None
    return content, suffix, None


def _unzip(content: bytes, suffix: str) -> tuple[bytes, str, str | None]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    require_memory(sum(member.file_size for member in archive.infolist()), "Unpacking", _SMALLER)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return content, suffix, None
    names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
    if len(names) != 1:
        raise InputError(f"it holds {len(names)} files ({listing(names)}). Unpack the one to use.")
    return archive.read(names[0]), suffix_of(names[0]), "zip"


def _drain(stream: IO[bytes]) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(1 << 24):
        chunks.append(chunk)
        size += len(chunk)
        require_memory(size, "Unpacking the rest of the file", _SMALLER)
    return b"".join(chunks)


def suffix_of(name: str) -> str:
    """The ending that tells a file's format, without that of its compression."""
    return PurePath(re.sub(r"\.(gz|bz2|xz|zst|zip)$", "", name.lower())).suffix


def detect_format(content: bytes, suffix: str) -> Format:
    """By the file's first bytes, or else by its name."""
    if not content:
        raise InputError("it is empty. Check the export.")
    for signature, kind in _SIGNATURES.items():
        if content.startswith(signature):
            return kind
    for opening, kind in _OPENINGS.items():
        if re.match(opening, content[:1000]):
            return kind
    if _MARKUP.match(content[:100_000].translate(None, b"\0\xef\xbb\xbf\xfe\xff")):  # in any UTF
        return "html"
    if suffix in _FOREIGN:
        raise InputError(
            f"{suffix} files are not read. Save the table as CSV or Parquet; for a database, "
            "give 'url' and 'query' under 'data'."
        )
    return _SUFFIXES.get(suffix, "csv")
