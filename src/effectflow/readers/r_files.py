"""R's .rds and .rda files. They are only parsed: no code in them is run."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import CharFlags, RObject, RObjectType, parse_data

from effectflow.readers.choosing import choose_table, named_tables
from effectflow.readers.marks import with_label_columns
from effectflow.schemas.errors import InputError
from effectflow.schemas.limits import require_memory
from effectflow.schemas.source import ReadOptions
from effectflow.tables.columns import folded, wanted_positions
from effectflow.tables.dates import moments_since
from effectflow.tables.table import Notation, Table, frame_of

_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
_FAILURES = (
    ValueError,
    LookupError,
    AssertionError,
    NotImplementedError,
    TypeError,
    RecursionError,
)


def read_r(content: bytes, wanted: Sequence[str], options: ReadOptions) -> Table:
    """Read a data frame, or choose among those of a workspace or a list."""
    require_memory(4 * len(content), "Reading the file", "Save fewer rows or columns.")
    try:
        parsed = parse_data(content, extension=".rda" if content[:2] == b"RD" else ".rds")
    except _FAILURES as error:
        raise InputError(
            f"it is damaged, or holds a kind of R object that is not read ({error!r:.80}). Save "
            "the data frame alone, with saveRDS."
        ) from None
    objects = _Objects(options.encoding, parsed.extra.encoding)
    frames = dict(objects.frames(parsed.object, "data"))
    if not frames:
        raise InputError(
            "it holds no data frame. Convert the object with as.data.frame, and save it."
        )
    keys, about = set(map(folded, wanted)), {}
    for name in named_tables(frames, options.sheet, "tables"):
        header = [column for column, _ in frames[name]]
        about[name] = (
            len(keys.intersection(map(folded, header))),
            len(frames[name][0][1].value),
            header,
        )
    name = choose_table(about, "tables")
    detected = {"format": "r", **({"sheet": name} if len(frames) > 1 else {})}
    return _table(objects, frames[name], detected, wanted, options)


def _table(
    objects: "_Objects",
    vectors: list[tuple[str, RObject]],
    detected: dict[str, Any],
    wanted: Sequence[str],
    options: ReadOptions,
) -> Table:
    header = [name for name, _ in vectors]
    worded = (j for j, (_, vector) in enumerate(vectors) if objects.is_worded(vector))
    used = [vectors[j] for j in with_label_columns(wanted_positions(header, wanted), worded)]
    frame = frame_of([name for name, _ in used], [objects.column(vector) for _, vector in used])
    labels = {name: found for name, vector in used if (found := objects.labels(vector))}
    return Table(frame, detected, tuple(header), Notation(options), labels)


def _itself(item: RObject) -> RObject:
    return item.referenced_object or item


class _Objects:
    """Turns parsed objects into columns. rdata's own conversion knows no dates or value labels."""

    def __init__(self, stated: str | None, native: str | None) -> None:
        self.encodings = [stated] if stated else ["utf-8", native or "cp1252", "cp1252"]

    def text(self, item: RObject) -> str | None:
        if item.value is None:
            return None
        marked = ["utf-8"] if item.info.gp & CharFlags.UTF8 else []
        for encoding in ["cp1252"] if item.info.gp & CharFlags.LATIN1 else marked + self.encodings:
            try:
                return item.value.decode(encoding)
            except (UnicodeError, LookupError):
                continue
        return item.value.decode("latin1")

    def texts(self, item: RObject | None) -> list[Any]:
        is_text = item is not None and item.info.type is RObjectType.STR
        return list(map(self.text, item.value)) if item and is_text else []

    def pairs(self, item: RObject | None) -> dict[str, RObject]:
        found = {}
        while item is not None and item.info.type is RObjectType.LIST:
            if item.tag is not None:
                found[self.text(_itself(item.tag).value) or ""] = _itself(item.value[0])
            item = item.value[1]
        return found

    def frames(self, item: RObject, name: str) -> Iterator[tuple[str, list[tuple[str, RObject]]]]:
        """Each data frame's name, and its plain columns. Matrices and lists in it are left out."""
        inner = list(self.pairs(item).items())
        if item.info.type is RObjectType.VEC:
            about = self.pairs(item.attributes)
            names = self.texts(about.get("names")) or range(1, len(item.value) + 1)
            inner = [(str(key), value) for key, value in zip(names, item.value, strict=False)]
            if "data.frame" in self.texts(about.get("class")):
                if columns := [(key, vector) for key, vector in inner if self._is_column(vector)]:
                    yield name, columns
                return
        for key, value in inner:
            yield from self.frames(value, key if name == "data" else f"{name}${key}")

    def _is_column(self, item: RObject) -> bool:
        shape = self.pairs(item.attributes).get("dim")
        return item.info.type in _VECTORS and (shape is None or shape.value[0] == len(item.value))

    def is_worded(self, item: RObject) -> bool:
        return item.info.type is RObjectType.STR or "levels" in self.pairs(item.attributes)

    def column(self, item: RObject) -> pd.Series:
        if item.info.type is RObjectType.STR:
            return pd.Series(self.texts(item), dtype="str")
        about = self.pairs(item.attributes)
        classes = self.texts(about.get("class"))
        if "integer64" in classes:
            whole = item.value.view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
        with np.errstate(invalid="ignore"):  # R's NA is a NaN that signals, until it is added to
            values = np.ma.filled(item.value.astype(float), np.nan) + 0.0
        if "factor" in classes:
            codes, levels = pd.factorize(pd.Series(self.texts(about.get("levels")), dtype="str"))
            codes = np.append(-1, codes)[np.nan_to_num(values).astype(np.intp)]
            return pd.Series(pd.Categorical.from_codes(codes, levels, "ordered" in classes))
        if "Date" in classes or "POSIXct" in classes:
            return self._moments(values, "D" if "Date" in classes else "s", about)
        return pd.Series(np.where(self._declared_missing(values, about), np.nan, values))

    def _moments(self, values: np.ndarray, unit: str, about: Mapping[str, RObject]) -> pd.Series:
        moments = pd.Series(moments_since("1970", values * (86_400 if unit == "D" else 1)))
        zone = next(iter(self.texts(about.get("tzone"))), None)
        try:
            return moments.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else moments
        except (LookupError, ValueError):
            return moments

    def _declared_missing(self, values: np.ndarray, about: Mapping[str, RObject]) -> np.ndarray:
        """The codes that haven keeps from an SPSS file."""
        codes = about["na_values"].value if "na_values" in about else []
        low, high = about["na_range"].value if "na_range" in about else (np.inf, np.inf)
        return np.isin(values, codes) | ((low <= values) & (values <= high) & (low < np.inf))

    def labels(self, item: RObject) -> dict[Any, str]:
        labels = self.pairs(item.attributes).get("labels")
        if labels is None or labels.info.type not in _VECTORS[1:]:
            return {}
        words = self.texts(self.pairs(labels.attributes).get("names"))
        if labels.info.type is RObjectType.STR:
            return dict(zip(self.texts(labels), words, strict=False))
        codes = np.ma.filled(labels.value.astype(float), np.nan).tolist()
        return {code: word for code, word in zip(codes, words, strict=False) if code == code}
