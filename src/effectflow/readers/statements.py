"""Check that a query is one statement that only reads, before a database sees it.

A read-only transaction is not enough: a second statement could end it, and then write.
"""

import re
from collections.abc import Iterator
from itertools import takewhile

from effectflow.schemas.errors import InputError

MYSQL_KINDS = ("mysql", "mariadb")
_READING = {"select", "with", "table", "values", "from"}
_WRITING = {
    *("insert", "update", "delete", "merge", "create", "alter", "drop", "grant", "revoke"),
    *("commit", "exec", "execute"),
}
_PLAIN = r"'[^']*'|\"[^\"]*\""
_ESCAPED = r"'(?:[^'\\]|\\.)*'|\"(?:[^\"\\]|\\.)*\""
_DOLLARS = r"(?P<tag>\$(?:[^\W\d]\w*)?\$).*?(?P=tag)"
_POSTGRES = rf"[eE]'(?:[^'\\]|\\.|'')*'|{_PLAIN}|{_DOLLARS}"
_MYSQL = rf"{_ESCAPED}|`[^`]*`"
_BRACKETS = rf"{_PLAIN}|`[^`]*`|\[[^\]]*\]"
_QUOTED = {
    **dict.fromkeys(("postgresql", "duckdb"), _POSTGRES),
    **dict.fromkeys((*MYSQL_KINDS, "databricks", "clickhouse", "clickhousedb"), _MYSQL),
    "bigquery": rf"(?P<three>'''|\"\"\")(?:[^\\]|\\.)*?(?P=three)|{_MYSQL}",
    **dict.fromkeys(("sqlite", "mssql"), _BRACKETS),
    "snowflake": rf"{_ESCAPED}|{_DOLLARS}",
}
_LINE_COMMENTS = {
    **dict.fromkeys(MYSQL_KINDS, r"(?:--(?=\s|$)|#)[^\n]*"),
    **dict.fromkeys(("clickhouse", "clickhousedb"), r"(?:--|//|#[ !])[^\n]*"),
    "bigquery": r"(?:--|#)[^\n\r]*",
    "snowflake": r"(?:--|//)[^\n\r]*",
}
_PARAMETER = re.compile(r"(?<![:\w]):as_of(?![\w$])")
_NESTING_COMMENTS = {"postgresql", "duckdb", "mssql"}


def reading_statement(query: str, dialect: str, guarded: bool) -> str:
    """The query without the semicolons around it. `guarded` says that the database itself will
    refuse to write; if it won't, every word that could write is refused here."""
    tokens = list(_tokens(query, dialect))
    leading = list(takewhile(lambda item: item[1] == ";", tokens))  # SQL Server's ;WITH
    start = leading[-1][0] + 1 if leading else 0
    end = next((at for at, token in tokens if token == ";" and at >= start), len(query))
    if any(at > end and token != ";" for at, token in tokens):
        raise InputError(
            "'data.query' holds several statements, and only one is allowed, so that it can't "
            "change the database. Write one SELECT statement; WITH can name its steps."
        )
    words = [token for _, token in tokens if token not in "(;"]
    if not words or words[0] not in _READING:
        raise InputError("'data.query' may only read. Write one SELECT statement.")
    if found := sorted({"into", *(() if guarded else _WRITING)}.intersection(words)):
        raise InputError(
            f"'data.query' may only read, and {found[0].upper()} can write. Remove it, or put "
            "quotes around it if it is a column's name."
        )
    return query[start:end]


def parameter_places(query: str, dialect: str) -> list[int]:
    """Where each :as_of starts, outside quotes and comments. After another colon it is a type."""
    marks = (at for at, token in _tokens(query, dialect) if token == ":")
    return [at for at in marks if _PARAMETER.match(query, at)]


def _tokens(query: str, dialect: str) -> Iterator[tuple[int, str]]:
    """Each word and mark outside quotes and comments, in lower case, with its position."""
    line = _LINE_COMMENTS.get(dialect, r"--[^\n\r]*")
    block = r"/\*(?!M?!)" if dialect in MYSQL_KINDS else r"/\*"  # MySQL runs what is inside /*! */
    pattern = re.compile(
        rf"(?P<block>{block})|{line}|{_QUOTED.get(dialect, _PLAIN)}|(?P<token>\w[\w$]*|\S)",
        re.DOTALL,
    )
    at = 0
    while found := pattern.search(query, at):
        at = found.end()
        if found["block"]:
            at = _comment_end(query, at, dialect in _NESTING_COMMENTS)
        elif found["token"]:
            yield found.start(), found["token"].lower()


def _comment_end(query: str, start: int, nests: bool) -> int:
    depth = 1
    for mark in re.compile(r"/\*|\*/" if nests else r"\*/").finditer(query, start):
        depth += 1 if mark[0] == "/*" else -1
        if depth == 0:
            return mark.end()
    return len(query)
