"""A column as its distinct values, tidied, with the spellings of missing taken out."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from decimal import Decimal
from numbers import Real
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from effectflow.schemas.arrays import Bools, Floats, Ints
from effectflow.schemas.errors import InputError
from effectflow.schemas.lazy import cached_property
from effectflow.schemas.where import Level
from effectflow.tables.adornments import mask
from effectflow.tables.columns import means
from effectflow.tables.numerals import read_numerals
from effectflow.tables.table import EXACT_INTEGERS, Notation

# These mean missing in any column of a text file or a workbook.
MISSING = frozenset(
    {"NA", "N/A", "n/a", "NaN", "nan", "NaT", "NULL", "null", "<NA>", ".", "\\N"}
    | {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"}
)
# These, in any letter case, mean missing among numbers or yes and no. Among words they may be real.
MAYBE_MISSING = frozenset(
    {word.lower() for word in MISSING}
    | {"none", "missing", "n.a.", "n.a", "-", "--", "\u2013", "\u2014", "?", "..", "(null)"}
    | {f".{letter}" for letter in ascii_lowercase}
)
# Statistical offices put these in the place of a number that they lack or withhold.
WITHHELD = frozenset(
    {":", "...", "\u2026", "*", "**", "***", "n.d.", "suppressed", "withheld", "confidential"}
    | {
        f":{space}{flag}"
        for flag in ("b", "c", "d", "e", "n", "u", "z", "bu")
        for space in ("", " ")
    }
    | {"(x)", "(d)", "(s)", "(na)", "[x]", "[c]", "[u]", "[z]"}
)
DASHES = ("-", "--", "\u2013", "\u2014")
_YES = ("1", "yes", "true", "y", "t")
_NO = ("0", "no", "false", "n", "f")
_FULL_WIDTH = re.compile("[\uff01-\uff5e]")
_NOT_TEXT = re.compile(rb"[\x01-\x08\x0e-\x1f\x7f]|^\0|\0[^\0]")  # zeros may pad a text
_SPACES = r"[\s\p{Z}\x00\x{200b}\x{feff}]+"


@dataclass(frozen=True)
class Cells:
    """Each row's index into `texts` and `numbers`, or -1 where it is missing.

    A text that is no number has NaN. `gaps` are the words that were read as missing.
    `unit` and `flags` stood beside the numbers. `labelled` gives the text of each code that is a
    word and has a label.
    """

    codes: Ints
    texts: pa.Array
    numbers: Floats
    gaps: tuple[str, ...] = ()
    note: str = ""
    ambiguous: str | None = None
    unit: str = ""
    flags: tuple[str, ...] = ()
    labelled: Mapping[str, str] = field(default_factory=dict)

    def words(self) -> list[str]:
        return self.texts.to_pylist()

    def counts(self) -> Ints:
        return np.bincount(self.codes + 1, minlength=len(self.texts) + 1)[1:]

    def per_row(self, values: np.ndarray, gap: Any = np.nan) -> np.ndarray:
        """Spread a value for each distinct text over the rows."""
        return np.append(values, gap)[self.codes]

    def among(self, words: Collection[str], any_case: bool = False) -> Bools:
        texts = pc.utf8_lower(self.texts) if any_case else self.texts
        return mask(pc.is_in(texts, pa.array(list(words), texts.type)))

    def without(self, missing: Bools) -> "Cells":
        """The same cells, with some of the distinct values turned into gaps."""
        if not missing.any():
            return self
        return replace(
            self,
            codes=self.per_row(np.where(missing, -1, np.cumsum(~missing) - 1), -1),
            texts=self.texts.filter(~missing),
            numbers=self.numbers[~missing],
            gaps=tuple(sorted({*self.gaps, *self.texts.filter(missing).to_pylist()} - {""})),
        )

    def mostly_numbers(self) -> bool:
        """Whether numbers fill most rows, or make up most of many distinct values."""
        numeric, counts = ~np.isnan(self.numbers), self.counts()
        varied = numeric.sum() >= 10 and numeric.mean() > 0.5
        return bool(varied or 2 * counts[numeric].sum() > counts.sum())

    def truths(self) -> Floats | None:
        """1 and 0 for each distinct value, if all of them are ways to say yes and no."""
        yes = self.among(_YES, any_case=True) | (self.among(["1.0", "1,0"]))
        no = self.among(_NO, any_case=True) | (self.among(["0.0", "0,0"]))
        mixed_letters = self.among("yn", True).any() and self.among("tf", True).any()
        return yes.astype(float) if (yes | no).all() and not mixed_letters else None

    def matches(self, level: Level) -> Bools:
        """Mark the distinct values that a setting's value stands for."""
        text = tidy(str(level))
        if text in self.labelled:
            return self.among([self.labelled[text]])
        truths = self.truths()
        found = self.among([text])
        if len(text) > 2 or not found.any():  # case alone can tell short codes apart: AA, Aa, aa
            found = self.among([text.lower()], any_case=True)
        if isinstance(level, str) and found.any() and truths is None:
            return found
        found = found | (self.numbers == number_in(level))
        if truths is not None and not found.any() and text.lower() in _YES + _NO:
            return truths == (text.lower() in _YES)
        return found if truths is None else np.isin(truths, truths[found])


@dataclass(frozen=True)
class Column:
    """One column as the source holds it. The index of `raw` numbers the rows.

    Options that were given by column are narrowed to this column's list.
    """

    name: str
    raw: pd.Series
    labels: Mapping[Any, str]
    notation: Notation

    def __post_init__(self) -> None:
        if self.has_labelled_words and (numbers := _as_numbers(self.raw, self.labels)):
            object.__setattr__(self, "raw", self.raw.map(numbers).astype(float))
            labels = {numbers[code]: self.labels[code] for code in numbers if code in self.labels}
            object.__setattr__(self, "labels", labels)
        options = self.notation.options
        own = {
            option: tuple(v for key in lists if means(key, self.name) for v in lists[key])
            for option in ("missing_values", "not_missing")
            if isinstance(lists := getattr(options, option), dict)
        }
        if own:
            narrowed = replace(self.notation, options=options.model_copy(update=own))
            object.__setattr__(self, "notation", narrowed)

    @property
    def plain(self) -> bool:
        """Whether the column holds numbers that need no interpretation."""
        return self.raw.dtype.kind in "iuf" and not self.labels

    @property
    def has_labelled_words(self) -> bool:
        """Whether the labelled codes are text, as SPSS allows."""
        return any(isinstance(code, str) for code in self.labels)

    @cached_property
    def cells(self) -> Cells:
        try:
            return _cells_of(self.raw, self.labels, self.notation)
        except (TypeError, pa.ArrowNotImplementedError):
            raise InputError(
                f"Column {self.name!r} holds lists or records. Give each row a single value."
            ) from None
        except (OverflowError, UnicodeError) as error:
            raise InputError(
                f"Column {self.name!r} has a value that can't be read ({error}). Correct it."
            ) from None

    def select(self, rows: Bools) -> "Column":
        return self if rows.all() else replace(self, raw=self.raw[rows])

    def first_row(self, value: int) -> int:
        """The number of the first row that holds one of the cells' distinct values."""
        return int(self.raw.index[np.argmax(self.cells.codes == value)])

    def require_clear_numbers(self) -> None:
        if (text := self.cells.ambiguous) is not None:
            raise InputError(
                f"Column {self.name!r} has numbers such as {text!r}, whose mark may stand before "
                'decimals or between thousands. Set \'data.decimal\' to "." or ",".'
            )


def tidy(text: str) -> str:
    """Text with composed accents, letters of the usual width, and no stray spaces."""
    if text.isascii() and "\0" not in text:
        return " ".join(text.split())
    composed = unicodedata.normalize("NFKC" if _FULL_WIDTH.search(text) else "NFC", text)
    return " ".join(re.sub("[\0\u200b\ufeff]", " ", composed).split())


def number_in(level: Level) -> float:
    """The number that a setting's value spells, or NaN if no float tells it from its neighbours."""
    try:
        return float(level) if abs(float(level)) < EXACT_INTEGERS else np.nan
    except (ValueError, OverflowError):
        return np.nan


def spell(value: Any) -> str:
    """A value as a text file would hold it."""
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _as_numbers(values: pd.Series, labels: Mapping[str, str]) -> dict[str, float]:
    """The number for each code, if all are numbers that are stored as text. An unlabelled 007
    may be a name, and two codes must not become one."""
    codes = [code for code in values.dropna().unique() if code.strip()]
    numbers = {code: number_in(code) for code in codes}
    named = any(re.match(r"0\d", code) and code not in labels for code in codes)
    distinct = len(set(numbers.values())) == len(codes)
    return numbers if distinct and not named and np.isfinite([*numbers.values()]).all() else {}


def _word_labels(codes: pd.Index, labels: Mapping[Any, str]) -> dict[str, str]:
    """Labels for codes that are words. Those that would make two codes one show the code too."""
    texts = Counter(tidy(labels.get(code) or code).lower() for code in codes)
    return {
        code: label if texts[tidy(label).lower()] == 1 else f"{label} ({code})"
        for code in codes
        if (label := labels.get(code)) and code.strip()
    }


def _cells_of(values: pd.Series, labels: Mapping[Any, str], notation: Notation) -> Cells:
    """Read a column of any type. A labelled code keeps its number, and has its label as text."""
    codes, distinct = pd.factorize(values)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    labelled = {}
    if any(isinstance(code, str) for code in labels):
        labels, distinct = _word_labels(distinct, labels), distinct.astype(object)
        labelled = {tidy(code): tidy(label) for code, label in labels.items()}
    texts, stored = _texts_and_numbers(distinct, labels)
    cells = _without_missing_words(Cells(codes, texts, stored, labelled=labelled), notation)
    if (written := np.isnan(cells.numbers)).any():
        found = read_numerals(cells.texts.filter(written), notation)
        cells.numbers[written] = found.numbers
        cells = replace(
            cells, note=found.note(), ambiguous=found.ambiguous, unit=found.unit, flags=found.flags
        )
    return _without_missing_numbers(cells, notation)


def _texts_and_numbers(distinct: pd.Index, labels: Mapping[Any, str]) -> tuple[pa.Array, Floats]:
    if distinct.dtype.kind in "iuf" and not labels:
        array = distinct.to_numpy()
        texts = pa.array(array).cast(pa.large_string())
        # Through its text, a single-precision 0.7 becomes 0.7, and not 0.699999988.
        return texts, np.array(texts.cast(pa.float64()) if array.dtype == "f4" else array, float)
    if isinstance(distinct.dtype, pd.StringDtype):
        texts = pa.table({"text": distinct})["text"].cast(pa.large_string()).combine_chunks()
        stored = np.full(len(distinct), np.nan)
    else:
        items = _without_binary(distinct.tolist())
        texts = pa.array([labels.get(item) or spell(item) for item in items], pa.large_string())
        stored = np.array([v if isinstance(v, Real | Decimal) else np.nan for v in items], float)
    return tidy_all(texts), stored


def _without_binary(items: list[Any]) -> list[Any]:
    """Single bits as 0 and 1, and bytes that are no text in hexadecimal, which keeps them apart."""
    binary = {item for item in items if isinstance(item, bytes)}
    if not any(map(_NOT_TEXT.search, binary)):
        return items
    if binary <= {b"\0", b"\1"}:
        return [item[0] if isinstance(item, bytes) else item for item in items]
    return [f"\\x{item.hex()}" if isinstance(item, bytes) else item for item in items]


def tidy_all(texts: pa.Array) -> pa.Array:
    """`tidy` for many texts at once."""
    if not pc.all(plain := pc.string_is_ascii(texts), min_count=0).as_py():
        other = pc.invert(plain).fill_null(False)  # Arrow 20's own NFC composes nothing
        composed = pa.array(map(tidy, texts.filter(other).to_pylist()), texts.type)
        texts = pc.replace_with_mask(texts, other, composed)
    return pc.utf8_trim(pc.replace_substring_regex(texts, _SPACES, " "), " ")


def _real_words(notation: Notation) -> set[str]:
    return {tidy(str(word)) for word in notation.options.not_missing or ()}


def _without_missing_words(cells: Cells, notation: Notation) -> Cells:
    listed = (tidy(str(word)) for word in notation.options.missing_values or ())
    stated = {cells.labelled.get(word, word).lower() for word in listed}
    usual = frozenset() if notation.typed else MISSING - _real_words(notation)
    return cells.without(cells.among({"", *usual}) | cells.among(stated, any_case=True))


def _without_missing_numbers(cells: Cells, notation: Notation) -> Cells:
    """Drop the stated codes, and what means missing among numbers. A dash that is real is zero."""
    real = _real_words(notation)
    codes = np.array([number_in(code) for code in notation.options.missing_values or ()])
    codes = np.round(codes / 100, 15) if cells.unit == "%" else codes
    cells = cells.without(np.isin(cells.numbers, codes))
    if real.intersection(DASHES) and (dashes := cells.among(DASHES)).any():
        note = "; ".join(filter(None, [cells.note, "a dash read as 0"]))
        nil = replace(cells, numbers=np.where(dashes, 0, cells.numbers), note=note)
        cells = nil if cells.without(dashes).mostly_numbers() else cells
    doubtful = cells.among(MAYBE_MISSING, any_case=True)
    if not np.isnan(cells.numbers).all():
        doubtful |= cells.among(WITHHELD, any_case=True)
    rest = cells.without(doubtful & ~cells.among(real) & np.isnan(cells.numbers))
    return rest if rest is cells or rest.mostly_numbers() or rest.truths() is not None else cells
