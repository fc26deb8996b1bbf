"""Read a column as numbers, as categories or as identifiers."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.labels import Labels
from effectflow.tables.adornments import OPEN_BRACKET, matching
from effectflow.tables.cells import Cells, Column, number_in
from effectflow.tables.table import EXACT_INTEGERS
from effectflow.validation import digits, doubts

_MOST_NUMBERED_LEVELS = 50


@dataclass(frozen=True)
class Reading:
    """A column's meaning as floats, with NaN where it is missing.

    With `levels`, the values index them. `strays` has the text of each row that should have been
    a number, and None elsewhere. `type` is for the user.
    """

    values: Floats
    type: str
    levels: tuple[str, ...] | None = None
    strays: np.ndarray | None = None
    warnings: doubts.Doubts = ()
    labels: Labels | None = None

    def uncast(self) -> np.ndarray:
        """The numbers, with the stray texts in their places."""
        if self.strays is None:
            return self.values
        return np.where(pd.isna(self.strays), self.values, self.strays)


def described(kind: str, cells: Cells) -> str:
    """A column's type, and what was assumed in reading it."""
    gaps = f"{listing(cells.gaps, 3)} read as missing" if cells.gaps else ""
    return "; ".join(filter(None, [kind, cells.note, gaps]))


def read_number(column: Column, compared: bool = False) -> Reading:
    """Numbers, with yes and no as 1 and 0.

    A column that is `compared` with a typed number gets back the decimals that single precision
    rounded, so that a score of 0.7 is at a cutoff of 0.7.
    """
    if column.plain and not (compared and _is_single_precision(column)):
        values = column.raw.to_numpy(float)
        if stated := column.notation.options.missing_values:
            codes = np.array([number_in(code) for code in stated])
            codes = codes.astype(np.float32) if _is_single_precision(column) else codes
            values = np.where(np.isin(values, codes), np.nan, values)
        return Reading(values, "number", warnings=doubts.code_doubts(column, values))
    cells = column.cells
    if (truths := cells.truths()) is not None and not cells.among("01").all():
        return Reading(cells.per_row(truths), described("yes (1) or no (0)", cells))
    column.require_clear_numbers()
    values, strays = cells.per_row(cells.numbers), None
    if (words := np.isnan(cells.numbers)).any():
        _refuse_open_brackets(column)
        texts = cells.texts.to_numpy(zero_copy_only=False)
        texts[~words] = None
        strays = cells.per_row(texts, None)
    as_written = np.round(100 * values, 12) if cells.unit == "%" else values
    coded = doubts.label_doubts(column) or doubts.code_doubts(column, as_written)
    warnings = (*coded, *doubts.dash_doubts(column), *doubts.flag_doubts(column))
    return Reading(values, described("number", cells), None, strays, warnings)


def _refuse_open_brackets(column: Column) -> None:
    cells = column.cells
    found = np.flatnonzero(np.isnan(cells.numbers) & matching(cells.texts, OPEN_BRACKET))
    if not len(found):
        return
    texts = cells.texts.take(found[:8]).to_pylist()
    marks = dict.fromkeys(re.sub(r"[$€£¥]?\d[\d.,' ]*%?", "", text).strip() for text in texts)
    raise InputError(
        f"Column {column.name!r} has open brackets, which are bounds and not numbers: "
        f"{listing(texts, 4)}, first in row {column.first_row(found[0])}. To read each as its "
        f"bound, add under 'data' the line `flags: [{', '.join(map(doubts.quoted, marks))}]`. To "
        "drop those rows, list them in 'data.missing_values'. Write a negative number as -5, and "
        "list a covariate that holds categories in 'categorical'."
    )


def _is_single_precision(column: Column) -> bool:
    return column.raw.dtype.kind == "f" and getattr(column.raw.dtype, "itemsize", 8) == 4


def read_covariate(column: Column) -> Reading:
    """Numbers or categories, whichever the column holds."""
    if column.plain:
        return read_number(column)
    if _holds_categories(column):
        return read_category(column)
    if (example := digits.padded_example(column)) is None:
        return read_number(column)
    as_codes = digits.are_codes(column)
    reading = read_category(column) if as_codes else read_number(column)
    warnings = (*digits.padding_doubts(column, example, as_codes), *reading.warnings)
    return replace(reading, warnings=warnings)


def _holds_categories(column: Column) -> bool:
    cells = column.cells
    if cells.truths() is not None:
        return False
    if column.has_labelled_words:
        return True
    if column.labels:
        return len(cells.numbers) > 2 and bool(np.isin(cells.numbers, list(column.labels)).all())
    if not cells.mostly_numbers():
        return True
    # Parquet and R store any text as categories, even amounts with a stray word among them.
    amounts = _has_text_categories(column) and len(cells.numbers) > _MOST_NUMBERED_LEVELS
    return isinstance(column.raw.dtype, pd.CategoricalDtype) and not amounts


def _has_text_categories(column: Column) -> bool:
    dtype = column.raw.dtype
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind not in "iuf"


def read_ordered(column: Column) -> Reading:
    """Numbers, or the ranks of a data frame's ordered categories."""
    if _has_text_categories(column) and column.raw.cat.ordered:
        return Reading(np.where(column.cells.codes < 0, np.nan, column.raw.cat.codes), "ordered")
    reading = read_number(column)
    return replace(reading, type=reading.type.replace("number", "ordered", 1))


def read_category(column: Column) -> Reading:
    """Levels in sorted order. Words that differ only in letter case are one level."""
    cells = column.cells
    if not column.plain:
        digits.require_every_digit(column)
    words = np.array(cells.words(), dtype=object)
    keys = _numbers_as_keys(cells)
    if keys is None:
        keys = cells.truths()
    if keys is None:
        keys = np.array([word.casefold() if len(word) > 2 else word for word in words], object)
    codes = pd.factorize(keys, sort=True)[0]
    levels = tuple(pd.Series(words).groupby(codes).min())
    warnings = (*doubts.spelling_doubts(column, codes), *doubts.word_doubts(column))
    return Reading(cells.per_row(codes), described("categorical", cells), levels, None, warnings)


def are_small_counts(raw: pd.Series) -> bool:
    """Whether the values are whole numbers that can index a table not much longer than they are."""
    whole = isinstance(raw.dtype, np.dtype) and raw.dtype.kind in "iu"
    return bool(whole and len(raw) and raw.min() >= 0 and raw.max() < 4 * len(raw))


def read_identifier(column: Column) -> Reading:
    """A code for each distinct value. 007 is not 7, and letter case counts."""
    if column.raw.dtype.kind == "f":
        reading = read_number(replace(column, labels={}))
        limit = 2**24 if _is_single_precision(column) else EXACT_INTEGERS
        if (np.abs(reading.values) > limit).any():
            raise InputError(
                f"Column {column.name!r} holds identifiers too long for its type of number, so "
                "different ones may have been rounded to the same. Store them as text."
            )
        return Reading(
            reading.values, "identifier", warnings=digits.rounding_doubts(column, reading.values)
        )
    if column.plain and not column.notation.options.missing_values and are_small_counts(column.raw):
        return Reading(column.raw.to_numpy(float), "identifier")
    cells = column.cells
    keys = _numbers_as_keys(cells)
    codes = pd.factorize(cells.texts.to_pandas() if keys is None else keys, sort=True)[0]
    warnings = digits.rounding_doubts(column, cells.numbers)
    if not column.plain:
        digits.require_every_digit(column)
        warnings += (*doubts.spelling_doubts(column, codes), *doubts.word_doubts(column))
    return Reading(cells.per_row(codes), described("identifier", cells), warnings=warnings)


def _numbers_as_keys(cells: Cells) -> Floats | None:
    """The numbers, unless texts such as 7 and 007, or 1.1 and 1.10, would become one."""
    if np.isnan(cells.numbers).any():
        return None
    texts = pc.replace_substring_regex(cells.texts, "[.,]0+$", "")
    return cells.numbers if len(np.unique(cells.numbers)) >= len(texts.unique()) else None
