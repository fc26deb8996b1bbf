"""Turn text in any usual encoding into UTF-8."""

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress

from effectflow.schemas.errors import InputError

GUESSED = "cp1252 (a guess)"

# UTF-32's marks come first, since one of them starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949", "big5", "cp1253", "cp1254")
_WESTERN = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(0x80, 0x100)
}


def as_utf8(content: bytes, stated: str | None, names: Sequence[str] = ()) -> tuple[bytes, str]:
    """The content in UTF-8 without a byte-order mark, and the encoding that it was in.

    Nothing in a file marks its code page. One that spells some of `names` is taken as right.
    """
    encoding = stated or _wide_encoding(content)
    if encoding is None:
        content = content.removeprefix(codecs.BOM_UTF8)
        if _is_utf8(content):
            return content, "utf-8"
        encoding = _code_page_of(names, content)
    if encoding is None:  # what is valid UTF-8 stays so, as after edits in two programs
        text = content.decode("utf-8", "surrogateescape")
        return re.sub("[\udc80-\udcff]", lambda byte: _WESTERN[byte[0]], text).encode(), GUESSED
    try:
        return content.decode(encoding).removeprefix("\ufeff").encode(), encoding
    except UnicodeError:
        raise InputError(
            f"it is not valid {encoding}. Save it as UTF-8, or set 'data.encoding'."
        ) from None


def _is_utf8(content: bytes) -> bool:
    if content.isascii():
        return True
    decoder, step = codecs.getincrementaldecoder("utf-8")(), 1 << 20
    try:
        for start in range(0, len(content), step):
            decoder.decode(content[start : start + step], final=start + step >= len(content))
    except UnicodeDecodeError:
        return False
    return True


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[:2000:2], content[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 20 * others.count(0) < len(others):
            return encoding
    return None


def _code_page_of(names: Sequence[str], content: bytes) -> str | None:
    head = content[: 1 << 20]
    for name in (name for name in names if not name.isascii()):
        for encoding in _CODE_PAGES:
            with suppress(UnicodeError):
                if name.encode(encoding) in head and content.decode(encoding):
                    return encoding
    return None
