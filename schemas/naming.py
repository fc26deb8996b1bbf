"""Columns' labels: the words that sentences, tables and figures show in the place of names.

Stages are cached, so they never see a label. Where their text names a column they `mention` it,
and the pipeline fills the labels in when it makes the result. No word is ever searched for.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any

from pydantic import WrapValidator

from effectflow.schemas.errors import listing

# Unicode keeps these characters for a program's inner use, so no column's name has them.
_PLAIN, _QUOTED, _END = "\ufdd0\ufdd1\ufdd2"
_MENTION = re.compile(f"([{_PLAIN}{_QUOTED}])(.*?){_END}", re.DOTALL)
# How the designs name the terms, and the sets of rows, that they make of columns. Each group
# is a column, or another such term.
_TERMS = [
    re.compile(form, re.DOTALL)
    for form in (
        r"(.+?) (?:\*|times) (.+)",
        r"(?:change in|missing|excluded by where:|spline \d+ of) (.+)",
        r"(?:sin|cos)\(\d+pi (.+)\)",
        r"(.+?), in .+",
        r"(?:un)?treated \((.+?) (?:at or )?(?:above|below) .+\)",
        r"(.+?) = .+ against (.+?) = .+",
        r"(.+?) = .+",
        r"(.+)(?:\^\d+| \(missing\)| by rank| squared)",
    )
]


def mention(name: str) -> str:
    """A column or a term, for a chart's text, a check's `detail`, a remark or a verdict."""
    return f"{_PLAIN}{name}{_END}"


def quoted(name: str) -> str:
    """The same, in quotes."""
    return f"{_QUOTED}{name}{_END}"


def quoted_list(names: Iterable[str], most: int = 8) -> str:
    """A few of them in quotes, and a count of the rest."""
    return listing((_Bare(quoted(name)) for name in names), most)


class _Bare(str):
    __repr__ = str.__str__


class Worded(str):
    """Text that reads with the columns' names, and remembers where it mentions them."""

    marked: str


def _filled(marked: str, label: Callable[[str], str]) -> str:
    def shown(found: re.Match[str]) -> str:
        words = label(found[2])
        return words if found[1] == _PLAIN else repr(words) if words == found[2] else f"'{words}'"

    return _MENTION.sub(shown, marked)


def worded(text: str) -> str:
    """Text with mentions, made fit to read."""
    if _END not in text:
        return text
    found = Worded(_filled(text, str))
    found.marked = text
    return found


def marked(text: str) -> str:
    """Finished text with its mentions again, to be part of a longer one."""
    return text.marked if isinstance(text, Worded) else text


def with_labels(text: str, label: Callable[[str], str]) -> str:
    """The text with a label for each column that it mentions."""
    return _filled(marked(text), label)


def _as_text(value: Any, check: Callable[[Any], str]) -> str:
    return value if isinstance(value, Worded) else worded(check(value))


Text = Annotated[str, WrapValidator(_as_text)]


def term_label(term: str, labels: Mapping[str, str]) -> str:
    """The label of a column, or of a term made of columns, such as region=west or age^2."""
    if term in labels:
        return labels[term]
    for found in filter(None, (form.fullmatch(term) for form in _TERMS)):
        shown = term
        for group in range(len(found.groups()), 0, -1):
            start, stop = found.span(group)
            shown = shown[:start] + term_label(found[group], labels) + shown[stop:]
        if shown != term:
            return shown
    for sign in re.finditer("=", term):
        if (label := labels.get(column := term[: sign.start()], column)) != column:
            return f"{label}: {term[sign.end() :]}"
    return term
