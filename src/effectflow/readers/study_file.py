"""Read a study file's YAML as people mean it.

Only true, false, null and ordinary numbers have a type of their own. So `no`, `007` and
`2020-01-31` stay text, for the setting that receives them to interpret. No tag builds an object.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from effectflow.readers.encodings import GUESSED, as_utf8
from effectflow.schemas.errors import InputError
from effectflow.schemas.limits import MAX_STUDY_BYTES, MAX_STUDY_DEPTH, MAX_STUDY_VALUES

Lines = dict[tuple[str, ...], int]

_LONG = 20_000
_TOO_MANY = (
    f"a study can hold {MAX_STUDY_VALUES:,} values, nested {MAX_STUDY_DEPTH} deep, with its "
    "aliases written out. Use patterns such as z* for long lists."
)
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WHOLE = re.compile(r"[-+]?(0|[1-9][0-9]{0,99})")
_DECIMAL = re.compile(r"[-+]?((0|[1-9][0-9]{0,99})(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_ODD_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|[\t\xa0]""")
_HINTS = {
    "alias": "Put quotes around a pattern that starts with *.",
    "escap": "Write a Windows path with / or in single quotes.",
    "mapping values": "Check the indentation, and put quotes around a value with a colon in it.",
    "expected ':'": "Write each setting as 'key: value', with a space after the colon.",
}


class _Fault(Exception):
    """A problem at a line. It quotes no value, since one may be a password."""

    def __init__(self, line: int, problem: str) -> None:
        self.line, self.problem = line, problem


def read_study_file(path: Path) -> tuple[dict[str, Any], Lines]:
    """The file's mapping, and the line of each key, by its path of keys."""
    try:
        values, lines = _parse(_read_text(path))
    except _Fault as fault:
        message = f"Line {fault.line} of {path.name}: {fault.problem}"
    else:
        if isinstance(values, dict):
            return values, lines
        found = "is empty" if values is None else "is not a study"
        message = f"{path.name} {found}. It should hold settings, one 'key: value' a line."
    raise InputError(message)


def parse_override(assignment: str) -> tuple[str, Any]:
    """The key and value of `--set key=value`. The value is read as in a study file."""
    key, equals, value = (part.strip() for part in assignment.partition("="))
    if not equals or not re.fullmatch(r"[^:@/]+", key):
        raise InputError("--set takes key=value, such as level=0.9.")
    if re.fullmatch(r"\*[^\s,]*", value):  # a pattern, since a lone value has no alias to refer to
        return key, value
    try:
        return key, _parse(value)[0]
    except _Fault as fault:
        message = f"The value given to --set {key}: {fault.problem}"
    raise InputError(message)


def parse_overrides(text: str) -> dict[str, Any]:
    """The overrides in a form's box: `level=0.9; seed=2`, or a mapping in YAML or JSON."""
    if re.match(r"\s*[\w.]+\s*=", text):
        return dict(map(parse_override, re.split(r"[;,\n]\s*(?=[\w.]+\s*=)", text.strip(" \n;"))))
    values = parse_override(f"overrides={text}")[1] or {}
    if not isinstance(values, dict):
        raise InputError("Write the overrides as level=0.9; seed=2.")
    return values


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_STUDY_BYTES + 1)
    except OSError as error:
        raise InputError(f"Can't read the study file {path}: {error.strerror}.") from None
    if len(content) > MAX_STUDY_BYTES:
        raise InputError(
            f"{path.name} is larger than a study file can be ({MAX_STUDY_BYTES:,} bytes). Is it "
            "the data? Name the study's YAML file."
        )
    try:
        text, encoding = as_utf8(content, None)
    except InputError:
        raise _Fault(1, "the file is not text. Save it as UTF-8.") from None
    # Three such bytes in a row are a word in some other script, whose code page can't be told.
    if encoding == GUESSED and (foreign := re.search(rb"[\x80-\xff]{3}", content)):
        line = content.count(b"\n", 0, foreign.start()) + 1
        raise _Fault(line, "its encoding is not UTF-8. Save the file as UTF-8.")
    return re.sub(r"(?m)^```\w*[ \t]*$", "", re.sub(r"\r\n?", "\n", text.decode()))


def _parse(text: str) -> tuple[Any, Lines]:
    text = _ODD_SPACE.sub(
        lambda found: found[1] or found[0].replace("\xa0", " ").expandtabs(4), text
    )
    # The parser in C is twenty times as fast, and the one in Python explains its errors better.
    fast = len(text) > _LONG and yaml.__with_libyaml__
    loader = yaml.CBaseLoader if fast else yaml.BaseLoader
    try:
        _check_events(text, loader)
        root = yaml.compose(text, loader)
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise _Fault(line, "it has a control character. Remove it.") from None
    except yaml.MarkedYAMLError as error:
        raise _syntax_fault(error) from None
    except (OverflowError, ValueError):  # PyYAML lets these through for a code past Unicode's last
        line = text.count("\n", 0, text.find("\\U")) + 1
        raise _Fault(line, f"\\U is not a valid escape here. {_HINTS['escap']}") from None
    builder = _Builder()
    return (None if root is None else builder.build(root, ())), builder.lines


def _syntax_fault(error: yaml.MarkedYAMLError) -> _Fault:
    problem = re.sub(r"(alias|handle) '.*", r"\1", error.problem or "")
    opened = re.search("flow|quoted|simple key", error.context or "")
    mark = error.context_mark if opened else error.problem_mark
    hints = [hint for sign, hint in _HINTS.items() if sign in f"{error.context} {problem}"]
    hint = hints[0] if hints else "Check the indentation, and that brackets and quotes are closed."
    return _Fault(mark.line + 1 if mark else 1, f"this is not valid YAML ({problem}). {hint}")


def _check_events(text: str, loader: Any) -> None:
    """Refuse tags, and deep nesting or too many values before composing builds them."""
    depth = values = 0
    for event in yaml.parse(text, loader):
        if (values := values + isinstance(event, yaml.NodeEvent)) > 2 * MAX_STUDY_VALUES:
            raise _Fault(_line(event), _TOO_MANY)
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_STUDY_DEPTH:
            raise _Fault(_line(event), f"settings can be nested {MAX_STUDY_DEPTH} deep at most.")
        if getattr(event, "tag", None):
            raise _Fault(_line(event), "a study has no tags. Put quotes around a value with a !.")


def _line(item: Any) -> int:
    return item.start_mark.line + 1


class _Builder:
    """Builds values from nodes. It counts them, since aliases can multiply a short file."""

    def __init__(self) -> None:
        self.lines: Lines = {}
        self.count = 0

    def build(self, node: yaml.Node, at: tuple[str, ...]) -> Any:
        self.count += 1
        if self.count > MAX_STUDY_VALUES or len(at) > MAX_STUDY_DEPTH:
            raise _Fault(_line(node), _TOO_MANY)
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else _scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*at, str(i))) for i, item in enumerate(node.value)]
        return self._mapping(node, at)

    def _mapping(self, node: yaml.Node, at: tuple[str, ...]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _Fault(_line(key), "a key must be a name. Check the brackets.")
            if _has_swallowed_its_value(key, value):
                raise _Fault(_line(key), _HINTS["expected ':'"].replace("Write", "write"))
            where = (*at, key.value)
            if key.value in values:
                raise _Fault(
                    _line(key),
                    f"{key.value!r} was already set in line {self.lines[where]}. Keep one of them.",
                )
            self.lines[where] = _line(key)
            values[key.value] = self.build(value, where)
        merged = values.pop("<<") if isinstance(values.get("<<"), dict) else {}
        return merged | values


def _has_swallowed_its_value(key: yaml.ScalarNode, value: yaml.Node) -> bool:
    """To YAML, `{url:postgresql://...}` is one long key, which later messages would quote."""
    return not key.style and ":" in key.value and (value.value == "" or "://" in key.value)


def _scalar(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _WHOLE.fullmatch(text):
        return int(text)
    return float(text) if _DECIMAL.fullmatch(text) else text
