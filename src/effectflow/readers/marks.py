"""Find the labels that may mark a row as a total or an average, in used and unused columns."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from effectflow.readers.aggregates import aggregates_among
from effectflow.tables.adornments import mask, matching
from effectflow.tables.cells import tidy
from effectflow.tables.table import Marks

_MOST_COLUMNS = 12
_MOST_TYPED_ROWS = 200_000  # people put totals in no larger table, unless it is text
_PART = r"sub[- ]?totals?|subtotale|subtotaal|sous[- ]total|zwischensumme"
_WHOLE = (
    r"(?:grand|gran|overall) totals?|total (?:general|général|geral)|gesamt(?:summe|ergebnis)|"
    r"общий итог"
)
_WORDS = (
    rf"{_WHOLE}|{_PART}|total(?:s|e|es|t)?|totaal|totaux|sum(?:me|a|ma)?|somme|soma|(?:ins)?gesamt|"
    r"zusammen|ergebnis|ensemble|razem|ogółem|celkem|toplam|összesen|yhteensä|i alt|итого?|всего|"
    r"overall|all|both sexes|averages?|avg|means?|median|mittelwert|durchschnitt|moyenne|promedio|"
    r"gemiddelde|среднее"
)
_UNSPACED = "[合总總総小][计計]|総数|平均|[합소총]계|평균"
_STATISTICS = (
    r"min(?:imum)?|max(?:imum)?|sd|std?\.? ?(?:dev)?|standard deviation|variance|count|m[eé]dia"
)
_EDGE = r"[ \xa0:;,.()\[\]*/_=\-–—]"  # noqa: RUF001
_LABEL = (
    rf"(?i)^{_EDGE}*(?:{_WORDS})(?:$|{_EDGE})|{_EDGE}(?:{_WORDS}){_EDGE}*$|"
    rf"(?:{_UNSPACED}){_EDGE}*$|^{_EDGE}*(?:{_STATISTICS}){_EDGE}*$"
)
_KEYWORD = re.compile(rf"\b(?:{_WORDS})\b(?: (?:for|of|de|für)\b)?|{_UNSPACED}", re.IGNORECASE)
_NOTES = re.compile("(?i)(foot)?notes?$")
_EVERYONE = re.compile(r"[Aa]ll [a-z]+|(?i:(?:weighted|national|sample) \w+|total (?:sample|all))")


def with_label_columns(positions: list[int], worded: Iterable[int], rows: int = 0) -> list[int]:
    """The wanted positions, and those of the first columns with words, unless `rows` is large."""
    if rows > _MOST_TYPED_ROWS:
        return positions
    return sorted({*positions, *islice(worded, _MOST_COLUMNS)})


def is_worded(kind: pa.DataType) -> bool:
    """Whether an Arrow type holds text."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def find_marks(frame: pd.DataFrame) -> Iterator[Marks]:
    """The marks of each column that has some."""
    for position in (j for j, dtype in enumerate(frame.dtypes) if dtype.kind in "OU"):
        texts = _texts(frame.iloc[:, position])
        if texts is None:
            continue
        name, head = str(frame.columns[position]), texts[:1000]
        few = 2 * len(head.unique()) <= len(head)
        distinct = texts.unique() if few else texts
        found = distinct.filter(matching(distinct.fill_null(""), _LABEL)).unique()
        found = found.filter(pc.less(pc.utf8_length(found), 100))
        if len(found):
            yield _marks(name, texts, found)
        if len(groups := aggregates_among(name, distinct if few else texts[:100_000].unique())):
            marked = mask(pc.is_in(texts, groups))
            labels = texts.filter(marked).to_numpy(zero_copy_only=False)
            suspect = np.ones(len(labels), dtype=bool)
            yield Marks(name, np.flatnonzero(marked), labels, ~suspect, suspect)


def _texts(values: pd.Series) -> pa.Array | None:
    if values.dtype == object:
        values = pd.Series(
            [value if type(value) is str else None for value in values], dtype=object
        )
    try:
        texts = pa.table({"text": values})["text"]
    except (pa.ArrowException, UnicodeError, TypeError):
        return None
    return texts.cast(pa.large_string()).combine_chunks() if is_worded(texts.type) else None


def _marks(column: str, texts: pa.Array, found: pa.Array) -> Marks:
    marked = mask(pc.is_in(texts, found))
    rows, labels = np.flatnonzero(marked), texts.filter(marked).to_pandas()
    others = texts.filter(~marked).to_pandas().str.strip().value_counts()
    counts = labels.value_counts().to_dict()
    rests = {label: _rest(label) for label in counts}
    of_groups = {
        label for label, rest in rests.items() if rest and 2 * counts[label] <= others.get(rest, 0)
    }
    grand = {label for label in counts if re.fullmatch(rf"(?i)\W*({_WHOLE})\W*", label)}
    several = len({rests[label] for label in of_groups}) > 1
    certain = grand | (of_groups if several else set())
    if set(others.index) <= {""}:  # a column that only flags the totals, like CDC WONDER's Notes
        certain |= {label for label in counts if label.strip() == "Total" and _NOTES.match(column)}
    ordinary_before = rows - np.arange(len(rows))
    outer = np.isin(ordinary_before, [0, len(texts) - len(rows)])
    at_ends = set(labels[outer]) - set(labels[~outer])

    def is_suspect(label: str) -> bool:
        if rests[label] and label not in of_groups and not _EVERYONE.fullmatch(label.strip()):
            return False
        if re.search(f"(?i){_PART}", label) and 10 * counts[label] <= len(texts):
            return True
        rare = counts[label] <= len(others) and 4 * counts[label] < others.median()
        few = counts[label] <= max(1, min(len(texts) // 20, 50))
        return bool(rare or (few and label in at_ends) or (counts[label] == 1 and others.empty))

    suspect = certain.union(filter(is_suspect, counts))
    flags = (labels.isin(group).to_numpy() for group in (certain, suspect))
    return Marks(column, rows, labels.to_numpy(object), *flags)


def _rest(label: str) -> str:
    """What a label says beside its keyword: the North of "Total for North"."""
    return re.sub(rf"^{_EDGE}+|{_EDGE}+$", "", _KEYWORD.sub("", tidy(label)))
